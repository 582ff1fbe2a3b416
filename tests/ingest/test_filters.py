"""One implementation of filters serves `where`, `derive` and `switch_where`. Each is held against polars."""

import json
from datetime import date, timedelta
from pathlib import Path

import jsonschema
import polars as pl
import pytest
from polars import col as c

import ivsw_cli
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.cli.schema import json_schema
from tests.ingest import trial
from tests.ingest.reading import refusal

ROWS = [
    (subject, time, event, arm, switches[0] if switches else None, [None, "LOCF", "WC"][i % 3], dose, day)
    for i, (subject, time, event, arm, switches) in enumerate(trial.SUBJECTS)
    for dose, day in [(None if i % 11 == 0 else i % 5 * 2.5, date(2020, 1, 1) + timedelta(i))]
]
FRAME = trial.frame(ROWS, [*trial.HEAD, "switch_time", "kind", "dose", "day"])
FILTERS = [
    ({"kind": None}, c("kind").is_null()),
    ({"kind": ""}, c("kind").is_null()),
    ({"kind": {"empty": False}}, c("kind").is_not_null()),
    ({"kind": [None, "wc"]}, c("kind").ne_missing("LOCF")),
    ({"kind": {"not": "WC"}}, c("kind").ne_missing("WC")),
    ({"kind": {"not": ["WC", None]}}, c("kind") == "LOCF"),
    ({"dose": {"above": 2.5}}, c("dose") > 2.5),
    ({"dose": {"at_least": 2.5, "below": "1e1"}}, (c("dose") >= 2.5) & (c("dose") < 10)),
    (
        {"dose": {"at_most": 5, "not": [0]}, "kind": ["LOCF", "WC"]},
        c("dose").is_in([2.5, 5.0]) & c("kind").is_not_null(),
    ),
    ({"day": {"above": "2020-01-20"}}, c("day") > date(2020, 1, 20)),
    ({"day": {"at_most": date(2020, 2, 20)}}, c("day") <= date(2020, 2, 20)),
]


def switchers(loaded):
    return set(loaded.ids.filter(loaded.trial.switched))


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(("rules", "expression"), FILTERS, ids=str)
def test_every_place_keeps_the_same_rows(tmp_path, rules, expression, as_text):
    data, kept = FRAME, FRAME.filter(expression)
    if as_text:
        FRAME.write_csv(data := tmp_path / "trial.csv", separator=";", decimal_comma=True, null_value="NA")
    filtered = load_with_spec(data, {"data": {"where": rules}})
    assert set(filtered.ids) == set(kept["id"]) and filtered.account.filters[-1].rows_kept == len(kept)

    expected = set(kept.drop_nulls("switch_time")["id"])
    derived = {"derive": {"xo": {"value": "switch_time", "where": rules}}, "columns": {"switch_time": "xo"}}
    for keys in ({"switch_where": rules}, {"switch_where": {"control": rules, "experimental": rules}}, derived):
        assert switchers(load_with_spec(data, {"data": keys})) == expected
    jsonschema.validate(json.loads(json.dumps({"data": {"where": rules, "switch_where": rules}}, default=str)), SCHEMA)


SCHEMA = json_schema("spec")


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"dose": {"over": 0}}, "a condition's keys are empty, not, above"),
        ({"dose": {"above": "many"}}, "`above` takes one number"),
        ({"day": {"above": "2020-02-30"}}, "`above` takes one number, or one date"),
        ({"kind": {"empty": True, "not": "WC"}}, "stands alone"),
        ({"kind": {"not": ["Centrall"]}}, "no row has 'Centrall'"),
        ({"dose": "> 0"}, "write a comparison as {above: 0}"),
        ({"day": {"above": 5}}, "holds dates, but data.where compares it with '5'"),
        ({"kind": {"above": 5}}, "not a number or a date"),
    ],
)
def test_a_filter_that_cannot_be_meant_is_refused(rules, words):
    assert words in refusal(FRAME, {"data": {"where": rules}})


def test_a_comparison_reads_only_the_rows_that_other_filters_keep():
    frame = FRAME.with_columns(dose=pl.when(c("kind") == "WC").then(pl.lit("unknown")).otherwise(c("dose").cast(str)))
    loaded = load_with_spec(frame, {"data": {"where": {"dose": {"above": 0}, "kind": {"not": "WC"}}}})
    assert loaded.trial.n == len(FRAME.filter(c("dose") > 0, c("kind").ne_missing("WC")))


def test_a_condition_in_switch_where_never_counts_the_arms_own_treatment():
    names = c("arm").replace_strict({0: "Placebo", 1: "Drug"})
    frame = FRAME.with_columns(arm=names, second=pl.lit("Drug"))
    loaded = load_with_spec(frame, {"data": {"experimental_arm": "Drug", "switch_where": {"second": {"empty": False}}}})
    assert switchers(loaded) == set(FRAME.filter(arm=0).drop_nulls("switch_time")["id"])


def test_an_alternative_replaces_a_condition_whole_and_null_removes_it(ivsw):
    FRAME.write_csv("trial.csv")
    changes = {"other": {"dose": {"below": 6}}, "all": {"dose": None}, "observed": {"kind": {"empty": True}}}
    changes["slip"] = {"kind": None}
    spec = {
        "spec_version": 3,
        "data": {"where": {"dose": {"above": 0}}},
        "analysis": {"primary": "itt", "bootstrap": 0, "draws": 20},
        "alternatives": [{"name": name, "data": {"where": where}} for name, where in changes.items()],
    }
    positive = FRAME.filter(c("dose") > 0)
    sizes = [len(FRAME.filter(c("dose") < 6)), len(FRAME), positive["kind"].null_count(), len(positive)]
    assert [variant.loaded.trial.n for variant in load_with_spec(FRAME, spec).variants] == sizes
    Path("spec.yaml").write_text(json.dumps(spec))
    assert "'slip' does not filter on 'kind'" in ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--no-figures").text
    assert ivsw("verify", "ivsw-results", "--strict").code == 0

    stated = f"dose is above 0: {len(positive)} of 90 rows kept"
    report = Path("ivsw-results/report.html").read_text(encoding="utf-8")
    assert stated in report and stated in ivsw("check", "trial.csv", "-c", "spec.yaml").text
    assert "also left out 9 rows with an empty cell" in report


@pytest.mark.parametrize("rules", [{"kind": "WC", "dose": {"above": 99}}, {"kind": []}])
def test_a_derived_column_that_matches_no_row_is_reported_even_if_unused(rules):
    spec = {"data": {"derive": {"xo": {"first": "day", "where": rules}}}, "analysis": {"draws": 20}}
    assert "data.derive.xo matches no usable row" in ivsw_cli.estimate(FRAME, spec).to_dict()["advice"][0]["message"]


def test_a_cell_that_misses_a_filter_by_a_full_stop_is_reported():
    frame = FRAME.with_columns(PARAMCD=pl.when(c("id") == "S000").then(pl.lit("OS.")).otherwise(pl.lit("OS")))
    (note,) = (x for x in load_with_spec(frame, {"data": {"where": {"PARAMCD": "OS"}}}).account.notes)
    assert (note.code, note.count) == ("suspect_rows", 1)
