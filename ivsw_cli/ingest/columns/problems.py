"""Collect everything that is wrong with a file, so that it is reported in one go."""

import numpy as np
import polars as pl

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.errors import DataError, TooLittleError
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.results.account import Note


class Problems:
    def __init__(self) -> None:
        self._messages: list[str] = []
        self._too_little: list[str] = []
        self.doubts: list[Note] = []  # these stop nothing

    def __bool__(self) -> bool:
        return bool(self._messages)

    def mention(self, words: str) -> bool:
        return any(words in message for message in self._messages)

    def add(self, message: str) -> None:
        self._messages.append(message)

    def add_too_little(self, column: Column, what: str) -> None:
        self._too_little.append(f"In the column {quote(column.name)}, {what}")
        self.add(f"{column}: {what}")

    def in_rows(self, column: Column, rows: Flags, what: str, remedy: str, ids: pl.Series | None = None) -> None:
        """If any of `rows` is set, record where they are and what they hold."""
        index = np.flatnonzero(rows)
        if not len(index):
            return
        numbers = np.setdiff1d(column.rows[index], 0)  # 0 is a row that a derived column's table lacks
        word = column.table.row_word + "s" * (len(numbers) > 1)
        details = [f"{word} {first_few(numbers[:5].tolist(), len(numbers))}"] * bool(len(numbers))
        whose = ids.gather(index) if ids is not None else column.table.ids_at(numbers) if column.table.ids_at else None
        for name, series in (("id", whose), ("found", column.values.gather(index))):
            if series is not None and not series.dtype.is_nested() and series.dtype != pl.Object:
                distinct = series.drop_nulls().unique(maintain_order=True)
                if shown := [quote(value) for value in distinct.head(5) if str(value).strip()]:
                    details.append(f"{name} {first_few(shown, len(distinct) if len(distinct) > 5 else None)}")
        self.add(f"{column}: {what} ({'; '.join(details)}). {remedy}")

    def raise_any(self) -> None:
        if self._messages:
            if len(self._too_little) == len(self._messages):
                raise TooLittleError(*self._messages, reason=" ".join(self._too_little))
            raise DataError(*dict.fromkeys(self._messages))
