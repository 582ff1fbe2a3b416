"""The paper's estimator: B(t), the constant effect, their standard errors, the band and both tests."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.linearisation import Linearisation
from ivsw_cli.methods.scsm.recursion import Steps, solve_steps
from ivsw_cli.methods.scsm.resampling import Draws, Multipliers, ResampledTest, resample
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.sums import at_risk_sum
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.trial import Flags, Floats, Ints, Trial

BAND_FROM_EVENT = 10


@dataclass(frozen=True)
class CurveFit:
    steps: Steps
    system: Linearisation
    beta_weights: Floats  # (K,) beta = beta_weights @ B

    def constant_effect(self, level: float) -> Wald:
        se = np.linalg.norm(self.system.influence(self.beta_weights))
        return Wald.of(float(self.beta_weights @ self.steps.effect), float(se), level)


@dataclass(frozen=True)
class Curve:
    """B(t) at the reported event times, with all that resampling gives."""

    index: Ints  # into the K event times
    time: Floats
    estimate: Floats
    se: Floats
    in_band: Flags
    band_critical: float | None  # the band is estimate +- band_critical * se
    constant_effect: Wald
    no_effect_sup: ResampledTest
    no_effect_standardised: ResampledTest | None
    constancy: ResampledTest
    draws: Draws


def fit_curve(
    trial: Trial, grid: Grid, instrument: Instrument, tau: float, risk_set: bool, exact_person_time: bool
) -> CurveFit:
    steps = solve_steps(grid, instrument.centred, risk_set)
    at_risk = at_risk_sum(grid.lo, grid.hi, grid.weight, len(grid.times))
    if exact_person_time:
        spells = trial.weighted_spells
        person_time = spells.weight @ (np.minimum(spells.stop, tau) - np.minimum(spells.start, tau))
    else:
        person_time = at_risk @ np.diff(grid.times, prepend=0.0)
    # beta = sum R dB / PT, summed by parts
    return CurveFit(steps, Linearisation(steps, instrument), -np.diff(at_risk, append=0.0) / person_time)


def infer(
    fit: CurveFit, requested: Floats, level: float, multipliers: Multipliers, progress: Progress = silent
) -> Curve:
    grid, effect = fit.steps.grid, fit.steps.effect
    index = reported_index(grid.times, requested)
    se = fit.system.standard_errors(index, progress=progress, task="Standard errors")
    events = np.cumsum(np.bincount(grid.hi[grid.event] - 1))
    in_band = (events[index] >= BAND_FROM_EVENT) & (se > 1e-12)
    band, band_se = index[in_band], se[in_band]
    drawn = resample(fit.system, grid.times, fit.beta_weights, index, band, band_se, multipliers, progress)
    beta = fit.constant_effect(level)
    critical = standardised = None
    if len(band):
        if (1 + multipliers.draws) * (1 - level) >= 1:  # fewer draws cannot reach the quantile
            critical = float(np.quantile(drawn.standardised, level))
        standardised = ResampledTest.of(np.max(np.abs(effect[band]) / band_se), drawn.standardised)
    return Curve(
        index=index,
        time=grid.times[index],
        estimate=effect[index],
        se=se,
        in_band=in_band,
        band_critical=critical,
        constant_effect=beta,
        no_effect_sup=ResampledTest.of(np.abs(effect).max(), drawn.sup),
        no_effect_standardised=standardised,
        constancy=ResampledTest.of(np.abs(effect - beta.estimate * grid.times).max(), drawn.constant),
        draws=drawn,
    )
