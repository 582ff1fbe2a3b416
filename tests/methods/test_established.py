"""IPCW, the marginal structural model, two-stage estimation and IPE: R's values, and the hard cases."""

import numpy as np
import polars as pl
import pytest
from polars import col as c

from ivsw_cli import IvswError
from ivsw_cli.numerics.quantiles import counted_quantiles
from ivsw_cli.simulation.trial_file import as_frame
from tests.support import IMMDEF, REFERENCE, SHIVA, codes, public, read_json, run, simulated

VISITS = pl.read_csv(REFERENCE / "visits.csv", infer_schema_length=None)
BOTH = ["risk", "marker"]
WEIGHTED, STAGED = {"covariates": BOTH, "stabilise": "risk"}, {"covariates": BOTH, "offset": 1}
OPTIONS = {"ipcw": WEIGHTED, "msm": WEIGHTED, "two_stage": STAGED, "two_stage_g": STAGED}
MODELLED = ["ipcw", "msm", "two-stage", "two-stage-g"]
BASE = ["agerand", "sex.f", "tt_Lnum", "rmh_alea.c", "pathway.f"]
ALL = [*BASE, "ps", "ttc", "tran"]


def fit(names, frame=VISITS, data=None, **options):
    return run(frame, data, {"comparators": names, **OPTIONS, **options}, adjust_for="risk").to_dict()


@pytest.mark.parametrize(
    ("key", "name", "options"),
    [
        ("ipcw", "ipcw", {}),
        ("ipcw_logistic", "ipcw", {"ipcw": WEIGHTED | {"model": "logistic"}}),
        ("msm", "msm", {}),
        ("two_stage", "two-stage", {}),
        ("two_stage_without_recensoring", "two-stage", {"two_stage": STAGED | {"recensor": False}}),
        ("two_stage_g", "two-stage-g", {}),
        ("ipe", "ipe", {}),
    ],
)
def test_trtswitch_on_the_visits_trial(key, name, options):
    expected, found = read_json(REFERENCE / "visits.trtswitch.json")[key], fit(name, **options)["comparators"][name]
    assert {k: found[k] for k in expected} == pytest.approx(expected, abs=1e-5)
    assert found["conditional_on"] == ["risk"]
    assert (found["lower"] is None) == name.startswith("two-stage")  # they have no interval but the bootstrap's


def shiva(names, arm="both", **options):
    columns = SHIVA["columns"] | {"cutoff": "dcut", "progression_time": "dpd", "progressed": "pd"}
    sections = {"ipcw": {"covariates": ALL, "stabilise": BASE}, "two_stage": {"covariates": ALL}}
    data = SHIVA | {"switching_arm": arm, "time_unit": "days", "columns": columns}
    return run(public("shilong.csv"), data, {"comparators": names, **sections, **options}, adjust_for=BASE).to_dict()


def ratio(found):
    return [found[key] for key in ("hazard_ratio", "lower", "upper")]


def test_trtswitch_on_shiva01():
    both, control = (shiva(["ipcw", "two-stage"], arm)["comparators"] for arm in ("both", "control"))
    assert ratio(both["ipcw"]) == pytest.approx([1.4281653, 0.8659517, 2.3553924], abs=1e-5)
    assert ratio(control["ipcw"]) == pytest.approx([1.3578344, 0.8323560, 2.2150550], abs=1e-5)
    staged = both["two-stage"]
    found = [
        staged["hazard_ratio"],
        staged["without_recensoring"]["hazard_ratio"],
        control["two-stage"]["hazard_ratio"],
    ]
    found += [staged["psi_by_arm"][arm]["estimate"] for arm in ("control", "experimental")]
    assert found == pytest.approx([0.9125816, 0.8805021, 0.7186470, -1.0676531, -0.9837474], abs=1e-5)


def test_irregular_rows_reverse_g_estimation_until_a_grid_is_laid():
    plain, grid = (
        shiva("two-stage-g", "control", two_stage_g={"covariates": ALL, **keys}) for keys in ({}, {"visits_every": 7})
    )
    assert plain["comparators"]["two-stage-g"]["psi"] == pytest.approx(0.76, abs=0.01)
    assert grid["comparators"]["two-stage-g"]["psi"] < 0
    assert ["irregular_rows" in codes(results) for results in (plain, grid)] == [True, False]


def test_ipe_on_public_trials():
    data = {"columns": IMMDEF["columns"] | {"cutoff": "censyrs"}}
    found = run(public("immdef.csv"), data, {"comparators": "ipe"}).to_dict()["comparators"]["ipe"]
    assert [found["psi"], *ratio(found)] == pytest.approx([-0.182931, 0.7657898, 0.5826782, 1.0064459], abs=1e-5)
    jumping = shiva("ipe")
    sides = [jumping["comparators"]["ipe"][key] for key in ("hazard_ratio", "hazard_ratio_other_side")]
    assert sorted(sides) == pytest.approx([2.72, 2.82], abs=0.01)
    assert "ipe_irregular" in codes(jumping)


def test_truncation_takes_rs_quantile_of_repeated_rows():
    rng = np.random.default_rng(0)
    values, count = rng.random((40, 3)), rng.integers(0, 4, (40, 3))
    expected = [np.quantile(np.repeat(v, k), 0.9) for v, k in zip(values.T, count.T, strict=True)]
    assert counted_quantiles(values, count.astype(float), 0.9) == pytest.approx(expected)
    whole, cut = (
        fit("msm", msm=WEIGHTED | {"truncate": share})["comparators"]["msm"]["weights"]["control"]
        for share in (0, 0.25)
    )
    assert cut["maximum"] == pytest.approx(whole["third_quartile"])


def test_a_missing_covariate_is_refused_excluded_or_carried_forward():
    subject = VISITS.filter(c("arm") == 0, c("start") == 90, c("switch_time").is_null())["id"][0]
    second = (c("id") == subject) & (c("start") == 45)
    holed = VISITS.with_columns(pl.when(~second).then("marker"))
    with pytest.raises(IvswError, match="carry_forward"):
        fit("msm", holed)
    excluded, carried = (fit("msm", holed, data) for data in ({"missing": "exclude"}, {"carry_forward": ["marker"]}))
    assert excluded["comparators"] == fit("msm", VISITS.filter(c("id") != subject))["comparators"]
    assert "subjects_excluded" in codes(excluded)
    assert carried["comparators"] == fit("msm", holed.with_columns(c("marker").forward_fill()))["comparators"]
    assert ("carried_forward", 1) in [(note["code"], note["count"]) for note in carried["trial"]["notes"]]


def test_separation_is_reported():
    frame = VISITS.with_columns(never=c("switch_time").is_null() & (c("risk") == 1))
    assert "separation" not in codes(fit(MODELLED[:2]))
    for name in MODELLED[:2]:
        results = fit(name, frame.with_columns(c("never").cast(int)), **{name: {"covariates": [*BOTH, "never"]}})
        assert "separation" in codes(results)
        terms = results["comparators"][name]["models"][0]["terms"]
        assert [(term["name"], term["coefficient"]) for term in terms if term["separated"]] == [("never", None)]


def test_nobody_left_unswitched_gives_a_reason_and_the_rest_complete():
    frame = VISITS.with_columns(switch_time=pl.when(c("arm") == 0).then(c("time").max().over("id") / 2))
    results = fit([*MODELLED, "structural-hr"], frame)
    assert all("no non-switchers" in results["comparators"][name]["reason"] for name in MODELLED)
    assert results["comparators"]["structural-hr"]["hazard_ratio"] > 0
    assert codes(results).count("comparator_failed") == 4


def test_a_switch_at_time_zero_is_counted_and_is_the_limit_of_an_early_one():
    who = VISITS.filter(c("switch_time").is_not_null())["id"][0]
    at_once, early = (
        fit(
            MODELLED,
            VISITS.with_columns(switch_time=pl.when(c("id") == who).then(time).otherwise("switch_time")),
            {"switch_time_zero": "from-start"},
        )["comparators"]
        for time in (0.0, 1e-4)
    )
    for name in MODELLED:
        assert [found[name]["switching"]["control"]["at_start"] for found in (at_once, early)] == [1, 0]
        assert at_once[name]["hazard_ratio"] == pytest.approx(early[name]["hazard_ratio"], rel=1e-3)
    assert at_once["two-stage"]["switching"]["control"]["given_a_progression"] == 1


def test_a_long_wait_to_switch_is_warned_of():
    prompt = VISITS.with_columns(progression_time=pl.coalesce("switch_time", "progression_time"))
    assert ["long_wait_to_switch" in codes(fit("two-stage", frame)) for frame in (VISITS, prompt)] == [True, False]


def test_adjust_for_reaches_every_cox_model():
    names = ["itt", "exclude-switchers", "censor-at-switch", "as-treated", "rpsftm"]
    adjusted, plain = fit(names)["comparators"], run(VISITS, None, {"comparators": names}).to_dict()["comparators"]
    for name in names:
        assert (adjusted[name]["conditional_on"], plain[name]["conditional_on"]) == (["risk"], [])
        assert adjusted[name]["hazard_ratio"] != pytest.approx(plain[name]["hazard_ratio"], rel=1e-4)


@pytest.mark.parametrize("name", ["ipcw", "msm", "two-stage-g"])
def test_switching_that_peaks_at_progression(name):
    def found(later, **keys):
        frame = as_frame(simulated("oncology-multiplicative", 500, crossover={"at_progression": 0.4, "later": later}))
        options = {"covariates": ["marker"], **({} if name == "two-stage-g" else {"after_progression": True}), **keys}
        return fit(name, frame, **{name.replace("-", "_"): options})

    own_column = found(0.1, covariates=["marker", "has_progressed"])
    cases = found(0.1), found(0.4), found(0.1, at_progression=True), own_column
    assert ["switching_at_progression" in codes(results) for results in cases] == [True, False, False, False]
    assert cases[2]["comparators"][name]["hazard_ratio"] == pytest.approx(
        own_column["comparators"][name]["hazard_ratio"]
    )
