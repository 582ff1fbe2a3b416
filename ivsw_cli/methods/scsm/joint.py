"""The effect and a direct effect of assignment together. The second outlasts the gap, and the first does not.

There are two equations sum U_i = 0, one weighted by the gap and one by 1. With m their sums and S the matrix of their
summed products, m' S^-1 m is chi-square at the truth.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.robust import RobustScore
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.normal import critical_value

SMALLEST_CONTRAST = 0.005
"""Of one minus the squared correlation between the two equations. Below it they are all but one equation."""
WIDEST = 10.0  # the search, in event rates
DIRECTIONS = 48
INSEPARABLE = (
    "The gap between the arms hardly moves, so the data cannot separate the effect of treatment from a direct effect "
    "of assignment."
)


@dataclass(frozen=True)
class Limits:
    estimate: float
    lower: float | None  # None: open
    upper: float | None


class JointScore:
    """Points are (beta, alpha). `score` must be prepared for a direct effect."""

    def __init__(self, score: RobustScore) -> None:
        self._score, self._reach = score, min(WIDEST * score.rate, score.largest / 2)
        _, products = self._sums(np.zeros(2))
        if products[0, 1] ** 2 > (1 - SMALLEST_CONTRAST) * products[0, 0] * products[1, 1]:
            raise FitError(INSEPARABLE)
        self.point, self._variance = self._solve()

    def _sums(self, point: Floats) -> tuple[Floats, Floats]:
        terms = np.array([self._score.contributions(point[0], point[1], by_gap) for by_gap in (True, False)])
        return terms.sum(axis=1), terms @ terms.T

    def statistic(self, point: Floats) -> float:
        sums, products = self._sums(point)
        return max(float(sums @ np.linalg.lstsq(products, sums)[0]), 0.0)

    def _solve(self) -> tuple[Floats, Floats]:
        """By Newton's method from zero. The sandwich variance only sets the scale of later searches."""
        point, nudge = np.zeros(2), 1e-3 * min(self._score.rate, self._reach)
        for _ in range(50):
            sums, products = self._sums(point)
            slopes = np.column_stack([(self._sums(point + step)[0] - sums) / nudge for step in nudge * np.eye(2)])
            inverse = np.linalg.pinv(slopes)
            step = -inverse @ sums
            point = point + step / max(1, np.abs(step).max() / (self._reach / WIDEST))
            if np.abs(point).max() > self._reach:
                break
            if np.abs(step).max() < 1e-8 * nudge:
                variance = inverse @ products @ inverse.T
                if min(np.diagonal(variance)) > 0 and np.linalg.matrix_rank(slopes, 1e-9 * np.abs(slopes).max()) == 2:
                    return point, variance
                break
        raise FitError("No pair of constant effects balances the arms, so the data cannot separate the two.")

    def _profile(self, which: int, value: float) -> float:
        """The least of the statistic over the other parameter, near the ridge that the two estimates share."""
        other, variance = 1 - which, self._variance
        centre = self.point[other] + variance[0, 1] / variance[which, which] * (value - self.point[which])
        spread = np.sqrt(max(variance[other, other] - variance[0, 1] ** 2 / variance[which, which], 0))
        bounds = np.clip((centre - 5 * spread, centre + 5 * spread), -self._reach, self._reach)

        def statistic(x: float) -> float:
            return self.statistic(np.array((value, x) if which == 0 else (x, value)))

        return float(minimize_scalar(statistic, bounds=bounds, options={"xatol": 1e-3 * spread}).fun)

    def _edge(self, excess: Callable[[float], float], step: float, most: float) -> float | None:
        """How far out `excess` turns positive; None if it has not by `most`."""
        inside, reach = 0.0, min(step, most)
        while excess(reach) < 0:
            if reach >= most:
                return None
            inside, reach = reach, min(reach * 1.4, most)
        return float(brentq(excess, inside, reach, xtol=1e-4 * step))

    def limits(self, which: int, level: float) -> Limits:
        centre, critical = float(self.point[which]), critical_value(level)

        def limit(side: int) -> float | None:
            @cache
            def excess(x: float) -> float:
                return math.sqrt(self._profile(which, centre + side * x)) - critical if x else -critical

            found = self._edge(excess, critical * math.sqrt(self._variance[which, which]), self._reach - side * centre)
            return None if found is None else centre + side * found

        return Limits(centre, limit(-1), limit(1))

    def region(self, level: float) -> Floats:
        """Points (DIRECTIONS, 2) round the joint confidence region; NaN where it does not close."""
        radius, (sizes, axes) = math.sqrt(-2 * math.log(1 - level)), np.linalg.eigh(self._variance)
        axes = axes * np.where(axes[0] < 0, -1, 1)  # LAPACK may give either sign
        angles = np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)

        def edge(direction: Floats) -> Floats:
            most = float(np.min((self._reach - np.abs(self.point)) / np.maximum(np.abs(direction), 1e-300)))
            found = self._edge(lambda x: math.sqrt(self.statistic(self.point + x * direction)) - radius, radius, most)
            return self.point + direction * (np.nan if found is None else found)

        return np.array([edge(axes @ (np.sqrt(np.abs(sizes)) * (np.cos(angle), np.sin(angle)))) for angle in angles])
