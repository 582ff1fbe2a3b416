"""Kaplan-Meier, log-rank, Cox and RPSFTM, without public data."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ivsw_cli.analysis.comparators import compare
from ivsw_cli.spec import RpsftmSpec
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.kaplan_meier import kaplan_meier
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.naive import SAMPLES
from ivsw_cli.survival.proportions import difference
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.survival.rpsftm import Rpsftm
from ivsw_cli.trial import Trial
from tests import literal
from tests.support import codes, random_trial, run, small_frame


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


@pytest.mark.parametrize("method", SAMPLES)
@pytest.mark.parametrize("weights", [False, True])
def test_cox_solves_efrons_score(method, weights):
    trial = random_trial(5, 50, ties=True, switches=2, covariates=True, weights=weights)
    rows = SAMPLES[method](trial)
    fitted = cox(rows, 0.95)

    def score(b, w=trial.weight):
        return literal.cox_score(rows, b, w[rows.subject])

    b = optimize.brentq(score, -3, 3, xtol=1e-14)
    information = -score(b + 1e-30j).imag / 1e-30
    se = information**-0.5
    if weights:
        se = np.linalg.norm(literal.log_weight_derivative(lambda w: score(b, w), trial.weight)) / information
    assert (fitted.estimate, fitted.se) == pytest.approx((b, se), abs=1e-10)


def test_the_simple_methods_take_the_right_rows():
    # Subject 0 (control) switches at 1 and dies at 3. Subject 1 (experimental) switches only after dying at 4.
    trial = Trial.build(
        np.array([3.0, 4]), np.array([True, True]), np.array([False, True]), np.arange(2), np.array([1.0, 5])
    )
    assert SAMPLES["exclude-switchers"](trial).stop.tolist() == [4]
    censor = SAMPLES["censor-at-switch"](trial)
    assert (censor.stop.tolist(), censor.event.tolist()) == ([1, 4], [False, True])
    rows = SAMPLES["as-treated"](trial)
    assert np.transpose([rows.start, rows.stop, rows.group, rows.event]).tolist() == [
        [0, 1, 0, 0],
        [1, 3, 1, 1],
        [0, 4, 1, 1],
    ]


def accelerated(n, psi, seed):
    """Untreated times are exponential, and the sicker control patients switch halfway through them."""
    rng = np.random.default_rng(seed)
    untreated, arm, cutoff = rng.exponential(2, n), np.arange(n) % 2 == 0, rng.uniform(3, 5, n)
    start = np.where(arm, 0, np.where(untreated < 3, untreated / 2, np.inf))
    off = np.minimum(start, untreated)
    time = off + (untreated - off) * np.exp(-psi)
    who = np.flatnonzero(~arm & np.isfinite(start))
    return Trial.build(np.minimum(time, cutoff), time <= cutoff, arm, who, start[who], cutoff=cutoff)


def test_rpsftm_recovers_a_known_acceleration():
    trials = [accelerated(1000, -0.5, seed) for seed in range(25)]
    fits = [compare(trial, ["itt", "rpsftm"], RpsftmSpec(), 0.95).sections for trial in trials]

    def standardised_bias(estimates):
        return (np.mean(estimates) + 0.5) / stats.sem(estimates)

    # For exponential times the log hazard ratio is psi too. Switching dilutes the randomised comparison.
    assert abs(standardised_bias([fit["rpsftm"]["psi"] for fit in fits])) < 3
    assert abs(standardised_bias([np.log(fit["rpsftm"]["hazard_ratio"]) for fit in fits])) < 3
    assert standardised_bias([np.log(fit["itt"]["hazard_ratio"]) for fit in fits]) > 3
    itt_p = 2 * stats.norm.sf(abs(logrank_z(Sample.by_arm(trials[0]))))
    assert fits[0]["rpsftm"]["p_value"] == pytest.approx(itt_p, rel=1e-6, abs=0)


@pytest.mark.parametrize("psi", [-0.4, 0.3])
@pytest.mark.parametrize("recensor", [True, False])
def test_rpsftm_recensors_only_the_arm_that_switches(psi, recensor):
    trial = accelerated(200, -0.5, 2)
    off = np.where(trial.arm, 0, np.minimum(trial.first_switch, trial.time))
    time = off + (trial.time - off) * np.exp(psi)
    limit = np.where(trial.arm | (not recensor), np.inf, trial.cutoff * min(1, np.exp(psi)))
    event = trial.event & (time <= limit)
    score, variance = literal.logrank(np.minimum(time, limit), event, trial.arm, trial.stratum, trial.weight)
    model = Rpsftm(trial, recensor)
    assert model.z(psi) == pytest.approx(score / np.sqrt(variance))
    assert model.hazard_ratio(psi, 0.95).events_lost == (np.sum(trial.event & ~event), 0)


def test_rpsftm_without_a_root_or_with_an_open_limit_says_so():
    trial = accelerated(400, -0.5, 3)
    psi = compare(trial, ["rpsftm"], RpsftmSpec(), 0.95).sections["rpsftm"]["psi"]
    cut = compare(trial, ["rpsftm"], RpsftmSpec(psi_range=(psi - 0.05, 1)), 0.95).sections["rpsftm"]
    assert (cut["psi_lower"], cut["interval"]) == (None, "open")
    none = compare(trial, ["rpsftm"], RpsftmSpec(psi_range=(-0.01, 1)), 0.95).sections["rpsftm"]
    assert none["hazard_ratio"] is None
    assert "no root" in none["reason"]


def test_a_failed_comparator_does_not_stop_the_analysis():
    everyone_switches = small_frame(switch_time=[None] * 4 + [3.5] * 4)
    results = run(everyone_switches, top={"comparators": ["exclude-switchers"]}, tau=3).to_dict()
    assert "no finite hazard ratio" in results["comparators"]["exclude-switchers"]["reason"]
    assert "comparator_failed" in codes(results)
    assert results["constant_effect"]["estimate"] == pytest.approx(8 * (1 / 4) / (8 * 3))


def test_equal_weights_of_any_size_change_nothing():
    rows = Sample.by_arm(random_trial(6, 60))
    doubled = replace(rows, weight=2 * rows.weight)
    assert logrank_z(doubled) == pytest.approx(logrank_z(rows))
    assert cox(doubled, 0.95).se == pytest.approx(cox(rows, 0.95).se)


@pytest.mark.parametrize(
    ("counts", "published"), [((51, 35), (8.6, -0.8, 17.9)), ((10, 17), (-4.0, -10.1, 2.0)), ((9, 8), (0.5, -4.4, 5.4))]
)
def test_differences_match_the_papers_table_2(counts, published):
    assert tuple(round(100 * x, 1) for x in difference(counts[0], 180, counts[1], 177, 0.95)) == published
