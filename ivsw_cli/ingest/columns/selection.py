"""The rows to analyse: the main table, joined to a subject-level one and filtered by `where`."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ivsw_cli.common.text import closest_choice, first_few, quote
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.labels import Labels
from ivsw_cli.ingest.formats.table import Column, Table
from ivsw_cli.numerics.arrays import Flags, Ints


@dataclass(frozen=True)
class Selection:
    """Rows of one table, or matched rows of two. An index of -1 is a row that the table lacks."""

    parts: tuple[tuple[Table, Ints], ...]
    derived: tuple[tuple[Table, Ints], ...] = ()  # a table for each derived column

    def __len__(self) -> int:
        return len(self.parts[0][1])

    @property
    def source(self) -> str:
        return " with ".join(table.source for table, _ in self.parts)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for table, _ in self.parts + self.derived for name in table.names if name))

    def copies(self, name: str) -> list[Column]:
        """The column in each table that has it, the main table first."""
        return [column.take(index) for table, index in self.parts + self.derived if (column := table.find(name))]

    def has(self, name: str) -> bool:
        return any(table.has(name) for table, _ in self.parts + self.derived)

    def find(self, name: str) -> Column | None:
        return next(iter(self.copies(name)), None)

    def keep(self, rows: Flags) -> "Selection":
        return Selection(*(tuple((table, index[rows]) for table, index in own) for own in (self.parts, self.derived)))

    def lacks(self, name: str, key: str) -> str:
        """The message for a column that `key` names but that is not there."""
        names = self.names or [""]
        return (
            f"{self.source}: there is no column {quote(name)}. Name the right one in {key}; the nearest is "
            f"{quote(closest_choice(name, names))}. The columns are {first_few([quote(n) for n in names], most=25)}."
        )


def join(main: Table, other: Table | None, cells: Cells) -> tuple[Selection, Selection | None]:
    """The main table's rows with their matches, and the other table's rows that matched none."""
    alone = Selection(((main, np.arange(len(main.rows))),))
    if other is None:
        return alone, None
    name = cells.spec.columns.id or "id"
    columns = []
    for table in (main, other):
        if column := table.find(name):
            columns.append(column)
        else:
            cells.problems.add(Selection(((table, table.rows),)).lacks(name, "data.columns.id, for the join"))
    cells.problems.raise_any()
    left, right = (cells.ids(column) for column in columns)
    repeated = (right.is_duplicated() & right.is_not_null()).to_numpy()
    cells.problems.in_rows(columns[1], repeated, "an id is repeated", "A joined table needs one row per subject.")
    position = {key: i for i, key in enumerate(right) if key is not None}
    index = np.array([position.get(key, -1) for key in left], dtype=np.intp)
    unmatched = np.setdiff1d(np.flatnonzero(right.is_not_null().to_numpy()), index)
    parts = (main, np.full(len(unmatched), -1)), (other, unmatched)
    return Selection((*alone.parts, (other, index))), Selection(parts)


def check_copies(rows: Selection, names: list[str], cells: Cells) -> None:
    """A used column that stands in both tables must say the same in both."""
    for copies in map(rows.copies, names):
        if len(copies) == 2:
            first, second = Labels.of(pl.concat([cells.text(column) for column in copies]), {}).codes.reshape(2, -1)
            what = f"differs from the column of that name in {copies[1].table.source}"
            differ = (first != second) & (rows.parts[1][1] >= 0)
            cells.problems.in_rows(copies[0], differ, what, "Correct it, or rename it in one of the tables.")
