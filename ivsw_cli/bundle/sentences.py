"""Hold the numbers inside a stored sentence against the rerun's, when the wording or the rounding differs."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats

_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d{1,3})?")


def _numbers(sentence: str) -> list[Decimal]:
    return [Decimal(text.replace(",", "")) for text in _NUMBER.findall(sentence)]


def wording(sentence: str) -> str:
    """Whatever does not depend on how its numbers were rounded."""
    return re.sub(r"(?<=#)( (?:day|week|month|year))s\b", r"\1", _NUMBER.sub("#", sentence).replace("<#", "#"))


@dataclass(frozen=True)
class Witnesses:
    """The sizes of the rerun's numbers at full precision, and the factor by which its sentences scale a rate."""

    values: Floats
    rate_factor: float

    @classmethod
    def of(cls, values: Iterable[float], rate_factor: float) -> "Witnesses":
        return cls(np.unique(np.abs(np.fromiter(values, float))), rate_factor)

    def _same(self, stored: Decimal, rerun: Decimal) -> bool:
        """Equal, or one value printed in two ways."""
        if stored == rerun:
            return True
        if stored * rerun < 0 or len(stored.as_tuple().digits) < min(len(rerun.as_tuple().digits), 3):
            return False
        candidates = self.values[_rounds_to(self.values, stored)]
        return any(_rounds_to(candidates * factor, rerun).any() for factor in (1, self.rate_factor))

    def unsupported(self, stored: str, rerun: str) -> Decimal | None:
        """The first of the stored sentence's numbers that the rerun's does not give, in the same order."""
        rest = iter(_numbers(rerun))
        return next((own for own in _numbers(stored) if not any(self._same(own, other) for other in rest)), None)


def _rounds_to(values: Floats, printed: Decimal) -> Flags:
    return np.abs(values - abs(float(printed))) <= 0.500001 * float(Decimal(1).scaleb(int(printed.as_tuple().exponent)))
