"""Every method on the same scales, and the one estimate that leads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.resampling import Scheme
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.estimates import Interval, Measure, TestedInterval
from ivsw_cli.results.record import Number, Record, Sentence, added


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
    label: Sentence
    assumption: Sentence
    published: bool  # if not, it is this project's own
    reweighted: bool  # it uses any weights for dropout and other therapies
    selection_bias: bool
    conditional_on: tuple[str, ...]
    hazard_ratio: Interval
    restricted_mean: Means
    survival: tuple[SurvivalAt, ...]
    median: ByArm[Interval]  # None where a curve or a limit does not reach a half
    curves_until: Number
    reason: Sentence | None  # why it has no restricted mean
    failed_replicates: int | None  # None if it was not bootstrapped
    curve_ends: ByArm[float] | None = added("0.3.0")
    effective_at_risk: ByArm[float] | None = added("0.3.0")  # the least up to the horizon
    allows_for: tuple[str, ...] | None = added("0.3.0", optional=True)  # of dropout and other_therapy
    ignores: tuple[str, ...] | None = added("0.3.0", optional=True)  # though the spec asks for it


@dataclass(frozen=True)
class Comparison(Record):
    until: float
    replicates: int
    methods: Mapping[str, Compared]
    resampling: Scheme = added("0.3.0", "within-cells")


@dataclass(frozen=True)
class Refitted(Record):
    value: float
    effect: Interval  # on the primary's scale
    until: float  # the horizon of the means
    restricted_mean: Means
    reason: Sentence | None  # why something is missing


@dataclass(frozen=True)
class Refittings(Record):
    rows: tuple[Refitted, ...]
    main: Number  # the value in the main analysis
    sentence: Sentence
    tipping_point: Number = added(
        "0.3.0"
    )  # of switch_benefit: the least share at which the interval excludes no effect


@dataclass(frozen=True)
class Primary(Record):
    method: str
    label: Sentence
    measure: Measure
    until: Number  # None: all follow-up
    estimate: Number
    lower: Number
    upper: Number
    p_value: Number
    intention_to_treat: TestedInterval  # on the same scale, over the same period
    conditional_on: tuple[str, ...]
    assumption: Sentence
    published: bool
    information_until: Number
    reason: Sentence | None  # why there is no estimate
    sentence: Sentence  # what adjusting for switching changed
    caveats: tuple[Sentence, ...]
    sensitivity: Mapping[str, Refittings] = field(default_factory=dict)
    ignores: tuple[str, ...] | None = added("0.3.0", optional=True)  # as in the comparison

    @property
    def tested(self) -> TestedInterval:
        return TestedInterval(self.estimate, self.lower, self.upper, self.p_value)
