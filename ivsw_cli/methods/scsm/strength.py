"""How far randomisation still predicts treatment at each event time, and the horizon that follows."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.methods.scsm.recursion import Steps
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.sums import at_risk_sum, ratio_or_zero
from ivsw_cli.trial import Trial

SMALLEST_F = 10
FEWEST_AT_RISK = 10
SMALLEST_SHARE_OF_IMPLIED = 1 / 3


@dataclass(frozen=True)
class Strength:
    """Arrays with two rows hold control, then experimental."""

    time: Floats  # (K,)
    at_risk: Floats  # (2, K) subjects
    treated_share: Floats  # (2, K) weighted; NaN where the arm is empty
    gap: Floats  # (K,) NaN where either arm is empty
    f: Floats  # (K,) infinite while the arms differ and neither is mixed
    supported: Flags  # (K,)
    covariance: Floats  # (K,) of arm and treatment among those at risk: the gap times the arms' two shares

    @property
    def horizon(self) -> int | None:
        """The index of the last time in the first supported run."""
        ends = np.flatnonzero(self.supported & ~np.append(self.supported[1:], False))
        return int(ends[0]) if len(ends) else None

    def reversal(self, after: float) -> float | None:
        """The first later time at which control is the more treated arm, with enough at risk to say so."""
        reversed_ = (self.time > after) & (self.gap < 0) & (self.at_risk.min(axis=0) >= FEWEST_AT_RISK)
        return float(self.time[reversed_][0]) if reversed_.any() else None


def instrument_strength(trial: Trial, grid: Grid) -> Strength:
    K = len(grid.times)
    weight, arm = grid.weight, trial.arm[grid.subject]

    def by_arm(value: Floats | Flags) -> Floats:
        return np.array([at_risk_sum(grid.lo, grid.hi, value * (arm == z), K) for z in (False, True)])

    at_risk, treated = by_arm(np.ones(len(arm))), by_arm(grid.treated)
    total = by_arm(weight)
    share = np.clip(ratio_or_zero(by_arm(weight * grid.treated), total), 0.0, 1.0)
    # The counts are exact, so they settle the cases that rounding in weighted sums would blur.
    share[treated == 0], share[treated == at_risk], share[at_risk == 0] = 0.0, 1.0, np.nan
    gap = share[1] - share[0]
    # With case weights the number at risk in F is the effective one, (sum w)^2 / sum w^2.
    variance = (share * (1 - share) * ratio_or_zero(by_arm(weight**2), total**2)).sum(axis=0)
    f = np.where((variance == 0) & (gap != 0), np.inf, ratio_or_zero(gap**2, variance))
    f[np.isnan(gap)] = np.nan
    supported = (gap > 0) & (f >= SMALLEST_F) & (at_risk.min(axis=0) >= FEWEST_AT_RISK)
    covariance = gap * total.prod(axis=0) / total.sum(axis=0) ** 2
    return Strength(grid.times, at_risk, share, gap, f, supported, covariance)


def unstable_times(strength: Strength, steps: Steps) -> Floats:
    """The supported times at which the step's denominator is far below what the gap implies.

    Under baseline centring the denominator also depends on how many remain in each arm, so it can
    vanish while the gap is wide.
    """
    K = len(steps.denominator)
    implied = strength.covariance[:K] * (steps.growth * steps.at_risk[:, 0]).sum(axis=0)
    return steps.grid.times[strength.supported[:K] & (steps.denominator < SMALLEST_SHARE_OF_IMPLIED * implied)]
