"""The model's survival curves in the form that the comparison and the export take."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.assumptions import SensitivityAssumption
from ivsw_cli.methods.censoring.weights import Reweighting
from ivsw_cli.methods.fit import ArmSurvival, Fit, Replicates
from ivsw_cli.methods.scsm.adjusted import AdjustedSurvival, Pointwise, isotonic
from ivsw_cli.methods.scsm.assumed import AssumedCurve
from ivsw_cli.methods.scsm.curve import beta_weights
from ivsw_cli.methods.scsm.effect import Effect, fit_until, grid_for, informative, instrument_for
from ivsw_cli.methods.scsm.recursion import LARGEST_EXPONENT
from ivsw_cli.methods.scsm.sections import IMPOSSIBLE
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.estimates import MethodEstimate, TestedEstimate
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.survival.curves import Curve, CurveReplicates
from ivsw_cli.trial import Trial


def monotone_curves(effect: Effect, adjusted: AdjustedSurvival, limits: Pointwise | None = None) -> tuple[Curve, Curve]:
    """The isotonic fits, with any `limits` of the raw curves widened to hold them."""
    curves = []
    for d, raw in enumerate(adjusted.survival[:, effect.curve.index]):
        fitted = isotonic(raw)
        bounds = (np.minimum(limits.lower[d], fitted), np.clip(limits.upper[d], fitted, 1)) if limits else ()
        curves.append(Curve(effect.curve.time, fitted, effect.end, *bounds))
    return curves[0], curves[1]


def restricted_means(adjusted: AdjustedSurvival, until: float) -> Means:
    """Of the raw curves."""
    adjusted = adjusted.until(until)
    if adjusted.impossible:
        raise FitError(IMPOSSIBLE)
    return Means.of(adjusted.restricted_means, until)


def gain_influence(adjusted: AdjustedSurvival, observed: Ints, used: Ints, until: float) -> Floats:
    """In the observed trial's order. `observed` and `used` are the `source` of that trial and of the fitted one."""
    by_source = np.zeros(observed.max() + 1)
    by_source[used] = adjusted.until(until).influences[2]
    return by_source[observed]


def under_assumptions(
    trial: Trial, settings: AnalysisSpec, assumed: SensitivityAssumption, tau: float, until: float
) -> Fit:
    """The constant effect, and the restricted means to `until`, under an assumed direct or switchers' effect."""
    grid = grid_for(trial, settings, tau)
    if not len(grid.times):
        raise FitError("No event happens by then.")
    instrument, risk_set = instrument_for(trial, settings), settings.centring == "risk-set"
    curve = AssumedCurve(grid, trial.arm, instrument, risk_set, assumed.direct_effect, assumed.switcher_effect)
    hazards = curve.baseline + np.outer((0.0, 1.0), curve.effect)
    survival = np.exp(-np.maximum(hazards, -LARGEST_EXPONENT))
    never, always = survival * np.diff(np.minimum(grid.times, until), append=until)
    weights, zero = beta_weights(trial, grid, tau, settings.person_time == "exact"), np.zeros(len(never))
    errors = curve.standard_errors(
        np.column_stack((weights, zero, -always, -always)), np.column_stack((zero, -never, -always, never - always))
    )
    control, experimental = (min(grid.times[0], until) + area.sum() for area in (never, always))
    estimates = weights @ curve.effect, control, experimental, experimental - control
    beta, *means = (Wald.of(float(x), float(se), settings.level) for x, se in zip(estimates, errors, strict=True))

    def checked_means(_: float) -> Means:
        if max(control, experimental) > until * (1 + 1e-9):
            raise FitError(IMPOSSIBLE)
        return Means.of(means, until)

    first, second = (Curve(grid.times, values, min(tau, float(trial.time[-1]))) for values in survival)
    curves = ArmSurvival((first, second), ends_because="that is tau", means=checked_means)
    return Fit(MethodEstimate(TestedEstimate.of(beta).tested), survival=curves)


@dataclass(frozen=True)
class Resampler:
    """Refits one replicate at a time, to the data's own tau. Only `ivsw export` needs it."""

    trial: Trial
    settings: AnalysisSpec
    tau: float
    reweighting: Reweighting | None

    def __call__(self, counts: Floats) -> Replicates:
        trial, reweighting = self.trial, self.reweighting
        counts = counts[reweighting.order] if reweighting else counts
        factors, times = reweighting.factors(counts) if reweighting else None, np.unique(trial.time[trial.event])
        survival, failed = np.ones((2, len(times), counts.shape[1])), np.ones(counts.shape[1], dtype=bool)
        for r, count in enumerate(counts.T.astype(np.intp)):
            steps = trial.weight_steps and factors is not None and replace(trial.weight_steps, factor=factors[:, :, r])
            drawn = informative(
                replace(trial, weight_steps=steps or None).take(np.repeat(np.arange(trial.n), count)), self.settings
            )
            with suppress(FitError), np.errstate(over="ignore"):
                solved = fit_until(drawn, self.settings, instrument_for(drawn, self.settings), self.tau).steps
                place = np.searchsorted(solved.grid.times, times, "right")
                for z in (0, 1):
                    survival[z, :, r] = np.append(
                        1.0, isotonic(np.exp(-np.cumsum(solved.d_baseline) - z * solved.effect))
                    )[place]
                failed[r] = False
        return Replicates(
            (CurveReplicates.of(times[:, None], survival[0]), CurveReplicates.of(times[:, None], survival[1])), failed
        )
