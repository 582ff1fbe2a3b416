"""The model's survival curves in the form that the comparison and the export take."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import Reweighting
from ivsw_cli.methods.scsm.adjusted import AdjustedSurvival, adjusted_survival, isotonic
from ivsw_cli.methods.scsm.assumed import AssumedCurve
from ivsw_cli.methods.scsm.curve import beta_weights
from ivsw_cli.methods.scsm.effect import Effect, fit_until, grid_for, informative, instrument_for
from ivsw_cli.methods.scsm.recursion import LARGEST_EXPONENT
from ivsw_cli.methods.scsm.sections import IMPOSSIBLE
from ivsw_cli.methods.shape import Assumed, Replicates
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.estimates import Interval
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.survival.curves import Curve, Falls
from ivsw_cli.trial import Trial


def monotone_curves(effect: Effect, adjusted: AdjustedSurvival) -> tuple[Curve, Curve]:
    """The isotonic fits, with the raw curves' limits widened to hold them."""
    never, always = (
        Curve(
            effect.curve.time, x.isotonic, effect.end, np.minimum(x.lower, x.isotonic), np.clip(x.upper, x.isotonic, 1)
        )
        for x in (adjusted.never_treated, adjusted.always_treated)
    )
    return never, always


def _until(effect: Effect, adjusted: AdjustedSurvival, level: float, until: float) -> AdjustedSurvival | None:
    if until >= effect.end:
        return adjusted
    steps, no_times = effect.fit.steps, effect.curve.index[:0]
    return adjusted_survival(steps, effect.instrument, no_times, until, level, system=adjusted.system)


def restricted_means(effect: Effect, adjusted: AdjustedSurvival, level: float, until: float) -> Means:
    """Of the raw curves."""
    found = _until(effect, adjusted, level, until)
    if found is None or found.impossible(until):
        raise FitError(IMPOSSIBLE)
    return Means.of(
        (found.never_treated.restricted_mean, found.always_treated.restricted_mean, found.difference), until
    )


def gain_influence(
    effect: Effect, adjusted: AdjustedSurvival, observed: Ints, used: Ints, level: float, until: float
) -> Floats:
    """In the observed trial's order. `observed` and `used` are the `source` of that trial and of the fitted one."""
    found = _until(effect, adjusted, level, until)
    by_source = np.zeros(observed.max() + 1)
    by_source[used] = found.influence if found else np.nan
    return by_source[observed]


def under_assumptions(
    trial: Trial, settings: AnalysisSpec, assumed: Assumed, tau: float, until: float
) -> tuple[Interval, Means, str | None]:
    grid = grid_for(trial, settings, tau)
    if not len(grid.times):
        raise FitError("No event happens by then.")
    instrument, risk_set = instrument_for(trial, settings), settings.centring == "risk-set"
    curve = AssumedCurve(grid, trial.arm, instrument, risk_set, assumed.direct_effect, assumed.switcher_effect)
    hazards = curve.baseline + np.outer((0.0, 1.0), curve.effect)
    never, always = np.exp(-np.maximum(hazards, -LARGEST_EXPONENT)) * np.diff(
        np.minimum(grid.times, until), append=until
    )
    weights, zero = beta_weights(trial, grid, tau, settings.person_time == "exact"), np.zeros(len(never))
    errors = curve.standard_errors(
        np.column_stack((weights, zero, -always, -always)), np.column_stack((zero, -never, -always, never - always))
    )
    control, experimental = (min(grid.times[0], until) + area.sum() for area in (never, always))
    estimates = weights @ curve.effect, control, experimental, experimental - control
    beta, *means = (Wald.of(float(x), float(se), settings.level) for x, se in zip(estimates, errors, strict=True))
    effect = Interval(beta.estimate, beta.lower, beta.upper)
    if until > min(tau, trial.time[-1]):
        return effect, Means(), "Its curve ends before the horizon."
    if max(control, experimental) > until * (1 + 1e-9):
        return effect, Means(), IMPOSSIBLE
    return effect, Means.of(means, until), None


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
            steps = trial.steps and factors is not None and replace(trial.steps, factor=factors[:, :, r])
            drawn = informative(
                replace(trial, steps=steps or None).take(np.repeat(np.arange(trial.n), count)), self.settings
            )
            with suppress(FitError), np.errstate(over="ignore"):
                solved = fit_until(drawn, self.settings, instrument_for(drawn, self.settings), self.tau).steps
                place = np.searchsorted(solved.grid.times, times, "right")
                for z in (0, 1):
                    survival[z, :, r] = np.append(
                        1.0, isotonic(np.exp(-np.cumsum(solved.d_baseline) - z * solved.effect))
                    )[place]
                failed[r] = False
        return Replicates((Falls.of(times[:, None], survival[0]), Falls.of(times[:, None], survival[1])), failed)
