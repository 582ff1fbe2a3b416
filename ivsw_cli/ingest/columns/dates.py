"""The spellings of a date."""

import re
from datetime import date

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:length]: i for i, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)", re.ASCII)
_NAMED = (
    re.compile(r"(?P<d>\d\d?)[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*(?P<y>\d{4}|\d\d)", re.ASCII),
    re.compile(r"(?P<m>[a-z]{3,9})[. ]+(?P<d>\d\d?),? +(?P<y>\d{4})", re.ASCII),
)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", re.ASCII)
_EPOCH = date(1970, 1, 1).toordinal()

FIRST_DAY, LAST_DAY = date.min.toordinal() - _EPOCH, date.max.toordinal() - _EPOCH
TIME_OF_DAY = r"(?i)[T :]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[+-]\d\d:?\d\d)?$"
LOOKS_LIKE_DATE = r"(?i)^(\d+[-/.]\d+[-/.]\d+|\d\d?[-/. ]*[a-z]{3,9}[-/., ]*\d+|[a-z]{3,9}[. ]+\d\d?,? +\d{4})"


def day_number(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN if the text is no whole date. Two-digit years run from 1969 to 2068."""
    text = text.lower()
    if found := _YEAR_FIRST.fullmatch(text):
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
