"""Collect everything that is wrong with the data, so that one error reports it all."""

import numpy as np
import polars as pl

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.errors import DataError, TooLittleError
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.numerics.arrays import Flags, Ints
from ivsw_cli.results.account import Note

MAX_EXAMPLES = 5
NO_SOURCE_ROW = 0
"""The row number of a derived value whose subject has no row in the source table."""


class Problems:
    """The error messages recorded while reading the data. `raise_any` raises them together."""

    def __init__(self) -> None:
        """Start with no problems and no notes."""
        self._messages: list[str] = []
        self._too_little_reasons: list[str] = []
        self.notes: list[Note] = []  # findings that are reported with the results, and do not stop the run

    def __bool__(self) -> bool:
        """Return whether any problem has been recorded."""
        return bool(self._messages)

    def any_mentions(self, words: str) -> bool:
        """Return whether the message of any recorded problem contains `words`, such as the name of a spec key."""
        return any(words in message for message in self._messages)

    def add(self, message: str) -> None:
        """Record a problem with the data, to be raised later together with any others."""
        self._messages.append(message)

    def add_too_little(self, column: Column, fault: str) -> None:
        """Record that a column leaves too little to analyse: no events, or only one arm. `fault` says which.

        Two wordings are kept. The error message names the file. The reason that may be saved in the results does not,
        so that renaming the file cannot change them.
        """
        self._too_little_reasons.append(f"In the column {quote(column.name)}, {fault}")
        self.add(f"{column}: {fault}")

    def add_rows(self, column: Column, rows: Flags, fault: str, remedy: str, ids: pl.Series | None = None) -> None:
        """Record a problem with the cells of `column` that `rows` flags, if it flags any.

        The message gives the `fault`, the first few row numbers, subject ids and values, and then the `remedy`.
        `ids` has the subject of each cell. Without it, ids are shown only for the table of a derived column.
        """
        index = np.flatnonzero(rows)
        if not len(index):
            return
        row_numbers = np.setdiff1d(column.rows[index], NO_SOURCE_ROW)
        details = [_describe_rows(row_numbers, column.table.row_word)]
        if ids is not None:
            details.append(_describe_examples("id", ids.gather(index)))
        elif column.table.ids_at:
            details.append(_describe_examples("id", column.table.ids_at(row_numbers)))
        details.append(_describe_examples("found", column.values.gather(index)))
        self.add(f"{column}: {fault} ({'; '.join(filter(None, details))}). {remedy}")

    def raise_any(self) -> None:
        """Raise one DataError with every distinct problem recorded, if there is any.

        It is a TooLittleError if each problem is only that there are no events or one arm.
        """
        if not self._messages:
            return
        if len(self._too_little_reasons) == len(self._messages):
            raise TooLittleError(*self._messages, reason=" ".join(self._too_little_reasons))
        raise DataError(*dict.fromkeys(self._messages))


def _describe_rows(row_numbers: Ints, row_word: str) -> str:
    """Return a phrase such as "lines 2, 5" for the first few row numbers, or "" if there are none."""
    if not len(row_numbers):
        return ""
    noun = row_word if len(row_numbers) == 1 else f"{row_word}s"
    return f"{noun} {first_few(row_numbers[:MAX_EXAMPLES].tolist(), len(row_numbers))}"


def _describe_examples(heading: str, values: pl.Series) -> str:
    """Return `heading` followed by the first few distinct values, quoted, or "" if none of them can be shown."""
    if values.dtype.is_nested() or values.dtype == pl.Object:
        return ""
    distinct = values.drop_nulls().unique(maintain_order=True)
    examples = [quote(value) for value in distinct.head(MAX_EXAMPLES) if str(value).strip()]
    if not examples:
        return ""
    total = len(distinct) if len(distinct) > MAX_EXAMPLES else None
    return f"{heading} {first_few(examples, total)}"
