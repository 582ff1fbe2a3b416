"""Dates and numbers that were typed in place of a value that was not known."""

import re
from collections.abc import Iterable, Sequence
from datetime import date

import numpy as np
import polars as pl

from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns.cells import MISSING, Cells
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.spec.data import DAYS_PER

YEAR = DAYS_PER["years"]
LONGEST_FOLLOW_UP = 100 * YEAR
BUDDHIST_ERA = 543 * YEAR
USUAL_PLACEHOLDERS = [
    (date.fromisoformat(text) - date(1970, 1, 1)).days
    for text in (
        *("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01"),  # day 0 or 1 in spreadsheets
        *("1960-01-01", "1970-01-01"),  # day 0 in SAS and Stata, and in R
        *("2099-01-01", "2099-12-31", "2100-01-01"),
    )
]
CODE = re.compile(r"-?(9+[0-9]|9|8{2,}|7{2,})|-[1278]")
"""Such as -9, -98, 999 and 888."""
FEWEST_MEASUREMENTS, MOST_LISTED = 10, 20
APART = 3.0  # a code is isolated if it is this many times the size of any real value


def centre_of(origins: Floats) -> float:
    """Return the median date of randomisation, leaving out the usual placeholders unless there is nothing else."""
    known = origins[~np.isnan(origins)]
    real = known[~np.isin(known, USUAL_PLACEHOLDERS)]
    return float(np.median(real if len(real) else known)) if len(known) else np.nan


def impossible_dates(dates: Floats, centre: float, placeholders_beyond: float = 40 * YEAR) -> Flags:
    """Return the dates that no trial centred on `centre`, its median date of randomisation, could hold.

    Today's date plays no part, so that a result cannot depend on when it was computed.
    """
    distance = np.where(np.isfinite(dates), np.abs(dates - centre), 0)
    return (distance > LONGEST_FOLLOW_UP) | (np.isin(dates, USUAL_PLACEHOLDERS) & (distance > placeholders_beyond))


def in_another_era(dates: Floats, centre: float) -> bool:
    """Whether 543 years would bring each of these impossible dates into the trial."""
    return bool(np.all(np.abs(np.abs(dates - centre) - BUDDHIST_ERA) < 40 * YEAR))


def likely_cause(dates: Floats, centre: float) -> str:
    if in_another_era(dates, centre):
        return "543 years from the other dates, as when some years are of the Buddhist era"
    return "far from every date of randomisation, as a placeholder for an unknown date or a mistyped year would be"


def likely_codes(values: Floats) -> list[float]:
    """Return the values of a measurement that look like codes for a missing one."""
    distinct = np.unique(values[np.isfinite(values)])
    spelt_as_code = np.array([x % 1 == 0 and bool(CODE.fullmatch(f"{x:.0f}")) for x in distinct.tolist()], dtype=bool)
    real = distinct[~spelt_as_code]
    if len(real) < 2:
        return []
    # 9 may be a real count beside a coded 99, so only a gap makes a code.
    positive = distinct[distinct > 0]
    largest_real = np.abs(real).max()
    for value in positive[positive > largest_real].tolist():
        largest_real = value if value <= APART * largest_real else largest_real
    isolated = np.abs(distinct) > APART * largest_real
    # A scale of whole numbers that comes down to 0 may go on below it. A short one may do so by a step or two.
    comes_down = bool(np.all(real % 1 == 0)) and real.min() <= 2
    lowest = -2 if len(real) < FEWEST_MEASUREMENTS else -9 if comes_down else 0
    scale_may_hold = distinct >= lowest
    negative_among_positive = (distinct < 0) & (real.min() >= 0) & ~scale_may_hold
    return distinct[spelt_as_code & (isolated | negative_among_positive)].tolist()


def as_missing(codes: Sequence[str], own: str, used: Iterable[Column], cells: Cells) -> str:
    """Return how to have these values of the column `own` read as missing, and no value of another column.

    data.missing_values applies to every column, and replaces the usual spellings such as NA.
    """
    if len(codes) > MOST_LISTED:
        return "empty those cells"
    listed = list(cells.spec.missing_values or ())
    numbers = pl.Series(codes, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()
    for column in used:
        if column.values.dtype.is_nested() or column.values.dtype == pl.Object:
            continue
        text = column.values.unique().cast(pl.String).str.strip_chars().drop_nulls()
        holds_one = text.is_in(list(codes)) | text.cast(pl.Float64, strict=False).is_in(numbers).fill_null(False)
        if holds_one.any() and name_key(column.name) != name_key(own):
            return f"empty those cells (data.missing_values would also empty cells of {quote(column.name)})"
        if cells.spec.missing_values is None and column.values.dtype == pl.String:
            listed += sorted(text.filter(text.str.contains(MISSING)))
    spelt = (value if re.fullmatch(r"-?[\d-]+", value) else quote(value) for value in dict.fromkeys((*codes, *listed)))
    return f"set data.missing_values to [{', '.join(spelt)}]"
