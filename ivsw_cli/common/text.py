"""How numbers and lists are worded, in messages and in every output."""

import difflib
import math
import unicodedata
from collections.abc import Iterable, Sequence

NOT_AVAILABLE = "n/a"


def number(value: float | None, digits: int = 4) -> str:
    """`digits` significant figures, without an exponent at the sizes that trials produce."""
    if value is None or not math.isfinite(value):
        return NOT_AVAILABLE
    if value == 0:
        return "0"
    if not 1e-6 <= abs(value) < 1e7:
        return f"{value:.{max(digits - 2, 1)}e}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def moment(time: float, unit: str | None = None) -> str:
    """A time, with its unit if there is one."""
    return f"{time:.6g} {unit}" if unit else f"{time:.6g}"


def per(unit: str | None) -> str:
    """`per week` for a unit of weeks."""
    unit = unit or "unit of time"
    return "per " + (unit[:-1] if unit.casefold() in ("hours", "days", "weeks", "months", "years") else unit)


def limits(ends: Iterable[float | None], digits: int = 4, absent: str = "open") -> str:
    return " to ".join(absent if x is None else number(x, digits) for x in ends)


def p_value(value: float | None) -> str:
    if value is None:
        return NOT_AVAILABLE
    return "<0.0001" if value < 1e-4 else f"{value:.4f}" if value < 0.1 else f"{value:.3f}"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def count(n: int, noun: str, plural: str | None = None) -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def printable(text: str) -> str:
    """Users' text with control characters, such as terminal escapes, replaced."""
    hidden = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"  # these reorder what follows
    return "".join(
        " " if c.isspace() else "?" if unicodedata.category(c) in ("Cc", "Cs") or c in hidden else c for c in text
    )


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def quote(value: object) -> str:
    return "'" + printable(shorten(str(value), 60)) + "'"


def first_few(items: Sequence[object], total: int | None = None, most: int = 5) -> str:
    """The first few items, and how many more there are."""
    rest = (len(items) if total is None else total) - min(most, len(items))
    return ", ".join(str(item) for item in items[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice most like `word`, however unlike that is."""
    word = word.casefold()[:100]
    return max(choices, key=lambda choice: difflib.SequenceMatcher(None, word, choice.casefold()).ratio())
