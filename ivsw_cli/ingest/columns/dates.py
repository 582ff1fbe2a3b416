"""Recognise and parse the ways in which a date is written. A parsed date is a number of days since 1970-01-01."""

import calendar
import re
import unicodedata
from datetime import date

import numpy as np
import polars as pl

from ivsw_cli.numerics.arrays import Floats

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
"""By a month's first three letters, its first four, or its whole name."""

_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4}) ?[-/.\u5e74\ub144] ?(?P<month>\d\d?) ?[-/.\u6708\uc6d4] ?(?P<day>\d\d?) ?[.\u65e5\uc77c]?",
    re.ASCII,
)
"""2021-04-03, with punctuation or with the Chinese, Japanese or Korean signs for year, month and day."""
_UNPUNCTUATED = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(\.0)?", re.ASCII)
"""20210403."""
_DAY_THEN_MONTH_NAME = re.compile(r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4}|\d\d)", re.ASCII)
"""03apr2021, or 3 april 21."""
_MONTH_NAME_THEN_DAY = re.compile(r"(?P<month>[a-z]{3,9})[. ]+(?P<day>\d\d?),? +(?P<year>\d{4})", re.ASCII)
"""april 3, 2021."""
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?P<year>\d{4})", re.ASCII)
"""03/04/2021, in which either the day or the month may come first."""

_UNKNOWN_PART = "(?:unk?|uk|nk|xx|--|00)"
_PARTIAL_YEAR_FIRST = re.compile(
    rf"(?P<year>(19|20)\d\d)(?:[-/](?:(?P<month>0[1-9]|1[0-2])|{_UNKNOWN_PART})(?:[-/]{_UNKNOWN_PART})?)?", re.ASCII
)
"""2020, 2020-04 or 2020-04-un."""
_PARTIAL_YEAR_LAST = re.compile(
    rf"(?:{_UNKNOWN_PART}[-/. ]?)?(?:{_UNKNOWN_PART}|(?P<month>[a-z]{{3,9}}))[-/. ]?(?P<year>\d{{4}})", re.ASCII
)
"""apr2020, un-apr-2020 or un-unk-2020."""

_LOOKS_LIKE_DATE = (
    r"(?i)^(\d+[-/.] ?\d+[-/.] ?\d+|\d{4} ?[\u5e74\ub144]"
    r"|\d\d?[-/. ]*[a-z]{3,9}[-/., ]*\d+|[a-z]{3,9}[. ]+\d\d?,? +\d{4})"
)
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?$"
_CODE_FOR_COMPACT_DATE = r"^(9{8}|8{8}|0+)(\.0)?$"

TIME_OF_DAY = r"(?i)[T :]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[+-]\d\d:?\d\d)?$|T\d\d$"
"""The time of day at the end of a date-time, with any time zone."""
_TIME_OF_DAY_PARTS = r"(?i)\d{2}\D?[T :]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?(?:Z|UTC|([+-]\d\d):?(\d\d))?$"
"""Captures hours, minutes, seconds, AM or PM, and the hours and minutes of the offset from UTC."""

_EPOCH = date(1970, 1, 1).toordinal()
FIRST_DAY = date.min.toordinal() - _EPOCH
LAST_DAY = date.max.toordinal() - _EPOCH
_FIRST_TWO_DIGIT_YEAR = 69  # 69 is 1969, and 68 is 2068
_SHARE_OF_DAYS_UP_TO_12 = 12 / 30.4
_UNLIKELY_BY_CHANCE = 0.1


def days_since_1970(day: date) -> int:
    """Return the number of days from 1970-01-01 to a date."""
    return day.toordinal() - _EPOCH


def mostly_dates(text: pl.Series) -> bool:
    """Return whether more than half of the non-null cells look like dates.

    The test is of form only, such as 2021-04-03, 03APR2021 or 20210403: the dates need not be valid.
    """
    compact = text.str.contains(_COMPACT_DATE)
    if compact.any():  # among dates such as 20210403, a code such as 99999999 stands for a date and not a duration
        compact |= text.str.contains(_CODE_FOR_COMPACT_DATE)
    like_dates = text.str.contains(_LOOKS_LIKE_DATE) | compact
    return 2 * like_dates.sum() > len(text) - text.null_count()


def day_number(text: str, day_first: bool) -> float:
    """Return a written date as days since 1970-01-01, or NaN if the text is not a complete and valid date.

    `day_first` says how to read a date such as 03/04/2021. Two-digit years run from 1969 to 2068.
    """
    text = unicodedata.normalize("NFKC", text).lower()
    if match := _YEAR_FIRST.fullmatch(text) or _UNPUNCTUATED.fullmatch(text):
        month = int(match["month"])
        day = int(match["day"])
    elif match := _DAY_THEN_MONTH_NAME.fullmatch(text) or _MONTH_NAME_THEN_DAY.fullmatch(text):
        month = _MONTH_NUMBER.get(match["month"], 0)
        day = int(match["day"])
    elif match := _YEAR_LAST.fullmatch(text):
        month = int(match["second" if day_first else "first"])
        day = int(match["first" if day_first else "second"])
    else:
        return float("nan")
    year = int(match["year"])
    if len(match["year"]) == 2:
        year += 2000 if year < _FIRST_TWO_DIGIT_YEAR else 1900
    try:
        return days_since_1970(date(year, month, day))
    except ValueError:
        return float("nan")


def day_numbers(text: pl.Series, day_first: bool) -> Floats:
    """Return each cell's date as days since 1970-01-01, with NaN for a cell that is not a complete and valid date.

    `day_first` says how to read a date such as 03/04/2021. Each distinct text is parsed once.
    """
    return _look_up(text, {cell: float(day_number(cell, day_first)) for cell in text.drop_nulls().unique()})


def partial_dates(text: pl.Series) -> tuple[Floats, Floats]:
    """Return the earliest and the latest day that each partial date, such as 2020-04 or UN-APR-2020, could stand for.

    Both are in days since 1970-01-01, and are NaN for a cell that is not a partial date.
    """
    earliest = {}
    latest = {}
    for cell in text.drop_nulls().unique():
        if period := _period_of_partial_date(cell):
            first_day, last_day = period
            earliest[cell] = float(days_since_1970(first_day))
            latest[cell] = float(days_since_1970(last_day))
    if not earliest:
        return np.full(len(text), np.nan), np.full(len(text), np.nan)
    return _look_up(text, earliest), _look_up(text, latest)


def _period_of_partial_date(text: str) -> tuple[date, date] | None:
    """Return the first and last day of the month or year that a partial date gives, or None if `text` is not one."""
    match = _PARTIAL_YEAR_FIRST.fullmatch(text.lower()) or _PARTIAL_YEAR_LAST.fullmatch(text.lower())
    if not match or int(match["year"]) == 0:
        return None
    year = int(match["year"])
    if not match["month"]:
        return date(year, 1, 1), date(year, 12, 31)
    month = int(match["month"]) if match["month"].isdigit() else _MONTH_NUMBER.get(match["month"])
    if not month:
        return None
    _, days_in_month = calendar.monthrange(year, month)
    return date(year, month, 1), date(year, month, days_in_month)


def _look_up(text: pl.Series, number_of: dict[str, float]) -> Floats:
    """Return the number that the dictionary `number_of` gives for each cell's text, or NaN if it gives none."""
    return text.replace_strict(number_of, default=None, return_dtype=pl.Float64).to_numpy()


def seconds_of_day(text: pl.Series) -> Floats:
    """Return the time of day in each date-time, in seconds from midnight; NaN if the text has no time of day.

    Any offset from UTC, such as +01:00, is subtracted, so that times in different zones can be put in order.
    """
    parts = text.str.extract_groups(_TIME_OF_DAY_PARTS).struct.unnest().get_columns()
    hours, minutes, seconds, am_or_pm, offset_hours, offset_minutes = parts
    hour = hours.cast(pl.Float64, strict=False).to_numpy()
    is_pm = (am_or_pm.str.to_uppercase() == "PM").fill_null(False).to_numpy()
    hour = np.where(am_or_pm.is_null().to_numpy(), hour, hour % 12 + 12 * is_pm)
    hours_ahead = _numbers_or_zero(offset_hours)
    hour = hour - hours_ahead - np.sign(hours_ahead) * _numbers_or_zero(offset_minutes) / 60
    return 3600 * hour + 60 * _numbers_or_zero(minutes) + _numbers_or_zero(seconds)


def _numbers_or_zero(text: pl.Series) -> Floats:
    """Return each cell's text as a number, with 0 where there is none."""
    return text.cast(pl.Float64, strict=False).fill_null(0).to_numpy()


def swapped_by_spreadsheet(text: pl.Series) -> pl.Series | None:
    """Return which dates a spreadsheet seems to have converted with day and month swapped, or None if there is no sign.

    A spreadsheet that expects the month first takes 03/04/2021 for 4 March, and such a cell arrives here as YYYY-MM-DD.
    It cannot convert 25/04/2021, and leaves it as text. So the sign is that every converted date has a day of at most
    12, and no date left as text has.

    About p = 12/30.4 of all dates have such a day. The chance of that split arising innocently is thus p^(distinct
    dates converted) * (1 - p)^(distinct dates left), and it must be below 0.1.
    """
    distinct = text.drop_nulls().unique()
    converted = distinct.filter(distinct.str.contains(r"^\d{4}-\d\d-\d\d$"))
    left_as_text = list(filter(None, map(_YEAR_LAST.fullmatch, distinct)))
    if not len(converted) or not left_as_text:
        return None
    converted_days = converted.str.slice(len("YYYY-MM-"))
    if (converted_days > "12").any():
        return None
    if any(max(int(match["first"]), int(match["second"])) <= 12 for match in left_as_text):
        return None
    chance = _SHARE_OF_DAYS_UP_TO_12 ** len(converted) * (1 - _SHARE_OF_DAYS_UP_TO_12) ** len(left_as_text)
    if chance >= _UNLIKELY_BY_CHANCE:
        return None
    return text.is_in(converted.to_list()).fill_null(False)
