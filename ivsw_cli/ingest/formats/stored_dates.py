"""Dates that a file stores as numbers, and marks as dates by a display format."""

import re

import numpy as np
import polars as pl

from ivsw_cli.ingest.formats.table import MILLISECONDS_PER_DAY
from ivsw_cli.numerics.arrays import Floats

SECONDS_PER_DAY = 86_400
DAYS_1960_TO_1970 = 3653  # SAS and Stata count from 1 January 1960
DAYS_1582_TO_1970 = 141_428  # SPSS counts from 14 October 1582
MAX_DAYS_FROM_1970 = 1e8  # far outside the calendar, but within a 32-bit integer
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|MDYAMPM|NLDATM\w*|[A-Z]{3}DFDT"
    r"|(B|E|IS|ND)8601(D[NTXZ]|LX)|JDATEYTW?|JNENGOTW?"
)
_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON"
    r"|(DDMMYY|MMDDYY|X?YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYWEEK[UVW]|(B|E|IS|ND)8601DA|NLDATE\w*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|H(EB)?DATE|MINGUO|J?NENGO|JDATE\w*"
)
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d*\.?\d*")
_SAS_OR_SPSS_DURATION = re.compile(r"([DM]?TIME|HHMM|HOUR|MMSS)\d*\.?\d*")
_STATA_DATE = re.compile(r"%-?(?:t(?P<unit>[cCdwmqhyb])|d)")  # %d means %td
_MONTHS_AFTER_LEAP_SECONDS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01 "
    "1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)


def as_dates(days: Floats) -> pl.Series:
    """Return the dates that are `days` after 1 January 1970, rounded down. A value that is not finite becomes null.

    A value far outside the calendar is clipped but stays outside it, so that it is refused if the analysis uses it.
    """
    whole_days = np.floor(np.clip(days, -MAX_DAYS_FROM_1970, MAX_DAYS_FROM_1970))
    return pl.Series(np.where(np.isfinite(days), whole_days, np.nan), nan_to_null=True).cast(pl.Int32).cast(pl.Date)


def from_sas(values: Floats, display_format: str) -> pl.Series | None:
    """Return a SAS column's numbers as dates, or None if its display format is not one for dates or date-times.

    SAS counts from 1 January 1960: in days for a date, and in seconds for a date-time.
    """
    format_name = re.sub(r"\d*\.?\d*$", "", display_format.upper())  # without the width and decimal places
    if _SAS_DATETIME.fullmatch(format_name):
        return as_dates(values / SECONDS_PER_DAY - DAYS_1960_TO_1970)
    if _SAS_DATE.fullmatch(format_name):
        return as_dates(values - DAYS_1960_TO_1970)
    return None


def from_spss(values: Floats, display_format: str) -> pl.Series | None:
    """Return an SPSS column's numbers as dates, or None if its display format is not one for dates or date-times.

    SPSS stores every kind of date in seconds since 14 October 1582.
    """
    if _SPSS_DATE.fullmatch(display_format.upper()):
        return as_dates(values / SECONDS_PER_DAY - DAYS_1582_TO_1970)
    return None


def is_duration_in_seconds(display_format: str) -> bool:
    """Return whether a SAS or SPSS display format is one for a duration, which both programs store in seconds."""
    return bool(_SAS_OR_SPSS_DURATION.fullmatch(display_format.upper()))


def from_stata(values: Floats, display_format: str) -> pl.Series | None:
    """Return a Stata column's numbers as dates, or None if its display format is not one for dates or date-times.

    Stata counts from 1 January 1960: in days (%td), or in milliseconds without (%tc) or with (%tC) leap seconds. A
    value in any other calendar, such as a week or a month, is neither a day nor a duration. It is returned as text,
    which can still serve as a stratum.
    """
    match = _STATA_DATE.match(display_format)
    if not match:
        return None
    unit = match["unit"] or "d"
    if unit == "d":
        return as_dates(values - DAYS_1960_TO_1970)
    if unit in ("c", "C"):
        milliseconds = _without_leap_seconds(values) if unit == "C" else values
        return as_dates(milliseconds / MILLISECONDS_PER_DAY - DAYS_1960_TO_1970)
    labels = [None if np.isnan(value) else f"{value:g} in Stata's %t{unit} calendar" for value in values]
    return pl.Series(labels, dtype=pl.String)


def _without_leap_seconds(milliseconds: Floats) -> Floats:
    """Return times in milliseconds since 1960 that count leap seconds (Stata's %tC) as times that do not (%tc).

    Each leap second falls just before the start of a listed month. On the %tC scale, it starts one second later for
    every earlier leap second. A time loses 1000 milliseconds for each leap second that has started by then.
    """
    days_since_1960 = np.array(_MONTHS_AFTER_LEAP_SECONDS.split(), "datetime64[D]").astype(float) + DAYS_1960_TO_1970
    earlier_leap_seconds = np.arange(len(days_since_1960))
    leap_second_starts = 1000 * (SECONDS_PER_DAY * days_since_1960 + earlier_leap_seconds)
    return milliseconds - 1000 * np.searchsorted(leap_second_starts, milliseconds, "right")
