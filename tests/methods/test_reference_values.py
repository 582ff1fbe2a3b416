"""Against R (ivsacim 2.1.0, survival, rpsftm, trtswitch) and against a separate prototype of our additions."""

import math

import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.support import IMMDEF, REFERENCE, SHIVA, codes, public, read_json, run

ALL = ["itt", "exclude-switchers", "censor-at-switch", "as-treated", "rpsftm"]


def source(name):
    if name in ("immdef", "shilong"):
        return public(f"{name}.csv"), IMMDEF if name == "immdef" else SHIVA
    return REFERENCE / f"{name}.csv", {}


@pytest.mark.parametrize("name", ["two_way", "one_way", "weighted", "immdef"])
def test_ivsacim(name):
    path, data = source(name)
    r = read_json(path.with_suffix(".ivsacim.json"))
    result = run(path, data, tau=r["tau"], person_time="event-grid", switch_at_event_time="new", draws=r["draws"])
    for column in ("time", "estimate", "se"):
        assert_allclose(result.curve[column], r[column], rtol=0, atol=1e-12)
    results = result.to_dict()
    tests = {"no_effect": r["p_no_effect"]}
    if name != "weighted":  # ivsacim leaves the weights out of beta's numbers at risk
        assert results["constant_effect"]["estimate"] == pytest.approx(r["beta"], abs=1e-12)
        assert results["constant_effect"]["se"] == pytest.approx(r["beta_se"], abs=1e-12)
        tests["constant_effect"] = r["p_constant_effect"]
    for test, p in tests.items():
        error_of_difference = math.sqrt(2 * p * (1 - p) / r["draws"])
        assert abs(results["tests"][test]["p_value"] - p) < 3 * error_of_difference


@pytest.mark.parametrize(
    ("name", "tau", "expected", "digits"),
    [
        ("two_way", 2, (0.1773732, 0.0226327, 0.3362994), 7),  # these two need tau itself to be a knot
        ("one_way", 2, (-0.0865602, -0.2295476, 0.0487991), 7),
        ("immdef", 2.5, (-0.0351123, -0.0748725, 0.0050774), 7),
        ("shilong", "auto", (0.00081202, -0.00085016, 0.00251983), 8),
    ],
)
def test_robust_effect(name, tau, expected, digits):
    robust = run(*source(name), tau=tau).to_dict()["robust_constant_effect"]
    assert tuple(round(robust[key], digits) for key in ("estimate", "lower", "upper")) == expected


def test_risk_set_centring():
    last = run(REFERENCE / "two_way.csv", tau=2, centring="risk-set").curve.row(-1, named=True)
    assert (round(last["estimate"], 10), round(last["se"], 8)) == (0.1903940744, 0.17507495)


@pytest.mark.parametrize("tau", ["auto", 106])
def test_shiva_stops_at_day_106(tau):
    results = run(*source("shilong"), tau=tau).to_dict()
    last = results["curve"]["at"][-1]
    assert (results["tau"], round(last["estimate"], 4), round(last["se"], 4)) == (106, 0.2487, 0.2373)
    assert "weak_instrument" not in codes(results)
    assert ("too small a difference" in results["horizon"]["reason"]) == (tau == "auto")


def test_shiva_past_its_horizon_warns():
    assert "weak_instrument" in codes(run(*source("shilong"), tau=900).to_dict())


@pytest.mark.parametrize(("name", "cutoff"), [("immdef", "censyrs"), ("shilong", "dcut")])
def test_comparators(name, cutoff):
    path, data = source(name)
    r = read_json(public("comparators.json"))[name]
    data = data | {"columns": data["columns"] | {"cutoff": cutoff}}
    results = run(path, data, {"comparators": ALL}).to_dict()
    assert results["intention_to_treat"]["logrank"]["chi_square"] == pytest.approx(r["logrank_chisq"], abs=1e-8)
    for method in ALL[:4]:
        expected = r[method.replace("-", "_")]
        assert {key: results["comparators"][method][key] for key in expected} == pytest.approx(expected, abs=1e-8)

    rival = results["comparators"]["rpsftm"]
    assert rival["psi"] == pytest.approx(r["rpsftm_package"]["psi"], abs=0.01)
    limits = [None if limit == "NA" else limit for limit in r["rpsftm_package"]["psi_limits"]]
    assert [rival["psi_lower"], rival["psi_upper"]] == pytest.approx(limits, abs=0.01)
    expected = [r["trtswitch_rpsftm"]["hazard_ratio"], *r["trtswitch_rpsftm"]["hazard_ratio_limits"]]
    assert [rival[key] for key in ("hazard_ratio", "lower", "upper")] == pytest.approx(expected, rel=0.02)

    frame = pl.read_csv(path, null_values="NA", infer_schema_length=None)
    frame = frame.with_columns(stratum=pl.col("entry") >= 0.8 if name == "immdef" else pl.col("pathway.f"))
    itt = run(frame, data, strata="stratum").to_dict()["intention_to_treat"]
    assert itt["logrank"]["chi_square"] == pytest.approx(r["stratified_logrank_chisq"], abs=1e-8)
    assert {key: itt[key] for key in r["itt_stratified"]} == pytest.approx(r["itt_stratified"], abs=1e-8)
