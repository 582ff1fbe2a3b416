"""Laboratory results such as <9, which say only that a value lies beyond the assay's limit."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivsw_cli.ingest.columns.cells import BEYOND_LIMIT, NUMBER, Cells
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.numerics.arrays import Flags, Floats

NO_LIMIT_GIVEN = r"(?i)^([<>] ?(l?lo[qd]|uloq)|blo?q|bql|aloq)$"


def texts_beside(name: str) -> list[str]:
    """Return the names of CDISC's text for a numeric result, such as AVALC for AVAL."""
    if name_key(name) == "aval":
        return ["AVALC", "LBSTRESC"]
    return [f"{name[:-1] if name_key(name).endswith('stresn') else name}C"]


@dataclass(frozen=True)
class BeyondLimit:
    rows: Flags
    below: Flags  # and not above
    limits_written_in: Column  # the values, with each limit in its row's place

    def values(self, rule: str, cells: Cells) -> Floats:
        """Return every row's number under `half` or `limit`; NaN where there is none. An upper limit is not halved."""
        numbers = cells.numbers(self.limits_written_in).values
        return np.where(self.below & (rule == "half"), numbers / 2, numbers)


def beyond_limit(column: Column, source: Selection, asked: bool, cells: Cells) -> BeyondLimit | None:
    """Find such results in the column itself or, where that is empty, in the text beside it.

    Unless the spec `asked`, a column with few numbers holds categories, such as the age groups <65 and >=65.
    """
    if column.values.dtype.is_temporal():
        return None
    text = cells.text(column)
    for beside in filter(None, map(source.find, texts_beside(column.name) if text.has_nulls() else ())):
        spelt = Cells(cells.spec, Problems()).text(cells.without_unknown(beside)[0])
        text = text.fill_null(spelt.set(~_is_beyond(spelt), None))
    rows = _is_beyond(text)
    measured = text.str.contains(f"^{NUMBER}$").any()
    if not rows.any() or not (asked or measured):
        return None
    limits = text.str.extract(BEYOND_LIMIT).zip_with(rows, text)
    written = replace(column, values=limits)
    if column.values.dtype.is_numeric():  # its own numbers have points, whatever the text beside them has
        written = written.with_decimal_point(limits.str.replace(r"^(\d+),(\d\d?|\d{4,})$", "$1.$2"))
    above = text.str.contains(r"(?i)^[>\u2265a]").fill_null(False)
    return BeyondLimit(rows.to_numpy(), (rows & ~above).to_numpy(), written)


def _is_beyond(text: pl.Series) -> pl.Series:
    return (text.str.contains(BEYOND_LIMIT) | text.str.contains(NO_LIMIT_GIVEN)).fill_null(False)
