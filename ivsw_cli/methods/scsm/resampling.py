"""Multiplier draws G(t) = sum_i g_i influence_i(t), reduced to the maxima that tests and bands need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.progress import Progress
from ivsw_cli.methods.scsm.linearisation import Linearisation, batch_width
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.streams import signs

PATHS = 20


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
    line: tuple[Floats, Floats] | None = None  # the times and beta's weights, if beta t is taken off each draw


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
    """The processes share one system. One seed always gives the same multipliers."""
    bits, draws, n = np.random.PCG64(multipliers.seed), multipliers.draws, processes[0].system.n
    maxima, paths, width = np.zeros((len(processes), 2, draws)), [], batch_width(n)
    for start in range(0, draws, width):
        columns = slice(start, min(start + width, draws))
        shape = n, columns.stop - start
        g = signs(bits, *shape) if multipliers.signs else np.random.Generator(bits).standard_normal(shape)
        solved = processes[0].system.perturb(g)
        del g
        G = np.empty_like(solved)
        for i, process in enumerate(processes):
            if process.line:
                np.outer(process.line[0], -(process.line[1] @ solved), out=G)
                G += solved
            if start == 0:
                paths.append((G if process.line else solved)[reported, :PATHS])
            maxima[i, 0, columns] = np.abs(G if process.line else solved, out=G).max(axis=0)
            if len(rows := process.rows):
                scaled = G[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else G.take(rows, axis=0)
                scaled *= 1 / process.se[:, None]
                maxima[i, 1, columns] = scaled.max(axis=0)
        progress("Multiplier draws", columns.stop, draws)
    return [Drawn.of(process, own, first) for process, own, first in zip(processes, maxima, paths, strict=True)]
