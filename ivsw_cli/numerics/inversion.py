"""Turn a test statistic z(x) into an estimate (its roots) and a confidence set (where |z| is small)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from ivsw_cli.trial import Floats

Statistic = Callable[[float], float]
Shape = Literal["closed", "open", "broken", "empty"]


@dataclass(frozen=True)
class Inversion:
    roots: tuple[float, ...]
    pieces: tuple[tuple[float | None, float | None], ...]  # None: still open at the edge of the search
    grid: Floats
    z: Floats  # the statistic on the grid

    @property
    def estimate(self) -> float | None:
        """The root, if there is exactly one."""
        return self.roots[0] if len(self.roots) == 1 else None

    @property
    def middle_root(self) -> float | None:
        """A step function may wobble across zero. Of an odd number of crossings in one interval, the middle one."""
        return self.roots[len(self.roots) // 2] if self.contains(*self.roots) and len(self.roots) % 2 else self.estimate

    @property
    def lower(self) -> float | None:
        return self.pieces[0][0] if self.pieces else None

    @property
    def upper(self) -> float | None:
        return self.pieces[-1][1] if self.pieces else None

    @property
    def searched(self) -> tuple[float, float]:
        return float(self.grid[0]), float(self.grid[-1])

    def contains(self, *values: float) -> bool:
        """Whether one piece of the confidence set holds all of these."""
        return any(
            all((low is None or low <= x) and (high is None or x <= high) for x in values) for low, high in self.pieces
        )

    @property
    def shape(self) -> Shape:
        """`closed`, `open` (a limit lies beyond the search), `broken` (several pieces) or `empty`."""
        if len(self.pieces) != 1:
            return "broken" if self.pieces else "empty"
        return "open" if None in self.pieces[0] else "closed"


def crossings(statistic: Statistic, grid: Floats, z: Floats, target: float) -> list[float]:
    """Where the statistic crosses `target` between neighbouring grid points. It may do so by a jump."""
    off = np.flatnonzero(z != target)
    above = z[off] > target
    return [
        float(brentq(lambda x: statistic(x) - target, a, b, xtol=1e-11 * (b - a), maxiter=500))
        for a, b in ((grid[off[i]], grid[off[i + 1]]) for i in np.flatnonzero(above[1:] != above[:-1]))
    ]


def invert(statistic: Statistic, grid: Floats, critical: float, z: Floats | None = None) -> Inversion:
    """Search the range of the ascending `grid`. Features narrower than its spacing can be missed.

    `z` is the statistic on the grid, if the caller has it.
    """
    z = np.array([statistic(x) for x in grid.tolist()]) if z is None else z
    limits = sorted(crossings(statistic, grid, z, critical) + crossings(statistic, grid, z, -critical))
    edges: list[float | None] = [None] if abs(z[0]) < critical else []
    edges += limits
    if len(edges) % 2:
        edges.append(None)
    pieces = tuple(zip(edges[::2], edges[1::2], strict=True))
    return Inversion(tuple(crossings(statistic, grid, z, 0.0)), pieces, grid, z)


def bisect(statistic: Callable[[Floats], Floats], grid: Floats, size: int, width: float = 0.004) -> Floats:
    """For each of `size` statistics at once, its crossing of zero on the `grid` nearest zero; NaN if there is none."""
    values = np.array([statistic(np.full(size, x)) for x in grid.tolist()])
    distance = np.where(values[1:] * values[:-1] < 0, np.abs(grid[1:] + grid[:-1])[:, None], np.inf)
    cell, bracketed = distance.argmin(axis=0), np.isfinite(distance.min(axis=0))
    a, b, positive = grid[cell], grid[cell + 1], values[cell, np.arange(size)] > 0
    for _ in range(math.ceil(math.log2((grid[1] - grid[0]) / width))):
        middle = (a + b) / 2
        found = statistic(middle)
        bracketed &= ~np.isnan(found)
        right = (found > 0) == positive
        a, b = np.where(right, middle, a), np.where(right, b, middle)
    return np.where(bracketed, (a + b) / 2, np.nan)
