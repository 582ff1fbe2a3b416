"""The spellings of a date."""

import calendar
import re
import unicodedata
from datetime import date

import numpy as np
import polars as pl

from ivsw_cli.numerics.arrays import Floats

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:length]: i for i, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
_YEAR_FIRST = (
    re.compile(
        r"(?P<y>\d{4}) ?[-/.\u5e74\ub144] ?(?P<m>\d\d?) ?[-/.\u6708\uc6d4] ?(?P<d>\d\d?) ?[.\u65e5\uc77c]?", re.ASCII
    ),
    re.compile(r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(\.0)?", re.ASCII),
)
"""With punctuation, or the Chinese, Japanese or Korean signs for year, month and day; or with nothing between."""
_UNKNOWN = "(?:unk?|uk|nk|xx|--|00)"
_PARTIAL = (
    re.compile(rf"(?P<y>(19|20)\d\d)(?:[-/](?:(?P<m>0[1-9]|1[0-2])|{_UNKNOWN})(?:[-/]{_UNKNOWN})?)?", re.ASCII),
    re.compile(rf"(?:{_UNKNOWN}[-/. ]?)?(?:{_UNKNOWN}|(?P<m>[a-z]{{3,9}}))[-/. ]?(?P<y>\d{{4}})", re.ASCII),
)
_NAMED = (
    re.compile(r"(?P<d>\d\d?)[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*(?P<y>\d{4}|\d\d)", re.ASCII),
    re.compile(r"(?P<m>[a-z]{3,9})[. ]+(?P<d>\d\d?),? +(?P<y>\d{4})", re.ASCII),
)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", re.ASCII)
_EPOCH = date(1970, 1, 1).toordinal()

FIRST_DAY, LAST_DAY = date.min.toordinal() - _EPOCH, date.max.toordinal() - _EPOCH
TIME_OF_DAY = r"(?i)[T :]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[+-]\d\d:?\d\d)?$|T\d\d$"
LOOKS_LIKE_DATE = (
    r"(?i)^(\d+[-/.] ?\d+[-/.] ?\d+|\d{4} ?[\u5e74\ub144]"
    r"|\d\d?[-/. ]*[a-z]{3,9}[-/., ]*\d+|[a-z]{3,9}[. ]+\d\d?,? +\d{4})"
)
COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?$"


def day_number(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN if the text is no whole date. Two-digit years run from 1969 to 2068."""
    text = unicodedata.normalize("NFKC", text).lower()
    if found := _YEAR_FIRST[0].fullmatch(text) or _YEAR_FIRST[1].fullmatch(text):
        year, month, day = int(found["y"]), int(found["m"]), int(found["d"])
    elif found := _NAMED[0].fullmatch(text) or _NAMED[1].fullmatch(text):
        year, month, day = int(found["y"]), _MONTH.get(found["m"], 0), int(found["d"])
        if len(found["y"]) == 2:
            year += 2000 if year < 69 else 1900
    elif found := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, found.groups())
        day, month = (first, second) if day_first else (second, first)
    else:
        return float("nan")
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return float("nan")


def partial_dates(text: pl.Series) -> tuple[Floats, Floats]:
    """Return the first and last day that each date such as 2020-04 or UN-APR-2020 could be; NaN for any other cell."""
    first, last = {}, {}
    for value in text.drop_nulls().unique():
        if found := _PARTIAL[0].fullmatch(value.lower()) or _PARTIAL[1].fullmatch(value.lower()):
            year, spelt = int(found["y"]), found["m"] or ""
            month = int(spelt) if spelt.isdigit() else _MONTH.get(spelt)
            if year and (month or not spelt):
                first[value] = float(date(year, month or 1, 1).toordinal() - _EPOCH)
                end = date(year, month or 12, calendar.monthrange(year, month or 12)[1])
                last[value] = float(end.toordinal() - _EPOCH)
    if not first:
        return np.full(len(text), np.nan), np.full(len(text), np.nan)
    earliest, latest = (text.replace_strict(x, default=None, return_dtype=pl.Float64).to_numpy() for x in (first, last))
    return earliest, latest


def seconds_of_day(text: pl.Series) -> Floats:
    """Return the time of day that follows each date, less any offset from UTC; NaN where there is none."""
    parts = text.str.extract_groups(
        r"(?i)\d{2}\D?[T :]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?(?:Z|UTC|([+-]\d\d):?(\d\d))?$"
    )
    hours, minutes, seconds, half, zone_hours, zone_minutes = parts.struct.unnest().get_columns()
    hour = hours.cast(pl.Float64, strict=False).to_numpy()
    afternoon = (half.str.to_uppercase() == "PM").fill_null(False).to_numpy()
    hour = np.where(half.is_null().to_numpy(), hour, hour % 12 + 12 * afternoon)
    minute, second = (x.cast(pl.Float64, strict=False).fill_null(0).to_numpy() for x in (minutes, seconds))
    ahead, more = (x.cast(pl.Float64, strict=False).fill_null(0).to_numpy() for x in (zone_hours, zone_minutes))
    hour = hour - ahead - np.sign(ahead) * more / 60
    return 3600 * hour + 60 * minute + second


def half_converted(text: pl.Series) -> pl.Series | None:
    """Return the dates that a spreadsheet seems to have read with day and month swapped, if it did.

    Given dates in the other order than its own, it converts those whose day is at most 12, wrongly, and leaves the
    rest as text. Such a split has a chance of (12/30.4)^converted (1 - 12/30.4)^left.
    """
    distinct = text.drop_nulls().unique()
    converted = distinct.filter(distinct.str.contains(r"^\d{4}-\d\d-\d\d$"))
    left = [found for value in distinct if (found := _YEAR_LAST.fullmatch(value))]
    if not len(converted) or not left or (converted.str.slice(8) > "12").any():
        return None
    if any(max(int(found[1]), int(found[2])) <= 12 for found in left):
        return None
    early = 12 / 30.4
    return (
        text.is_in(converted.to_list()).fill_null(False)
        if early ** len(converted) * (1 - early) ** len(left) < 0.1
        else None
    )
