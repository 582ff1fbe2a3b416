"""What a file declares is honoured, what it leaves open is asked, and no unused value is required."""

import gzip
import json
from datetime import timedelta

import polars as pl
import pyreadstat
import pytest
import yaml
from polars import col as c

import ivsw_cli
from ivsw_cli.common import memory
from ivsw_cli.ingest.formats import dataset_json, read
from tests.ingest.reading import asked, counts, drafted, refusal
from tests.support import DATA, codes, numbers, run

FILES, R = DATA / "faults" / "files", DATA / "faults" / "r"
PLAIN = pl.read_csv(FILES / "posixct-no-zone" / "right.csv")


def given(folder, file=None, spec="spec.yaml", **data):
    content = yaml.safe_load((FILES / folder / spec).read_bytes())
    content["data"] |= data
    return next((FILES / folder).glob("trial.*")) if file is None else FILES / folder / file, content


def ratios(path, spec):
    return {name: x["hazard_ratio"] for name, x in ivsw_cli.estimate(path, spec).to_dict()["comparators"].items()}


@pytest.mark.parametrize(
    ("folder", "answer", "method", "right"),
    [
        ("pfs-as-progression", {"progression_at_exit": "none"}, "two-stage", 0.270057),
        ("progression-zero", {"progression_time_zero": "never"}, "two-stage", 0.270057),
        ("posixct-no-zone", {"time_zone": "Europe/Berlin"}, "itt", 0.500390),
        ("switch-at-exit", {}, "two-stage", 0.282759),
        ("switch-at-exit", {}, "ipcw", 0.384989),
        ("factor-codes", {}, "itt", 0.513716),
        ("covariate-at-progression", {}, "two-stage", 0.258709),
        ("visit-on-randomisation-day", {}, "ipcw", 0.384989),
        ("workspace-with-model", {}, "itt", 0.500390),
        ("posixlt-int64", {}, "itt", 0.500390),
        ("list-of-frames", {}, "itt", 0.500390),
        ("spss-user-missing", {}, "itt", 0.547667),
    ],
)
def test_each_kind(folder, answer, method, right):
    for key in answer:
        assert f"data.{key}" in refusal(*given(folder))
    assert ratios(*given(folder, **answer))[method] == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("folder", ["difftime-units", "difftime-mixed", "json-encoding", "posixct-no-zone"])
def test_as_the_plain_file(folder):
    found, right = (ivsw_cli.estimate(*given(folder, x, time_zone="Europe/Berlin")) for x in (None, "right.csv"))
    assert numbers(found) == pytest.approx(numbers(right))


def test_ids_stored_as_a_sequence():
    assert ratios(*given("descending-id"))["itt"] == pytest.approx(ratios(*given("difftime-mixed", "right.csv"))["itt"])


def test_a_switch_at_the_exit_counts_only_if_asked():
    results = ivsw_cli.estimate(*given("switch-at-exit", "last-dose.csv", "last-dose.yaml")).to_dict()
    assert results["comparators"]["ipcw"]["switching"]["experimental"]["switched"] == counts(results)[4] == 17
    counted = ivsw_cli.estimate(*given("switch-at-exit", switch_at_exit="count")).to_dict()
    assert counted["comparators"]["ipcw"]["switching"]["control"]["switched"] == counts(counted)[5] + 6
    assert any("count a switch exactly at the end" in note["message"] for note in counted["trial"]["notes"])


def test_a_column_named_censored_is_not_taken_on_trust(tmp_path):
    path = FILES / "outcome-and-censored" / "trial.csv"
    pl.read_csv(path).rename({"outcome": "y"}).write_csv(tmp_path / "t.csv")
    assert "columns.event" in asked(path) & asked(tmp_path / "t.csv") and "data.columns.event" in refusal(path)
    assert counts(drafted(path, columns__event="outcome", time_unit="days"))[2:4] == (45, 54)


def test_every_typed_format_may_declare_a_category(tmp_path):
    frame = PLAIN.with_columns(region=pl.int_range(pl.len()) // 2 % 3 + 1)
    labels = {"region": {1: "North", 2: "South", 3: "West"}}
    pyreadstat.write_dta(frame, str(tmp_path / "t.dta"), variable_value_labels=labels)
    typed = frame.with_columns(c("region").cast(str).cast(pl.Categorical))
    typed.write_parquet(tmp_path / "t.parquet")
    pandas = pytest.importorskip("pandas").DataFrame(frame.to_dict(as_series=False)).astype({"region": "category"})

    def ratio(data, data_spec=None, **keys):
        return run(data, data_spec, adjust_for=["region"], **keys).to_dict()["intention_to_treat"]["hazard_ratio"]

    for data in (tmp_path / "t.dta", tmp_path / "t.parquet", typed, pandas):
        assert ratio(data) == pytest.approx(ratio(frame, categorical=["region"]))
    assert ratio(tmp_path / "t.dta", {"value_labels": "codes"}) == ratio(frame) != ratio(typed)


def test_every_typed_format_may_declare_a_unit(tmp_path):
    seconds = PLAIN.with_columns(c("time") * 86_400.0)
    pyreadstat.write_xport(seconds, str(tmp_path / "t.xpt"), variable_format={"time": "TIME8."})
    spans = PLAIN.with_columns(time=pl.Series([timedelta(x) for x in PLAIN["time"]]))
    for data in (tmp_path / "t.xpt", spans):
        assert numbers(run(data, {"time_unit": "days"})) == pytest.approx(numbers(run(PLAIN)))
    assert "Set data.time_unit" in refusal(tmp_path / "t.xpt")  # the switch times have no unit of their own
    path, spec = given("difftime-units", time_unit="weeks")
    last = ivsw_cli.estimate(path, spec).to_dict()["trial"]["last_follow_up"]
    assert last == pytest.approx(pl.read_csv(path.with_name("right.csv"))["time"].max() / 7)


@pytest.mark.parametrize("name", ["ascii.rds", "everything.RData"])
def test_r_files_of_every_make(name):
    assert numbers(run(R / name)) == numbers(run(PLAIN))
    results = run(R / name, {"missing": "exclude"}, strata=["site"], adjust_for=["ecog"]).to_dict()
    assert results["intention_to_treat"]["logrank"]["strata"] == 3 and sum(counts(results)[:2]) == 118


def as_json(frame, columns=None, **more):
    head = {"datasetJSONVersion": "1.1.0", "columns": columns or [{"name": name} for name in frame.columns]}
    return json.dumps(more | head | {"rows": frame.rows()} if "rows" not in more else more | head, ensure_ascii=False)


@pytest.mark.parametrize(("encoding", "stated"), [("utf-16", None), ("utf-16-be", None), ("cp1250", "cp1250")])
def test_json_in_any_encoding_and_order_and_window(tmp_path, monkeypatch, encoding, stated):
    monkeypatch.setattr(dataset_json, "BATCH_BYTES", 200)
    frame = PLAIN.with_columns(arm=c("arm").replace_strict([0, 1], ["], [", "L\u0119k"]))
    for text in (as_json(frame), as_json(frame, rows=frame.rows())):
        (tmp_path / "t.json").write_bytes(text.encode(encoding))
        found = run(tmp_path / "t.json", {"encoding": stated, "experimental_arm": "L\u0119k"})
        assert numbers(found) == numbers(run(PLAIN))


def test_json_numbers_with_a_date_format_are_dates(tmp_path):
    frame = PLAIN.with_columns(c("time", "switch_time") + 21_999, origin=22_000)
    dated = {"dataType": "integer", "displayFormat": "DATE9."}
    columns = [{"name": name} | (dated if name in ("time", "switch_time", "origin") else {}) for name in frame.columns]
    (tmp_path / "t.json").write_text(as_json(frame, columns))
    assert numbers(run(tmp_path / "t.json")) == numbers(run(PLAIN))


def test_what_is_too_large_is_refused_for_that_and_never_called_damaged(tmp_path, monkeypatch):
    assert "limit of 10,000,000 rows" in refusal(R / "endless.rds")
    (tmp_path / "t.gz").write_bytes(gzip.compress(as_json(pl.concat([PLAIN] * 100)).encode()))
    monkeypatch.setattr(memory, "allowed", lambda: 1e7)
    assert "Allow it more memory" in refusal(tmp_path / "t.gz")

    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(read, "_decompressed", exhausted)
    assert "not enough memory" in refusal(tmp_path / "t.gz")


@pytest.mark.parametrize("model", ["cox", "logistic"])
def test_a_value_that_no_model_reads_is_not_required(model):
    path, spec = given("switch-at-exit", "right.csv")
    spec |= {"comparators": ["ipcw", "msm", "two-stage", "two-stage-g", "rpsftm"]}
    spec |= {key: {"covariates": ["marker"]} for key in ("msm", "two_stage", "two_stage_g")}
    spec["ipcw"]["model"], frame = model, pl.read_csv(path, infer_schema_length=None)
    read_by_some = (c("arm") == 0) & (c("start") <= c("switch_time").fill_null(1e9))
    holed = frame.with_columns(pl.when(read_by_some).then("marker"), pl.when(c("arm") == 0).then("cutoff"))
    assert ratios(holed, spec) == pytest.approx(ratios(frame, spec))
    holed = holed.with_columns(pl.when((c("id") != "S003") | (c("start") != 42)).then("marker"))
    assert "where ipcw.covariates needs it (row" in refusal(holed, spec)
    assert ratios(holed, spec | {"comparators": ["two-stage", "two-stage-g"]})  # it comes before progression
    spec["data"]["missing"] = "exclude"
    results = ivsw_cli.estimate(holed, spec).to_dict()
    assert "subjects_excluded" in codes(results) and sum(counts(results)[:2]) == 119


def test_screening_visits_give_way_to_the_baseline_one():
    path, spec = given("visit-on-randomisation-day")
    frame = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
    earlier = frame.filter(c("time") == c("origin")).with_columns(c("time") - timedelta(9))
    for visits in (
        pl.concat([frame, earlier.with_columns(marker=9.0)]),
        pl.concat([frame.filter(c("time") > c("origin")), earlier]),
    ):
        assert ratios(visits, spec)["ipcw"] == pytest.approx(0.384989, abs=1e-6)


def test_pandas_categories_survive_parquet_and_arrow(tmp_path):
    arrow, frame = pytest.importorskip("pyarrow"), PLAIN.with_columns(region=pl.int_range(pl.len()) // 2 % 3 + 1)
    coded = frame.to_pandas().astype({"region": "category"})
    coded.to_parquet(tmp_path / "t.parquet")
    right = numbers(run(frame, adjust_for=["region"], categorical=["region"]))
    for data in (tmp_path / "t.parquet", arrow.Table.from_pandas(coded)):
        assert numbers(run(data, adjust_for=["region"])) == pytest.approx(right)
    zoned = arrow.array([0] * len(frame), arrow.timestamp("s", "+05:30"))
    pytest.importorskip("pyarrow.parquet").write_table(
        frame.to_arrow().append_column("at", zoned), tmp_path / "z.parquet"
    )
    assert "a named time zone" in refusal(tmp_path / "z.parquet", {})


def test_rs_other_units_are_honoured():
    assert numbers(run(R / "units.rds", {"time_unit": "days"})) == pytest.approx(numbers(run(PLAIN)))
