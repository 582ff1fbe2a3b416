"""A table as it was read, before any column has a role or a type."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from ivsw_cli import limits
from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError
from ivsw_cli.results.account import Note
from ivsw_cli.trial import Ints

THOUSANDS = r"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$"
"""A number in which `mark` might group thousands."""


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


@dataclass(frozen=True)
class Table:
    source: str  # the file's name, for messages
    names: list[str]  # may repeat, or be empty
    values: list[pl.Series]
    rows: Ints  # the number by which a user finds each row
    row_word: str = "row"
    delimiter: str | None = None
    value_labels: Mapping[str, Mapping[object, str]] = field(default_factory=dict)  # Stata's
    notes: tuple[Note, ...] = ()

    @classmethod
    def of_frame(cls, frame: pl.DataFrame, source: str) -> "Table":
        check_size(source, *frame.shape)
        return cls(source, frame.columns, frame.get_columns(), np.arange(1, frame.height + 1))

    def find(self, name: str) -> "Column | None":
        matches = [i for i, own in enumerate(self.names) if name_key(own) == name_key(name)]
        exact = [i for i in matches if self.names[i] == name]
        matches = exact or matches
        if len(matches) > 1:
            raise DataError(f"{self.source}: more than one column is named {quote(name)}. Rename or remove one.")
        return Column(self, self.names[matches[0]], self.values[matches[0]], self.rows) if matches else None

    @cached_property
    def decimal_mark(self) -> str | None:
        """The mark that the table's own numbers show to be decimal, if they show just one."""
        seen = set()
        for mark in ".,":
            for values in self.values:
                if values.dtype == pl.String:
                    text = values.str.strip_chars()
                    decimal = text.str.contains(rf"^[+-]?\d*\{mark}\d+$")
                    if (decimal & ~text.str.contains(THOUSANDS.format(mark=mark))).any():
                        seen.add(mark)
        return seen.pop() if len(seen) == 1 else None


@dataclass(frozen=True)
class Column:
    table: Table
    name: str
    values: pl.Series
    rows: Ints

    def take(self, index: Ints) -> "Column":
        """The rows at `index`. An index of -1 gives an empty cell."""
        positions = pl.Series(index).set(pl.Series(index < 0), None)
        return replace(self, values=self.values.gather(positions), rows=self.rows[index])

    def __str__(self) -> str:
        return f"{self.table.source}, column {quote(self.name)}"
