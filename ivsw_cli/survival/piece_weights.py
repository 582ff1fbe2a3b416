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
        """Return the time-varying weights of a Cox model's rows, grouped by their covariates in `design`.

        A row whose weight changes over time is cut into pieces: intervals in which the weight is constant. `sample`
        holds each row's final piece, and `index` the risk sets of those. `earlier` holds the pieces before the final
        one, and the result covers only these: they lie in the row's risk sets lo to hi - 1.

        A pattern is a distinct combination of covariate values. Rows with the same pattern have the same relative risk,
        so their weights can be added together, and one example row can stand for them all.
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
        """Return the same rows and risk sets with other time-varying weights, such as those of bootstrap replicates.

        `earlier` gives each row's weights before its final interval of constant weight. They are added up in a table by
        replicate, covariate pattern (a distinct combination of covariate values) and risk set. For a single replicate
        with more than LARGEST_TABLE cells no table is made, and each use computes the weights afresh.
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
        """Yield the rows' time-varying weights in each of their risk sets, a batch of rows at a time.

        A row's final interval of constant weight is left out, since the Cox model holds it as an ordinary row. The time
        before that lies in the row's risk sets lo to hi - 1.
        """
        for part in self.earlier:
            yield from part.pieces(self.time, (self.lo[part.row], self.hi[part.row]))

    def _matrices(self) -> Iterator[tuple[Ints, sparse.csr_array]]:
        """Yield pairs of some rows' indices, and the sparse matrix (those rows, risk sets) of their weights.

        Only the first replicate is used. Working in batches avoids ever holding the matrix of all the rows.
        """
        for batch in self._batches():
            row_ends = np.append(0, np.cumsum(batch.piece_count))
            shape = (len(batch.row), len(self.time))
            yield batch.row, sparse.csr_array((batch.weight[:, 0], batch.time_index, row_ends), shape=shape)

    def sum_at_risk(self, risk: Floats, covariates: Floats) -> Floats:
        """Return each risk set's sum of weight * relative `risk` * `covariates`, shape (R, q, risk sets).

        `risk` is (rows, R) for R replicates, and `covariates` is (rows, q). Only the time before each row's final
        interval of constant weight is covered. The caller adds that interval. The table, if there is one, has the total
        weight of the rows that share each combination of covariate values, for which one example row stands. Without it
        there is one replicate.
        """
        if self.table is not None:
            return (risk[self.example_row].T[:, None] * covariates[self.example_row].T) @ self.table
        total = np.zeros((len(self.time), covariates.shape[1]))
        for rows, matrix in self._matrices():
            total += matrix.T @ (risk[rows] * covariates[rows])
        return total.T[None]

    def sum_by_row(self, values: Floats) -> Floats:
        """Return each row's weighted sum of `values` (risk sets, columns) over its risk sets, for one replicate.

        Only the time before each row's final interval of constant weight is covered. The caller adds that interval.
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
