"""The primary estimate and its restricted means under other assumptions."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ivsw_cli.methods.assumptions import SensitivityAssumption
from ivsw_cli.methods.scsm.survival_curves import fit_under_assumption
from ivsw_cli.methods.structural.score import StructuralScore
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.scenario import load_scenario
from tests import literal
from tests.support import REFERENCE, VERSION_2, random_trial, run, settings, with_steps

FRAME = pl.read_csv(REFERENCE / "one_way.csv", infer_schema_length=None)


@pytest.mark.parametrize("centring", ["baseline", "risk-set"])
@pytest.mark.parametrize(("alpha", "kappa"), [(0, 1), (0.15, 1), (-0.05, 0.4)])
def test_the_scsm_under_assumptions_against_a_dense_version(centring, alpha, kappa):
    trial = random_trial(4, 70, ties=True, switches=2, covariates=True, weights=True)
    trial = with_steps(trial) if centring == "risk-set" else trial

    def dense(w):
        fitted = literal.fit(trial, 0.85, centring == "risk-set", w=w, alpha=alpha, kappa=kappa)
        means = [
            np.append(1, np.exp(-x)) @ np.diff(np.minimum([0, *fitted.t, 9], 0.7))
            for x in (fitted.Lambda, fitted.Lambda + fitted.B)
        ]
        return [fitted.beta, *means, means[1] - means[0]]

    fit = fit_under_assumption(
        trial, settings(centring=centring, level=0.5), SensitivityAssumption(alpha, kappa), 0.85, 0.7
    )
    found = [fit.estimate.tested, *vars(fit.survival.means(0.7)).values()]
    kept = slice(trial.weight_steps is not None, None)  # the dense beta takes no steps
    assert_allclose([x.estimate for x in found][kept], dense(trial.weight)[kept], rtol=1e-9)
    errors = np.linalg.norm(literal.log_weight_derivative(dense, trial.weight), axis=0)
    assert_allclose([x.estimate - x.lower for x in found][kept], stats.norm.ppf(0.75) * errors[kept], rtol=1e-8)


@pytest.mark.slow
def test_the_true_direct_effect_removes_the_bias():
    scenario, chosen, found = load_scenario("direct-effect"), settings(centring="risk-set"), []
    for seed in range(30):
        trial = generate(scenario, 800, np.random.SeedSequence(seed)).trial(chosen)
        scsm = [
            fit_under_assumption(trial, chosen, SensitivityAssumption(alpha), 2, 2).estimate.tested.estimate - 0.1
            for alpha in (0, 0.08)
        ]
        # The untreated hazard is all but constant, at 0.47.
        found.append([*scsm, *(StructuralScore(trial, 2, alpha=alpha).z(np.log(0.57 / 0.47)) for alpha in (0, 0.08))])
    assert (np.abs(stats.ttest_1samp(found, 0).statistic) < 3).tolist() == [False, True, False, True]


def refitted(primary, frame=FRAME, asked=None, **keys):
    top = {**VERSION_2, "rpsftm": {"recensor": False}, "ipe": {"recensor": False}, "sensitivity": asked or {}}
    return run(frame, None, top, primary=primary, **{"bootstrap": 20, "restricted_mean_until": 1.5, **keys}).to_dict()


def numbers(effect, means):
    return [x[key] for x in (effect, *means.values()) for key in ("estimate", "lower", "upper")]


@pytest.mark.parametrize("primary", ["scsm", "scsm-robust", "structural-hr", "rpsftm", "ipe"])
def test_all_but_neutral_values_give_the_main_result(primary):
    results = refitted(primary, asked={"direct_effect": [1e-9, 0.05], "switcher_effect": [1 - 1e-9, 0]}, tau=2)
    varied = results["primary"]["sensitivity"]
    assert bool(varied["direct_effect"]["rows"]) == (primary not in ("rpsftm", "ipe"))
    for rows in filter(None, (varied["direct_effect"]["rows"], varied["switcher_effect"]["rows"][::-1])):
        main, near, far = (numbers(row["effect"], row["restricted_mean"]) for row in rows)
        assert near == pytest.approx(main, abs=1e-3) and far != pytest.approx(main, abs=0.01)
        assert main[0] == results["primary"]["estimate"]


@pytest.mark.parametrize("primary", ["scsm", "structural-hr", "rpsftm", "itt"])
def test_another_tau_is_the_trial_cut_off_there(primary):
    row = refitted(primary, asked={"tau": [1.8]}, bootstrap=0)["primary"]["sensitivity"]["tau"]["rows"][0]
    cut = FRAME.with_columns(time=pl.col("time").clip(0, 1.8), event=pl.col("event") * (pl.col("time") <= 1.8))
    alone = refitted(primary, cut, tau=1.8, bootstrap=0)
    expected = numbers(alone["primary"], alone["comparison"]["methods"][primary]["restricted_mean"])
    assert numbers(row["effect"], row["restricted_mean"]) == pytest.approx(expected)


def test_switchers_who_gain_nothing_leave_the_observed_control_curve():
    results = refitted("structural-hr", asked={"switcher_effect": [0]}, bootstrap=0)
    row, observed = (
        results["primary"]["sensitivity"]["switcher_effect"]["rows"][0],
        results["comparison"]["methods"]["itt"],
    )
    assert row["restricted_mean"]["control"]["estimate"] == pytest.approx(
        observed["restricted_mean"]["control"]["estimate"]
    )
    assert "excludes zero" not in results["sensitivity"]["switcher_effect"]["sentence"]
