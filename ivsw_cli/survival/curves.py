"""Survival curves as step functions: one with its limits, or a batch of replicates."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.sums import binned, ratio
from ivsw_cli.survival.risk_index import RiskIndex, accumulate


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

    def read(self, values: Floats, times: Floats) -> Floats:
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
class Falls:
    """Replicates of a curve, as the amounts by which each falls. A replicate keeps its last value."""

    time: Floats  # (steps, 1 or R)
    size: Floats  # (steps, R)

    @classmethod
    def of(cls, time: Floats, survival: Floats) -> "Falls":
        return cls(time, np.concatenate((1 - survival[:1], survival[:-1] - survival[1:])))

    def at(self, times: Floats) -> Floats:
        """(times, R), for ascending `times`."""
        R = self.size.shape[1]
        cell = np.searchsorted(times * (1 + 1e-12), self.time) * R + np.arange(R)
        fallen = binned(cell.ravel(), self.size.ravel(), (len(times) + 1) * R).reshape(-1, R)
        return 1 - accumulate(fallen[:-1])

    def restricted_mean(self, until: float) -> Floats:
        return until - np.sum(self.size * np.maximum(until - self.time, 0), axis=0)

    def single(self, end: float) -> Curve:
        """The first replicate."""
        falls = self.size[:, 0] != 0
        survival = np.clip(1 - np.cumsum(self.size[falls, 0]), 0, 1)
        return Curve(self.time[falls, 0], np.where(survival < 1e-12, 0.0, survival), end)


def product_limit(index: RiskIndex, weight: Floats, others: Floats | float = 0.0) -> Falls:
    """The weighted Kaplan-Meier curve of rows in one stratum. `others` (sets, R) is any further weight at risk."""
    at_risk = index.at_risk(weight, index.spread(weight)) + others
    hazard = np.minimum(ratio(index.at_event(weight), at_risk), 1)
    return Falls.of(index.time, np.cumprod(1 - hazard, axis=0))
