"""Turn each alternative into a whole spec and its trial, so that a bad one is refused before any work begins."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any

from ivsw_cli.common.text import quote
from ivsw_cli.errors import IvswError, SpecError
from ivsw_cli.ingest.load import Loaded
from ivsw_cli.methods.standard import standard_alternatives
from ivsw_cli.methods.table import COMPARATORS, ITT, all_methods, complete_spec, needs_of, spec_model
from ivsw_cli.spec.alternatives import AlternativeSpec, difference, dotted, idle_removals, merged
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.documents import validate
from ivsw_cli.spec.model import Spec

WHOLE_RUN = ("spec_version", "alternatives", "sensitivity", "report", "gate", "accept_warnings", "analysis.cross_check")
OF_THE_MODEL = ("tau", "covariates", "allocation", "person_time", "switch_at_event_time", "within_strata", "statistic")
SHARED_BY_ROWS = ("analysis.level", "data.rescale_to", "data.time_unit", "data.synthetic")


@dataclass(frozen=True)
class Variant:
    name: str
    spec: Spec
    changed: dict[str, Any]  # as results.json gives it
    loaded: Loaded | None
    reason: str | None = None  # why it has no trial


@contextmanager
def naming(alternative: AlternativeSpec) -> Iterator[None]:
    try:
        yield
    except IvswError as failure:
        raise type(failure)(*(f"The alternative {quote(alternative.name)}: {x}" for x in failure.problems)) from None


def stated_specs(spec: Spec) -> dict[int, Spec]:
    """Of the alternatives that the spec spells out, by their places in its list. `spec` is as it was written."""
    given = {i: x for i, x in enumerate(spec.alternatives) if isinstance(x, AlternativeSpec)}
    names, found = [x.name for x in given.values()], {}
    for i, alternative in given.items():
        with naming(alternative):
            if names.count(alternative.name) > 1:
                raise SpecError("another has the same name. Give each its own.")
            found[i] = _spec_of(spec, alternative)
    return found


def idle_nulls(spec: Spec) -> Iterator[str]:
    """Yield a message for each null in an alternative that removes no filter, and so may have meant an empty cell."""
    base = spec.model_dump(mode="json", by_alias=True, exclude_unset=True)
    for alternative in spec.alternatives:
        if isinstance(alternative, AlternativeSpec):
            for column in idle_removals(base, alternative.changes):
                yield (
                    f"The alternative {quote(alternative.name)} does not filter on {quote(column)}: there, null only "
                    "removes a filter of the spec. To keep the rows in which it is empty, write {empty: true}."
                )


def _spec_of(spec: Spec, alternative: AlternativeSpec) -> Spec:
    changes = merged(alternative.changes, {"analysis": {"primary": alternative.method}} if alternative.method else {})
    if (
        alternative.method
        and dotted(alternative.changes).get("analysis.primary", alternative.method) != alternative.method
    ):
        raise SpecError("its method and its analysis.primary differ. Remove one.")
    if not (keys := dotted(changes)):
        raise SpecError("it changes nothing. Give it a method, or keys of the spec to replace.")
    for key in keys:
        if any(f"{key}.".startswith(f"{fixed}.") for fixed in (*WHOLE_RUN, *SHARED_BY_ROWS)):
            raise SpecError(f"{key} is the same for the whole report. Remove it, or run that spec on its own.")
    base = spec.model_dump(mode="json", by_alias=True, exclude_unset=True)
    content = merged(
        merged(base, {"analysis": {"cross_check": None}, "alternatives": [], "sensitivity": None}), changes
    )
    if spec.analysis.cross_check in COMPARATORS and "comparators" not in changes:  # its columns are read all the same
        content["comparators"] = list(dict.fromkeys((*spec.comparators, spec.analysis.cross_check)))
    own = validate(spec_model(), content, "")
    if own.analysis.primary is None:
        raise SpecError("it has no method. Remove analysis.primary from it.")
    own, used = complete_spec(own), (all_methods()[str(own.analysis.primary)], ITT)
    for method in COMPARATORS.values():
        if method.section in changes and method not in used:
            raise SpecError(
                f"{method.section} would be ignored, since its method is {own.analysis.primary}. "
                f"Add `method: {method.name}`."
            )
    if used[0].model not in CENSORING:
        for key in (f"analysis.{name}" for name in OF_THE_MODEL if f"analysis.{name}" in keys):
            instead = {"analysis.tau": "data.cutoff_at", "analysis.covariates": "analysis.adjust_for"}.get(key)
            raise SpecError(
                f"{key} would be ignored by {used[0].name}. {f'Use {instead}' if instead else 'Remove it'}."
            )
    return own


def standard_specs(spec: Spec, base: Loaded) -> Iterator[tuple[str, Spec]]:
    """One that the rest of the spec rules out is not offered."""
    taken = {x.name for x in spec.alternatives if isinstance(x, AlternativeSpec)}
    primary = all_methods()[base.spec.analysis.primary or ""]
    for name, changes in standard_alternatives(primary, base.spec, base.trial):
        with suppress(SpecError):
            own = _spec_of(base.spec, AlternativeSpec.model_validate({"name": name, **changes}))
            used = {x for names in needs_of(own).covariates.values() for x in names} | {
                *own.analysis.covariates,
                *own.analysis.strata,
            }
            kept = tuple(x for x in own.analysis.categorical if x in used)
            own = own.model_copy(update={"analysis": own.analysis.model_copy(update={"categorical": kept})})
            yield name + " (standard)" * (name in taken), own


def changes_between(base: Spec, other: Spec, new_tables: Collection[str]) -> dict[str, Any]:
    """What a bundle's spec.yaml states for an alternative. It leaves out a table that is the spec's own."""
    shared = {"alternatives": True, "sensitivity": True, "analysis": {"cross_check"}}
    first, second = (x.model_dump(mode="json", by_alias=True, exclude=shared) for x in (base, other))  # type: ignore[arg-type]
    if second["data"]["join"] and "join" not in new_tables:
        second["data"]["join"] = first["data"]["join"]
    for name, rule in second["data"]["derive"].items():
        if rule["from"] and f"derive.{name}" not in new_tables:
            rule["from"] = first["data"]["derive"][name]["from"]
    return difference(first, second)


def as_reported(changes: Mapping[str, Any], key: str = "") -> dict[str, Any]:
    """Without the method, which has a key of its own, and without folders."""
    found = {}
    for name, value in changes.items():
        if isinstance(value, Mapping):
            value = as_reported(value, f"{key}{name}.")
        elif value and (key + name == "data.join" or (name == "from" and key.startswith("data.derive."))):
            value = PureWindowsPath(os.fspath(value)).name
        if value != {} and key + name not in ("comparators", "analysis.primary"):
            found[name] = value
    return found
