"""The kinds of estimate that methods report."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Self

from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.record import Number, Record, added, unless_absent

Pieces = tuple[tuple[Number, Number], ...]


@dataclass(frozen=True)
class Estimate(Record):
    estimate: Number
    se: Number
    lower: Number
    upper: Number


@dataclass(frozen=True)
class TestedEstimate(Estimate):
    p_value: Number

    @classmethod
    def of(cls, found: Wald | None) -> Self:
        return cls(**vars(found)) if found else cls(None, None, None, None, None)


@dataclass(frozen=True)
class LogRank(Record):
    chi_square: Number
    p_value: Number
    strata: int


@dataclass(frozen=True)
class Interval(Record):
    estimate: Number = None
    lower: Number = None
    upper: Number = None

    def side(self, null: float) -> int | None:
        """-1 if it lies below `null`, 1 if above, 0 if it holds it, and None if it has no limit."""
        if self.lower is None and self.upper is None:
            return None
        return (self.lower is not None and self.lower > null) - (self.upper is not None and self.upper < null)


@dataclass(frozen=True)
class TestedInterval(Interval):
    p_value: Number = None


@dataclass(frozen=True)
class WithoutRecensoring(Record):
    hazard_ratio: Number
    lower: Number
    upper: Number
    p_value: Number
    psi: Number
    reason: str | None


@dataclass(frozen=True)
class HazardRatio(Record):
    """What every comparator reports. A method adds its own fields in a subclass."""

    label: str
    selection_bias: bool
    reason: str | None  # why there is no estimate
    hazard_ratio: Number
    lower: Number
    upper: Number
    p_value: Number
    _: KW_ONLY
    conditional_on: tuple[str, ...] = added(())  # the covariates of its Cox model
    until: Number = unless_absent()  # where it stops short of all follow-up
    without_recensoring: WithoutRecensoring | None = unless_absent()
    diagnostics: Diagnostics | None = unless_absent()

    @property
    def tested(self) -> TestedInterval:
        return TestedInterval(self.hazard_ratio, self.lower, self.upper, self.p_value)


def exponential(log: Number) -> Number:
    return math.exp(log) if log is not None and abs(log) < 700 else None
