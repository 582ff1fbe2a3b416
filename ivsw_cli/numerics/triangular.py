"""Solve y = L y + R g, with L and R sparse and L strictly lower triangular, for many columns of g at once.

Unknowns are taken BLOCK at a time. A block is a dense matrix times the few rows of g and earlier unknowns that it
reads, which is much faster than a sparse solver's column-by-column sweep. Only the unknowns that are wanted, or that a
later block reads, are ever computed. Storage is linear in the entries.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm, dtrsm

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import sum_by_index

BLOCK = 32
WIDE = 64
"""A row of R with more entries is multiplied out first, and is then one more input. Such rows of L share no block
with the others."""

Entries = tuple[Ints, Ints, Floats]  # rows, columns, values; repeated ones add up


def concatenate_entries(parts: list[Entries]) -> Entries:
    """It empties the list, to free the parts."""
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    parts.clear()
    return row, column, value


def add_product(total: Floats, a: Floats, b: Floats) -> Floats:
    """total += a.T @ b, in one pass. `total` is a contiguous matrix."""
    return dgemm(1.0, b.T, a.T, 1.0, total.T, 0, 1, 1).T


def _numbered(wide: Flags) -> Ints:
    """Numbers for the unknowns, with gaps, so that a block starts wherever `wide` changes."""
    index = np.arange(len(wide))
    slot = (index - np.maximum.accumulate(index * (wide != np.roll(wide, 1)))) % BLOCK
    return (np.cumsum(slot == 0) - 1) * BLOCK + slot


class TriangularSystem:
    """It works in an array of `height` rows: the n of g first, and each wanted unknown i in row place[i]."""

    def __init__(self, size: int, n: int, links: Entries, inputs: Entries, wanted: Ints) -> None:
        row, column, value = inputs
        wide = np.bincount(row, minlength=size) > WIDE
        in_wide, wide_rows = wide[row], np.flatnonzero(wide)
        self._n, self._given = n, n + len(wide_rows)
        entries = value[in_wide], ((np.cumsum(wide) - 1)[row[in_wide]], column[in_wide])
        self._wide = sparse.csr_array(entries, shape=(len(wide_rows), n)) if len(wide_rows) else None
        number = _numbered(np.bincount(links[0], minlength=size) > WIDE)
        narrow = number[row[~in_wide]], column[~in_wide], value[~in_wide]

        row, column, value, blocks = number[links[0]], number[links[1]], links[2], number[-1] // BLOCK + 1
        inside, kept = row // BLOCK == column // BLOCK, np.zeros(blocks * BLOCK, dtype=bool)
        triangles = sum_by_index(row[inside] * BLOCK + column[inside] % BLOCK, -value[inside], blocks * BLOCK**2)
        kept[number[wanted]] = kept[column[~inside]] = True
        place = self._given + np.cumsum(kept) - 1
        self.place, self.height = place[number], int(place[-1]) + 1
        earlier = row[~inside], place[column[~inside]], value[~inside]
        multiplied = number[wide_rows], np.arange(n, self._given), np.ones(len(wide_rows))
        row, column, value = concatenate_entries([narrow, multiplied, earlier])

        pairs, slot = np.unique(row // BLOCK * self.height + column, return_inverse=True)
        factors = sum_by_index(slot * BLOCK + row % BLOCK, value, len(pairs) * BLOCK).reshape(-1, BLOCK)
        reads, read_by = pairs % self.height, np.searchsorted(pairs, np.arange(blocks + 1) * self.height).tolist()
        own = np.flatnonzero(kept)
        given_by, own = np.searchsorted(own, np.arange(blocks + 1) * BLOCK).tolist(), own % BLOCK
        self._blocks = []
        for b, triangle in enumerate(triangles.reshape(-1, BLOCK, BLOCK)):
            (first, last), (low, high) = read_by[b : b + 2], given_by[b : b + 2]
            if low < high:
                solved = dtrsm(1.0, triangle.T, factors[first:last].T, trans_a=1, diag=1, overwrite_b=1)
                self._blocks.append((solved[own[low:high]], reads[first:last], self._given + low, self._given + high))

    def solve(self, work: Floats) -> None:
        """From g, fill in the rest of `work`. It may have further rows, which are left alone."""
        if self._wide is not None:
            work[self._n : self._given] = self._wide @ work[: self._n]
        for matrix, reads, low, high in self._blocks:
            matrix.dot(work.take(reads, axis=0), out=work[low:high])

    def derivatives(self, work: Floats) -> Floats:
        """In g, of the sums of unknowns whose coefficients fill `work`. Its trailing rows of zeros may be left off."""
        for matrix, reads, low, _ in reversed(self._blocks):
            if low < len(work):
                rows = work[low : low + len(matrix)]
                work[reads] = add_product(work.take(reads, axis=0), matrix[: len(rows)], rows)
        if self._wide is not None:
            work[: self._n] += self._wide.T @ work[self._n : self._given]
        return work[: self._n]
