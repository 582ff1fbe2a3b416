"""Random signs and resamples from a bit generator's raw output, which NumPy keeps stable between releases."""

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints


def signs(bits: np.random.PCG64, rows: int, columns: int) -> Floats:
    raw = bits.random_raw(-(-rows * columns // 64)).astype("<u8").view(np.uint8)
    return (2 * np.unpackbits(raw, count=rows * columns).view(np.int8) - 1).reshape(rows, columns).astype(float)


def resample_counts(group: Ints, seed: int, first: int, last: int) -> Floats:
    """How often each subject is drawn, within their group, in replicates first to last - 1: (subjects, replicates)."""
    n, R = len(group), last - first
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(1,)))
    bits.advance(first * n)
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    size, begin = np.repeat(sizes, sizes).astype(np.uint64), np.repeat(np.cumsum(sizes) - sizes, sizes)
    drawn = order[begin + (((bits.random_raw(R * n).reshape(R, n) >> 32) * size) >> 32).astype(np.intp)]
    return np.bincount((drawn * R + np.arange(R)[:, None]).ravel(), minlength=n * R).reshape(n, R).astype(float)
