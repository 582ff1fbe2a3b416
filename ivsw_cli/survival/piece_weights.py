"""What the earlier pieces of rows (see pieces.py) add to the risk sets of a Cox model.

In effect this is the matrix W of weights by row and risk set, which is never held whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.newton import ReplicateIndex
from ivsw_cli.survival.pieces import EarlierPieces, PieceBatch, add_at, first_piece_starts
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample

LARGEST_TABLE = 5_000_000  # covariate patterns times risk sets


@dataclass(frozen=True)
class PieceWeights:
    """The weight of each row in each risk set before its last piece.

    Rows with the same covariate pattern have the same relative risk, so their weights are added up in a table. If even
    that is too large, each use computes the weights afresh.
    """

    lo: Ints  # (rows,) a row's earlier pieces are in the risk sets lo to hi - 1
    hi: Ints
    time: Floats  # (risk sets,)
    pattern: Ints  # (rows,) the number of each row's covariate pattern
    example_row: Ints  # (patterns,) one row with each pattern
    earlier: Sequence[EarlierPieces] = ()
    table: Floats | None = None  # (R, patterns, risk sets)

    @classmethod
    def of(cls, sample: Sample, index: RiskIndex, design: Floats, earlier: Sequence[EarlierPieces]) -> "PieceWeights":
        """Return the time-varying weights of a Cox model's rows, grouped by their covariates in `design` (rows, p).

        `sample` holds each row's last constant-weight piece, `index` the risk sets of those, and `earlier` the other
        pieces.
        """
        whole_rows = RiskIndex.of(sample.stop, sample.event, sample.stratum, first_piece_starts(sample, earlier))
        rows = np.concatenate([part.row for part in earlier])
        pattern = np.zeros(len(design), dtype=np.intp)
        for column in design[rows].T:  # each covariate in turn divides the patterns further
            codes = pattern[rows] * len(rows) + np.unique(column, return_inverse=True)[1]
            _, first, pattern[rows] = np.unique(codes, return_index=True, return_inverse=True)
        unweighted = cls(
            lo=whole_rows.lo[:, 0], hi=index.lo[:, 0], time=index.time[:, 0], pattern=pattern, example_row=rows[first]
        )
        return unweighted.with_weights(earlier)

    @property
    def size(self) -> int:
        """Return the number of cells in one replicate's table of weights: covariate patterns times risk sets."""
        return len(self.example_row) * len(self.time)

    def with_weights(self, earlier: Sequence[EarlierPieces]) -> "PieceWeights":
        """Return the same rows and risk sets with the weights in `earlier`, such as those of bootstrap replicates.

        They are tabulated by covariate pattern and risk set, unless there is one replicate and its table would be too
        large.
        """
        untabulated = replace(self, earlier=earlier, table=None)
        replicates = earlier[0].scale.shape[1]
        if replicates == 1 and self.size > LARGEST_TABLE:
            return untabulated
        table = np.zeros((replicates, self.size))
        for batch in untabulated._batches():
            cell = np.repeat(self.pattern[batch.row] * len(self.time), batch.piece_count) + batch.time_index
            add_at(table, cell, batch.weight)
        return replace(untabulated, table=table.reshape(replicates, len(self.example_row), -1))

    def for_replicates(self, index: ReplicateIndex) -> "PieceWeights":
        """Return the weights of only these bootstrap replicates."""
        return self if self.table is None else replace(self, table=self.table[index])

    def _batches(self) -> Iterator[PieceBatch]:
        """Yield the rows' weights in each risk set before their last piece, a batch of rows at a time."""
        for part in self.earlier:
            yield from part.pieces(self.time, (self.lo[part.row], self.hi[part.row]))

    def _matrices(self) -> Iterator[tuple[Ints, sparse.csr_array]]:
        """Yield batches of rows, each with the sparse matrix (rows, risk sets) of its weights in the
        first replicate.
        """
        for batch in self._batches():
            row_ends = np.append(0, np.cumsum(batch.piece_count))
            shape = (len(batch.row), len(self.time))
            yield batch.row, sparse.csr_array((batch.weight[:, 0], batch.time_index, row_ends), shape=shape)

    def sum_at_risk(self, risk: Floats, covariates: Floats) -> Floats:
        """Return each risk set's sum of weight * relative `risk` (rows, R) * `covariates` (rows, q), shape (R, q, risk
        sets).
        """
        if self.table is not None:
            return (risk[self.example_row].T[:, None] * covariates[self.example_row].T) @ self.table
        total = np.zeros((len(self.time), covariates.shape[1]))
        for rows, matrix in self._matrices():
            total += matrix.T @ (risk[rows] * covariates[rows])
        return total.T[None]

    def sum_by_row(self, values: Floats) -> Floats:
        """Return each row's weighted sum of `values` (risk sets, q) over its risk sets, for one
        replicate: (rows, q).
        """
        sums = np.zeros((len(self.lo), values.shape[1]))
        for rows, matrix in self._matrices():
            sums[rows] = matrix @ values
        return sums

    def sum_by_pattern(self, values: Floats) -> Floats:
        """Return the rows' weighted sums of `values` (risk sets, R) over their risk sets, shape (rows, R).

        One row may be given the total of all the rows with the same covariates, and the others zero. That is faster,
        and makes no difference to a Cox model's score or information.
        """
        if self.table is None:
            return self.sum_by_row(values)
        sums = np.zeros((len(self.lo), values.shape[1]))
        sums[self.example_row] = (self.table @ np.ascontiguousarray(values.T)[:, :, None])[:, :, 0].T
        return sums
