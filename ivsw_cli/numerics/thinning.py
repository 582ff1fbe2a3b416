"""Which times of a long curve are reported."""

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints

ALL_TIMES_UP_TO = 2_000
THINNED_TIMES = 500


def reported_index(times: Floats, requested: Floats) -> Ints:
    """Every time, or an even spread of them and those in force at the `requested` times."""
    if len(times) <= ALL_TIMES_UP_TO:
        return np.arange(len(times))
    spread = np.linspace(0, len(times) - 1, THINNED_TIMES).round().astype(np.intp)
    in_force = np.searchsorted(times, requested, "right") - 1
    return np.union1d(spread, in_force[in_force >= 0])
