"""Read what a command was given: the spec, and then whatever its methods need from the data."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ivsw_cli.analysis.variants import (
    Variant,
    changes_as_reported,
    changes_between,
    errors_naming,
    ineffective_nulls,
    standard_specs,
    stated_specs,
)
from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError, SpecError, TooLittleError
from ivsw_cli.ingest.load import Loaded, load
from ivsw_cli.ingest.tables import TableCache, find_tables
from ivsw_cli.methods.table import COMPARATORS, all_methods, complete_spec, load_spec, needs_of, spec_model, unused_keys
from ivsw_cli.results.report_context import NOT_RECENSORED
from ivsw_cli.spec.alternatives import AlternativeSpec, table_role
from ivsw_cli.spec.model import Spec, read_spec
from ivsw_cli.spec.needs import Needs, Use


@dataclass(frozen=True)
class Request(Loaded):
    """A trial and its spec, with the spec and trial of each alternative analysis.

    The spec states each alternative as the least change to the main analysis, and the inputs include their tables.
    """

    variants: tuple[Variant, ...] = ()
    ineffective_nulls: tuple[str, ...] = ()  # a message for each

    @property
    def unused(self) -> list[str]:
        """Return a sentence about each thing that the spec sets to no effect.

        Those are the keys that no method reads, and each null in an alternative analysis that removes no filter.
        """
        keys = unused_keys(self.spec, (variant.spec for variant in self.variants))
        sentences = []
        if keys:
            sentences.append(f"These settings are not used, since no method that is run reads them: {'; '.join(keys)}.")
        return [*sentences, *self.ineffective_nulls]


def load_with_spec(
    data: object, source: Path | Mapping[str, Any] | None, folder: Path = Path(), /, **overrides: Any
) -> Request:
    """Read the spec in `source`, and then the trial in `data` (a file or a data frame) as the spec describes it.

    Other tables that the spec names are sought beside its file or, if it has no file, in `folder`. `overrides` that are
    not None replace keys of its analysis section. The result holds the trial and its spec, and those of each
    alternative analysis. A table that only an alternative reads is keyed by that alternative's position as well as its
    use (`table_role`).
    """
    written = read_spec(spec_model(), source, **overrides)
    if isinstance(source, Path):
        folder = source.parent
    paths = find_tables(complete_spec(written), folder, data)
    for position, alternative_spec in stated_specs(written).items():
        for role, path in find_tables(alternative_spec, folder, data).items():
            if role not in paths or os.path.normpath(path) != os.path.normpath(paths[role]):
                paths[table_role(position, role)] = path
    return load_request(data, written, paths)


def load_request(data: object, written: Spec, paths: Mapping[str, Path]) -> Request:
    """Read the trial for the main analysis and again for each alternative analysis, so that a bad one fails early.

    An alternative (a variant) is a rerun with some keys of the spec changed. `written` is the spec as the user wrote
    it. `paths` gives the file of every other table, keyed by its role: "join" or "derive.NAME" or, if only an
    alternative reads it, that role under the alternative's position. In the spec that is returned, each alternative is
    rewritten to list only the keys that differ from the main analysis.
    """
    cache = TableCache()
    alternative_specs = stated_specs(written)
    main = load_trial(data, complete_spec(written), paths, cache)
    inputs = dict(main.inputs)
    restated = list(written.alternatives)
    variants: list[Variant] = []
    for position, alternative in enumerate(written.alternatives):
        if not isinstance(alternative, AlternativeSpec):  # it is `auto`, which counts once
            if written.alternatives.index(alternative) == position:
                variants += _standard_variants(data, written, paths, cache, main)
            continue

        spec = alternative_specs[position]
        roles = find_tables(spec, Path(), None)
        shared_paths = {role: paths[role] for role in roles if role in paths}
        new_paths = {role: paths[table_role(position, role)] for role in roles if table_role(position, role) in paths}
        with errors_naming(alternative):
            loaded, reason = _load_stated(data, spec, shared_paths | new_paths, cache, main)
        inputs |= {table_role(position, role): cache.inputs[path.resolve()] for role, path in new_paths.items()}

        # Reading the data settles some keys, so compare like with like.
        main_spec = main.spec if loaded else complete_spec(written)
        variant_spec = loaded.spec if loaded else spec
        changes = changes_between(main_spec, variant_spec, new_paths.keys())
        variants.append(Variant(alternative.name, variant_spec, changes_as_reported(changes), loaded, reason))
        restated[position] = AlternativeSpec(name=alternative.name, method=spec.analysis.primary, **changes)
    return Request(
        trial=main.trial,
        ids=main.ids,
        account=main.account,
        spec=main.spec.model_copy(update={"alternatives": tuple(restated)}),
        inputs=inputs,
        variants=tuple(variants),
        ineffective_nulls=tuple(ineffective_nulls(written)),
    )


class _Attempt(NamedTuple):
    """An alternative analysis's trial, or the reason that it has none."""

    loaded: Loaded | None
    reason: str | None = None


def _load_stated(data: object, spec: Spec, paths: Mapping[str, Path], cache: TableCache, main: Loaded) -> _Attempt:
    """Read the trial for an alternative analysis that the user wrote out, as opposed to one that `auto` adds.

    Return the trial or, if the alternative leaves no events or only one arm, None and that reason. Raise SpecError if
    it reverses the `main` analysis's arms.
    """
    try:
        loaded = load_trial(data, spec, paths, cache)
    except TooLittleError as failure:
        return _Attempt(None, failure.reason)
    if loaded.account.experimental == main.account.control or loaded.account.control == main.account.experimental:
        raise SpecError(
            "it moves an arm between experimental and control, so its estimate would point the other way. Run that "
            "spec on its own."
        )
    return _Attempt(loaded)


def _standard_variants(
    data: object, written: Spec, paths: Mapping[str, Path], cache: TableCache, main: Loaded
) -> Iterator[Variant]:
    """Yield the alternative analyses that `alternatives: auto` stands for, each with its own reading of the data.

    The user did not ask for them one by one, so none may stop the run. One whose data cannot be read, or that would
    have fewer subjects than the `main` analysis, is yielded with no trial and with a reason.
    """
    for name, spec in standard_specs(written, main):
        changed = changes_as_reported(changes_between(main.spec, spec, ()))
        loaded = None
        with suppress(DataError):  # its message names subjects, and so cannot enter a results folder
            loaded = load_trial(data, spec, paths, cache)
        if loaded and loaded.trial.n >= main.trial.n:
            yield Variant(name, spec, changed, loaded)
        else:
            reason = "Some subjects lack a value that it needs. `ivsw check` on that spec alone shows where."
            yield Variant(name, spec, changed, loaded=None, reason=reason)


def load_trial(data: object, spec: Spec, paths: Mapping[str, Path], cache: TableCache | None = None) -> Loaded:
    """Read the trial with every column that the spec's methods need. Raise DataError if it contradicts their options.

    `paths` gives the file of every other table, under the key "join" or "derive.NAME", and `cache` holds the tables
    that have already been read.
    """
    loaded = load(data, spec, needs_of(spec), paths, cache)
    contradictions: list[str] = []
    for name in dict.fromkeys(spec.comparators):
        method = COMPARATORS[name]
        contradictions += method.contradictions(method.trial_as_specified(loaded.trial, spec), method.options_in(spec))
    if contradictions:
        raise DataError(*contradictions)
    return loaded


def load_for_export(data: Path, source: Path | None, name: str, **overrides: Any) -> Loaded:
    """Read the spec in `source` and the trial, for exporting the method `name`, which the spec need not list.

    The columns of the methods that it does list are still read, so that the same subjects are analysed. `name` may end
    in NOT_RECENSORED, for a fit without recensoring. A second estimator of another method's model cannot be exported.
    `overrides` replace keys of the spec's analysis section.
    """
    spec = load_spec(source, **overrides)
    method_name = name.removesuffix(NOT_RECENSORED)
    choices = [choice for choice, method in all_methods().items() if method.model == choice]
    if name not in choices and method_name not in COMPARATORS:
        raise SpecError(f"--method cannot be {quote(name)}. Choose from {', '.join(choices)}.")
    if method_name in COMPARATORS:
        spec = spec.model_copy(update={"comparators": (*spec.comparators, method_name)})
    return load_trial(data, spec, find_tables(spec, source.parent if source else Path(), data))


def load_for_likeness(data: Path, source: Path | None, **overrides: Any) -> Loaded:
    """Read the spec in `source` and the trial that `simulate --like` is to imitate.

    Any progression, cut-off and dropout columns are read even if no method needs them, and are checked for missing
    values in every subject with some follow-up. analysis.times is emptied, and `overrides` replace other keys of that
    section.
    """
    spec = load_spec(source, times=[], **overrides)
    roles = ("progression_time", "progressed", "cutoff", "dropout")
    disease_course = Needs(optional=frozenset(roles), role_uses=(Use("--like", roles, lambda trial: trial.time > 0),))
    paths = find_tables(spec, source.parent if source else Path(), data)
    return load(data, spec, needs_of(spec) | disease_course, paths)
