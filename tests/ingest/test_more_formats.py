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
    assert "data frame holds the data in data.sheet" in refusal(path)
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
