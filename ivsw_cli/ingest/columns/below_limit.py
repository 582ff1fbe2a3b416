"""Find laboratory results such as <9 or >500, which say only that a value lies beyond the assay's limit."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivsw_cli.ingest.columns.cells import BEYOND_LIMIT, NUMBER, Cells
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.numerics.arrays import Flags, Floats

LIMIT_NOT_GIVEN = r"(?i)^([<>] ?(l?lo[qd]|uloq)|blo?q|bql|aloq)$"
"""A result such as <LLOQ or BLQ, which does not say what the limit is."""
ABOVE_LIMIT = r"(?i)^[>\u2265a]"
"""The start of a result that lies above the upper limit: a greater-than sign, or the A of ALOQ."""
DECIMAL_COMMA = r"^(\d+),(\d\d?|\d{4,})$"
"""A number whose comma must be a decimal mark, since it is not followed by exactly three digits."""


def text_result_names(name: str) -> list[str]:
    """Return the CDISC columns that may hold the text form of the numeric result `name`, such as AVALC for AVAL.

    In CDISC's names, a final C marks the character form. A result such as <9 may stand only there.
    """
    if name_key(name) == "aval":
        return ["AVALC", "LBSTRESC"]
    if name_key(name).endswith("stresn"):
        return [f"{name[:-1]}C"]
    return [f"{name}C"]


@dataclass(frozen=True)
class BeyondLimit:
    """The results in one column that lie beyond the assay's limit."""

    rows: Flags  # the result is beyond either limit
    below: Flags  # the result is below the lower limit
    with_limits: Column  # the whole column, with each such result replaced by its limit

    def values(self, rule: str, cells: Cells) -> Floats:
        """Return every row's result as a number, with a result such as <9 replaced as `rule` says; NaN if it has none.

        The rule "limit" takes the assay's limit itself. The rule "half" halves a lower limit, but not an upper one.
        """
        numbers = cells.numbers(self.with_limits).values
        if rule == "half":
            return np.where(self.below, numbers / 2, numbers)
        return numbers


def beyond_limit(column: Column, source: Selection, asked: bool, cells: Cells) -> BeyondLimit | None:
    """Return the results in `column` that lie beyond the assay's limit, such as <9, or None if there are none.

    Where a cell is empty, the text form of the result in the same row of `source`, such as AVALC, is consulted. `asked`
    says that the spec sets below_limit for this column. If it does not, a column with no plain number is taken to hold
    categories, such as the age groups <65 and >=65, and None is returned.

    The result flags the rows beyond either limit and those below the lower one, and has the column with each such
    result replaced by its limit.
    """
    if column.values.dtype.is_temporal():
        return None
    text = _with_text_results(column, source, cells)
    is_beyond = _is_beyond_limit(text)
    has_plain_number = text.str.contains(f"^{NUMBER}$").any()
    if not is_beyond.any() or not (asked or has_plain_number):
        return None

    limits_or_results = text.str.extract(BEYOND_LIMIT).zip_with(is_beyond, text)
    with_limits = replace(column, values=limits_or_results)
    if column.values.dtype.is_numeric():
        # The column's own numbers are printed with a decimal point, whichever mark the text results use.
        with_limits = with_limits.with_decimal_point(limits_or_results.str.replace(DECIMAL_COMMA, "$1.$2"))
    is_above = text.str.contains(ABOVE_LIMIT).fill_null(False)
    return BeyondLimit(rows=is_beyond.to_numpy(), below=(is_beyond & ~is_above).to_numpy(), with_limits=with_limits)


def _with_text_results(column: Column, source: Selection, cells: Cells) -> pl.Series:
    """Return a column of results as text, with each empty cell filled by any result such as <9 in its text form.

    The text form is another column of `source`, such as AVALC for AVAL.
    """
    text = cells.text(column)
    if not text.has_nulls():
        return text
    for name in text_result_names(column.name):
        if text_column := source.find(name):
            results = cells.quiet().text(cells.without_unknown(text_column))
            text = text.fill_null(results.set(~_is_beyond_limit(results), None))
    return text


def _is_beyond_limit(text: pl.Series) -> pl.Series:
    """Return which cells hold a result beyond the assay's limit, whether they give the limit (<9) or not (BLQ)."""
    return (text.str.contains(BEYOND_LIMIT) | text.str.contains(LIMIT_NOT_GIVEN)).fill_null(False)
