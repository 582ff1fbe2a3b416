"""The fitted model as sections of results.json."""

from dataclasses import replace
from typing import Any

import numpy as np

from ivsw_cli.common.text import format_time
from ivsw_cli.methods.scsm.adjusted import AdjustedSurvival
from ivsw_cli.methods.scsm.effect import Effect, Robust, why_unsupported
from ivsw_cli.methods.scsm.resampling import ResampledTest
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.results.estimates import Estimate, LogRank, TestedEstimate
from ivsw_cli.results.scsm import (
    AdjustedSummary,
    CurveSummary,
    CurveTests,
    Horizon,
    MultiplierTest,
    MultiplierTests,
    Point,
    RestrictedMeans,
    Rises,
    RobustEffect,
)
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

IMPOSSIBLE = "A curve rises so far above 1 that its restricted mean would be longer than the horizon itself."


def curve_tests(trial: Trial, effect: Effect, settings: AnalysisSpec, unit: str | None) -> CurveTests:
    return CurveTests(
        tau=effect.tau,
        horizon=horizon_section(trial, effect, settings, unit),
        curve=curve_section(trial, effect, settings),
        tests=tests_section(effect, settings),
        censoring=LogRank(*logrank_test(replace(Sample.by_arm(trial), event=~trial.event))),
    )


def robust_section(robust: Robust | None, reason: str | None) -> RobustEffect:
    if robust is None:
        return RobustEffect(None, None, None, None, None, (), (), None, None, reason)
    found, information = robust.inversion, robust.score.information
    return RobustEffect(
        estimate=found.estimate,
        lower=found.lower,
        upper=found.upper,
        interval=found.shape,
        searched=found.searched,
        roots=found.roots,
        pieces=found.pieces,
        p_value=two_sided_p(robust.score.z(0.0)),
        follow_up_used=robust.score.end,
        reason=None,
        information_until=information.until,
    )


def tests_section(effect: Effect, settings: AnalysisSpec) -> MultiplierTests:
    def test(found: ResampledTest | None) -> MultiplierTest:
        return MultiplierTest(**vars(found)) if found else MultiplierTest(None, None, None)

    return MultiplierTests(
        no_effect=replace(test(effect.no_effect(settings.statistic)), kind=settings.statistic),
        constant_effect=test(effect.constancy(settings)),
        draws=settings.draws,
        seed=settings.seed,
    )


def horizon_section(trial: Trial, effect: Effect, settings: AnalysisSpec, unit: str | None) -> Horizon:
    strength, last = effect.strength, effect.strength.horizon
    stops = f"The curve stops at {format_time(effect.tau, unit)}"
    if settings.tau != "auto":
        reason = f"{stops}, the tau that was specified."
    elif last is None or last + 1 == len(strength.time):
        reason = f"{stops}, the last event."
    else:
        reason = (
            f"{stops}, the end of the period that the instrument supports. At the next event, at "
            f"{format_time(strength.time[last + 1], unit)}, {why_unsupported(strength, last + 1)}."
        )
    inside = strength.time <= effect.tau
    unsupported = strength.time[inside & ~strength.supported]
    return Horizon(
        rule="auto" if settings.tau == "auto" else "specified",
        reason=reason,
        supported_until=None if last is None else strength.time[last],
        unsupported_times=len(unsupported),
        first_unsupported=unsupported[0] if len(unsupported) else None,
        smallest_gap=min(strength.gap[inside & ~np.isnan(strength.gap)], default=None),
        events_used=int(np.sum(trial.event & (trial.time <= effect.tau))),
        events_after=int(np.sum(trial.event & (trial.time > effect.tau))),
        gap_reverses_at=strength.reversal(effect.tau),
    )


def survival_ratio(effect: Any) -> Any:
    """exp(-B), and infinite (so null in the output) where that would overflow."""
    with np.errstate(over="ignore"):
        return np.exp(-effect)


def curve_section(trial: Trial, effect: Effect, settings: AnalysisSpec) -> CurveSummary:
    curve, points = effect.curve, []
    for snapped, time in sorted(
        ({effect.tau: effect.tau} | {trial.snap_to_exit_time(t): t for t in settings.times}).items()
    ):
        if (b := effect.at(snapped, settings.level)) is None:
            points.append(Point(time))
        else:
            ratio, least, most = survival_ratio(np.array([b.estimate, b.upper, b.lower]))
            banded = curve.band_critical and curve.in_band[curve.time <= snapped][-1:].any()
            low, high = (b.estimate + side * (curve.band_critical or 0) * b.se if banded else None for side in (-1, 1))
            points.append(
                Point(time, b.estimate, b.se, b.lower, b.upper, ratio, least, most, band_lower=low, band_upper=high)
            )
    return CurveSummary(
        at=tuple(points),
        event_times=len(effect.fit.beta_weights),
        reported_times=len(curve.time),
        band_from=curve.time[curve.in_band][0] if curve.band_critical else None,
        band_critical_value=curve.band_critical,
        skipped_steps=int(effect.fit.steps.skipped.sum()),
        unstable_from=effect.unstable_from,
        diverged_at=effect.diverged_at,
        end=effect.end,
    )


def adjusted_section(adjusted: AdjustedSurvival) -> AdjustedSummary:
    if adjusted.impossible:
        nothing = Estimate(None, None, None, None)
        means, withheld = RestrictedMeans(nothing, nothing, TestedEstimate.of(None)), IMPOSSIBLE
    else:
        *arms, difference = adjusted.restricted_means
        never, always = (Estimate(mean.estimate, mean.se, mean.lower, mean.upper) for mean in arms)
        means, withheld = RestrictedMeans(always, never, TestedEstimate.of(difference)), None
    rises = Rises(*reversed(adjusted.largest_rises))
    return AdjustedSummary(adjusted.end, means, rises, largest_rise_z=adjusted.rise_z, withheld=withheld)
