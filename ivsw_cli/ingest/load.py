"""From a file or frame and a spec to a Trial, with an account of what was done."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ivsw_cli.common.files import Input
from ivsw_cli.errors import DataError, TooLittleError
from ivsw_cli.ingest.answers import with_answers
from ivsw_cli.ingest.columns.arms import Arms, choose_arms, exclusion
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.derived import derive
from ivsw_cli.ingest.columns.evidence import dates_beside, witnesses
from ivsw_cli.ingest.columns.filters import apply_filters, apply_where
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.roles import resolve_roles, used_names, used_roles, with_outcome_parts
from ivsw_cli.ingest.columns.selection import Selection, check_copies, join
from ivsw_cli.ingest.formats.table import Table, name_key
from ivsw_cli.ingest.layouts.assemble import TIMES, assemble
from ivsw_cli.ingest.tables import Shelf, read_tables
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.results.account import Account, Exclusion, Note
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial


@dataclass(frozen=True)
class Loaded:
    trial: Trial
    ids: pl.Series  # in the trial's order; only `export` may write them
    account: Account
    spec: Spec  # with what the data settled filled in
    inputs: dict[str, Input]  # by role, where they are files


def load(data: object, spec: Spec, needs: Needs, paths: Mapping[str, Path], shelf: Shelf | None = None) -> Loaded:
    """`data` is a Path or a frame, and `paths` has the other tables by role."""
    shelf = shelf or Shelf()
    try:
        return _load(data, spec, needs, paths, shelf)
    except TooLittleError:
        raise
    except DataError as refusal:
        raise with_answers(refusal, spec, lambda answered: _load(data, answered, needs, paths, shelf).trial) from None


def _load(data: object, spec: Spec, needs: Needs, paths: Mapping[str, Path], shelf: Shelf) -> Loaded:
    given, names = spec.data.columns, used_names(spec, needs)
    wanted = {*names, *(name for _, name in given.named()), *witnesses(given.time)}
    wanted |= {beside for name in wanted for beside in dates_beside(name)}
    tables, inputs = read_tables(data, paths, wanted, spec.data, shelf)
    spec = with_outcome_parts(spec, tables["data"])
    names = [name for name in used_names(spec, needs) if name != given.period]  # which may turn out to be unused
    tables |= {role: tables[role].without_empty_rows(names) for role in ("data", "join") if role in tables}

    problems = Problems()
    cells = Cells(spec.data, problems)
    joined, unmatched = join(tables["data"], tables.get("join"), cells)
    varying = {name_key(name) for own in needs.varying.values() for name in own}
    joined, derived, derive_filters = derive(joined, tables, set(map(name_key, names)), varying, cells)
    keep, where_filters = apply_where(joined, cells)
    rows = joined.keep(keep)
    columns = resolve_roles(rows, spec, needs, problems)
    arm_column = rows.find(columns.arm)
    usable = not problems and len(rows) > 0
    arms = choose_arms(arm_column, cells) if arm_column and len(rows) else None
    if not usable:
        problems.raise_any()
        raise DataError(f"{rows.source}: no row meets all of data.where. Loosen it.")

    spec = spec.with_data(columns=columns)
    names = used_names(spec, needs)
    behind = [name for rule in spec.data.derive.values() for name in rule.names]
    numeric = [name for role, name in used_roles(spec, needs) if role in (*TIMES, "weight")]
    numeric += [name for name in spec.analysis.covariates if name not in spec.analysis.categorical]
    cells = Cells(spec.data, problems, numeric)
    check_copies(rows, names, cells)
    built = assemble(rows, derived, spec, needs, arms, cells)
    assert arms is not None  # otherwise assemble has raised the problem

    settled = {
        "experimental_arm": spec.data.experimental_arm or "1",
        # Beside rescale_to, `days` may be all that says that the times are days, so a rerun needs it.
        "time_unit": spec.data.time_unit
        if spec.data.says_days
        else spec.data.unit or ("days" if built.dated else None),
    }
    account = Account(
        layout=built.layout,
        rows=len(rows),
        experimental=_label(arms.experimental),
        control=_label(arms.control),
        exclusions=(*_filtered(joined, keep, unmatched, arms, cells), *built.exclusions),
        notes=(*_encoding_notes(tables.values(), names + behind), *dict.fromkeys(problems.doubts), *built.notes),
        derived=tuple(built.derived),
        strata=built.strata,
        filters=(*where_filters, *derive_filters, *built.filters),
    )
    return Loaded(built.trial, built.ids, account, spec.with_data(**settled), inputs)


def _encoding_notes(tables: Iterable[Table], used: list[str]) -> list[Note]:
    guessed = {name_key(name) for table in tables for name in table.guessed} & set(map(name_key, used))
    message = "The text is not UTF-8 and was read as Windows-1252. If labels look wrong, set data.encoding."
    return [Note("encoding", 1, message)] * bool(guessed)


def _label(arm: str) -> str:
    return f"Arm {arm}" if arm.isdigit() and not (len(arm) > 1 and arm[0] == "0") else arm


def _filtered(joined: Selection, keep: Flags, unmatched: Selection | None, arms: Arms, cells: Cells) -> list[Exclusion]:
    """Subjects whom data.where removed, and those who appear only in the joined table."""
    columns, found = cells.spec.columns, []
    if not keep.all():
        gone = ~keep
        if columns.id:
            ids = cells.ids(joined.copies(columns.id)[0]).fill_null("").rank("dense").to_numpy()
            gone = ~np.isin(ids, ids[keep]) & np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
        arm = arms.code(joined.keep(gone).copies(columns.arm)[0], cells).values
        found += exclusion("no row meets data.where", True, arm)
    if unmatched is not None and len(unmatched):
        other = Selection(unmatched.parts[1:])
        filters = [one for one in cells.spec.filters if other.has(one.column)]
        wanted = apply_filters(other, filters, "data.where", Cells(cells.spec, Problems()))[0]
        arm = arms.code(unmatched.copies(columns.arm)[-1], cells).values
        found += exclusion("only in the joined table, and outside data.where", True, arm[~wanted])
        # Where that table gives the arms, those in neither were never randomised to them: screen failures, say.
        outside = wanted & ~np.isin(arm, (0, 1)) & other.has(columns.arm)
        found += exclusion("only in the joined table, and in neither arm", True, arm[outside])
        found += exclusion("only in the joined table", False, arm[wanted & ~outside])
    return found
