"""A sparse matrix whose few well-filled rows are kept dense, where BLAS multiplies them several times faster."""

import numpy as np
from scipy import sparse

from ivsw_cli.numerics.arrays import Floats, Ints

WELL_FILLED = 0.1


class MostlySparse:
    def __init__(self, row: Ints, column: Ints, value: Floats, shape: tuple[int, int], dense_rows: bool) -> None:
        """Repeated entries add up. Without `dense_rows` it is simply sparse."""
        self._sparse = sparse.csr_array((value, (row, column)), shape=shape)
        full = (np.diff(self._sparse.indptr) > WELL_FILLED * shape[1]) & dense_rows
        self._rows, self.has_dense_rows = np.flatnonzero(full), bool(full.any())
        self._dense = self._sparse[self._rows].toarray() if self.has_dense_rows else np.empty((0, shape[1]))
        if self.has_dense_rows:
            self._sparse = sparse.diags_array((~full).astype(float), format="csr") @ self._sparse

    def times(self, x: Floats) -> Floats:
        product = self._sparse @ x
        if self.has_dense_rows:
            product[self._rows] = self._dense @ x
        return product

    def transposed_times(self, y: Floats) -> Floats:
        """`y` may leave off trailing rows of zeros."""
        product = (self._sparse if len(y) == self._sparse.shape[0] else self._sparse[: len(y)]).T @ y
        if reached := np.searchsorted(self._rows, len(y)):
            product += self._dense[:reached].T @ y[self._rows[:reached]]
        return product
