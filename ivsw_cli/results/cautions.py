"""A warning that was raised, and whether it counts under the spec or is only advice."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from pydantic.json_schema import SkipJsonSchema

from ivsw_cli.results.record import Record, Sentence, added, unwritten
from ivsw_cli.results.warning_rules import IN_ORDER, RULES, counts
from ivsw_cli.spec.model import Spec

_PLACE = {rule.code: place for place, rule in enumerate(IN_ORDER)}


@dataclass(frozen=True)
class Caution(Record):
    code: str
    message: Sentence
    accepted: bool = False
    method: str | None = added("0.2.0")  # the one that it is about; None if it is about the data
    case: SkipJsonSchema[str] = unwritten("")  # one of its rule's


class WarningsAndAdvice(NamedTuple):
    warnings: tuple[Caution, ...]
    advice: tuple[Caution, ...]


def attributed_to(method: str, cautions: Iterable[Caution]) -> list[Caution]:
    return [replace(caution, method=caution.method or method) for caution in cautions]


def split_warnings_and_advice(cautions: Iterable[Caution], spec: Spec) -> WarningsAndAdvice:
    """Return the warnings and the advice, in order, without repeats, and marked where the spec accepts them."""
    warnings, advice = [], []
    for caution in sorted(dict.fromkeys(cautions), key=lambda one: _PLACE.get(one.code, len(_PLACE))):
        caution = replace(caution, accepted=caution.code in spec.accept_warnings)
        if counts(spec, caution.code, caution.case):
            warnings.append(caution)
        elif "full" in RULES[caution.code].levels_of(caution.case):
            advice.append(caution)
    return WarningsAndAdvice(tuple(warnings), tuple(advice))
