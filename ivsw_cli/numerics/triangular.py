"""Solve y = L y + b, with L sparse and strictly lower triangular, for many columns of b at once.

Unknowns are taken BLOCK at a time. A block reads a few earlier unknowns, then applies the inverse
of its own small triangle. Both steps are dense products across all the columns, which is much
faster than a sparse solver's column-by-column sweep. Storage is linear in the entries of L.
"""

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.sums import binned

BLOCK = 32


def padded(unknowns: int) -> int:
    """The number of rows that a right-hand side needs: a whole number of blocks."""
    return -(-unknowns // BLOCK) * BLOCK


class TriangularSystem:
    def __init__(self, size: int, row: Ints, column: Ints, value: Floats) -> None:
        """Take the entries of L; repeated ones add up. `size` is a multiple of BLOCK."""
        self.size = size
        blocks = size // BLOCK
        inside = row // BLOCK == column // BLOCK
        inverse = binned(row[inside] * BLOCK + column[inside] % BLOCK, value[inside], size * BLOCK)
        inverse = inverse.reshape(blocks, BLOCK, BLOCK)
        for i in range(BLOCK):  # forward substitution in place, in every block together
            inverse[:, i : i + 1, :i] = inverse[:, i : i + 1, :i] @ inverse[:, :i, :i]
            inverse[:, i, i] = 1.0

        row, column, value = row[~inside], column[~inside], value[~inside]
        pairs, slot = np.unique(row // BLOCK * size + column, return_inverse=True)
        links = binned(slot * BLOCK + row % BLOCK, value, len(pairs) * BLOCK).reshape(-1, BLOCK)
        ends = np.searchsorted(pairs, np.arange(blocks + 1) * size).tolist()
        reads = pairs % size
        self._blocks = [(inverse[b], reads[ends[b] : ends[b + 1]], links[ends[b] : ends[b + 1]]) for b in range(blocks)]

    def solve(self, b: Floats) -> Floats:
        """Overwrite b, of shape (size, columns), with y."""
        for (inverse, reads, links), rows in zip(self._blocks, b.reshape(-1, BLOCK, b.shape[1]), strict=True):
            total = links.T @ b.take(reads, axis=0)
            total += rows
            np.matmul(inverse, total, out=rows)
        return b

    def solve_transposed(self, c: Floats) -> Floats:
        """Overwrite c with the x of x = L'x + c. Trailing blocks of zeros may be left off."""
        stack = c.reshape(-1, BLOCK, c.shape[1])
        for index in range(len(stack) - 1, -1, -1):
            inverse, reads, links = self._blocks[index]
            stack[index] = solved = inverse.T @ stack[index]
            c[reads] += links @ solved
        return c
