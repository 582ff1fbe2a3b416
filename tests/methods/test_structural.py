"""The structural hazard ratio: reference values, a dense version, and what it reduces to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsw_cli.methods.structural.score import StructuralScore
from ivsw_cli.survival.cox import CoxModel
from ivsw_cli.survival.kaplan_meier import kaplan_meier
from ivsw_cli.survival.risk_index import RiskIndex
from tests import literal
from tests.support import IMMDEF, REFERENCE, SHIVA, codes, public, random_trial, run, with_steps

ASKED = {"comparators": "structural-hr"}
# From a separate, dense prototype: h and its limits, p, 90% of V by, constancy p, a horizon and the two means to it.
TABLE = [
    ("two_way.csv", None, (), (1.387615, 1.065936, 1.820768), 0.01497, 2.6335, 0.5163, 2, (1.300303, 1.091991)),
    ("one_way.csv", None, (), (0.630883, 0.446091, 0.927288), 0.02049, 2.848, 0.0860, 2, (1.389617, 1.499889)),
    ("weighted.csv", None, (), (1.438771, 0.971180, 2.153423), 0.06955, 2.1656, 0.6600, 2, (1.336572, 1.173685)),
    ("immdef.csv", IMMDEF, (), (0.771948, 0.592962, 1.019332), 0.06750, 2.0266, 0.9275, 2.5, (2.064407, 2.149055)),
    ("shilong.csv", SHIVA, (), (1.445613, 0.693644, 3.251377), 0.34077, 76, 0.5343, 365, (247.056053, 209.957824)),
    ("shilong.csv", SHIVA, "pathway.f", (1.444387, 0.689616, 3.361844), 0.34846, 82, 0.5869, 365,
     (246.874289, 209.711837)),
]  # fmt: skip


@pytest.mark.parametrize(("name", "data", "strata", "ratio", "p", "learnt", "constancy", "until", "means"), TABLE)
def test_reference_values(name, data, strata, ratio, p, learnt, constancy, until, means):
    path = public(name) if data else REFERENCE / name
    results = run(path, data, ASKED, strata=strata, restricted_mean_until=until).to_dict()
    found, compared = results["comparators"]["structural-hr"], results["comparison"]["methods"]["structural-hr"]
    assert [found[key] for key in ("hazard_ratio", "lower", "upper", "p_value")] == pytest.approx([*ratio, p], abs=1e-5)
    assert [found["information_until"], found["constancy_p_value"]] == pytest.approx([learnt, constancy], abs=1e-4)
    own = [compared["restricted_mean"][arm]["estimate"] for arm in ("control", "experimental")]
    assert own == pytest.approx(means, abs=1e-5)


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize(
    "design", [{}, {"switches": 3}, {"ties": True, "switches": 3, "covariates": True, "weights": True}], ids=str
)
def test_a_dense_version_agrees(design, stepped):
    for seed, (tau, at_once, kappa) in enumerate([(np.inf, False, 1), (1.5, True, 1), (np.inf, False, 0.4)]):
        trial = random_trial(seed, 120, **design)
        trial = with_steps(trial) if stepped else trial
        score = StructuralScore(trial, tau, at_once, kappa)
        for h in (0.3, 1, 2.2):
            assert score.z(np.log(h)) == pytest.approx(literal.structural(trial, h, tau, kappa, at_once).z, 1e-8)
            dense = literal.structural(trial, h, kappa=kappa, at_once=at_once)
            curves = [falls.at(dense.t)[:, 0] for falls in score.curves(np.log([h]), score.weight)]
            assert_allclose(curves, dense.survival, atol=1e-9)
            assert np.all(np.diff(curves) <= 1e-15)


@pytest.mark.parametrize("strata", [False, True])
def test_with_no_switching_it_is_breslows_cox_and_kaplan_meier(strata):
    trial = random_trial(3, 200, ties=True, switches=0, covariates=strata, weights=True, effect=0.3)
    score = StructuralScore(trial, np.inf)
    estimate = score.solve(0.95).estimate
    index = RiskIndex.of(trial.time, trial.event, trial.stratum)
    cox = CoxModel(trial.arm[:, None].astype(float), efron=False).fit(index, trial.weight)
    assert estimate == pytest.approx(cox.estimate[0], abs=1e-8)
    for arm, falls in enumerate(score.curves(np.array([estimate]), score.weight)):
        own = trial.arm == arm
        observed = kaplan_meier(trial.time[own], trial.event[own], trial.weight[own], 0.95)
        assert_allclose(falls.at(observed.time)[:, 0], observed.survival, atol=1e-10)


def test_it_says_when_assignment_depends_on_covariates(tmp_path, ivsw):
    ivsw("simulate", "--scenario", "covariate-assignment", "--export", "trial")
    assert "assignment_depends_on_covariates" in codes(
        run("trial/trial.csv", {"switch_time_zero": "from-start"}, ASKED, covariates="risk").to_dict()
    )
    assert "assignment_depends_on_covariates" not in codes(
        run("trial/trial.csv", {"switch_time_zero": "from-start"}, ASKED, strata="risk").to_dict()
    )
