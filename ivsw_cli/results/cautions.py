"""A warning that was raised, and whether it counts under the spec or is only advice."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from pydantic.json_schema import SkipJsonSchema

from ivsw_cli.results.record import Record, Sentence, added, unwritten
from ivsw_cli.results.warning_rules import IN_ORDER, RULES, warning_is_checked
from ivsw_cli.spec.model import Spec

_POSITION = {rule.code: position for position, rule in enumerate(IN_ORDER)}


@dataclass(frozen=True)
class Caution(Record):
    """A warning, or a piece of advice. docs/warnings.md lists the codes."""

    code: str
    message: Sentence
    accepted: bool = False
    method: str | None = added("0.2.0")  # the one that it is about; None if it is about the data
    case: SkipJsonSchema[str] = unwritten("")  # the name of one of its rule's cases, if any


class WarningsAndAdvice(NamedTuple):
    """The warnings that count under a spec, and those that are only advice under its version."""

    warnings: tuple[Caution, ...]
    advice: tuple[Caution, ...]


def attributed_to(method: str, cautions: Iterable[Caution]) -> list[Caution]:
    """Return the warnings, with any that names no method marked as being about this `method`."""
    return [replace(caution, method=caution.method or method) for caution in cautions]


def split_warnings_and_advice(cautions: Iterable[Caution], spec: Spec) -> WarningsAndAdvice:
    """Sort warnings into those that count under this spec, and those that only a later spec version would count.

    Each list is in the standard order, has no repeats, and marks the warnings that the spec accepts.
    """
    warnings = []
    advice = []
    for caution in sorted(dict.fromkeys(cautions), key=lambda caution: _POSITION.get(caution.code, len(_POSITION))):
        caution = replace(caution, accepted=caution.code in spec.accept_warnings)
        if warning_is_checked(spec, caution.code, caution.case):
            warnings.append(caution)
        elif "full" in RULES[caution.code].levels_of(caution.case):
            advice.append(caution)
    return WarningsAndAdvice(tuple(warnings), tuple(advice))
