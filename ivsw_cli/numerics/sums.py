"""Sums over risk sets and over spells, in linear time."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints

HARMLESS_SPREAD, SLICE_BITS = 9.0, 28


def sum_by_index(index: Ints, value: Floats, size: int) -> Floats:
    """The sum of `value` at each index below `size`."""
    return np.bincount(index, value, minlength=size).astype(np.float64, copy=False)


def at_risk_sum(lo: Ints, hi: Ints, value: Floats, size: int) -> Floats:
    """For each k < size, the sum of `value` over the rows with lo <= k < hi.

    It runs back from the end, so rows with lo = 0 are never subtracted and small late risk
    sets keep their digits.
    """
    change = sum_by_index(hi, value, size + 1) - sum_by_index(lo, value, size + 1)
    return change[:0:-1].cumsum()[::-1]


def at_risk_sum_without_subtraction(lo: Ints, hi: Ints, value: Floats, size: int) -> Floats:
    """`at_risk_sum` for values of very different sizes. It never subtracts, so none can swamp another.

    A row that enters late is cut into runs of length 1, 2, 4, ..., which costs a factor of log(size).
    """
    late = lo > 0
    total = at_risk_sum(lo[~late], hi[~late], value[~late], size)
    lo, hi, value, k = lo[late], hi[late], value[late], np.arange(size)
    while len(lo):
        runs = sum_by_index(lo, value * (lo % 2), k[-1] + 1) + sum_by_index(hi - 1, value * (hi % 2), k[-1] + 1)
        total += runs[k]
        lo, hi, k = (lo + 1) // 2, hi // 2, k // 2
        lo, hi, value = lo[lo < hi], hi[lo < hi], value[lo < hi]
    return total


def range_sum(lo: Ints, hi: Ints, value: Floats) -> Floats:
    """For each row, the sum of value[lo:hi]."""
    total = np.concatenate(([0.0], np.cumsum(value)))
    return total[hi] - total[lo]


def expand_ranges(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """Every pair (row, k) with start[row] <= k < stop[row]."""
    count = stop - start
    row = np.repeat(np.arange(len(count)), count)
    return row, np.arange(len(row)) + (stop - np.cumsum(count))[row]


def ratio_or_zero(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and zero where bottom is not positive."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def sum_of_earlier_rows(owner: Ints, value: Floats) -> Floats:
    """For rows sorted by `owner`: the sum of `value` (rows, ...) over the same owner's earlier rows."""
    total, number = np.zeros(value.shape), np.arange(len(owner)) - np.searchsorted(owner, owner)
    by_number = np.argsort(number, kind="stable")
    for rows in np.split(by_number, np.cumsum(np.bincount(number))[:-1])[1:]:
        total[rows] = total[rows - 1] + value[rows - 1]
    return total


def stack_columns(columns: Mapping[str, Floats], rows: int) -> Floats:
    """(rows, columns), even if there is none."""
    return np.column_stack([np.empty((rows, 0)), *columns.values()])


def without_cancellation(summing: Callable[[Floats], Floats], values: Floats, spread: float) -> Floats:
    """For a function that adds and subtracts down the rows of `values`, whose sizes differ by up to exp(spread).

    The large ones would leave their rounding in the sums of the small, and another processor rounds otherwise. So the
    values are cut into slices of few enough bits to be summed exactly.
    """
    if not spread > HARMLESS_SPREAD:
        return summing(values)
    total: Floats | float = 0.0
    for _ in range(math.ceil(min(spread, 700) / math.log(2) / SLICE_BITS)):
        unit = np.ldexp(1.0, np.maximum(np.frexp(np.abs(values).max(axis=0, initial=0))[1] - SLICE_BITS, -1000))
        leading = np.rint(values / unit) * unit
        total, values = total + summing(leading), values - leading
    return total + summing(values)


def log_spread(values: Floats) -> float:
    """The log of the largest ratio of two positive values in one column."""
    columns = np.ascontiguousarray(values.T)  # reducing down a narrow array is many times slower
    if not columns.size:
        return 0.0
    least = np.where(columns > 0, columns, 1e300).min(axis=-1)
    return float(np.fmax.reduce(np.log(np.maximum(columns.max(axis=-1), 1e-300)) - np.log(least), initial=0.0))
