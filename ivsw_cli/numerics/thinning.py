"""Which event times of a long curve are reported."""

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints

ALL_TIMES_UP_TO = 2_000
THINNED_TIMES = 500


def reported_index(times: Floats, requested: Floats) -> Ints:
    """Return the indexes of the event times at which to report a step function.

    A short curve is reported at all its `times`. A long one is reported at an evenly spread subset, and at the last
    event time on or before each time that the user `requested`.

    Short means at most ALL_TIMES_UP_TO times, and the subset has THINNED_TIMES.
    """
    if len(times) <= ALL_TIMES_UP_TO:
        return np.arange(len(times))
    evenly_spread = np.linspace(0, len(times) - 1, THINNED_TIMES).round().astype(np.intp)
    before_requested = np.searchsorted(times, requested, "right") - 1
    return np.union1d(evenly_spread, before_requested[before_requested >= 0])
