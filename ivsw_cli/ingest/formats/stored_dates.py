"""Dates that a file stores as numbers, and marks as dates by a display format."""

import re

import numpy as np
import polars as pl

from ivsw_cli.numerics.arrays import Floats

DAYS_1960_TO_1970 = 3653
DAYS_1582_TO_1970 = 141_428
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|MDYAMPM|NLDATM\w*|[A-Z]{3}DFDT"
    r"|(B|E|IS|ND)8601(D[NTXZ]|LX)|JDATEYTW?|JNENGOTW?"
)
_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON"
    r"|(DDMMYY|MMDDYY|X?YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYWEEK[UVW]|(B|E|IS|ND)8601DA|NLDATE\w*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|H(EB)?DATE|MINGUO|J?NENGO|JDATE\w*"
)
_LEAP_MONTHS = (  # a leap second came just before each of these
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01 "
    "1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)


def as_dates(days: Floats) -> pl.Series:
    """From days since 1970. One far outside the calendar stays outside it, to be refused if it is used."""
    whole = np.floor(np.clip(days, -1e8, 1e8))
    return pl.Series(np.where(np.isfinite(days), whole, np.nan), nan_to_null=True).cast(pl.Int32).cast(pl.Date)


def from_sas(values: Floats, display: str) -> pl.Series | None:
    """None if the format is not one for dates."""
    name = re.sub(r"\d*\.?\d*$", "", display.upper())
    if _SAS_DATETIME.fullmatch(name):
        return as_dates(values / 86_400 - DAYS_1960_TO_1970)
    return as_dates(values - DAYS_1960_TO_1970) if _SAS_DATE.fullmatch(name) else None


def from_spss(values: Floats, display: str) -> pl.Series | None:
    """SPSS stores every kind of date in seconds since 14 October 1582."""
    dated = re.fullmatch(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d*\.?\d*", display.upper())
    return as_dates(values / 86_400 - DAYS_1582_TO_1970) if dated else None


def duration_unit(name: str, display: str) -> dict[str, str]:
    """SAS's and SPSS's formats for a length of time take it in seconds."""
    return {name: "seconds"} if re.fullmatch(r"([DM]?TIME|HHMM|HOUR|MMSS)\d*\.?\d*", display.upper()) else {}


def from_stata(values: Floats, display: str) -> pl.Series | None:
    found = re.match(r"%-?(?:t([cCdwmqhyb])|d)", display)
    if not found:
        return None
    unit = found[1] or "d"
    if unit == "d":
        return as_dates(values - DAYS_1960_TO_1970)
    if unit == "C":  # counts leap seconds
        days = np.array(_LEAP_MONTHS.split(), "datetime64[D]").astype(float) + DAYS_1960_TO_1970
        values = values - 1000 * np.searchsorted(1000 * (86_400 * days + np.arange(len(days))), values, "right")
    if unit in "cC":
        return as_dates(values / 86_400_000 - DAYS_1960_TO_1970)
    # A week or month of the calendar is neither a day nor a duration. As text it can still be a stratum.
    return pl.Series([None if np.isnan(x) else f"{x:g} in Stata's %t{unit} calendar" for x in values], dtype=pl.String)
