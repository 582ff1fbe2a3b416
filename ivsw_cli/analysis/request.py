"""Read what a command was given: the spec, and then whatever its methods need from the data."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ivsw_cli.analysis.variants import (
    Variant,
    as_reported,
    changes_between,
    idle_nulls,
    naming,
    standard_specs,
    stated_specs,
)
from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError, SpecError, TooLittleError
from ivsw_cli.ingest.load import Loaded, load
from ivsw_cli.ingest.tables import Shelf, find_tables
from ivsw_cli.methods.table import COMPARATORS, all_methods, complete_spec, load_spec, needs_of, spec_model, unused_keys
from ivsw_cli.results.report_context import NOT_RECENSORED
from ivsw_cli.spec.alternatives import AlternativeSpec, table_role
from ivsw_cli.spec.model import Spec, read_spec
from ivsw_cli.spec.needs import Needs, Use


@dataclass(frozen=True)
class Request(Loaded):
    """Its spec states each alternative as the least change to the rest, and its inputs hold their tables too."""

    variants: tuple[Variant, ...] = ()
    idle_nulls: tuple[str, ...] = ()

    @property
    def unused(self) -> list[str]:
        """A sentence about whatever the spec sets to no effect."""
        keys = unused_keys(self.spec, (variant.spec for variant in self.variants))
        return [f"Not used, since no method that is run reads them: {'; '.join(keys)}."] * bool(keys) + [
            *self.idle_nulls
        ]


def load_with_spec(
    data: object, source: Path | Mapping[str, Any] | None, folder: Path = Path(), /, **overrides: Any
) -> Request:
    """The spec's tables are sought beside its file or, if it has none, in `folder`."""
    written = read_spec(spec_model(), source, **overrides)
    folder = source.parent if isinstance(source, Path) else folder
    paths = find_tables(complete_spec(written), folder, data)
    for i, own in stated_specs(written).items():
        for role, path in find_tables(own, folder, data).items():
            if role not in paths or os.path.normpath(path) != os.path.normpath(paths[role]):
                paths[table_role(i, role)] = path
    return load_request(data, written, paths)


def load_request(data: object, written: Spec, paths: Mapping[str, Path]) -> Request:
    """`written` is the spec as it was read, and `paths` has every table by its role."""
    shelf, stated = Shelf(), stated_specs(written)
    base = load_trial(data, complete_spec(written), paths, shelf)
    inputs, listed, variants = dict(base.inputs), list(written.alternatives), list[Variant]()

    for i, alternative in enumerate(written.alternatives):
        if isinstance(alternative, AlternativeSpec):
            spec, roles = stated[i], find_tables(stated[i], Path(), None)
            own = {role: paths[table_role(i, role)] for role in roles if table_role(i, role) in paths}
            with naming(alternative):
                loaded, reason = _stated(
                    data, spec, {role: paths[role] for role in roles if role in paths} | own, shelf, base
                )
            inputs |= {table_role(i, role): shelf.inputs[path.resolve()] for role, path in own.items()}
            before, after = (base.spec, loaded.spec) if loaded else (complete_spec(written), spec)
            changes = changes_between(before, after, own.keys())
            variants.append(Variant(alternative.name, after, as_reported(changes), loaded, reason))
            listed[i] = AlternativeSpec(name=alternative.name, method=spec.analysis.primary, **changes)
        elif written.alternatives.index(alternative) == i:
            for name, spec in standard_specs(written, base):
                changed = as_reported(changes_between(base.spec, spec, ()))
                variants.append(Variant(name, spec, changed, *_standard(data, spec, paths, shelf, base)))
    spec = base.spec.model_copy(update={"alternatives": tuple(listed)})
    return Request(base.trial, base.ids, base.account, spec, inputs, tuple(variants), tuple(idle_nulls(written)))


Outcome = tuple[Loaded | None, str | None]  # an alternative's trial, or why it has none


def _stated(data: object, spec: Spec, paths: Mapping[str, Path], shelf: Shelf, base: Loaded) -> Outcome:
    try:
        loaded = load_trial(data, spec, paths, shelf)
    except TooLittleError as failure:
        return None, failure.reason
    if loaded.account.experimental == base.account.control or loaded.account.control == base.account.experimental:
        raise SpecError(
            "it changes an arm's side, so its estimate would point the other way. Run that spec on its own."
        )
    return loaded, None


def _standard(data: object, spec: Spec, paths: Mapping[str, Path], shelf: Shelf, base: Loaded) -> Outcome:
    """Nobody asked for this one, so it may neither stop the run nor change who is analysed."""
    with suppress(DataError):  # whose words name subjects, and so cannot enter a bundle
        if (loaded := load_trial(data, spec, paths, shelf)).trial.n >= base.trial.n:
            return loaded, None
    return None, "Some subjects lack a value that it needs. `ivsw check` on that spec alone shows where."


def load_trial(data: object, spec: Spec, paths: Mapping[str, Path], shelf: Shelf | None = None) -> Loaded:
    loaded, denied = load(data, spec, needs_of(spec), paths, shelf), list[str]()
    for method in (COMPARATORS[name] for name in dict.fromkeys(spec.comparators)):
        denied += method.contradictions(method.trial_as_specified(loaded.trial, spec), method.options_in(spec))
    if denied:
        raise DataError(*denied)
    return loaded


def load_for_export(data: Path, source: Path | None, name: str, **overrides: Any) -> Loaded:
    """The spec need not list the method. Its comparators' columns are still read, to keep the same subjects."""
    spec, method = load_spec(source, **overrides), name.removesuffix(NOT_RECENSORED)
    choices = [key for key, own in all_methods().items() if own.model == key]
    if name not in choices and method not in COMPARATORS:
        raise SpecError(f"--method cannot be {quote(name)}. Choose from {', '.join(choices)}.")
    if method in COMPARATORS:
        spec = spec.model_copy(update={"comparators": (*spec.comparators, method)})
    return load_trial(data, spec, find_tables(spec, source.parent if source else Path(), data))


def load_for_likeness(data: Path, source: Path | None, **overrides: Any) -> Loaded:
    """With all that the file records of the course of the disease."""
    spec, roles = load_spec(source, times=[], **overrides), ("progression_time", "progressed", "cutoff", "dropout")
    course = Needs(optional=frozenset(roles), role_uses=(Use("--like", roles, lambda trial: trial.time > 0),))
    return load(data, spec, needs_of(spec) | course, find_tables(spec, source.parent if source else Path(), data))
