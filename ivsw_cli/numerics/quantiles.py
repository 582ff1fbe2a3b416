"""Exact quantiles of values that each stand a number of times, and that may be too many to hold."""

from collections.abc import Callable, Iterable

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.sums import sum_by_index

Stream = Callable[[], Iterable[tuple[Floats, Floats]]]
"""Each call gives the same positive values and their counts, both (rows, R), a part at a time."""

HELD = 200_000
BIN_BITS, OCTAVES = 14, 32  # each octave around 1 has 2^BIN_BITS bins


def counted_quantiles(values: Floats, count: Floats, share: float | Floats) -> Floats:
    """R's type 7, down each column, of values that each stand `count` times. One column may have several shares."""
    order, columns = np.argsort(values, axis=0), np.arange(values.shape[1])
    reached = np.cumsum(count[order, columns], axis=0)
    position = (reached[-1] - 1) * share
    low, high = (
        values[order[np.minimum((x[:, None] >= reached.T).sum(axis=1), len(order) - 1), columns], columns]
        for x in (np.floor(position), np.ceil(position))
    )
    return low + (high - low) * (position % 1)


def condense_for_quantiles(stream: Stream, shape: tuple[int, int], share: float | Floats) -> tuple[Floats, Floats]:
    """Values and counts with the stream's mean, and its quantiles at these shares. `shape` is that of the whole.

    A long column is put into narrow bins. Those that hold a quantile keep their values, and the rest their means.
    """
    if shape[0] <= HELD or shape[1] > 1:
        values, count = map(np.concatenate, zip(*stream(), strict=True))
        return values, count
    held, total = np.zeros((2, OCTAVES << BIN_BITS))
    for values, count in stream():
        place = _bin(values[:, 0])
        np.add.at(held, place, count[:, 0])
        np.add.at(total, place, (values * count)[:, 0])
    position, wanted = (held.sum() - 1) * share, np.zeros(len(held), dtype=bool)
    wanted[np.searchsorted(np.cumsum(held), (np.floor(position), np.ceil(position)), "right")] = True
    others = (held > 0) & ~wanted
    parts = [(total[others] / held[others], held[others])]
    for values, count in stream():
        own = wanted.take(_bin(values[:, 0]))
        distinct, which = np.unique(values[own, 0], return_inverse=True)
        parts.append((distinct, sum_by_index(which, count[own, 0], len(distinct))))
    values, count = map(np.concatenate, zip(*parts, strict=True))
    return values[:, None], count[:, None]


def _bin(values: Floats) -> Ints:
    """Positive floats are in the order of their bits."""
    place = (values.view(np.int64) >> (52 - BIN_BITS)) - ((1023 - OCTAVES // 2) << BIN_BITS)
    return np.clip(place, 0, (OCTAVES << BIN_BITS) - 1, out=place)
