"""How numbers and lists are worded, in messages and in every output."""

import difflib
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

NOT_AVAILABLE = "n/a"
CONTROL = re.compile("[\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069\\ud800-\\udfff\\ufffe\\uffff]")
"""Characters that move the cursor, reorder what follows, or that no document can hold."""


def format_number(value: float | None, digits: int = 4) -> str:
    """`digits` significant figures, without an exponent at the sizes that trials produce."""
    if value is None or not math.isfinite(value):
        return NOT_AVAILABLE
    if value == 0:
        return "0"
    if not 1e-6 <= abs(value) < 1e7:
        return f"{value:.{max(digits - 2, 1)}e}"
    size = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))  # once rounded, so that 0.9996 is 1.00
    return f"{value:.{max(0, digits - 1 - size)}f}"


def rounded_down(value: float) -> float:
    """To three figures, for a positive limit that a user may copy."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / step + 1e-9) * step


def format_exact(value: float) -> str:
    """For names and ticks, and values that the user gave."""
    return f"{value:.6g}"


def format_time(time: float, unit: str | None = None) -> str:
    """A time, with its unit if there is one. One that needs more than four figures is rounded to three."""
    short = format_exact(time) if abs(float(f"{time:.4g}") - time) <= 1e-9 * abs(time) else format_number(time, 3)
    if short == "1" and unit in ("days", "weeks", "months", "years"):
        return f"1 {unit[:-1]}"
    return f"{short} {unit}" if unit else short


@dataclass(frozen=True)
class RateScale:
    """How hazard differences are shown: per 100 person-years where the unit is known."""

    factor: float
    label: str

    @classmethod
    def of(cls, unit: str | None, follow_up: float) -> "RateScale":
        name = (unit or "").casefold().strip().removesuffix("s")
        if per_year := {"hour": 8766.0, "day": 365.25, "week": 365.25 / 7, "month": 12.0, "year": 1.0}.get(name):
            return cls(100 * per_year, "per 100 person-years")
        factor = 10.0 ** max(math.ceil(math.log10(follow_up)), 1) if follow_up > 30 else 1.0
        return cls(
            factor, f"per {factor:,.0f} {unit or 'units of time'}" if factor > 1 else f"per {unit or 'unit of time'}"
        )

    def scaled(self, value: float | None) -> float | None:
        return None if value is None else value * self.factor

    def format_rate(self, value: float | None) -> str:
        return format_number(self.scaled(value), 3)

    def format_limits(self, ends: Iterable[float | None]) -> str:
        return format_limits(map(self.scaled, ends), 3)


def format_limits(ends: Iterable[float | None], digits: int = 4, absent: str = "open") -> str:
    return " to ".join(absent if x is None else format_number(x, digits) for x in ends)


def format_p_value(value: float | None) -> str:
    if value is None:
        return NOT_AVAILABLE
    return "<0.0001" if value < 1e-4 else f"{value:.4f}" if value < 0.1 else f"{value:.3f}"


def format_percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def count_of(n: int, noun: str, plural: str | None = None) -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def printable(text: str) -> str:
    """Users' text with control characters, such as terminal escapes, replaced."""
    return CONTROL.sub("?", re.sub(r"\s", " ", text))


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def quote(value: object) -> str:
    return "'" + printable(shorten(str(value), 60)) + "'"


def first_few(items: Sequence[object], total: int | None = None, most: int = 5) -> str:
    """The first few items, and how many more there are."""
    rest = (len(items) if total is None else total) - min(most, len(items))
    return ", ".join(str(item) for item in items[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def closest_choice(word: str, choices: Iterable[str]) -> str:
    """The choice most like `word`, however unlike that is."""
    word = word.casefold()[:100]
    return max(choices, key=lambda choice: difflib.SequenceMatcher(None, word, choice.casefold()).ratio())


def as_yaml(value: Any) -> str:
    """Return a value as it would be typed in a spec, on one line."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_yaml(key)}: {as_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_yaml, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    plain = re.fullmatch(r"\w[\w./-]*", value, re.ASCII) and value.casefold() != "null"
    return value if plain else json.dumps(value, ensure_ascii=not value.isprintable())
