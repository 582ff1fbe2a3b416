"""Multiplier draws G(t) = sum_i g_i influence_i(t), reduced to the maxima that tests and bands need."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from ivsw_cli.common.progress import Progress
from ivsw_cli.methods.scsm.linearisation import Linearisation, batch_width
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.streams import random_signs
from ivsw_cli.numerics.sums import sum_by_index

PATHS = 20
FOLD = 8
CELLS = 40_000  # of the draws that are reduced at once, so that they stay in the cache


@dataclass(frozen=True)
class Multipliers:
    draws: int
    seed: int
    signs: bool  # plus or minus 1, and not normal


@dataclass(frozen=True)
class Process:
    """A curve over the K event times, and the draws with which it is compared."""

    system: Linearisation
    observed: Floats
    rows: Ints  # the times that enter the standardised maximum
    se: Floats  # at those
    tested: bool = True  # else only the standardised maximum is wanted, for the band
    line: tuple[Floats, Floats] | None = None  # the times and beta's weights, if beta t is taken off each draw

    def draws(self, work: Floats, parts: Iterable[Ints]) -> Iterator[Floats]:
        """At each of these sets of times, from a solved `work`."""
        rows = self.system.rows[0]
        if self.line:
            beta = sum_by_index(rows - rows[0], self.line[1], 0) @ work[rows[0] : rows[-1] + 1]
        for part in parts:
            G = work.take(rows[part], axis=0)
            yield dger(-1.0, beta, self.line[0][part], a=G.T, overwrite_a=1).T if self.line else G


@dataclass(frozen=True)
class ResampledTest:
    statistic: float
    p_value: float
    monte_carlo_se: float

    @classmethod
    def of(cls, statistic: float, draws: Floats) -> "ResampledTest":
        p = (1 + int(np.count_nonzero(draws >= statistic))) / (1 + len(draws))
        return cls(float(statistic), p, math.sqrt(p * (1 - p) / len(draws)))


@dataclass(frozen=True)
class Drawn:
    observed: Floats
    sup: ResampledTest
    standardised: ResampledTest | None
    largest_standardised: Floats  # (draws,) max |G| / se
    paths: Floats  # (reported times, at most PATHS) the first draws

    @classmethod
    def of(cls, process: Process, maxima: Floats, paths: Floats) -> "Drawn":
        size = np.abs(process.observed)
        scaled = size[process.rows] / process.se
        standardised = ResampledTest.of(scaled.max(), maxima[1]) if len(scaled) else None
        return cls(process.observed, ResampledTest.of(size.max(), maxima[0]), standardised, maxima[1], paths)


def resample(processes: Sequence[Process], reported: Ints, multipliers: Multipliers, progress: Progress) -> list[Drawn]:
    """One seed always gives the same multipliers, and the processes share them."""
    bits, draws, n = np.random.PCG64(multipliers.seed), multipliers.draws, processes[0].system.n
    maxima, paths, width = np.zeros((len(processes), 2, draws)), list[Floats](), batch_width(n)
    height = max(process.system.height for process in processes)
    space, length = np.empty(height * min(width, draws)), CELLS // width // FOLD * FOLD
    parts = [
        [_Part(x, start, length, width) for start in range(0, len(x.observed if x.tested else x.rows), length)]
        for x in processes
    ]
    for start in range(0, draws, width):
        columns = min(width, draws - start)
        work, solved = space[: height * columns].reshape(height, columns), None
        if multipliers.signs:
            random_signs(bits, n, columns, out=work[:n])
        else:
            np.random.Generator(bits).standard_normal(out=work[:n])
        processes[0].system.open(work)
        for process, own, (sup, standardised) in zip(processes, parts, maxima[..., start : start + width], strict=True):
            if process.system is not solved:
                (solved := process.system).solve(work)
            if start == 0:
                paths += process.draws(work[:, :PATHS], [reported])
            for G, part in zip(process.draws(work, (part.times for part in own)), own, strict=True):
                np.abs(G, out=G)
                if process.tested:
                    np.maximum(sup, _largest(G), out=sup)
                if len(part.scale):
                    scaled = G[part.rows]
                    scaled *= part.scale[:, :columns]
                    np.maximum(standardised, _largest(scaled), out=standardised)
        progress("Multiplier draws", start + columns, draws)
    return [Drawn.of(process, own, first) for process, own, first in zip(processes, maxima, paths, strict=True)]


class _Part:
    """A run of times, with those of them that enter the standardised maximum, and 1 / se there."""

    def __init__(self, process: Process, start: int, length: int, width: int) -> None:
        if process.tested:
            own = slice(*np.searchsorted(process.rows, (start, start + length)))
            self.times, rows = np.arange(start, min(start + length, len(process.observed))), process.rows[own] - start
        else:
            self.times = process.rows[own := slice(start, start + length)]
            rows = np.arange(len(self.times))
        self.rows = slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows
        self.scale = np.repeat(1 / process.se[own, None], width, axis=1)  # faster than broadcasting, each time


def _largest(values: Floats) -> Floats:
    """Down the columns. NumPy is much faster across wide rows."""
    if len(values) % FOLD == 0:
        values = values.reshape(-1, FOLD * values.shape[1]).max(axis=0).reshape(FOLD, -1)
    return values.max(axis=0)
