"""The numerical tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsw_cli.numerics.inversion import invert
from ivsw_cli.numerics.triangular import BLOCK, TriangularSystem


@pytest.mark.parametrize(
    ("z", "roots", "pieces", "shape"),
    [
        (lambda x: 1 - x, [1], [-1, 3], "closed"),
        (lambda x: -np.tanh(x) + 1.5, [], [np.arctanh(-0.5), None], "open"),
        (lambda x: x * x - 4, [-2, 2], [-(6**0.5), -(2**0.5), 2**0.5, 6**0.5], "broken"),
        (lambda x: 3.0, [], [], "empty"),
    ],
)
def test_inversion_reports_what_it_finds(z, roots, pieces, shape):
    found = invert(z, np.linspace(-5, 5, 41), 2)
    assert list(found.roots) == pytest.approx(roots)
    assert [edge for piece in found.pieces for edge in piece] == pytest.approx(pieces)
    assert (found.shape, found.estimate is None) == (shape, len(roots) != 1)


def test_triangular_solver_equals_a_dense_solve():
    rng = np.random.default_rng(0)
    size = 3 * BLOCK
    L = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.05), -1)
    system, b = TriangularSystem(size, *np.nonzero(L), L[np.nonzero(L)]), rng.normal(size=(size, 4))
    assert_allclose(system.solve(b.copy()), np.linalg.solve(np.eye(size) - L, b), 1e-9)
    assert_allclose(system.solve_transposed(b.copy()), np.linalg.solve(np.eye(size) - L.T, b), 1e-9)
