"""Read what a command was given: the spec, and then whatever its methods need from the data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError, SpecError
from ivsw_cli.ingest.load import Loaded, load
from ivsw_cli.ingest.tables import find_tables
from ivsw_cli.methods.table import COMPARATORS, SCSM, load_spec, needs_of, options_of
from ivsw_cli.results.telling import UNCUT
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs, Use


def load_with_spec(data: object, source: Path | Mapping[str, Any] | None, **overrides: Any) -> Loaded:
    spec = load_spec(source, **overrides)
    return load_trial(data, spec, find_tables(spec, source.parent if isinstance(source, Path) else Path(), data))


def load_trial(data: object, spec: Spec, paths: Mapping[str, Path]) -> Loaded:
    loaded, denied = load(data, spec, needs_of(spec), paths), list[str]()
    for method in (COMPARATORS[name] for name in dict.fromkeys(spec.comparators)):
        trial = loaded.trial
        trial = trial.with_other_therapy_as_switch() if spec.switches_at_other_therapy(method.name) else trial
        denied += method.contradictions(trial, options_of(method, spec))
    if denied:
        raise DataError(*denied)
    return loaded


def load_for_export(data: Path, source: Path | None, name: str, **overrides: Any) -> Loaded:
    """The spec need not list the method. Its comparators' columns are still read, to keep the same subjects."""
    spec, method = load_spec(source, **overrides), name.removesuffix(UNCUT)
    if name != SCSM.name and method not in COMPARATORS:
        raise SpecError(f"--method cannot be {quote(name)}. Choose from {', '.join((SCSM.name, *COMPARATORS))}.")
    if method in COMPARATORS:
        spec = spec.model_copy(update={"comparators": (*spec.comparators, method)})
    return load_trial(data, spec, find_tables(spec, source.parent if source else Path(), data))


def load_for_likeness(data: Path, source: Path | None) -> Loaded:
    """With all that the file records of the course of the disease."""
    spec, roles = load_spec(source), ("progression_time", "progressed", "cutoff", "dropout")
    course = Needs(optional=frozenset(roles), role_uses=(Use("--like", roles, lambda trial: trial.time > 0),))
    return load(data, spec, needs_of(spec) | course, find_tables(spec, source.parent if source else Path(), data))
