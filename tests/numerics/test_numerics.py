"""The numerical tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsw_cli.numerics.inversion import invert_test
from ivsw_cli.numerics.quantiles import MOST_HELD, condense_for_quantiles, counted_quantiles
from ivsw_cli.numerics.sums import log_spread
from ivsw_cli.numerics.triangular import BLOCK, Entries, TriangularSystem
from ivsw_cli.survival.risk_index import RiskIndex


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
    found = invert_test(z, np.linspace(-5, 5, 41), 2)
    assert list(found.roots) == pytest.approx(roots)
    assert [edge for piece in found.pieces for edge in piece] == pytest.approx(pieces)
    assert (found.shape, found.estimate is None) == (shape, len(roots) != 1)


def test_triangular_solver_equals_a_dense_solve():
    rng = np.random.default_rng(0)
    size, n = 3 * BLOCK + 5, 200
    L = np.tril(rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.05), -1)
    L[70:73, :70] = rng.normal(size=(3, 70)) / 10  # wide rows
    filled = rng.choice([0.02, 0.5], (size, 1))  # narrow rows, and wide
    R, g = rng.normal(size=(size, n)) * (rng.random((size, n)) < filled), rng.normal(size=(n, 4))
    wanted = np.arange(0, size, 3)
    system = TriangularSystem(size, n, *(Entries(*np.nonzero(x), x[np.nonzero(x)]) for x in (L, R)), wanted)
    dense, work = np.linalg.solve(np.eye(size) - L, R)[wanted], np.full((system.height, 4), np.nan)
    work[:n] = g
    system.solve(work)
    assert_allclose(work[system.work_row[wanted]], dense @ g, 1e-9, 1e-12)
    work[:] = 0
    work[system.work_row[wanted]] = on = rng.normal(size=(len(wanted), 4))
    assert_allclose(system.derivatives(work), dense.T @ on, 1e-9, 1e-12)


def test_large_risks_leave_no_rounding_in_the_sums_of_small_ones():
    rng = np.random.default_rng(0)
    start, values = rng.random(200), np.exp(rng.normal(0, 1, (200, 3)) + 80 * (np.arange(200) < 3)[:, None])
    index = RiskIndex.of(start + 0.1, np.ones(200, dtype=bool), start=start)
    present = (index.lo <= np.arange(200)) & (np.arange(200) < index.hi)
    assert np.allclose(index.sum_at_risk(values, log_spread(values)), present.T @ values, rtol=1e-12, atol=0)
    assert np.allclose(index.sum_while_at_risk(values, log_spread(values)), present @ values, rtol=1e-12, atol=0)


def test_a_batch_with_few_risk_sets_has_the_sums_of_its_columns():
    rng = np.random.default_rng(0)
    start, values = rng.random(40), rng.random((40, 3))
    index = RiskIndex.of(start + 0.3, np.ones(40, dtype=bool), rng.integers(0, 2, 40), start)
    for summing in (index.sum_at_risk, index.sum_at_events, index.sum_while_at_risk):
        assert_allclose(summing(values), np.hstack([summing(x[:, None]) for x in values.T]), 1e-12)


def test_condensed_values_keep_their_mean_and_quantiles():
    rng, shares = np.random.default_rng(0), np.array([0, 0.1, 0.5, 0.7, 0.99, 1])
    values = np.where(rng.random(3000) < 0.3, 1.0, np.exp(rng.normal(size=3000) * rng.choice([1e-4, 20], 3000)))
    count = rng.integers(0, 3, 3000)
    parts = list(zip(np.split(values[:, None], 3), np.split(count[:, None] * 1.0, 3), strict=True))
    few, times = condense_for_quantiles(lambda: parts, (MOST_HELD + 1, 1), shares)
    assert len(few) < 1500
    assert_allclose(counted_quantiles(few, times, shares), np.quantile(np.repeat(values, count), shares), 1e-12)
    assert_allclose(np.average(few, weights=times), np.average(values, weights=count), 1e-12)
