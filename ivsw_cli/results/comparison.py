"""Every method on the same scales, and the one estimate that leads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.resampling import Scheme
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.estimates import Interval, TestedInterval
from ivsw_cli.results.record import Number, Record, added, unless_absent


@dataclass(frozen=True)
class Means(Record):
    control: Interval = field(default_factory=Interval)
    experimental: Interval = field(default_factory=Interval)
    difference: Interval = field(default_factory=Interval)

    @classmethod
    def of(cls, means: Iterable[Wald], until: float) -> "Means":
        """From control, experimental and their difference, with limits kept to what a mean up to `until` can be."""
        return cls(
            *(
                Interval(found.estimate, max(found.lower, least), min(found.upper, until))
                for found, least in zip(means, (0.0, 0.0, -until), strict=True)
            )
        )


@dataclass(frozen=True)
class SurvivalAt(Record):
    time: float
    control: Interval
    experimental: Interval


@dataclass(frozen=True)
class Compared(Record):
    label: str
    assumption: str
    published: bool  # if not, it is this project's own
    reweighted: bool  # it uses any weights for dropout and other therapies
    selection_bias: bool
    conditional_on: tuple[str, ...]
    hazard_ratio: Interval
    restricted_mean: Means
    survival: tuple[SurvivalAt, ...]
    median: ByArm[Interval]  # None where a curve or a limit does not reach a half
    curves_until: Number
    reason: str | None  # why it has no restricted mean
    failed_replicates: int | None  # None if it was not bootstrapped
    curve_ends: ByArm[float] | None = added()
    effective_at_risk: ByArm[float] | None = added()  # the least up to the horizon
    allows_for: tuple[str, ...] | None = unless_absent()  # of dropout and other_therapy
    ignores: tuple[str, ...] | None = unless_absent()  # though the spec asks for it


@dataclass(frozen=True)
class Comparison(Record):
    until: float
    replicates: int
    methods: Mapping[str, Compared]
    resampling: Scheme = added("within-cells")


@dataclass(frozen=True)
class Refitted(Record):
    value: float
    effect: Interval  # on the primary's scale
    until: float  # the horizon of the means
    restricted_mean: Means
    reason: str | None  # why something is missing


@dataclass(frozen=True)
class Refittings(Record):
    rows: tuple[Refitted, ...]
    main: Number  # the value in the main analysis
    sentence: str
    tipping_point: Number = added()  # of switch_benefit: the least share at which the interval excludes no effect


@dataclass(frozen=True)
class Primary(Record):
    method: str
    label: str
    measure: Literal["hazard_ratio", "hazard_difference"]
    until: Number  # None: all follow-up
    estimate: Number
    lower: Number
    upper: Number
    p_value: Number
    intention_to_treat: TestedInterval  # on the same scale, over the same period
    conditional_on: tuple[str, ...]
    assumption: str
    published: bool
    information_until: Number
    reason: str | None  # why there is no estimate
    sentence: str  # what adjusting for switching changed
    caveats: tuple[str, ...]
    sensitivity: Mapping[str, Refittings] = field(default_factory=dict)
    ignores: tuple[str, ...] | None = unless_absent()  # as in the comparison

    @property
    def tested(self) -> TestedInterval:
        return TestedInterval(self.estimate, self.lower, self.upper, self.p_value)
