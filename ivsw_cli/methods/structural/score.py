"""The score for the structural hazard ratio h, its root, the test of a constant ratio, and the survival curves."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import kolmogorov

from ivsw_cli.errors import FitError
from ivsw_cli.methods.structural.sweep import RiskSetSums, Sweep, WeightSums
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import Inversion, invert_test
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.sums import ratio_or_zero, sum_by_index
from ivsw_cli.survival.curves import CurveReplicates
from ivsw_cli.survival.information import InformationPeriod
from ivsw_cli.trial import Trial

LARGEST_LOG_RATIO = math.log(20)
"""The search is for a hazard ratio from 1/20 to 20."""
GRID_POINTS = 21
CELLS_AT_ONCE = 500_000
"""Event times times values of h, in one sweep. More would take much memory."""
SMALLEST_GAP = 1e-12
"""A smaller difference between the arms in the proportion treated is put down to rounding."""
# These govern the secant method that finds a bootstrap replicate's root. Distances are in log h.
SLOPE_HALF_WIDTH = 0.01
LONGEST_STEP = 1
STEP_TOLERANCE = 1e-3
MOST_STEPS = 25


class ScoreIncrements(NamedTuple):
    """The increments of the score U and of its variance V at each event time, for R values of the hazard ratio."""

    time: Floats  # (times,) stratum after stratum
    score: Floats  # (times, R)
    variance: Floats  # (times, R)


def score_increments(sums: RiskSetSums, h: Floats) -> ScoreIncrements:
    """Return the increments of the score U and its variance V, each (times, R), for R structural hazard ratios `h`.

    Over the risk set of arm z (0 is control), with w the weights, D the dose of treatment, dN the events, and e the
    weights that undo past treatment, the equations of docs/methods.md are

        r_z = sum w                  p_z = sum e D / sum e        c_z = 1 + (h - 1) p_z
        m_z = r_z sum e dN / sum e   q_z = (r_z / sum e)^2 sum e^2 (1 + (h - 1) D)
        dLambda = (m_0 + m_1) / (r_0 c_0 + r_1 c_1)               pi = r_1 c_1 / (r_0 c_0 + r_1 c_1)
        g = h max(p_1 - p_0, 0) / (c_0 c_1)
        dU = g (m_1 - pi (m_0 + m_1))                             dV = g^2 dLambda (pi^2 q_0 + (1 - pi)^2 q_1)

    The increments are NaN where the weights e have diverged.

    p_z is the proportion treated, c_z the arm's hazard relative to no treatment, m_z its weighted events, and q_z the
    factor of their variance. dLambda is the untreated hazard, and pi the experimental arm's expected share of the
    events. So dU is that arm's observed minus expected events, with a weight g that grows with the gap in treatment.
    """
    r = sums.at_risk
    scale = ratio_or_zero(r, sums.total)
    p = ratio_or_zero(sums.treated, sums.total)
    m = scale * sums.events
    q = scale**2 * sums.squares
    c = 1 + (h - 1) * p
    expected = (r * c).sum(axis=0)
    d_lambda = ratio_or_zero(m.sum(axis=0), expected)
    pi = ratio_or_zero(r[1] * c[1], expected)
    gap = p[1] - p[0]
    both_arms_at_risk = r.min(axis=0) > 0
    g = h * np.where((gap > SMALLEST_GAP) & both_arms_at_risk, gap, 0.0) / (c[0] * c[1])
    g = np.where(np.isfinite(sums.total).all(axis=0), g, np.nan)
    variance = d_lambda * (pi**2 * q[0] + (1 - pi) ** 2 * q[1])
    if sums.direct_hazard.any():  # the events that a direct effect of assignment adds have a variance too
        variance += sums.direct_hazard * (1 - pi) ** 2 * q[1] / c[1]
    return ScoreIncrements(time=sums.time, score=g * (m[1] - pi * m.sum(axis=0)), variance=g**2 * variance)


@dataclass(frozen=True)
class ScoreDiagnostics:
    """When the information on the structural hazard ratio accrues, and the test that the ratio is constant."""

    information: InformationPeriod
    constancy_p_value: float


class StructuralScore:
    """The standardised score z = U / sqrt(V) of one trial, as a function of the log structural hazard ratio."""

    def __init__(
        self, trial: Trial, tau: float, event_on_new_treatment: bool = False, kappa: float = 1.0, alpha: float = 0.0
    ) -> None:
        """Prepare the score for the structural hazard ratio over follow-up to `tau`. Raise FitError if there is none.

        With `event_on_new_treatment`, an event at the time of a switch belongs to the treatment switched to. Two
        sensitivity parameters apply: `kappa` is the relative effect of treatment in the control arm's switchers, and
        `alpha` is a hazard that assignment to the experimental arm adds directly.

        `weight` holds each subject's case weight times their censoring weight, in each period (step) in which that is
        constant. A sweep is one pass through the event times, which gives the risk-set sums for a hazard ratio.
        """
        if not np.any(trial.event & (trial.time <= tau)):
            raise FitError("No event happens by tau, the end of the period analysed. Choose a later analysis.tau.")
        self._trial = trial
        self._event_on_new_treatment = event_on_new_treatment
        self._kappa = kappa
        self._alpha = alpha
        self._sweep = Sweep(trial, tau, event_on_new_treatment)
        # The curves need every event time in every stratum. If this sweep lacks any, theirs is made on first use.
        self._curve_sweep = self._sweep if tau >= trial.time[-1] and not trial.stratum.any() else None
        censoring_weight = np.ones((trial.n, 1)) if trial.weight_steps is None else trial.weight_steps.factor
        self.weight = (trial.weight[:, None] * censoring_weight)[:, :, None]  # (subjects, steps, 1)
        self._weight_sums = self._sweep.sum_weights(self.weight)
        self.null_z = self.z(0.0)
        if math.isnan(self.null_z):
            raise FitError(
                "No event occurs while a larger proportion of the experimental arm than of the control arm is on "
                "treatment, so the data have no information on the structural hazard ratio."
            )

    def _increments(self, h: Floats, weight_sums: WeightSums) -> ScoreIncrements:
        """Return the increments of the score and its variance, for structural hazard ratios `h` and these weights."""
        return score_increments(self._sweep.sums(h, weight_sums, self._kappa, self._alpha), h)

    def _observed_increments(self, log_ratio: float) -> ScoreIncrements:
        """Return the increments of the score and its variance in the observed data, each (times,), at a `log_ratio`."""
        increments = self._increments(np.array([math.exp(log_ratio)]), self._weight_sums)
        return ScoreIncrements(increments.time, score=increments.score[:, 0], variance=increments.variance[:, 0])

    def z(self, log_ratio: float) -> float:
        """Return the standardised score U / sqrt(V) at this log structural hazard ratio.

        It is NaN if the weights that undo past treatment diverge, or if the variance V is zero.
        """
        with np.errstate(all="ignore"):
            increments = self._observed_increments(log_ratio)
            variance = increments.variance.sum()
            return float(increments.score.sum() / np.sqrt(variance)) if 0 < variance < np.inf else math.nan

    def _z_in_one_sweep(self, log_ratios: Floats) -> Floats:
        """Return the standardised score at each of these log hazard ratios, from one pass through the event times.

        It is NaN where the weights that undo past treatment diverge, or the score's variance is zero.
        """
        with np.errstate(all="ignore"):
            increments = self._increments(np.exp(log_ratios), self._weight_sums)
            score = increments.score.sum(axis=0)
            variance = increments.variance.sum(axis=0)
            return np.where((variance > 0) & (variance < np.inf), score / np.sqrt(variance), np.nan)

    def solve(self, level: float) -> Inversion:
        """Return the roots of the score in the log hazard ratio, and the confidence set at the confidence `level`.

        The set holds the log ratios that the score test does not reject. The search starts from a grid of ratios from
        1/20 to 20, evaluated in one pass if that fits in memory. At extreme ratios the standardised score may not exist
        (NaN), so only the unbroken run of grid points around a ratio of 1 at which it does is searched.
        """
        grid = np.linspace(-LARGEST_LOG_RATIO, LARGEST_LOG_RATIO, GRID_POINTS)
        centre = GRID_POINTS // 2
        grid[centre] = 0.0
        cached: dict[float, float] = {}
        if len(self._sweep.event_times) * GRID_POINTS <= CELLS_AT_ONCE:
            cached = dict(zip(grid.tolist(), self._z_in_one_sweep(grid).tolist(), strict=True))
        cached[0.0] = self.null_z

        def cached_z(log_ratio: float) -> float:
            """Return the standardised score at this log hazard ratio, computing it only the first time."""
            if log_ratio not in cached:
                cached[log_ratio] = self.z(log_ratio)
            return cached[log_ratio]

        def z_or_zero(log_ratio: float) -> float:
            """Return the standardised score at this log hazard ratio, or 0 if it does not exist there."""
            z = cached_z(log_ratio)
            return 0.0 if math.isnan(z) else z

        undefined = np.flatnonzero([math.isnan(cached_z(log_ratio)) for log_ratio in grid.tolist()])
        first = max(undefined[undefined <= centre], default=-1) + 1
        past_last = min(undefined[undefined >= centre], default=GRID_POINTS)
        return invert_test(z_or_zero, grid[first:past_last], critical_value(level))

    def diagnostics(self, log_ratio: float) -> ScoreDiagnostics:
        """Return when the information accrues, and the test of a constant hazard ratio, at the estimate `log_ratio`.

        The test compares the largest absolute value of the running score, divided by the square root of its total
        variance, with Kolmogorov's distribution (docs/methods.md).
        """
        increments = self._observed_increments(log_ratio)
        _, time_index = np.unique(increments.time, return_inverse=True)
        score_by_time = sum_by_index(time_index, increments.score, 0)  # summed over the strata
        running_z = np.cumsum(score_by_time) / math.sqrt(increments.variance.sum())
        return ScoreDiagnostics(
            information=InformationPeriod.of(increments.time, increments.variance, self._sweep.event_times),
            constancy_p_value=float(kolmogorov(np.abs(running_z).max())),
        )

    def replicate_log_ratios(self, estimate: float, weight: Floats) -> Floats:
        """Return the log structural hazard ratio of each of R bootstrap replicates, or NaN where none is found.

        `weight` is (subjects, periods, R): each subject's weight in each period between changes of the censoring
        weights, in each of R replicates.

        Each root of the score is found by the secant method, starting from the observed data's `estimate` and slope. No
        move is longer than LONGEST_STEP, and one within STEP_TOLERANCE ends the search. A replicate fails if it pushes
        beyond +/- LARGEST_LOG_RATIO, or has not converged after MOST_STEPS moves.
        """
        above = self._observed_increments(estimate + SLOPE_HALF_WIDTH).score.sum()
        below = self._observed_increments(estimate - SLOPE_HALF_WIDTH).score.sum()
        observed_slope = (above - below) / (2 * SLOPE_HALF_WIDTH)
        replicates = weight.shape[2]
        weight_sums = self._sweep.sum_weights(weight)
        log_ratio = np.full(replicates, estimate)
        slope = np.full(replicates, observed_slope)
        active = np.arange(replicates)  # those still being solved
        previous_log_ratio = previous_score = None
        for _ in range(MOST_STEPS):
            current = log_ratio[active]
            with np.errstate(all="ignore"):
                score = self._increments(np.exp(current), weight_sums).score.sum(axis=0)
                if previous_log_ratio is not None:
                    # A secant that slopes the wrong way is not trusted. Halving the slope doubles the next step.
                    secant = (score - previous_score) / (current - previous_log_ratio)
                    slope[active] = np.where(secant * observed_slope > 0, secant, slope[active] / 2)
                # A score of exactly zero means that the replicate has no information.
                step = np.where(score == 0, np.nan, np.clip(-score / slope[active], -LONGEST_STEP, LONGEST_STEP))
            leaves_range = (np.abs(current) >= LARGEST_LOG_RATIO) & (step * current > 0)
            moved = np.clip(current + step, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
            log_ratio[active] = np.where(leaves_range, np.nan, moved)
            continuing = (np.abs(step) > STEP_TOLERANCE) & ~np.isnan(log_ratio[active])
            active = active[continuing]
            previous_log_ratio = current[continuing]
            previous_score = score[continuing]
            if not len(active):
                break
            if not continuing.all():
                weight_sums = weight_sums.for_replicates(np.flatnonzero(continuing))
        log_ratio[active] = np.nan
        return log_ratio

    def curves(self, log_ratio: Floats, weight: Floats) -> tuple[CurveReplicates, CurveReplicates]:
        """Return the survival curves of the control and experimental arms had nobody switched, over all follow-up.

        There is a pair for each of R log structural hazard ratios in `log_ratio`. `weight` is (subjects, periods, R):
        each subject's weight in each period between changes of the censoring weights, in each of R replicates.

        The curves pool the strata, so they need risk-set sums at every event time in every stratum. The index of those
        times (a `Sweep`) is built on first use. kappa and alpha are the sensitivity parameters of the fit.
        """
        if self._curve_sweep is None:
            self._curve_sweep = Sweep(self._trial, np.inf, self._event_on_new_treatment, every_time=True)
        h = np.exp(log_ratio)
        with np.errstate(all="ignore"):
            sums = self._curve_sweep.sums(h, self._curve_sweep.sum_weights(weight), self._kappa, self._alpha)
            return _arm_survival(sums, h, z=0), _arm_survival(sums, h, z=1)


def _arm_survival(sums: RiskSetSums, h: Floats, z: int) -> CurveReplicates:
    """Return the survival of arm `z` (0 is control) had nobody switched, for each of R structural hazard ratios `h`.

    With B the cumulative hazard difference, e the weights that undo past treatment, dN the events, and p the arm's
    e-weighted proportion treated, its hazard increment is (docs/methods.md)

        dH_z = [sum over strata of exp(-z B) h^z (sum e dN) / (1 + (h - 1) p)] / [sum over strata of exp(-z B) (sum e)]

    Survival is the product of 1 - min(dH_z, 1). In `sums`, every stratum must have the same event times.

    Dividing the events by 1 + (h - 1) p gives those expected without treatment, and h^z puts the experimental arm back
    on treatment throughout. exp(-z B) likewise turns a stratum's untreated risk set into an always-treated one.
    """
    time = np.unique(sums.time)
    by_stratum = (-1, len(time), len(h))
    untreated_events = sums.events[z] / (1 + (h - 1) * ratio_or_zero(sums.treated[z], sums.total[z]))
    factor = np.exp(-z * sums.effect)
    events = (factor * untreated_events).reshape(by_stratum).sum(axis=0)
    at_risk = (factor * sums.total[z]).reshape(by_stratum).sum(axis=0)
    hazard = np.minimum(ratio_or_zero(h**z * events, at_risk), 1)
    return CurveReplicates.of(time[:, None], np.cumprod(1 - hazard, axis=0))
