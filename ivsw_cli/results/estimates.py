"""The kinds of estimate that methods report."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Protocol, Self

from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.record import Number, Record, Sentence, added, unless_absent

Measure = Literal["hazard_ratio", "hazard_difference"]
Pieces = tuple[tuple[Number, Number], ...]


class Bounded(Protocol):
    @property
    def estimate(self) -> Number: ...
    @property
    def lower(self) -> Number: ...
    @property
    def upper(self) -> Number: ...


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

    @property
    def tested(self) -> "TestedInterval":
        return TestedInterval(self.estimate, self.lower, self.upper, self.p_value)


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

    @property
    def interval(self) -> Interval:
        return Interval(self.estimate, self.lower, self.upper)


@dataclass(frozen=True)
class MethodEstimate:
    """What every method estimates, on its own measure. It is not written as such, but the primary is made from it."""

    tested: TestedInterval = field(default_factory=TestedInterval)
    until: Number = None  # None: all follow-up
    reason: Sentence | None = None  # why there is no estimate
    conditional_on: tuple[str, ...] = ()
    information_until: Number = None  # by when it is mostly learnt, if it is assumed to hold afterwards
    tau: Number = None  # where it was meant to end, if that can be later than `until`
    gap_reverses_at: Number = None  # when control becomes the more treated arm, if the method looks for that


@dataclass(frozen=True)
class WithoutRecensoring(Record):
    hazard_ratio: Number
    lower: Number
    upper: Number
    p_value: Number
    psi: Number
    reason: Sentence | None


@dataclass(frozen=True)
class HazardRatio(Record):
    """What every comparator reports. A method adds its own fields in a subclass."""

    label: Sentence
    selection_bias: bool
    reason: Sentence | None  # why there is no estimate
    hazard_ratio: Number
    lower: Number
    upper: Number
    p_value: Number
    _: KW_ONLY
    conditional_on: tuple[str, ...] = added("0.2.0", ())  # the covariates of its Cox model
    until: Number = unless_absent()  # where it stops short of all follow-up
    without_recensoring: WithoutRecensoring | None = added("0.2.0", optional=True)
    diagnostics: Diagnostics | None = added("0.3.0", optional=True)

    @property
    def tested(self) -> TestedInterval:
        return TestedInterval(self.hazard_ratio, self.lower, self.upper, self.p_value)

    @property
    def as_estimate(self) -> MethodEstimate:
        return MethodEstimate(self.tested, self.until, self.reason, self.conditional_on)


def exp_or_none(log: Number) -> Number:
    return math.exp(log) if log is not None and abs(log) < 700 else None
