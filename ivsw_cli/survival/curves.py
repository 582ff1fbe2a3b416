"""Survival curves as step functions: one with its limits, or a batch of replicates."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.sums import ratio_or_zero, sum_by_index
from ivsw_cli.survival.risk_index import RiskIndex, cumsum_in_place


@dataclass(frozen=True)
class Curve:
    """It starts at 1, and says nothing after `end`."""

    time: Floats
    survival: Floats
    end: float
    lower: Floats | None = None  # pointwise limits, if the method has its own
    upper: Floats | None = None

    def covers(self, time: float) -> bool:
        return time <= self.end * (1 + 1e-9) or (len(self.time) > 0 and self.survival[-1] == 0)

    def values_at(self, values: Floats, times: Floats) -> Floats:
        """`values`, which are the curve's or a limit's, at these times."""
        return np.append(1.0, values)[np.searchsorted(self.time, times * (1 + 1e-12), "right")]

    def restricted_mean(self, until: float) -> float:
        edges = np.concatenate(([0.0], np.minimum(self.time, until), [until]))
        return float(np.concatenate(([1.0], self.survival)) @ (edges[1:] - edges[:-1]))

    def median(self, values: Floats) -> float | None:
        """When `values` first reach a half."""
        reached = np.flatnonzero(values <= 0.5 + 1e-12)
        return float(self.time[reached[0]]) if len(reached) else None


@dataclass(frozen=True)
class CurveReplicates:
    """Replicates of a curve, as the amounts by which each falls. A replicate keeps its last value."""

    time: Floats  # (steps, 1 or R)
    drop: Floats  # (steps, R)

    @classmethod
    def of(cls, time: Floats, survival: Floats) -> "CurveReplicates":
        return cls(time, np.concatenate((1 - survival[:1], survival[:-1] - survival[1:])))

    def at(self, times: Floats) -> Floats:
        """(times, R), for ascending `times`."""
        R = self.drop.shape[1]
        cell = np.searchsorted(times * (1 + 1e-12), self.time) * R + np.arange(R)
        fallen = sum_by_index(cell.ravel(), self.drop.ravel(), (len(times) + 1) * R).reshape(-1, R)
        return 1 - cumsum_in_place(fallen[:-1])

    def restricted_mean(self, until: float) -> Floats:
        return until - np.sum(self.drop * np.maximum(until - self.time, 0), axis=0)

    def first_curve(self, end: float) -> Curve:
        """The first replicate."""
        falls = self.drop[:, 0] != 0
        survival = np.clip(1 - np.cumsum(self.drop[falls, 0]), 0, 1)
        return Curve(self.time[falls, 0], np.where(survival < 1e-12, 0.0, survival), end)


def product_limit(index: RiskIndex, weight: Floats, others: Floats | float = 0.0) -> CurveReplicates:
    """The weighted Kaplan-Meier curve of rows in one stratum. `others` (sets, R) is any further weight at risk."""
    at_risk = index.sum_at_risk(weight, index.log_spread(weight)) + others
    hazard = np.minimum(ratio_or_zero(index.sum_at_events(weight), at_risk), 1)
    return CurveReplicates.of(index.time, np.cumprod(1 - hazard, axis=0))
