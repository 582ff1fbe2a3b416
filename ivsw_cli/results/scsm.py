"""The results of the structural cumulative survival model, which stand at the top level of results.json."""

from dataclasses import dataclass
from typing import Literal

from ivsw_cli.numerics.inversion import Shape
from ivsw_cli.results.estimates import (
    Estimate,
    Interval,
    LogRank,
    MethodEstimate,
    Pieces,
    TestedEstimate,
    TestedInterval,
)
from ivsw_cli.results.record import Number, Record, Sentence, added, unless_absent


@dataclass(frozen=True)
class Horizon(Record):
    rule: Literal["auto", "specified"]
    reason: Sentence
    supported_until: Number
    unsupported_times: int
    first_unsupported: Number
    smallest_gap: Number
    events_used: int
    events_after: int
    gap_reverses_at: Number = added("0.2.0")  # after tau, control becomes the more treated arm


@dataclass(frozen=True)
class Point(Record):
    """B at one time, and the survival ratio exp(-B)."""

    time: float
    estimate: Number = None
    se: Number = None
    lower: Number = None
    upper: Number = None
    survival_ratio: Number = None
    ratio_lower: Number = None
    ratio_upper: Number = None
    band_lower: Number = added("0.3.0")  # of the uniform band
    band_upper: Number = added("0.3.0")


@dataclass(frozen=True)
class CurveSummary(Record):
    at: tuple[Point, ...]
    event_times: int
    reported_times: int
    band_from: Number
    band_critical_value: Number
    skipped_steps: int
    unstable_from: Number
    diverged_at: Number
    end: float = added("0.2.0", 0.0)  # tau, the last follow-up, or the last time before it diverged


@dataclass(frozen=True)
class MultiplierTest(Record):
    statistic: Number
    p_value: Number
    monte_carlo_se: Number
    kind: Literal["sup", "standardised"] | None = unless_absent()


@dataclass(frozen=True)
class MultiplierTests(Record):
    no_effect: MultiplierTest
    constant_effect: MultiplierTest
    draws: int
    seed: int


@dataclass(frozen=True)
class RobustEffect(Record):
    estimate: Number
    lower: Number
    upper: Number
    interval: Shape | None
    searched: tuple[float, float] | None
    roots: tuple[float, ...]
    pieces: Pieces
    p_value: Number
    follow_up_used: Number
    reason: Sentence | None
    information_until: Number = added("0.2.0")
    caveats: tuple[Sentence, ...] = added("0.2.0", ())

    @property
    def as_estimate(self) -> MethodEstimate:
        tested = TestedInterval(self.estimate, self.lower, self.upper, self.p_value)
        reason = self.reason or ("No single constant effect balances the arms." if self.estimate is None else None)
        return MethodEstimate(tested, self.follow_up_used, reason, information_until=self.information_until)


@dataclass(frozen=True)
class RestrictedMeans(Record):
    always_treated: Estimate
    never_treated: Estimate
    difference: TestedEstimate


@dataclass(frozen=True)
class Rises(Record):
    always_treated: float
    never_treated: float


@dataclass(frozen=True)
class AdjustedSummary(Record):
    until: float
    restricted_mean: RestrictedMeans
    largest_rise: Rises
    largest_rise_z: Number = added("0.2.0")  # of a rise against its standard error
    withheld: Sentence | None = added("0.2.0")  # why the restricted means are not given


@dataclass(frozen=True)
class SensitivityRow(Record):
    """The robust effect at one assumed value."""

    value: float
    estimate: Number
    lower: Number
    upper: Number
    p_value: Number
    interval: Shape | None
    reason: Sentence | None


@dataclass(frozen=True)
class TauRow(SensitivityRow):
    paper_estimate: Number
    paper_lower: Number
    paper_upper: Number
    supported: bool


@dataclass(frozen=True)
class DirectEffects(Record):
    rows: tuple[SensitivityRow, ...]
    tipping_point: Number
    includes_zero: bool
    sentence: Sentence


@dataclass(frozen=True)
class SwitcherEffects(Record):
    rows: tuple[SensitivityRow, ...]
    sentence: Sentence


@dataclass(frozen=True)
class Taus(Record):
    rows: tuple[TauRow, ...]
    sentence: Sentence


@dataclass(frozen=True)
class JointEstimate(Record):
    effect: Interval
    direct_effect: Interval
    separable: bool
    sentence: Sentence


@dataclass(frozen=True)
class Sensitivity(Record):
    direct_effect: DirectEffects | None = unless_absent()
    switcher_effect: SwitcherEffects | None = unless_absent()
    tau: Taus | None = unless_absent()
    estimate_direct_effect: JointEstimate | None = unless_absent()

    @property
    def analyses(self) -> dict[str, DirectEffects | SwitcherEffects | Taus]:
        """Those that vary an assumed value, by name."""
        named: dict[str, DirectEffects | SwitcherEffects | Taus | None]
        named = {"direct_effect": self.direct_effect, "switcher_effect": self.switcher_effect, "tau": self.tau}
        return {name: analysis for name, analysis in named.items() if analysis}


@dataclass(frozen=True)
class CurveTests(Record):
    """All that the two hypothesis tests rest on."""

    tau: float
    horizon: Horizon
    curve: CurveSummary
    tests: MultiplierTests
    censoring: LogRank


@dataclass(frozen=True)
class ScsmRecord(CurveTests):
    constant_effect: TestedEstimate
    adjusted_survival: AdjustedSummary | None

    @property
    def as_estimate(self) -> MethodEstimate:
        reason = "The estimate of B(t) runs away before tau." if self.constant_effect.estimate is None else None
        reversal = self.horizon.gap_reverses_at
        return MethodEstimate(
            self.constant_effect.tested, self.curve.end, reason, tau=self.tau, gap_reverses_at=reversal
        )
