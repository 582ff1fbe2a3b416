"""Random signs and resamples from a bit generator's raw output, which NumPy keeps stable between releases."""

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints

_SIGNS = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1  # the eight of each byte


def random_signs(bits: np.random.PCG64, rows: int, columns: int, out: Floats | None = None) -> Floats:
    flat, whole = np.empty(rows * columns) if out is None else out.reshape(-1), rows * columns // 8
    raw = bits.random_raw(-(-len(flat) // 64)).astype("<u8").view(np.uint8)
    _SIGNS.take(raw[:whole], axis=0, out=flat[: 8 * whole].reshape(-1, 8), mode="clip")
    flat[8 * whole :] = _SIGNS[raw[whole : whole + 1]].ravel()[: len(flat) % 8]
    return flat.reshape(rows, columns)


def resample_counts(group: Ints, seed: int, first: int, last: int) -> Floats:
    """How often each subject is drawn, within their group, in replicates first to last - 1: (subjects, replicates)."""
    n, R = len(group), last - first
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(1,)))
    bits.advance(first * n)
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    size, begin = np.repeat(sizes, sizes).astype(np.uint64), np.repeat(np.cumsum(sizes) - sizes, sizes)
    drawn = order[begin + (((bits.random_raw(R * n).reshape(R, n) >> 32) * size) >> 32).astype(np.intp)]
    return np.bincount((drawn * R + np.arange(R)[:, None]).ravel(), minlength=n * R).reshape(n, R).astype(float)
