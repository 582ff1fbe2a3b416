"""The estimators under a spec's settings. `estimate`, `test-null` and `simulate` all start here."""

from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.common.text import format_number, format_time
from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.curve import Curve, CurveFit, fit_curve, infer
from ivsw_cli.methods.scsm.grid import Grid, event_grid
from ivsw_cli.methods.scsm.instrument import Instrument, fit_instrument
from ivsw_cli.methods.scsm.recursion import Diverged
from ivsw_cli.methods.scsm.resampling import Multipliers, ResampledTest
from ivsw_cli.methods.scsm.robust import RobustScore
from ivsw_cli.methods.scsm.strength import FEWEST_AT_RISK, SMALLEST_F, Strength, instrument_strength, unstable_times
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.trial import Trial


@dataclass(frozen=True)
class Effect:
    instrument: Instrument
    strength: Strength  # over all follow-up
    tau: float
    fit: CurveFit
    curve: Curve
    diverged_at: float | None  # if set, the curve ends before this time and nothing up to tau exists
    end: float  # of the curve: tau, the last follow-up, or the last time before it diverged

    @property
    def unstable_from(self) -> float | None:
        return min(unstable_times(self.strength, self.fit.steps).tolist(), default=None)

    def no_effect(self, statistic: str) -> ResampledTest | None:
        if self.diverged_at is not None:
            return None
        return self.curve.no_effect.sup if statistic == "sup" else self.curve.no_effect.standardised

    def constancy(self, settings: AnalysisSpec) -> ResampledTest | None:
        if self.diverged_at is not None:
            return None
        standardised = settings.statistic == "standardised" and settings.tests_under == "hypothesis"
        return self.curve.constancy.standardised if standardised else self.curve.constancy.sup

    def at(self, time: float, level: float) -> Wald | None:
        """B at a requested time; None past the end of the curve."""
        if time > self.tau or (self.diverged_at is not None and time >= self.diverged_at):
            return None
        if time < self.curve.time[0]:
            return Wald.of(0.0, 0.0, level)
        row = np.searchsorted(self.curve.time, time, "right") - 1
        return Wald.of(self.curve.estimate[row], self.curve.se[row], level)


@dataclass(frozen=True)
class Robust:
    score: RobustScore
    inversion: Inversion


def informative(trial: Trial, settings: AnalysisSpec) -> Trial:
    """Without the strata that hold one arm: there the estimated E(Z|L) is the arm itself, so Zc is zero."""
    if settings.allocation != "estimated" or trial.in_single_arm_stratum.all() or not trial.in_single_arm_stratum.any():
        return trial
    kept = trial.take(np.flatnonzero(~trial.in_single_arm_stratum))
    return replace(kept, weight=kept.weight / kept.weight.mean())


def instrument_for(trial: Trial, settings: AnalysisSpec) -> Instrument:
    return fit_instrument(trial, None if settings.allocation == "estimated" else settings.allocation)


def grid_for(trial: Trial, settings: AnalysisSpec, tau: float) -> Grid:
    return event_grid(trial, tau, settings.switch_at_event_time == "new")


def fit_until(trial: Trial, settings: AnalysisSpec, instrument: Instrument, tau: float) -> CurveFit:
    grid = grid_for(trial, settings, tau)
    if not len(grid.times):
        raise FitError(
            f"No event happens by tau = {format_time(tau)}; the first is at {format_time(trial.time[trial.event][0])}. "
            "Choose a later analysis.tau, in the unit of the data."
        )
    risk_set, exact = settings.centring == "risk-set", settings.person_time == "exact"
    fit = fit_curve(trial, grid, instrument, tau, risk_set, exact)
    if fit.steps.skipped.all():
        raise FitError(
            "Up to tau the arms never differ in the treatment taken, so randomisation says nothing about its "
            "effect. Check the switch times and the treated column."
        )
    return fit


def estimate_effect(trial: Trial, settings: AnalysisSpec, progress: Progress = silent) -> Effect:
    if not trial.event.any() or trial.arm.all() or not trial.arm.any():
        raise FitError("The trial has no events, or only one arm.")
    instrument = instrument_for(trial, settings)
    strength = instrument_strength(trial, grid_for(trial, settings, np.inf))
    if settings.tau != "auto":
        tau = trial.snap_to_exit_time(settings.tau)
    elif strength.horizon is None:
        raise FitError(
            "At no event time does randomisation predict treatment well enough to support an estimate. At the "
            f"first, {format_time(strength.time[0])}, {why_unsupported(strength, 0)}. Check the arms and the switch "
            "times. If they are right, the SCSM does not suit this trial. Setting analysis.tau forces a "
            "curve, with the warning weak_instrument."
        )
    else:
        tau = float(strength.time[strength.horizon])

    requested = np.array([trial.snap_to_exit_time(time) for time in settings.times])
    multipliers = Multipliers(settings.draws, settings.seed, settings.multipliers == "signs")
    under_hypothesis, diverged_at = instrument if settings.tests_under == "hypothesis" else None, None
    try:
        fit = fit_until(trial, settings, instrument, tau)
        curve = infer(fit, requested, settings.level, multipliers, progress, under_hypothesis)
    except Diverged as diverged:
        if diverged.step == 0:
            raise
        diverged_at = float(strength.time[diverged.step])
        fit = fit_until(trial, settings, instrument, float(strength.time[diverged.step - 1]))
        curve = infer(fit, requested, settings.level, multipliers, progress)
    end = min(tau, float(trial.time[-1])) if diverged_at is None else float(curve.time[-1])
    return Effect(instrument, strength, tau, fit, curve, diverged_at, end)


def robust_tau(trial: Trial, settings: AnalysisSpec) -> float:
    """Under `tau: auto` the robust effect uses all follow-up, since a closing gap does it no harm."""
    return np.inf if settings.tau == "auto" else trial.snap_to_exit_time(settings.tau)


def robust_score(
    trial: Trial,
    settings: AnalysisSpec,
    instrument: Instrument,
    switcher_effect: float = 1.0,
    with_direct_effect: bool = False,
) -> RobustScore:
    tau, within = robust_tau(trial, settings), settings.within_strata and bool(trial.stratum.any())
    return RobustScore(trial, instrument.centred, tau, switcher_effect, with_direct_effect, within)


def estimate_robust(trial: Trial, settings: AnalysisSpec, instrument: Instrument) -> Robust:
    score = robust_score(trial, settings, instrument)
    return Robust(score, score.solve(settings.level))


def why_unsupported(strength: Strength, k: int) -> str:
    fewest = int(strength.at_risk[:, k].min())
    if fewest < FEWEST_AT_RISK:
        return f"one arm has {fewest} at risk, fewer than {FEWEST_AT_RISK}"
    control, experimental = (f"{share:.0%}" for share in strength.treated_share[:, k])
    shares = f"{experimental} of the experimental arm and {control} of control are on treatment"
    if strength.gap[k] <= 0:
        return f"{shares}, so the gap has closed"
    return (
        f"{shares}, too small a gap for the numbers at risk (F = {format_number(strength.f[k], 3)}, below {SMALLEST_F})"
    )
