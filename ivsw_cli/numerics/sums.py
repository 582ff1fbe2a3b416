"""Sums over risk sets and over spells, in linear time."""

import numpy as np

from ivsw_cli.trial import Floats, Ints


def binned(index: Ints, value: Floats, size: int) -> Floats:
    """The sum of `value` at each index below `size`."""
    return np.bincount(index, value, minlength=size).astype(np.float64, copy=False)


def at_risk_sum(lo: Ints, hi: Ints, value: Floats, size: int) -> Floats:
    """For each k < size, the sum of `value` over the rows with lo <= k < hi.

    It runs back from the end, so rows with lo = 0 are never subtracted and small late risk
    sets keep their digits.
    """
    change = binned(hi, value, size + 1) - binned(lo, value, size + 1)
    return np.cumsum(change[:0:-1])[::-1]


def range_sum(lo: Ints, hi: Ints, value: Floats) -> Floats:
    """For each row, the sum of value[lo:hi]."""
    total = np.concatenate(([0.0], np.cumsum(value)))
    return total[hi] - total[lo]


def expand(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every pair (row, k) with start[row] <= k < stop[row]."""
    count = stop - start
    row = np.repeat(np.arange(len(count)), count)
    return row, np.arange(len(row)) + (stop - np.cumsum(count))[row]


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and zero where bottom is not positive."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)
