"""The earlier pieces of rows in the risk sets of a Cox model, as a matrix of weights by row and set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.newton import ReplicateIndex
from ivsw_cli.survival.pieces import EarlierPieces, PieceBatch, add_at, first_piece_starts
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample

LARGEST_TABLE = 5_000_000


@dataclass(frozen=True)
class PieceWeights:
    """Rows with the same covariates are added up in a table. If even that is too large, each use weighs them afresh."""

    lo: Ints  # (rows,) a row's earlier pieces are in sets lo:hi
    hi: Ints
    time: Floats  # (sets,)
    kind: Ints  # (rows,) its line of the table
    examples: Ints  # (kinds,) a row of each
    earlier: Sequence[EarlierPieces] = ()
    table: Floats | None = None  # (R, kinds, sets)

    @classmethod
    def of(cls, sample: Sample, index: RiskIndex, design: Floats, earlier: Sequence[EarlierPieces]) -> "PieceWeights":
        whole = RiskIndex.of(sample.stop, sample.event, sample.stratum, first_piece_starts(sample, earlier))
        rows, kind = np.concatenate([part.row for part in earlier]), np.zeros(len(design), dtype=np.intp)
        for column in design[rows].T:
            codes = kind[rows] * len(rows) + np.unique(column, return_inverse=True)[1]
            _, first, kind[rows] = np.unique(codes, return_index=True, return_inverse=True)
        return cls(whole.lo[:, 0], index.lo[:, 0], index.time[:, 0], kind, rows[first]).weighted(earlier)

    @property
    def size(self) -> int:
        """Of one replicate's table."""
        return len(self.examples) * len(self.time)

    def weighted(self, earlier: Sequence[EarlierPieces]) -> "PieceWeights":
        """The same pieces with other weights. Several replicates always have a table."""
        own, R = replace(self, earlier=earlier, table=None), earlier[0].scale.shape[1]
        if R == 1 and self.size > LARGEST_TABLE:
            return own
        table = np.zeros((R, self.size))
        for some in own._pieces():
            add_at(
                table, np.repeat(self.kind[some.row] * len(self.time), some.piece_count) + some.time_index, some.weight
            )
        return replace(own, table=table.reshape(R, len(self.examples), -1))

    def columns(self, index: ReplicateIndex) -> "PieceWeights":
        return self if self.table is None else replace(self, table=self.table[index])

    def _pieces(self) -> Iterator[PieceBatch]:
        for part in self.earlier:
            yield from part.pieces(self.time, (self.lo[part.row], self.hi[part.row]))

    def _matrices(self) -> Iterator[tuple[Ints, sparse.csr_array]]:
        for some in self._pieces():
            entries = some.weight[:, 0], some.time_index, np.append(0, np.cumsum(some.piece_count))
            yield some.row, sparse.csr_array(entries, shape=(len(some.row), len(self.time)))

    def at_risk(self, risk: Floats, columns: Floats) -> Floats:
        """Each set's sums of weight times `risk` (rows, R) times `columns` (rows, q): (R, q, sets)."""
        if self.table is not None:
            return (risk[self.examples].T[:, None] * columns[self.examples].T) @ self.table
        total = np.zeros((len(self.time), columns.shape[1]))
        for rows, matrix in self._matrices():
            total += matrix.T @ (risk[rows] * columns[rows])
        return total.T[None]

    def by_row(self, steps: Floats) -> Floats:
        """For one replicate, each row's sums of weight times `steps` (sets, q): (rows, q)."""
        found = np.zeros((len(self.lo), steps.shape[1]))
        for rows, matrix in self._matrices():
            found[rows] = matrix @ steps
        return found

    def by_kind(self, steps: Floats) -> Floats:
        """Likewise from (sets, R) to (rows, R), but one row may have the sum of all with its covariates."""
        if self.table is None:
            return self.by_row(steps)
        found = np.zeros((len(self.lo), steps.shape[1]))
        found[self.examples] = (self.table @ np.ascontiguousarray(steps.T)[:, :, None])[:, :, 0].T
        return found
