"""What each release gave for its specs, ivsw still gives: every number, warning code and exit code.

The stored files were written by those releases. Never regenerate them. Later releases may add keys and columns, and
reword sentences.
"""

import json
from pathlib import Path

import polars as pl
import pytest

import ivsw_cli
from tests.support import DATA, REFERENCE, ROOT, leaves, read_json

RELEASED, SAMPLES = DATA / "released", ROOT / "sample_data"
SECOND, THIRD, VISITS = RELEASED / "0.2.0", RELEASED / "0.3.0", REFERENCE / "visits.csv"
ESTIMATE = ("estimate", "--no-figures", "--strict", "--out", "out")
SIMULATE = ("simulate", "--no-figures", "--workers", 1, "--reps", 4, "--draws", 100, "--out", "out")
EXPORT = ("export", VISITS, "--strict", "--out", "out")
COMMANDS = {
    "options": (*ESTIMATE, SAMPLES / "options.csv", "-c", RELEASED / "options.yaml"),
    "oncology": (*ESTIMATE, SAMPLES / "oncology.csv", "-c", RELEASED / "oncology.yaml"),
    "adam": (*ESTIMATE, SAMPLES / "adtte.xpt", "-c", RELEASED / "adam.yaml", "--seed", 5),
    "no-version": (*ESTIMATE, REFERENCE / "two_way.csv", "-c", RELEASED / "no-version.yaml"),
    "no-spec": (*ESTIMATE, REFERENCE / "one_way.csv"),
    "no-spec-weighted": (*ESTIMATE, REFERENCE / "weighted.csv", "--tau", 2),
    "no-spec-refused": (*ESTIMATE, SAMPLES / "oncology.csv"),
    "check": ("check", SAMPLES / "adtte.xpt", "-c", RELEASED / "adam.yaml", "--strict"),
    "test-null": ("test-null", SAMPLES / "options.csv", "-c", RELEASED / "options.yaml", "--tau", 40, "--strict"),
    "simulate-paper": (*SIMULATE, "--n", 800),
    "simulate-crossover": (*SIMULATE, "--n", 300, "--n", 12, "--scenario", "crossover", "--comparators"),
    "simulate-direct-effect": (*SIMULATE, "--n", 300, "--scenario", "direct-effect", "--tau", "auto"),
    "0.2.0/visits": (*ESTIMATE, SAMPLES / "visits.csv", "-c", SECOND / "visits.yaml"),
    "0.2.0/options": (*ESTIMATE, SAMPLES / "options.csv", "-c", SECOND / "options.yaml"),
    "0.2.0/ipcw": (*ESTIMATE, VISITS, "-c", SECOND / "ipcw.yaml"),
    "0.2.0/rpsftm": (*ESTIMATE, SAMPLES / "adtte.xpt", "-c", SECOND / "rpsftm.yaml"),
    "0.2.0/export-ipcw": ("export", VISITS, "-c", SECOND / "ipcw.yaml", "--method", "ipcw", "--out", "out"),
    "0.2.0/export-two-stage": ("export", VISITS, "-c", SECOND / "ipcw.yaml", "--method", "two-stage", "--out", "out"),
    "0.2.0/simulate-oncology": (*SIMULATE, "--n", 300, "--scenario", "oncology-dropout"),
    "0.3.0/every-method": (*ESTIMATE, VISITS, "-c", THIRD / "every-method.yaml"),
    "0.3.0/robust": (*ESTIMATE, SAMPLES / "oncology.csv", "-c", THIRD / "robust.yaml"),
    "0.3.0/two-stage": (*ESTIMATE, VISITS, "-c", THIRD / "two-stage.yaml"),
    "0.3.0/gated": (*ESTIMATE, VISITS, "-c", THIRD / "gated.yaml"),
    "0.3.0/export-rpsftm": (*EXPORT, "-c", THIRD / "every-method.yaml", "--method", "rpsftm-without-recensoring"),
    "0.3.0/export-scsm": (*EXPORT, "-c", THIRD / "two-stage.yaml", "--method", "scsm"),
    "0.3.0/simulate-cross-check": (*SIMULATE, "--n", 300, "--scenario", THIRD / "cross-check-scenario.yaml"),
    "0.3.0/simulate-ties": (*SIMULATE, "--n", 300, "--scenario", "weekly-ties", "--comparators"),
}
PROSE = ("/message", "/reason", "/sentence", "/label", "/failure", "/caveats/", "/assumption", "/withheld")


def sampled(tables):
    """Each table's length, and about ten of its rows."""
    return {
        name: {
            "rows": len(table),
            "columns": table.reverse().gather_every(len(table) // 10 + 1).to_dict(as_series=False),
        }
        for name, table in tables.items()
    }


def from_command(ivsw, name):
    has_json = COMMANDS[name][0] != "export"
    done = ivsw(*COMMANDS[name], *["--json"] * has_json)
    tables = {path.stem: pl.read_csv(path, infer_schema_length=None) for path in sorted(Path("out").glob("*.csv"))}
    results = json.loads(done.out) if has_json and done.out else None
    return {"exit_code": done.code, "results": results, "tables": sampled(tables)}


def from_python():
    frame = pl.read_csv(DATA / "faults" / "calm" / "sign-change.csv", infer_schema_length=None)
    result = ivsw_cli.estimate(data=frame, spec={"analysis": {"covariates": ["L"], "draws": 300}})
    return {"results": result.to_dict(), "tables": sampled(result.tables | {"the curve": result.curve})}


def assert_kept(stored, found):
    def codes(content):
        return [warning["code"] for warning in (content["results"] or {}).get("warnings", [])]

    assert codes(found) == codes(stored)
    stored, found = leaves(stored), leaves(found)
    for path, value in stored.items():
        if isinstance(value, str) and any(word in path for word in PROSE):
            assert isinstance(found[path], str), path
        else:
            assert found[path] == (pytest.approx(value, rel=1e-7, abs=1e-10) if type(value) is float else value), path


@pytest.mark.parametrize("name", COMMANDS)
def test_commands(ivsw, name):
    stored, found = read_json(RELEASED / f"{name}.json"), from_command(ivsw, name)
    if name == "0.3.0/simulate-ties":  # an erratum: replicates lacked some warnings that `estimate` raises
        then, now = (x["tables"]["replicates"]["columns"].pop("warnings") for x in (stored, found))
        gained = [set((new or "").split()) ^ set((old or "").split()) for old, new in zip(then, now, strict=True)]
        assert set().union(*gained) == {"scsm:adjusted_survival_rises", "scsm:weak_instrument"}
    assert_kept(stored, found)


def test_python():
    assert_kept(read_json(RELEASED / "python.json"), from_python())
    assert {"IvswError", "__version__", "estimate"} <= set(ivsw_cli.__all__)
