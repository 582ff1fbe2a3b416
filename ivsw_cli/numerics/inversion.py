"""Turn a test statistic z(x) into an estimate (its roots) and a confidence set (where |z| is small)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.newton import ReplicateIndex

Statistic = Callable[[float], float]
Shape = Literal["closed", "open", "broken", "empty"]
SAME_ROOT = 0.04
"""The default spacing of a search for psi. A step function's crossings that lie closer count as one."""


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
    """Where the statistic, which is `z` on the grid, crosses `target` between neighbouring points, if by a jump."""
    off, known = np.flatnonzero(z != target), dict(zip(grid.tolist(), z.tolist(), strict=True))
    above = z[off] > target

    def distance(x: float) -> float:
        return (known[x] if x in known else statistic(x)) - target

    return [
        float(brentq(distance, a, b, xtol=1e-11 * (b - a), maxiter=500))
        for a, b in ((grid[off[i]], grid[off[i + 1]]) for i in np.flatnonzero(above[1:] != above[:-1]))
    ]


def invert_test(statistic: Statistic, grid: Floats, critical: float, z: Floats | None = None) -> Inversion:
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


Statistics = Callable[[Floats, ReplicateIndex], Floats]
"""A value for each of these replicates, or one for them all, to their statistics."""


def _on_grid(statistic: Statistics, grid: Floats) -> Floats:
    return np.array([statistic(np.array([x]), slice(None)) for x in grid.tolist()])


def bisect_roots(statistic: Statistics, grid: Floats, size: int, width: float) -> Floats:
    """For each of `size` statistics at once, its crossing of zero on the `grid` nearest zero; NaN if there is none."""
    values = _on_grid(statistic, grid)
    distance = np.where(values[1:] * values[:-1] < 0, np.abs(grid[1:] + grid[:-1])[:, None], np.inf)
    cell, bracketed = distance.argmin(axis=0), np.isfinite(distance.min(axis=0))
    ends, steps = (grid[cell], grid[cell + 1]), math.ceil(math.log2((grid[1] - grid[0]) / width))
    return np.where(bracketed, _halve(statistic, slice(None), *ends, values[cell, np.arange(size)] > 0, steps), np.nan)


def _halve(statistic: Statistics, columns: ReplicateIndex, a: Floats, b: Floats, positive: Flags, steps: int) -> Floats:
    lost = np.zeros(len(a), dtype=bool)
    for _ in range(steps):
        middle = (a + b) / 2
        found = statistic(middle, columns)
        lost |= np.isnan(found)
        right = (found > 0) == positive
        a, b = np.where(right, middle, a), np.where(right, b, middle)
    return np.where(lost, np.nan, (a + b) / 2)


class RootScan:
    """The crossings of zero that the data's own search would see in each replicate, which may have several."""

    def __init__(self, statistic: Statistics, grid: Floats, values: Floats | None = None) -> None:
        """`values` (grid, R) are the statistics on the grid, if the caller has them."""
        self._statistic, self._grid = statistic, grid
        self.values = values = _on_grid(statistic, grid) if values is None else values
        self._all, signed = np.arange(values.shape[1]), np.abs(values) > 1e-9  # neither zero nor NaN is a side
        last = np.maximum.accumulate(np.where(signed, np.arange(len(grid))[:, None], -1))
        self._before = np.vstack((np.full_like(last[:1], -1), last[:-1]))
        self._crossed = signed & (self._before >= 0) & (values * values[self._before, self._all] < 0)
        self.crossings_so_far = np.cumsum(self._crossed, axis=0)  # the crossings up to each point
        self.count = self.crossings_so_far[-1]

    def middle_root(self, quick: Floats, width: float) -> Floats:
        """Each replicate's middle crossing. `quick` is a root from `bisect_roots`, and stands if it is that one."""
        cell = np.argmax(self.crossings_so_far > self.count // 2, axis=0)
        a, b = self._grid[self._before[cell, self._all]], self._grid[cell]
        found = np.where(self.count > 0, quick, np.nan)
        if len(other := np.flatnonzero((self.count > 0) & ~((a - SAME_ROOT <= quick) & (quick <= b + SAME_ROOT)))):
            steps = math.ceil(math.log2((self._grid[1] - self._grid[0]) / width)) + 1
            positive = self.values[cell, self._all] < 0
            found[other] = _halve(self._statistic, other, a[other], b[other], positive[other], steps)
        return found

    def root_nearest_zero(self, quick: Floats) -> Floats:
        """By a straight line between the grid's points. `quick` stands if it is that crossing."""
        a, b, below = self._grid[self._before], self._grid[:, None], self.values[self._before, self._all]
        roots = np.where(self._crossed, a + (b - a) * below / np.where(self._crossed, below - self.values, 1), np.inf)
        found = np.where(self.count > 0, roots[np.abs(roots).argmin(axis=0), self._all], np.nan)
        return np.where(np.abs(quick - found) <= SAME_ROOT, quick, found)
