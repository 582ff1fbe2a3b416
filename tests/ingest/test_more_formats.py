"""Dataset-JSON, compressed text, R's files, and frames from other libraries."""

import gzip
import json
import os
import sys
import threading
import zlib

import polars as pl
import pyreadstat
import pytest

from ivsw_cli import IvswError
from ivsw_cli.analysis.request import load_with_spec
from tests.ingest import trial
from tests.ingest.reading import refusal
from tests.support import REFERENCE, numbers, run, small_frame

DATED = trial.dated()
ROWS = json.loads(json.dumps(DATED.rows(), default=str))
HEAD = {"datasetJSONVersion": "1.1.0", "records": len(ROWS), "columns": [{"name": name} for name in DATED.columns]}
LINES = "\n".join(map(json.dumps, (HEAD, *ROWS))).encode()
FILES = {
    "t.json": json.dumps(HEAD | {"rows": ROWS}, indent=1).encode(),
    "t.ndjson": LINES,
    "t.dsjc": zlib.compress(LINES, 9),
    "gzip.dsjc": gzip.compress(LINES),
    "t.csv.gz": gzip.compress(DATED.write_csv().encode("utf-16")),
}


@pytest.mark.parametrize("name", FILES)
def test_the_same_trial(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert numbers(run(tmp_path / name)) == trial.expected()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (LINES[: LINES.rindex(b"\n")], f"says that it has {len(ROWS)} rows"),
        (LINES[:-4], "cannot be read as Dataset-JSON"),
        (LINES + b"\n[1]", "not a list of 7 values"),
        (FILES["t.dsjc"][:-30], "cut short"),
        (b'{"clinicalData": {}}', "Dataset-JSON 1.0"),
        (b'[{"id": 1}]', "not CDISC Dataset-JSON"),
    ],
    ids=range(6),
)
def test_damaged_or_other_json(tmp_path, content, words):
    (tmp_path / "t").write_bytes(content)
    assert words in refusal(tmp_path / "t")


def test_an_archive_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("ivsw_cli.limits.FILE_BYTES", 10_000)
    (tmp_path / "t.gz").write_bytes(gzip.compress(bytes(10**6)))
    assert "unpacks to more than" in refusal(tmp_path / "t.gz")


def test_an_r_workspace_with_dates_factors_and_labels():
    path, spec = REFERENCE / "formats" / "same_trial.RData", {"experimental_arm": "Médicament", "event_value": "Dead"}
    assert "data frame holds the data. Name it in data.sheet" in refusal(path)
    assert numbers(run(path, spec | {"sheet": "trial"})) == numbers(run(REFERENCE / "adam" / "same_trial.csv"))
    assert "an R list" in refusal(path, {"data": spec | {"sheet": "trial"}, "analysis": {"strata": "visits"}})


def test_a_pandas_frame(monkeypatch):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(DATED.to_dict(as_series=False)).set_index("id")
    frame["origin"] = pandas.to_datetime(frame["origin"]).dt.tz_localize("Pacific/Auckland")
    frame["switch_time"] = pandas.to_datetime(frame["switch_time"])
    frame = frame.astype({"arm": "category", "event": "boolean"}).assign(junk=[{}, 1, "a"] + [None] * (len(frame) - 3))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert numbers(run(frame)) == trial.expected()
    assert numbers(run(pandas.DataFrame(trial.switch_rows().to_dict(as_series=False)))) == trial.expected()


def test_an_arrow_table():
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.table(DATED.with_columns(junk=pl.concat_list("row")).to_dict(as_series=False))
    assert numbers(run(table)) == numbers(run(table.to_reader())) == trial.expected()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_xport])
def test_a_piped_file_is_parsed_from_the_bytes_that_were_hashed(tmp_path, write):
    write(small_frame().drop("id"), str(tmp_path / "file"))
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(
        target=(tmp_path / "pipe").write_bytes, args=[(tmp_path / "file").read_bytes()], daemon=True
    ).start()
    piped, plain = (run(tmp_path / name, {"columns": {"id": None}}, tau=6).to_dict() for name in ("pipe", "file"))
    assert piped == plain


@pytest.mark.parametrize(("memory", "what"), [(20_000, "8 rows"), (60_000, "8 subjects")])
def test_what_does_not_fit_in_memory_is_refused_at_once(monkeypatch, memory, what):
    monkeypatch.setattr("ivsw_cli.common.memory.allowed", lambda: memory)
    with pytest.raises(IvswError, match=f"{what} are more than"):
        run(small_frame())


@pytest.mark.parametrize("options", [{}, {"compress": True}, {"row_compress": True}], ids=str)
def test_spss_labels_missing_values_and_dates(tmp_path, options):
    frame = trial.dated().with_columns(
        pl.col("arm") + 1.0,
        pl.col("event") + 1.0,
        site=pl.col("id").str.slice(-1),
        size=pl.col("id").str.slice(1).cast(float),
    )
    coded = frame.with_columns(size=pl.col("size").replace({3: -99, 4: 997}), site=pl.col("site").replace({"5": "?"}))
    pyreadstat.write_sav(
        coded,
        str(tmp_path / "trial.sav"),
        variable_value_labels={"arm": {1: "Placebo", 2: "Médicament"}, "event": {1: "Alive", 2: "Dead"}},
        missing_ranges={"size": [-99, {"lo": 990, "hi": 999}], "site": ["?"]},
        **options,
    )
    data = {"experimental_arm": "Médicament", "event_value": "Dead"}
    assert numbers(run(tmp_path / "trial.sav", data)) == trial.expected()
    spec = {"data": data | {"missing": "exclude"}, "analysis": {"covariates": ["size"], "strata": ["site"]}}
    assert load_with_spec(tmp_path / "trial.sav", spec).trial.n == 90 - 2 - 9


def test_a_comma_in_a_number_of_dataset_json_groups_thousands(tmp_path):
    rows = [[s, f"{1000 * time:,}", event, arm, None] for s, time, event, arm, _ in trial.SUBJECTS]
    names = [*trial.HEAD, "switch_time"]
    columns = [{"name": name, "dataType": "decimal" if name == "time" else "string"} for name in names]
    (tmp_path / "t.json").write_text(json.dumps({"datasetJSONVersion": "1.1.0", "columns": columns, "rows": rows}))
    assert load_with_spec(tmp_path / "t.json", None).trial.time[-1] == 1000 * max(s[1] for s in trial.SUBJECTS)


def test_a_parquet_reader_that_aborts_takes_nothing_with_it(ivsw, tmp_path, monkeypatch):
    trial.switch_rows().write_parquet("trial.parquet")
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "polars.py").write_text("import os, sys; sys.stderr.write('panicked'); os.abort()")
    monkeypatch.syspath_prepend(tmp_path / "broken")
    done = ivsw("check", "trial.parquet")
    assert done.code == 2 and "cannot be read as Parquet" in done.text and "panicked" not in done.text
