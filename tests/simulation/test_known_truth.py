"""The generator follows its stated law, and the estimators recover what it put in."""

import numpy as np
import pytest
from scipy import stats

from ivsw_cli.methods.scsm.adjusted import adjusted_survival
from ivsw_cli.methods.scsm.effect import fit_until, instrument_for
from ivsw_cli.methods.scsm.robust import RobustScore
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.scenario import Scenario, load_scenario
from tests.support import REFERENCE, run, settings


def draw(scenario, n, seed=0, **keys):
    return generate(scenario, n, np.random.SeedSequence(seed), **keys)


def trials(name, n, reps):
    scenario = load_scenario(name)
    return [draw(scenario, n, seed).trial(scenario.analysis) for seed in range(reps)]


def untreated_survival(t):
    """E exp(-(0.25 + 0.15 U) t) for U normal with mean 1.5 and variance 1/4."""
    return np.exp(-0.25 * t - 0.15 * 1.5 * t + (0.15 * t) ** 2 / 8)


def standardised_bias(estimates, truth):
    return np.abs(np.mean(estimates, axis=0) - truth) / stats.sem(estimates, axis=0)


@pytest.mark.parametrize(("name", "switching"), [("paper", 0.14), ("paper-as-printed", 0.26)])
def test_observed_rates(name, switching):
    subjects = draw(load_scenario(name), 200_000)
    assert np.isfinite(subjects.switch_time).mean() == pytest.approx(switching, abs=0.01)
    assert 1 - subjects.event.mean() == pytest.approx(0.22, abs=0.01)


def test_failure_times_follow_the_additive_hazard():
    scenario = Scenario.model_validate({"hazard": {"effect": 0.3, "changes": [{"time": 1, "effect": -0.2}]}})
    subjects = draw(scenario, 200_000)
    for t, effect in ((0.5, 0.15), (2, 0.1), (3, -0.1)):
        assert scenario.hazard.cumulative_effect(np.array(t)) == pytest.approx(effect)
        for arm in (0, 1):
            alive = subjects.time[subjects.arm == arm] > t
            assert standardised_bias(alive, untreated_survival(t) * np.exp(-arm * effect)) < 4


def test_without_switching_the_same_subjects_come_back():
    scenario = load_scenario("crossover")
    observed, unswitched = draw(scenario, 2000), draw(scenario, 2000, switching=False)
    stayed = np.isinf(observed.switch_time)
    assert np.allclose(observed.time[stayed], unswitched.time[stayed])
    assert np.all(observed.time[~stayed] >= unswitched.time[~stayed] - 1e-12) and not observed.arm[~stayed].any()


@pytest.mark.parametrize(("name", "centring"), [("paper", "baseline"), ("differential-dropout", "risk-set")])
def test_adjusted_curves_and_means_recover_the_truth(name, centring):
    chosen, grid = settings(centring=centring), np.linspace(0, 2, 2001)
    never, always = untreated_survival(grid), untreated_survival(grid) * np.exp(-0.1 * grid)
    truth = np.array([never[-1], always[-1], np.trapezoid(never, grid), np.trapezoid(always - never, grid)])
    estimates, errors = [], []
    for trial in trials(name, 1500, 100):
        instrument = instrument_for(trial, chosen)
        fit = fit_until(trial, chosen, instrument, 2)
        found = adjusted_survival(fit, instrument, 2, 0.95)
        curves, means = found.pointwise(np.array([len(fit.solution.effect) - 1])), found.restricted_means[::2]
        estimates.append([*curves.survival[:, 0], *(mean.estimate for mean in means)])
        errors.append([*curves.se[:, 0], *(mean.se for mean in means)])
    assert np.all(standardised_bias(estimates, truth) < 3.5)
    # The spread of 100 estimates is itself uncertain by 7%.
    assert np.std(estimates, axis=0, ddof=1) / np.mean(errors, axis=0) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "alpha", "kappa", "truth"), [("direct-effect", 0.08, 1, 0.1), ("switcher-effect", 0, 0.25, -0.3)]
)
def test_the_true_assumption_removes_the_bias(name, alpha, kappa, truth):
    naive, corrected = [], []
    for trial in trials(name, 1500, 60):
        centred = instrument_for(trial, settings()).centred
        naive.append(RobustScore(trial, centred, 3).solve(0.95))
        corrected.append(RobustScore(trial, centred, 3, kappa, True).solve(0.95, alpha))
    assert standardised_bias([found.estimate for found in naive], truth) > 6
    assert standardised_bias([found.estimate for found in corrected], truth) < 3
    covered = [sum(found.contains(truth) for found in results) for results in (naive, corrected)]
    assert covered[0] < stats.binom.ppf(0.001, 60, 0.95) <= covered[1]


def test_neutral_values_and_the_tipping_point():
    data = REFERENCE / "two_way.csv"
    auto = dict.fromkeys(("direct_effect", "switcher_effect", "tau"), "auto")
    results = run(data, top={"sensitivity": auto}, tau=2).to_dict()
    keys, main = ("estimate", "lower", "upper", "p_value"), results["robust_constant_effect"]
    for name, neutral in (("direct_effect", 0), ("switcher_effect", 1), ("tau", 2)):
        (row,) = [row for row in results["sensitivity"][name]["rows"] if row["value"] == neutral]
        assert [row[key] for key in keys] == pytest.approx([main[key] for key in keys], rel=1e-9)
    assert row["paper_estimate"] == results["constant_effect"]["estimate"]

    direct = results["sensitivity"]["direct_effect"]
    assert direct["rows"][0]["value"] < direct["tipping_point"] < direct["rows"][-1]["value"]
    assert "would reach zero" in direct["sentence"]
    tipped = run(data, top={"sensitivity": {"direct_effect": [direct["tipping_point"]]}}, tau=2).to_dict()
    assert tipped["sensitivity"]["direct_effect"]["rows"][-1]["lower"] == pytest.approx(0, abs=1e-9)
