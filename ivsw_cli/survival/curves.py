"""Survival curves as step functions: one with its confidence limits, or a batch of bootstrap replicates."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.sums import ratio_or_zero, sum_by_index
from ivsw_cli.survival.risk_index import RiskIndex, cumsum_in_place


@dataclass(frozen=True)
class Curve:
    """A survival curve. It starts at 1, steps to `survival` at each `time`, and is not defined after `end`."""

    time: Floats
    survival: Floats
    end: float
    lower: Floats | None = None  # pointwise confidence limits, if the method has its own
    upper: Floats | None = None

    def covers(self, time: float) -> bool:
        """Return whether survival is known at `time`: the curve lasts that long, or has already fallen to zero."""
        reaches_zero = len(self.time) > 0 and self.survival[-1] == 0
        return time <= self.end * (1 + 1e-9) or reaches_zero

    def values_at(self, values: Floats, times: Floats) -> Floats:
        """Evaluate a step function at `times`. `values` is this curve's survival, or one of its confidence limits.

        The function is 1 before its first step. A time within rounding error of a step counts as having reached it.
        """
        steps_passed = np.searchsorted(self.time, times * (1 + 1e-12), "right")
        return np.append(1.0, values)[steps_passed]

    def restricted_mean(self, until: float) -> float:
        """Return the restricted mean survival time: the area under the curve from 0 to `until`."""
        edges = np.concatenate(([0.0], np.minimum(self.time, until), [until]))
        heights = np.concatenate(([1.0], self.survival))
        return float(heights @ (edges[1:] - edges[:-1]))

    def median(self, values: Floats) -> float | None:
        """Return when `values` (this curve's survival, or a confidence limit) first fall to a half; None if never."""
        reached = np.flatnonzero(values <= 0.5 + 1e-12)
        return float(self.time[reached[0]]) if len(reached) else None


@dataclass(frozen=True)
class CurveReplicates:
    """R replicates of a survival curve, each held as its drops in survival.

    A replicate keeps its last value for ever.
    """

    time: Floats  # (steps, 1 or R)
    drop: Floats  # (steps, R)

    @classmethod
    def of(cls, time: Floats, survival: Floats) -> "CurveReplicates":
        """Return the replicates of a curve that starts at 1, and steps to `survival` (steps, R) at each `time`."""
        drop = np.concatenate((1 - survival[:1], survival[:-1] - survival[1:]))
        return cls(time, drop)

    def at(self, times: Floats) -> Floats:
        """Return each replicate's survival at the ascending `times`, shape (times, R).

        R is the number of bootstrap replicates. Each drop in survival is assigned to the first of `times` at or after
        it, allowing for rounding, and the drops are then accumulated. A spare last row takes those after all the times.
        """
        replicates = self.drop.shape[1]
        first_time_affected = np.searchsorted(times * (1 + 1e-12), self.time)
        cell = first_time_affected * replicates + np.arange(replicates)
        drops = sum_by_index(cell.ravel(), self.drop.ravel(), (len(times) + 1) * replicates).reshape(-1, replicates)
        return 1 - cumsum_in_place(drops[:-1])

    def restricted_mean(self, until: float) -> Floats:
        """Return each replicate's restricted mean survival time up to `until`, shape (R,)."""
        time_lost = np.sum(self.drop * np.maximum(until - self.time, 0), axis=0)
        return until - time_lost

    def first_curve(self, end: float) -> Curve:
        """Return the first replicate as a single survival curve, which is defined up to `end`."""
        steps = self.drop[:, 0] != 0
        survival = np.clip(1 - np.cumsum(self.drop[steps, 0]), 0, 1)
        return Curve(self.time[steps, 0], np.where(survival < 1e-12, 0.0, survival), end)


def product_limit(index: RiskIndex, weight: Floats, also_at_risk: Floats | float = 0.0) -> CurveReplicates:
    """Return the weighted Kaplan-Meier curve of one stratum's rows, for each column of `weight` (rows, R).

    S(t) is the product, over event times up to t, of 1 - (weight of the events) / (weight at risk). `also_at_risk`
    (event times, R) is any weight at risk that the rows do not hold.
    """
    at_risk = index.sum_at_risk(weight, index.log_spread(weight)) + also_at_risk
    hazard = np.minimum(ratio_or_zero(index.sum_at_events(weight), at_risk), 1)
    return CurveReplicates.of(index.time, np.cumprod(1 - hazard, axis=0))
