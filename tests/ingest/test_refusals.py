"""Files that stop with exit code 2, name the cause and the remedy, and write nothing."""

import gzip
from pathlib import Path

import openpyxl
import polars as pl
import pytest
import yaml

from ivsw_cli import limits
from tests.support import REFERENCE, small_frame

F = small_frame
NEVER = [None] * 7


def spells(*rows, **columns):
    """Subject a as these (start, time, event) rows, among valid others."""
    others = F(start=[0] * 8).tail(7)
    own = pl.DataFrame([("a", time, event, 1, None, start) for start, time, event in rows], others.schema, orient="row")
    return pl.concat([own, others]).with_columns(**columns)


def dates(end):
    return F(time=end, origin=["2021-01-01"] * 8, switch_time=[None] * 8)


CASES = {
    "events coded 1/2": (F(event=[2, 1] * 4), {}, ["'event'", "'2'", "data.event_value"]),
    "events as words": (F(event=["Dead", "Alive"] * 4), {}, ["'Dead'", "data.event_value"]),
    "an event value that is absent": (F(), {"event_value": "Dead"}, ["no row has 'Dead'"]),
    "CNSR as the event": (
        F().rename({"event": "CNSR"}),
        {"columns": {"event": "CNSR"}},
        ["invert", "data.columns.censored"],
    ),
    "event and censored": (F(censored=[0] * 8), {}, ["not both"]),
    "text arms": (F(arm=list("AABBAABB")), {}, ["'A', 'B'", "data.experimental_arm"]),
    "arms 1 and 2": (F(arm=[1, 2] * 4), {}, ["data.experimental_arm"]),
    "an absent arm": (F(), {"experimental_arm": "Drug"}, ["no subject is in 'Drug'"]),
    "one arm": (F(arm=[1] * 8), {}, ["only one arm"]),
    "three arms": (F(arm=[0, 1, 2, 0] * 2), {"experimental_arm": 1}, ["3 arms", "data.control_arm"]),
    "a switch time of 0": (F(switch_time=[0, *NEVER]), {}, ["line 2", "id 'a'", "ivsacim", "data.switch_time_zero"]),
    "a flag with no time": (F(switched=[1, 1, 0, 0, 0, 1, 0, 0]), {}, ["true with no switch time", "id 'a'"]),
    "a time with no flag": (F(switched=[None] * 5 + ["Y", None, None]), {}, ["flag is empty", "id 'b'"]),
    "a negative time": (F(time=[-5, 8, 3, 9, 4, 7, 6, 10]), {}, ["negative", "'-5'"]),
    "a negative switch": (F(switch_time=[-1, *NEVER]), {}, ["switch time is negative"]),
    "an infinite time": (F(time=["Inf", 8, 3, 9, 4, 7, 6, 10]), {}, ["finite", "'Inf'"]),
    "a word for a time": (F(switch_time=["soon", *NEVER]), {}, ["'switch_time'", "not a number", "'soon'"]),
    "an event at time 0": (F(time=[0, 8, 3, 9, 4, 7, 6, 10]), {}, ["event at time 0", "+ 1"]),
    "a missing time": (F(time=[None, 8, 3, 9, 4, 7, 6, 10]), {}, ["'time'", "missing", "id 'a'", "data.missing"]),
    "a missing event": (F(event=[1, *NEVER]), {}, ["'event'", "lines 3, 4, 5, 6, 7 and 2 more"]),
    "a missing arm": (F(arm=[None, 1, 1, 1, 0, 0, 0, 0]), {}, ["'arm'", "missing"]),
    "a missing id": (F(id=[None, *"bcdefgh"]), {}, ["id is missing", "line 2"]),
    "a zero weight": (F(weight=[0] + [1] * 7), {}, ["weight", "positive"]),
    "several endpoints": (F(PARAMCD=["OS", "PFS"] * 4), {}, ["'OS', 'PFS'", "data.where"]),
    "a where that matches nothing": (F(PARAMCD=["OS"] * 8), {"where": {"PARAMCD": "PFS"}}, ["no row has 'PFS'"]),
    "a where on ids": (F(), {"where": {"id": ["a", "e"]}}, ["cannot filter on ids"]),
    "a repeated id that disagrees": (F(id=list("aacdefgh")), {}, ["disagree", "lines 2, 3", "'5', '8'"]),
    "a gap": (spells((0, 2, 0), (3, 5, 1)), {}, ["gap", "line 3"]),
    "an overlap": (spells((0, 3, 0), (2, 5, 1)), {}, ["overlap"]),
    "no length": (spells((0, 2, 0), (2, 2, 0), (2, 5, 1)), {}, ["no length"]),
    "a late start": (spells((1, 5, 1)), {}, ["late start"]),
    "an early event": (spells((0, 2, 1), (2, 5, 0)), {}, ["event before their last row"]),
    "treated against switch_time": (spells((0, 2, 0), (2, 5, 1), treated=pl.col("start") == 0), {}, ["contradicts"]),
    "ever treated": (F(switch_time=[None] * 4 + [1, 1, 1, None], treated=[1] * 7 + [0]), {}, ["ever treated"]),
    "visits without a rule": (
        spells((0, 2, 0), (2, 5, 1), treated="arm").drop("start", "switch_time"),
        {},
        ["data.treated_holds"],
    ),
    "day or month": (dates(["03/04/2021"] * 8), {}, ["'03/04/2021'", "data.date_order"]),
    "an impossible date": (dates(["2021-02-30"] + ["2021-03-01"] * 7), {}, ["not a date", "'2021-02-30'"]),
    "dates without an origin": (dates(["2021-03-01"] * 8).drop("origin"), {}, ["data.columns.origin"]),
    "dates as day numbers": (F(origin=[21000] * 8), {}, ["day numbers", "data.columns.origin"]),
    "dates labelled as weeks": (dates(["2021-03-01"] * 8), {"time_unit": "weeks"}, ["data.rescale_to"]),
    "months beside dates": (
        dates([1.5] * 8).with_columns(switch_time=pl.lit("2021-01-20")),
        {},
        ["does not look like days"],
    ),
    "no events": (F(event=[0] * 8), {}, ["no events"]),
    "a misnamed column": (F().rename({"time": "tiem"}), {}, ["no column 'time'", "nearest is 'tiem'"]),
    "switches under another name": (F().rename({"switch_time": "xo"}), {}, ["data.columns.switch_time", "'xo'"]),
    "ids under another name": (F().rename({"id": "patient"}), {}, ["data.columns.id", "'patient'"]),
    "one column in two roles": (F(), {"columns": {"event": "arm"}}, ["both event and arm"]),
    "an empty file": (b"", {}, ["empty"]),
    "only a header": (b"id,time,event,arm\n", {}, ["no rows"]),
    "a file cut short": (F().write_csv().encode()[:-5], {}, ["line 9", "cut short"]),
    "an unclosed quote": (F().write_csv().replace("c,", '"c,').encode(), {}, ["line 4", "quotation mark"]),
    "a repeated header": (
        F().write_csv().replace("id,", "time,").encode(),
        {},
        ["more than one column is named 'time'"],
    ),
    "thousands or decimals": (F(time=["1,234", 8, 3, 9, 4, 7, 6, 10]), {}, ["'1,234'", "data.decimal"]),
    "an archive cut short": (gzip.compress(F().write_csv().encode())[:-20], {}, ["a compressed file", "damaged"]),
    "binary junk": (bytes(range(256)), {}, ["not text"]),
    "a damaged Parquet file": (b"PAR1" + bytes(50), {}, ["cannot be read as Parquet"]),
    "an XPT file cut short": ((REFERENCE / "adam" / "adsl.xpt").read_bytes()[:-100], {}, ["cut short"]),
    "an unknown encoding": (F(), {"encoding": "klingon"}, ["data.encoding"]),
}


def refused(ivsw, content, spec, *words, command="estimate"):
    Path("trial.csv").write_bytes(content if isinstance(content, bytes) else content.write_csv().encode())
    Path("spec.yaml").write_text(yaml.safe_dump(spec))
    before = sorted(Path().iterdir())
    done = ivsw(command, "trial.csv", "--config", "spec.yaml")
    assert (done.code, done.out) == (2, "")
    assert sorted(Path().iterdir()) == before
    for word in words:
        assert word in done.text
    return done


@pytest.mark.parametrize("name", CASES)
def test_bad_data(ivsw, name):
    content, data, words = CASES[name]
    refused(ivsw, content, {"data": data}, *words)


@pytest.mark.parametrize(
    ("values", "key", "words"),
    [
        ([9, 8, 7, 6, 1, 2, 3, 4], "covariates", ["separated by the covariate 'x'"]),
        (list("uuvvuuuu"), "covariates", ["separated by the covariate 'x'"]),
        (list("uuuuvvvv"), "strata", ["separated by the strata", "analysis.allocation"]),
        ([None, 1, 2, 3, 1, 2, 3, 4], "covariates", ["'x'", "missing"]),
        (["unknown", 1, 2, 3, 1, 2, 3, 4], "covariates", ["'unknown'", "analysis.categorical"]),
    ],
)
@pytest.mark.parametrize("command", ["estimate", "check"])
def test_bad_covariates(ivsw, values, key, words, command):
    refused(ivsw, F(x=values), {"analysis": {key: ["x"]}}, *words, command=command)


@pytest.mark.parametrize(
    ("joined", "words"),
    [
        (F()["id", "arm"].tail(7), ["missing from adsl.csv", "'a'"]),
        (pl.concat([F()["id", "arm"]] * 2), ["adsl.csv", "repeated"]),
        (F(time=[1] * 8)["id", "arm", "time"], ["differs from the column of that name in adsl.csv"]),
        (F()["arm", "event", "time"], ["adsl.csv", "no column 'id'"]),
    ],
)
def test_bad_joins(ivsw, joined, words):
    joined.write_csv("adsl.csv")
    refused(ivsw, F(arm=None), {"data": {"join": "adsl.csv"}}, *words)


def test_rpsftm_needs_a_cutoff_unless_recensoring_is_off(ivsw):
    spec = {"comparators": ["rpsftm"], "analysis": {"tau": 6}}
    refused(ivsw, F(), spec, "data.columns.cutoff", "rpsftm.recensor")
    refused(ivsw, F(cutoff=[9] * 8), spec, "cut-off is before", "id 'h'")
    Path("spec.yaml").write_text(yaml.safe_dump(spec | {"rpsftm": {"recensor": False}}))
    assert ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--no-figures").code == 0


def test_all_problems_come_at_once(ivsw):
    frame = F(
        time=[-1, 8, None, 9, 4, 7, 6, 10],
        event=[1, 0, 1, 2, 1, 0, 1, 0],
        arm=list("AAAABBBB"),
        switch_time=[*NEVER, 0],
    )
    done = refused(
        ivsw, frame, {}, "negative", "missing", "event_value", "experimental_arm", "switch_time_zero", command="check"
    )
    assert done.err.count("Error: trial.csv, column") == 5


def test_a_workbook_with_two_sheets_needs_a_choice(ivsw):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet("Data")
    for row in (F().columns, *F().iter_rows()):
        page.append(row)
    book.save("book.xlsx")
    refused(ivsw, Path("book.xlsx").read_bytes(), {}, "data.sheet", "'Data'")
    Path("spec.yaml").write_text("data: {sheet: data}")
    assert "8 subjects" in ivsw("check", "book.xlsx", "-c", "spec.yaml").text


@pytest.mark.parametrize(
    ("limit", "word"), [("FILE_BYTES", "bytes"), ("ROWS", "rows"), ("COLUMNS", "columns"), ("CELLS", "cells")]
)
def test_limits_on_files(ivsw, monkeypatch, limit, word):
    monkeypatch.setattr(limits, limit, 4)
    refused(ivsw, F(), {}, f"limit of 4 {word}")


def test_limit_on_the_model(ivsw):
    frame = pl.DataFrame(
        {"time": range(1, 601), "event": 1, "arm": [0, 1] * 300, "site": [f"s{i // 2}" for i in range(600)]}
    )
    refused(ivsw, frame, {"analysis": {"covariates": ["site"]}}, "299 terms", "'site'")


@pytest.mark.parametrize("path", ["absent.csv", ".", "x" * 5000])
def test_unreadable_paths(ivsw, path):
    for arguments in (
        ["estimate", path],
        ["check", "t.csv", "--config", path],
        ["verify", path],
        ["simulate", "--scenario", path],
    ):
        done = ivsw(*arguments)
        assert (done.code, done.err[:6]) == (2, "Error:")
