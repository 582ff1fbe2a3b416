"""Multiplier draws G(t) = sum_i g_i influence_i(t), reduced to the maxima that tests and bands need."""

import math
from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.progress import Progress
from ivsw_cli.methods.scsm.linearisation import Linearisation, batch_width
from ivsw_cli.numerics.streams import signs
from ivsw_cli.trial import Floats, Ints

PATHS = 20


@dataclass(frozen=True)
class Multipliers:
    draws: int
    seed: int
    signs: bool  # plus or minus 1, and not normal


@dataclass(frozen=True)
class Draws:
    sup: Floats  # (draws,) max |G|
    standardised: Floats  # (draws,) max |G| / se over the band's range
    constant: Floats  # (draws,) max |G - t G_beta|
    paths: Floats  # (reported times, at most PATHS) the first draws of G
    constant_paths: Floats  # the same draws of G - t G_beta


@dataclass(frozen=True)
class ResampledTest:
    statistic: float
    p_value: float
    monte_carlo_se: float

    @classmethod
    def of(cls, statistic: float, draws: Floats) -> "ResampledTest":
        p = (1 + int(np.count_nonzero(draws >= statistic))) / (1 + len(draws))
        return cls(float(statistic), p, math.sqrt(p * (1 - p) / len(draws)))


def resample(
    system: Linearisation,
    times: Floats,
    beta_weights: Floats,
    reported: Ints,
    band: Ints,
    band_se: Floats,
    multipliers: Multipliers,
    progress: Progress,
) -> Draws:
    """`reported` and `band` index the event times; beta is beta_weights @ B."""
    bits, draws = np.random.PCG64(multipliers.seed), multipliers.draws
    width = batch_width(system.n)
    maxima = np.zeros((3, draws))
    for start in range(0, draws, width):
        columns = slice(start, min(start + width, draws))
        shape = system.n, columns.stop - start
        G = system.perturb(
            signs(bits, *shape) if multipliers.signs else np.random.Generator(bits).standard_normal(shape)
        )
        residual = np.outer(times, -(beta_weights @ G))
        residual += G
        if start == 0:
            paths, constant_paths = G[reported, :PATHS], residual[reported, :PATHS]
        maxima[0, columns] = np.abs(G, out=G).max(axis=0)
        scaled = G.take(band, axis=0)
        scaled *= 1 / band_se[:, None]
        maxima[1, columns] = scaled.max(axis=0, initial=0.0)
        maxima[2, columns] = np.abs(residual, out=residual).max(axis=0)
        progress("Multiplier draws", columns.stop, draws)
    return Draws(maxima[0], maxima[1], maxima[2], paths, constant_paths)
