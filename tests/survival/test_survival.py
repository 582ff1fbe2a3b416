"""Kaplan-Meier, log-rank and Cox, without public data."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ivsw_cli.methods import naive
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.kaplan_meier import kaplan_meier
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.proportions import difference_in_proportions
from ivsw_cli.survival.risk_sets import Sample
from tests import literal
from tests.support import random_trial


def censored(time, event):
    return stats.CensoredData.right_censored(time, ~event)


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
def test_kaplan_meier_equals_scipy_with_greenwood_errors():
    trial = random_trial(1, 80, ties=True)
    curve = kaplan_meier(trial.time, trial.event, trial.weight, 0.95)
    expected = stats.ecdf(censored(trial.time, trial.event)).sf
    assert_allclose(curve.survival, expected.evaluate(curve.time), atol=1e-14)
    middle = (curve.survival > 0.2) & (curve.survival < 0.8)  # where SciPy's plain limits are not clipped
    margin = curve.survival - expected.confidence_interval(0.95).low.evaluate(curve.time)
    assert_allclose((curve.survival * np.log(curve.survival / curve.lower))[middle], margin[middle])


def test_weighted_kaplan_meier_errors_are_derivatives():
    trial = random_trial(2, 50, ties=True, weights=True)
    curve = kaplan_meier(trial.time, trial.event, trial.weight, 0.95)
    times = curve.time[:-1]

    def log_survival(w):
        return np.cumsum([np.log(1 - w @ (trial.event & (trial.time == t)) / (w @ (trial.time >= t))) for t in times])

    assert_allclose(np.log(curve.survival[:-1]), log_survival(trial.weight))
    se = np.linalg.norm(literal.log_weight_derivative(log_survival, trial.weight), axis=0)
    assert_allclose(np.log(curve.survival / curve.lower)[:-1], 1.959963985 * se, 1e-6)


def test_logrank_equals_scipy():
    trial = random_trial(3, 120, ties=True)
    expected = stats.logrank(*(censored(trial.time[side], trial.event[side]) for side in (trial.arm, ~trial.arm)))
    assert logrank_z(Sample.by_arm(trial)) == pytest.approx(expected.statistic)


@pytest.mark.parametrize("weights", [False, True])
def test_stratified_logrank(weights):
    trial = random_trial(4, 60, ties=True, covariates=True, weights=weights)

    def slow(w):
        return literal.logrank(trial.time, trial.event, trial.arm, trial.stratum, w)

    score, variance = slow(trial.weight)
    if weights:
        variance = np.sum(literal.log_weight_derivative(lambda w: slow(w)[0], trial.weight) ** 2)
    assert logrank_z(Sample.by_arm(trial)) == pytest.approx(score / np.sqrt(variance))


@pytest.mark.parametrize("sample", [Sample.by_arm, naive.exclude_switchers, naive.censor_at_switch, naive.as_treated])
@pytest.mark.parametrize("weights", [False, True])
def test_cox_solves_efrons_score(sample, weights):
    trial = random_trial(5, 50, ties=True, switches=2, covariates=True, weights=weights)
    rows = sample(trial)
    fitted = cox(rows, 0.95)

    def score(b, w=trial.weight):
        return literal.cox_score(rows, b, w[rows.subject])

    b = optimize.brentq(score, -3, 3, xtol=1e-14)
    information = -score(b + 1e-30j).imag / 1e-30
    se = information**-0.5
    if weights:
        se = np.linalg.norm(literal.log_weight_derivative(lambda w: score(b, w), trial.weight)) / information
    assert (fitted.estimate, fitted.se) == pytest.approx((b, se), abs=1e-10)


def test_equal_weights_of_any_size_change_nothing():
    rows = Sample.by_arm(random_trial(6, 60))
    doubled = replace(rows, weight=2 * rows.weight)
    assert logrank_z(doubled) == pytest.approx(logrank_z(rows))
    assert cox(doubled, 0.95).se == pytest.approx(cox(rows, 0.95).se)


@pytest.mark.parametrize(
    ("counts", "published"), [((51, 35), (8.6, -0.8, 17.9)), ((10, 17), (-4.0, -10.1, 2.0)), ((9, 8), (0.5, -4.4, 5.4))]
)
def test_differences_match_the_papers_table_2(counts, published):
    assert (
        tuple(round(100 * x, 1) for x in difference_in_proportions(counts[0], 180, counts[1], 177, 0.95)) == published
    )
