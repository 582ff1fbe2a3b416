"""The paper's estimator: B(t), the constant effect, their standard errors, the band and both tests."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.linearisation import Linearisation
from ivsw_cli.methods.scsm.recursion import Diverged, Steps, solve_steps
from ivsw_cli.methods.scsm.resampling import Drawn, Multipliers, Process, resample
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.sums import at_risk_sum, sum_by_index
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.trial import Trial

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
    no_effect: Drawn
    constancy: Drawn


def fit_curve(
    trial: Trial, grid: Grid, instrument: Instrument, tau: float, risk_set: bool, exact_person_time: bool
) -> CurveFit:
    steps = solve_steps(grid, instrument.centred, risk_set)
    return CurveFit(steps, Linearisation(steps, instrument), beta_weights(trial, grid, tau, exact_person_time))


def beta_weights(trial: Trial, grid: Grid, tau: float, exact_person_time: bool) -> Floats:
    at_risk = at_risk_sum(grid.lo, grid.hi, grid.weight, len(grid.times))
    if exact_person_time:
        spells = trial.weighted_spells
        person_time = spells.weight @ (np.minimum(spells.stop, tau) - np.minimum(spells.start, tau))
    else:
        person_time = at_risk @ np.diff(grid.times, prepend=0.0)
    # beta = sum R dB / PT, summed by parts
    return -np.diff(at_risk, append=0.0) / person_time


def infer(
    fit: CurveFit,
    requested: Floats,
    level: float,
    multipliers: Multipliers,
    progress: Progress = silent,
    under_hypothesis: Instrument | None = None,
) -> Curve:
    """Given `under_hypothesis`, each test has its own process, linearised where its null hypothesis holds."""
    grid, effect = fit.steps.grid, fit.steps.effect
    index = reported_index(grid.times, requested)
    se = fit.system.standard_errors(index, progress=progress, task="Standard errors")
    enough = np.cumsum(np.bincount(grid.hi[grid.event] - 1))[index] >= BAND_FROM_EVENT
    in_band, beta = enough & (se > 1e-12), fit.constant_effect(level)
    processes = [Process(fit.system, effect, index[in_band], se[in_band], tested=not under_hypothesis)]
    if under_hypothesis:
        processes += [_score_process(fit, under_hypothesis, slope, index[enough]) for slope in (None, beta.estimate)]
    else:
        line = grid.times, fit.beta_weights
        processes.append(Process(fit.system, effect - beta.estimate * grid.times, index[:0], se[:0], line=line))
    drawn, critical = resample(processes, index, multipliers, progress), None
    if in_band.any() and (1 + multipliers.draws) * (1 - level) >= 1:  # fewer draws cannot reach the quantile
        critical = float(np.quantile(drawn[0].largest_standardised, level))
    return Curve(index, grid.times[index], effect[index], se, in_band, critical, beta, *drawn[-2:])


def _score_process(fit: CurveFit, instrument: Instrument, slope: float | None, rows: Ints) -> Process:
    """One Newton step from B = 0, or from B = slope t with the line taken off again.

    It is the draw in which every multiplier is 1, so under the hypothesis it is one draw among the others. Its scale
    comes from the events' own terms.
    """
    grid, times = fit.steps.grid, fit.steps.grid.times
    share = np.cumsum(fit.beta_weights[::-1])[::-1]  # of each step in beta
    try:
        steps = solve_steps(grid, instrument.centred, fit.steps.risk_set, (slope or 0.0) * np.diff(times, prepend=0.0))
    except Diverged:  # beta has run away, so the curve ends before the first of the steps that made it
        parts = np.abs(share * fit.steps.d_effect)
        raise Diverged(int(np.argmax(parts > parts.max() / 10))) from None
    system = Linearisation(steps, instrument, like=fit.system)
    observed = system.perturb(np.ones((system.n, 1)))[:, 0]
    step_variance = sum_by_index(grid.hi[grid.event] - 1, system.event_terms[grid.event] ** 2, len(times))
    variance, line = np.cumsum(step_variance), None
    if slope is not None:
        line = times, fit.beta_weights
        observed = observed - times * (fit.beta_weights @ observed)
        variance = variance - 2 * times * np.cumsum(share * step_variance) + times**2 * (share**2 @ step_variance)
    rows = rows[variance[rows] > 1e-12 * step_variance.sum()]
    return Process(system, observed, rows, np.sqrt(variance[rows]), line=line)
