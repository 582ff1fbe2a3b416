"""A table as it was read, before any column has a role or a type."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import polars as pl

from ivsw_cli import limits
from ivsw_cli.common.memory import check_room
from ivsw_cli.common.text import first_few, quote
from ivsw_cli.errors import DataError
from ivsw_cli.numerics.arrays import Floats, Ints

UNKNOWN = "\0?"
"""Opens the text of a cell whose value the file does not hold. Its place and the reason follow."""


@lru_cache(maxsize=8192)
def name_key(name: str) -> str:
    """Column names match whatever their letter case and spacing."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def check_size(source: str, rows: int, columns: int) -> None:
    for found, limit, what in (
        (columns, limits.COLUMNS, "columns"),
        (rows, limits.ROWS, "rows"),
        (rows * columns, limits.CELLS, "cells"),
    ):
        if found > limit:
            raise DataError(f"{source}: more than the limit of {limit:,} {what}. Export only what the analysis uses.")
    check_room(source, rows, "rows", limits.BYTES_PER_ROW)


def check_count(source: str, stored: int, found: int) -> None:
    if stored != found:
        raise DataError(
            f"{source}: the file says that it has {stored:,} rows, but it holds {found:,}. It is cut short or "
            "damaged. Copy or export it again."
        )


@dataclass(frozen=True)
class Request:
    """What to take from a file. Other columns are not read, so nothing in them can matter."""

    names: frozenset[str]  # by `name_key`; they also help to find the header
    encoding: str | None = None
    sheet: str | None = None
    sheet_key: str = "data.sheet"
    time_zone: str | None = None  # of date-times that were saved without one

    def positions(self, names: Sequence[str]) -> list[int]:
        return [i for i, name in enumerate(names) if name_key(name) in self.names]

    def choose(self, source: str, titles: Sequence[str], what: str) -> int:
        """Which of a file's several tables to read."""
        named = [i for i, title in enumerate(titles) if self.sheet and name_key(title) == name_key(self.sheet)]
        if not named and (self.sheet or len(titles) != 1):
            raise DataError(
                f"{source}: say which {what} holds the data in {self.sheet_key} (to `ivsw init`, with --set "
                f"{self.sheet_key}=NAME). It has: {first_few([quote(title) for title in titles], most=20) or 'none'}."
            )
        return named[0] if named else 0


@dataclass(frozen=True, eq=False)
class Table:
    source: str  # the file's name, for messages
    names: list[str]  # of every column; they may repeat, or be empty
    values: Mapping[int, pl.Series]  # of the requested ones, by position
    rows: Ints  # the number by which a user finds each row
    row_word: str = "row"
    delimiter: str | None = None
    value_labels: Mapping[str, Mapping[object, str]] = field(default_factory=dict)  # Stata's, SPSS's and haven's
    guessed: frozenset[str] = frozenset()  # the columns whose text was taken to be Windows-1252
    factors: frozenset[str] = frozenset()  # the columns that the file declares to be categories
    units: Mapping[str, str] = field(default_factory=dict)  # of those that it declares to be lengths of time
    point_decimal: frozenset[str] = frozenset()  # the columns whose decimal mark is known to be a point
    instants: Mapping[str, Floats] = field(default_factory=dict)  # as stored, by row: they order the dates of one day
    outcomes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # R's Surv columns: their parts, by role
    derive_key: str = ""  # the spec's key for the rule that reads it, if it is a derived column's table
    ids_at: Callable[[Ints], pl.Series] | None = None  # whose these rows are; only a derived column's table has it

    @classmethod
    def of(cls, source: str, names: list[str], values: Mapping[int, pl.Series], length: int) -> "Table":
        """With what the columns' own types declare."""
        factors = frozenset(names[i] for i, x in values.items() if x.dtype in (pl.Categorical, pl.Enum))
        lengths = {i: x.dt.total_milliseconds() / 86_400_000 for i, x in values.items() if x.dtype == pl.Duration}
        units = {names[i]: "days" for i in lengths}
        return cls(source, names, {**values, **lengths}, np.arange(1, length + 1), factors=factors, units=units)

    def without_empty_rows(self, names: Sequence[str]) -> "Table":
        """Drop the rows of a text file or worksheet that are empty in all of these columns."""
        keys = set(map(name_key, names))
        used = [x for i, x in self.values.items() if name_key(self.names[i]) in keys]
        if not used or any(x.dtype != pl.String for x in used):
            return self
        keep = np.zeros(len(self.rows), dtype=bool)
        for x in used:
            keep |= (x.str.strip_chars() != "").fill_null(False).to_numpy()
            if keep.all():
                return self
        if not keep.any():
            return self
        return replace(self, values={i: x.filter(keep) for i, x in self.values.items()}, rows=self.rows[keep])

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def find(self, name: str) -> "Column | None":
        matches = [i for i in self.values if name_key(self.names[i]) == name_key(name)]
        exact = [i for i in matches if self.names[i] == name]
        matches = exact or matches
        if len(matches) > 1:
            raise DataError(f"{self.source}: more than one column is named {quote(name)}. Rename or remove one.")
        return Column(self, self.names[matches[0]], self.values[matches[0]], self.rows) if matches else None


@dataclass(frozen=True)
class Column:
    table: Table
    name: str
    values: pl.Series
    rows: Ints

    def take(self, index: Ints) -> "Column":
        """The rows at `index`. An index of -1 gives an empty cell."""
        positions = pl.Series(index).scatter(np.flatnonzero(index < 0), None) if (index < 0).any() else index
        return replace(self, values=self.values.gather(positions), rows=self.rows[index])

    def declared_in(self, unit: str) -> "Column":
        return replace(self, table=replace(self.table, units={self.name: unit, **self.table.units}))

    def with_decimal_point(self, values: pl.Series) -> "Column":
        """Return the column with other values, whose decimal mark is a point whatever the file's is."""
        table = replace(self.table, point_decimal=self.table.point_decimal | {self.name})
        return replace(self, table=table, values=values)

    def __str__(self) -> str:
        return f"{self.table.source}, column {quote(self.name)}"
