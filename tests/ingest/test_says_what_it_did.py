"""Odd files that run, and count what was odd."""

import polars as pl
import pytest

from tests.ingest import trial
from tests.support import codes, numbers, run, small_frame

c = pl.col
CLEAN = trial.switch_rows()
SWITCHERS = CLEAN.drop_nulls().unique("id")


def notes(result):
    return {note["code"]: note["count"] for note in result.to_dict()["trial"]["notes"]}


def exclusions(result):
    return [(e["experimental"], e["control"], e["other"]) for e in result.to_dict()["trial"]["exclusions"]]


@pytest.mark.parametrize("frame", [small_frame(switch_time=[None] * 8), small_frame(switch_time=None)])
def test_nobody_switched(frame):
    (warning,) = [w for w in run(frame, tau=5).to_dict()["warnings"] if w["code"] == "no_switching"]
    assert "nothing was adjusted" in warning["message"]


@pytest.mark.parametrize("delay", [0, 9])
def test_switches_at_or_after_the_end(delay):
    result = run(CLEAN.with_columns(c("switch_time").fill_null(c("time") + delay)))
    assert numbers(result) == trial.expected()
    assert notes(result) == {"switch_after_follow_up": CLEAN["switch_time"].null_count()}


def test_a_false_flag_wins():
    result = run(CLEAN.with_columns(switched=c("switch_time").is_not_null(), switch_time=c("switch_time").fill_null(3)))
    assert numbers(result) == trial.expected()
    assert notes(result) == {"switch_flag_false": CLEAN["switch_time"].null_count()}


@pytest.mark.parametrize("frame", [CLEAN, trial.intervals()], ids=["switch times", "treated"])
def test_switching_limited_to_one_arm(frame):
    result = run(frame, {"switching_arm": "control"})
    assert numbers(result) == numbers(run(CLEAN.with_columns(pl.when(c("arm") == 0).then("switch_time"))))
    assert notes(result) == {"switches_in_other_arm": SWITCHERS["arm"].sum()}


def test_censored_at_time_zero_is_kept():
    results = run(small_frame(time=[5, 8, 3, 9, 4, 7, 6, 0]), tau=6)
    assert notes(results) == {"censored_at_zero": 1}
    assert results.to_dict()["trial"]["subjects"] == {"experimental": 4, "control": 4}


def test_no_censoring_at_all():
    results = run(CLEAN.with_columns(event=1)).to_dict()
    assert results["trial"]["counts"]["events"]["control"] == 45
    assert results["censoring"]["p_value"] is None


def test_a_switch_from_the_start_is_a_starting_treatment():
    zero = run(small_frame(switch_time=[0, 2, *[None] * 6]), {"switch_time_zero": "from-start"}, tau=6)
    stated = run(small_frame(switch_time=[None, 2, *[None] * 6], treated=[0, 1, 1, 1, 0, 0, 0, 0]), tau=6)
    assert numbers(zero) == numbers(stated)
    assert notes(zero) == notes(stated) == {"switch_at_start": 1}
    assert zero.curve["estimate"][0] == pytest.approx(1 / 2)  # of the two still treated, one has the event


def test_a_repeated_row_is_one_switch():
    result = run(pl.concat([CLEAN, CLEAN]))
    assert numbers(result) == trial.expected()
    assert notes(result) == {"switch_repeated": len(SWITCHERS)}


@pytest.mark.parametrize(
    ("column", "counted"), [("time", (1, 1, 0)), ("event", (1, 1, 0)), ("age", (1, 1, 0)), ("arm", (0, 0, 2))]
)
def test_excluded_subjects_are_counted_by_arm(column, counted):
    whole, gone = CLEAN.with_columns(age=c("time") % 13), c("id").is_in(["S000", "S001"])
    result = run(whole.with_columns(pl.when(~gone).then(column)), {"missing": "exclude"}, covariates="age")
    assert numbers(result) == numbers(run(whole.filter(~gone), covariates="age"))
    assert exclusions(result) == [counted]
    assert "subjects_excluded" in codes(result.to_dict())


def test_subjects_outside_where_are_counted_without_a_warning():
    result = run(CLEAN.with_columns(ITTFL=c("id") > "S002"), {"where": {"ITTFL": True}})
    assert exclusions(result) == [(1, 2, 0)]
    assert "subjects_excluded" not in codes(result.to_dict())


def test_subjects_only_in_the_joined_table_are_counted(tmp_path):
    CLEAN.select("id", "arm").unique().write_csv(tmp_path / "subjects.csv")
    result = run(CLEAN.drop("arm").filter(c("id") != "S001"), {"join": tmp_path / "subjects.csv"})
    assert exclusions(result) == [(1, 0, 0)]
    assert "subjects_excluded" in codes(result.to_dict())


def test_body_weight_is_not_taken_for_case_weights_in_silence():
    frame = CLEAN.with_columns(weight=60 + c("time") % 30)
    assert "unusual_weights" in codes(run(frame).to_dict())
    assert numbers(run(frame, {"columns": {"weight": None}})) == trial.expected()
    assert not run(frame, covariates="weight").to_dict()["trial"]["weighted"]


def test_a_categorical_covariate_equals_its_indicators():
    frame = CLEAN.with_columns(site=c("time") % 3).with_columns(
        one=c("site") == 1, two=c("site") == 2, name="s" + c("site").cast(str)
    )
    expected = run(frame, covariates=["one", "two"]).curve["se"].to_list()
    for keys in (
        {"covariates": "name"},
        {"covariates": "site", "categorical": "site"},
        {"strata": "site"},
        {"covariates": ["name", "one"]},
    ):
        assert run(frame, **keys).curve["se"].to_list() == pytest.approx(expected)
    assert run(frame, covariates="site").curve["se"].to_list() != pytest.approx(expected)


def test_na_can_be_a_label():
    frame = CLEAN.with_columns(region=pl.when(c("time") % 2 == 0).then(pl.lit("NA")).otherwise(pl.lit("EU")))
    assert run(frame, {"missing_values": []}, strata="region").to_dict()["intention_to_treat"]["logrank"]["strata"] == 2
