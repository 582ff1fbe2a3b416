"""From a file or frame and a spec to a Trial, with an account of what was done."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ivsw_cli.common.files import Input
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.arms import Arms, choose_arms, exclusion
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.roles import resolve_roles, used_names
from ivsw_cli.ingest.columns.selection import Selection, apply_where, check_copies, join
from ivsw_cli.ingest.formats.read import read_table
from ivsw_cli.ingest.formats.table import Table, name_key
from ivsw_cli.ingest.layouts.assemble import assemble
from ivsw_cli.results.account import Account, Exclusion
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Flags, Trial


@dataclass(frozen=True)
class Loaded:
    trial: Trial
    account: Account
    spec: Spec  # with what the data settled filled in
    inputs: dict[str, Input]  # "data" and "join", where they are files


def find_join(spec: Spec, folder: Path, data: Path | pl.DataFrame) -> Path | None:
    """A joined table is sought in the spec's `folder`, then beside the data."""
    if spec.data.join is None:
        return None
    folders = [folder, data.parent] if isinstance(data, Path) else [folder]
    places = [folder / spec.data.join.replace("\\", "/") for folder in folders]
    # Unlike Path.is_file, os.path.isfile does not raise on an impossible name.
    return next(filter(os.path.isfile, places), places[0])


def load(data: Path | pl.DataFrame, spec: Spec, needs: Needs, join_path: Path | None) -> Loaded:
    wanted = frozenset(map(name_key, used_names(spec)))
    tables, inputs = {}, {}
    for role, source in (("data", data), ("join", join_path)):
        if isinstance(source, Path):
            options = spec.data if role == "data" else spec.with_data(sheet=None).data
            tables[role], digest = read_table(source, options, wanted)
            inputs[role] = Input(source, digest)
        elif source is not None:
            tables[role] = Table.of_frame(source, "the data frame")
    for table in tables.values():
        if not len(table.rows):
            raise DataError(f"{table.source}: there is a header but no rows of data. Export the data again.")

    problems = Problems()
    cells = Cells(spec.data, problems)
    joined, unmatched = join(tables["data"], tables.get("join"), cells)
    keep = apply_where(joined, cells)
    rows = joined.keep(keep)
    columns = resolve_roles(rows, spec, needs, problems)
    arm_column = rows.find(columns.arm)
    usable = not problems and len(rows) > 0
    arms = choose_arms(arm_column, cells) if arm_column and len(rows) else None
    if not usable:
        problems.raise_any()
        raise DataError(f"{rows.source}: no row meets all of data.where. Loosen it.")

    spec = spec.with_data(columns=columns)
    cells = Cells(spec.data, problems)
    check_copies(rows, used_names(spec), cells)
    built = assemble(rows, spec, needs, arms, cells)
    assert arms is not None  # otherwise assemble has raised the problem

    settled = {
        "experimental_arm": spec.data.experimental_arm or "1",
        "time_unit": spec.data.rescale_to or spec.data.time_unit or ("days" if built.dated else None),
    }
    account = Account(
        layout=built.layout,
        rows=len(rows),
        experimental=_label(arms.experimental),
        control=_label(arms.control),
        exclusions=(*_filtered(joined, keep, unmatched, arms, cells), *built.exclusions),
        notes=(*dict.fromkeys(note for table in tables.values() for note in table.notes), *built.notes),
    )
    return Loaded(built.trial, account, spec.with_data(**settled), inputs)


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
        wanted = np.ones(len(other), dtype=bool)
        for name, values in cells.spec.filters.items():
            if column := other.find(name):
                wanted &= cells.labels(column).among(values)
        arm = arms.code(unmatched.copies(columns.arm)[-1], cells).values
        found += exclusion("only in the joined table, and outside data.where", True, arm[~wanted])
        found += exclusion("only in the joined table", False, arm[wanted])
    return found
