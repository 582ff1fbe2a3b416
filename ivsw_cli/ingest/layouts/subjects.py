"""Rows grouped into subjects."""

import numpy as np
import polars as pl

from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.numerics.arrays import Flags, Floats, Ints


class Subjects:
    """A subject with a missing or unreadable value is set aside, so that one fault gives one message."""

    def __init__(self, ids: Column | None, rows: int, cells: Cells) -> None:
        self._cells = cells
        self._ids: pl.Series | None = None
        self.of_row: Ints = np.arange(rows)
        unnamed = np.zeros(rows, dtype=bool)
        if ids is not None:
            self._ids = cells.ids(ids)
            unnamed = self._ids.is_null().to_numpy()
            cells.problems.in_rows(ids, unnamed, "the id is missing", "Fill it in, or remove the row.")
            self.of_row = self._ids.fill_null("").rank("dense").to_numpy().astype(np.intp) - 1
        self.n = int(self.of_row.max(initial=-1)) + 1
        self.aside: Flags = self.any(unnamed)
        self.incomplete: Flags = np.zeros(self.n, dtype=bool)  # to be excluded for a missing value
        self.ignored: Flags = self.aside.copy()  # nothing more is said about these

    def any(self, rows: Flags) -> Flags:
        """The subjects who have one of these rows."""
        return np.bincount(self.of_row[rows], minlength=self.n) > 0

    def complain(self, column: Column, rows: Flags, what: str, remedy: str) -> None:
        """Report rows that break a rule, unless their subject is set aside."""
        self._report(column, rows & ~self.aside[self.of_row], what, remedy)

    def _report(self, column: Column, rows: Flags, what: str, remedy: str) -> None:
        self._cells.problems.in_rows(column, rows & ~self.ignored[self.of_row], what, remedy, self._ids)

    def require(self, found: Values, missing: Flags | None = None) -> Floats:
        """Refuse or exclude the subjects of the `missing` rows, by default all the empty ones."""
        missing = found.missing if missing is None else missing
        if self._cells.spec.missing == "exclude":
            self.incomplete |= self.any(missing)
        else:
            remedy = "Fill it in, or set data.missing to exclude to leave such subjects out."
            self._report(found.column, missing, "a value is missing", remedy)
        self.aside |= self.any(missing | (np.isnan(found.values) & ~found.missing))
        return found.values

    def least(self, values: Floats) -> Floats:
        """Each subject's smallest value; NaN if they have none."""
        low = np.full(self.n, np.nan)
        np.fmin.at(low, self.of_row, values)
        return low

    def greatest(self, values: Floats) -> Floats:
        return -self.least(-values)

    def varies(self, values: Floats) -> Flags:
        high = self.greatest(values)
        return high > self.least(values) + 1e-9 * np.abs(np.nan_to_num(high))

    def lack(self, column: Column, who: Flags, what: str, remedy: str, rows: Flags | bool = True) -> None:
        """Refuse or exclude these subjects, who lack a value that another cell shows them to need."""
        who = who & ~self.aside
        if self._cells.spec.missing == "exclude":
            self.incomplete |= who
        else:
            self._report(
                column,
                who[self.of_row] & rows,
                what,
                f"{remedy} Setting data.missing to exclude leaves such subjects out of every method.",
            )
        self.aside |= who

    @property
    def ids(self) -> pl.Series:
        """Each subject's id or, where there is none, the number of their row."""
        if self._ids is None:
            return pl.Series(self.of_row + 1).cast(pl.String)
        return self._ids.gather(np.unique(self.of_row, return_index=True)[1])

    def constant(self, found: Values, remedy: str = "", required: bool = True) -> Floats:
        """Each subject's one value, which may stand on any or all of their rows."""
        low, differs = self.least(found.values), self.varies(found.values)
        remedy = remedy or "It must have one value for each subject. Correct it, or check the id column."
        self._report(found.column, differs[self.of_row], "the rows of a repeated id disagree", remedy)
        self.aside |= differs
        if required:
            self.require(found, ~self.any(~found.missing)[self.of_row])
        return low
