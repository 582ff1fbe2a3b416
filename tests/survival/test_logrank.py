"""The log-rank kernels for many columns, against sums over each event."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsw_cli.survival.logrank import logrank_z_by_times, logrank_z_crossed, logrank_z_paired
from ivsw_cli.survival.risk_sets import RiskSets, Sample, ranking_digest
from tests import literal
from tests.support import random_trial


def columns(strata, weights):
    """Five columns of tied times, some of them zero. The last has no event, and stratum 1 has nobody."""
    rng, sample = np.random.default_rng(strata), Sample.by_arm(random_trial(1, 40, weights=weights))
    stop, event = rng.integers(0, 9, (40, 5)) / 3, (rng.random((40, 5)) < 0.7) & (np.arange(5) < 4)
    return replace(sample, stratum=2 * rng.integers(0, strata, 40)), stop, event, rng.poisson(1, (40, 5))


def slow_z(sample, stop, event, weight):
    score = variance = 0.0
    for i in np.flatnonzero(event & (weight > 0)):
        at_risk = weight * (stop >= stop[i]) * (sample.stratum == sample.stratum[i])
        share = at_risk @ sample.group / at_risk.sum()
        score, variance = score + weight[i] * (sample.group[i] - share), variance + weight[i] * share * (1 - share)
    return score / np.sqrt(variance) if variance > 1e-7 else 0.0


@pytest.mark.parametrize("strata", [1, 2, 12])
@pytest.mark.parametrize("weights", [False, True])
def test_each_column_is_its_own_test(strata, weights):
    sample, stop, event, _ = columns(strata, weights)
    found = logrank_z_by_times(sample, stop, event)
    for j in range(4):

        def slow(w, j=j):
            return literal.logrank(stop[:, j], event[:, j], sample.group, sample.stratum, w)

        score, variance = slow(sample.weight)
        if weights:
            variance = np.sum(literal.log_weight_derivative(lambda w: slow(w)[0], sample.weight) ** 2)
        assert found[j] == pytest.approx(score / np.sqrt(variance))
    assert np.isnan(found[4])


@pytest.mark.parametrize("strata", [1, 2, 12])
@pytest.mark.parametrize("weights", [False, True])
def test_replicates_under_shared_times_and_their_own(strata, weights):
    sample, stop, event, counts = columns(strata, weights)
    sets, weight = RiskSets.of(stop, event, sample.stratum), sample.weight[:, None] * counts
    slow = np.array([[slow_z(sample, stop[:, j], event[:, j], w) for w in weight.T] for j in range(5)])
    assert_allclose(logrank_z_crossed(sets, sample.group, weight), slow, atol=1e-12)
    which = np.array([3, 0, 0, 4, 1])
    assert_allclose(
        logrank_z_paired(sets.select_columns(which), sample.group, weight), slow[which, range(5)], atol=1e-12
    )


def test_single_precision_gives_up_just_where_it_cannot_tell_the_side():
    sample, stop, event, counts = columns(2, False)
    sets = RiskSets.of(stop, event, sample.stratum)
    exact = logrank_z_crossed(sets, sample.group, counts.astype(float))
    levels = exact.min() + 1e-9, exact.max() - 1e-9
    rough = logrank_z_crossed(sets, sample.group, counts.astype(np.float32), levels)
    doubtful = (exact == exact.min()) | (exact == exact.max()) | (np.arange(5) == 4)[:, None]
    assert_allclose(rough, np.where(doubtful, np.nan, exact), atol=1e-5)


def test_a_ranking_holds_the_order_the_ties_and_the_events():
    stop, event = np.array([1.0, 2, 3]), np.array([True, True, False])
    assert ranking_digest(stop, event) == ranking_digest(stop**2, event)
    others = (stop[::-1], event), (np.array([1.0, 1, 3]), event), (stop, ~event)
    assert ranking_digest(stop, event) not in [ranking_digest(*other) for other in others]
