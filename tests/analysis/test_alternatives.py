"""Each alternative is its spec run alone, fails alone, and is in the bundle."""

import shutil
from pathlib import Path

import polars as pl
import pytest
import yaml

import ivsw_cli
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.ingest import tables
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.simulation.trial_file import as_frame
from ivsw_cli.spec.alternatives import difference, merged
from tests.support import REFERENCE, ROOT, VERSION_2, read_json, simulated

FRAME = as_frame(simulated("oncology-multiplicative", 160)).with_columns(
    site=pl.when(pl.col("id") % 2 == 0).then(pl.lit("a")).otherwise(pl.lit("b")), exposed=pl.col("arm")
)
MARKER = {"covariates": ["marker"]}
BASE = {
    **VERSION_2,
    "analysis": {"primary": "ipcw", "bootstrap": 6, "draws": 20, "strata": ["risk"]},
    "comparators": ["two-stage"],
    "ipcw": MARKER | {"model": "logistic"},
    "two_stage": MARKER,
}
CHANGES = {
    "capped": {"ipcw": {"truncate": 0.05}},
    "subgroup": {"method": "rpsftm", "data": {"where": {"site": "a"}}},
    "earlier": {"data": {"cutoff_at": 12}, "analysis": {"strata": []}},
    "the paper's": {"method": "scsm"},
    "reused": {"method": "two-stage"},
    "reused, uncut": {"method": "two-stage", "two_stage": {"recensor": False}},
}


def listed(changes):
    return [{"name": name, **keys} for name, keys in changes.items()]


@pytest.fixture(scope="module")
def results():
    return ivsw_cli.estimate(FRAME, BASE | {"alternatives": listed(CHANGES)}).to_dict()


@pytest.mark.parametrize("name", CHANGES)
def test_each_equals_its_spec_run_alone(results, name):
    keys, found = dict(CHANGES[name]), next(x for x in results["alternatives"] if x["name"] == name)
    method = keys.pop("method", "ipcw")
    alone = ivsw_cli.estimate(FRAME, merged(merged(BASE, keys), {"analysis": {"primary": method}})).to_dict()
    for key in ("method", "measure", "estimate", "lower", "upper", "p_value", "intention_to_treat", "reason"):
        assert found[key] == alone["primary"][key], key
    assert found["restricted_mean"] == alone["comparison"]["methods"][method]["restricted_mean"]
    assert found["size"] == sum(alone["trial"]["subjects"].values()) and found["lower"] is not None
    assert found["warnings"] == [x for x in alone["warnings"] if x["method"] in (None, method)]


def test_they_leave_the_primary_alone(results):
    assert results | {"alternatives": []} == ivsw_cli.estimate(FRAME, BASE).to_dict()
    assert [x["changed"] for x in results["alternatives"][:2]] == [
        {"ipcw": {"truncate": 0.05}},
        {"data": {"where": {"site": "a"}}},
    ]


def test_what_does_not_change_is_read_and_fitted_once(monkeypatch):
    calls = []
    for module, name in ((tables, "read_frame"), (Comparator, "run")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x, real=real: calls.append(getattr(x[0], "name", "read")) or real(*x))
    ivsw_cli.estimate(FRAME, BASE | {"alternatives": listed(CHANGES)[4:]})
    assert (calls.count("read"), calls.count("two-stage")) == (1, 2)


def test_one_that_the_data_cannot_support_fails_alone():
    changes = {
        "one arm": {"data": {"where": {"exposed": 1}}},
        "no events": {"data": {"cutoff_at": 1e-6}},
        "no weights": {"ipcw": {"covariates": []}},
        "no curve": {"method": "scsm", "analysis": {"tau": 1e-6}},
        "sound": CHANGES["capped"],
    }
    found = ivsw_cli.estimate(FRAME, BASE | {"alternatives": listed(changes)}).to_dict()["alternatives"]
    assert [(x["estimate"] is None, bool(x["reason"])) for x in found] == [(True, True)] * 4 + [(False, False)]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"ipcw": {"truncat": 0.1}}, "nearest valid key is 'ipcw.truncate'"),
        ({"ipcw": {"covariates": "absent"}}, "'absent'"),
        ({"data": {"where": {"site": "c"}}}, "site"),
        ({"method": "nothing"}, "cannot be 'nothing'"),
        ({"msm": {"truncate": 0.1}}, "msm would be ignored"),
        ({"analysis": {"level": 0.9}}, "analysis.level is the same"),
        ({"alternatives": "auto"}, "alternatives is the same"),
        ({"ipcw": 3}, "ipcw cannot be"),
        ({}, "changes nothing"),
        ({"analysis": {"tau": 5}}, "tau would be ignored by ipcw. Use data.cutoff_at"),
        ({"data": {"experimental_arm": 0}}, "point the other way"),
        ({"method": "ipe", "analysis": {"primary": "rpsftm"}}, "differ"),
    ],
)
def test_a_bad_one_is_refused_when_the_data_are_read(keys, said):
    with pytest.raises(ivsw_cli.IvswError, match=f"The alternative 'bad': .*{said}"):
        load_with_spec(FRAME, BASE | {"alternatives": [{"name": "bad", **keys}]})


@pytest.mark.parametrize("primary", ["scsm", "scsm-robust", *COMPARATORS])
def test_every_primary_has_a_standard_set_that_is_documented(primary):
    spec = BASE | dict.fromkeys(("msm", "two_stage_g"), MARKER) | {"alternatives": "auto"}
    variants = load_with_spec(FRAME, merged(spec, {"analysis": {"primary": primary}})).variants
    assert len({x.name for x in variants}) == len(variants) > 1 and all(x.loaded for x in variants)
    assert all(x.changed or x.spec.analysis.primary != primary for x in variants)
    assert f"`{primary}`" in (ROOT / "docs" / "robustness.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("missing", ["refuse", pytest.param("exclude", marks=pytest.mark.slow)])
def test_a_standard_one_that_lacks_values_names_nobody_drops_nobody_and_verifies(ivsw, missing):
    late = pl.when(pl.col("time") >= pl.col("progression_time")).then("marker")
    FRAME.with_columns(late, id="patient" + pl.col("id").cast(str)).write_csv("trial.csv")
    idle = {"name": "idle", "ipcw": {"model": "logistic"}}
    changes = {"ipcw": {"after_progression": True}, "data": {"missing": missing}, "alternatives": ["auto", idle]}
    Path("spec.yaml").write_text(
        yaml.safe_dump(merged(BASE, changes | {"comparators": [], "analysis": {"bootstrap": 0}}))
    )
    done = ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--no-figures")
    found = {x["name"]: x for x in read_json(Path("ivsw-results/results.json"))["alternatives"]}
    assert "lack a value" in found["Switching at any time"]["reason"] and "Not counted: 1 alt" in done.text
    assert not any(b"patient1" in path.read_bytes() for path in Path("ivsw-results").iterdir())
    assert ivsw("verify", "ivsw-results").code == 0


def test_a_difference_merges_back():
    base = {
        "data": {"where": {"a": "1", "b": "2"}, "join": "x", "columns": {"switch_time": "s"}},
        "comparators": ["itt"],
    }
    other = {
        "data": {"where": {"b": "3"}, "join": None, "columns": {"switch_time": {"control": ["s"]}}},
        "comparators": [],
    }
    assert merged(base, difference(base, other)) == other


def test_they_are_reported_verified_and_the_same_on_any_workers(ivsw):
    shutil.copytree(REFERENCE / "adam", "data")
    Path("other").mkdir()
    shutil.copy("data/adsl.xpt", "other/second.xpt")
    spec = adam_spec()
    name = "=<b>$x^$ [red]"
    spec["alternatives"] = ["auto", {"name": name, "data": {"join": "other/second.xpt", "cutoff_at": 600}}]
    Path("spec.yaml").write_text(yaml.safe_dump(spec))
    done = ivsw("estimate", "data/adtte.xpt", "-c", "spec.yaml", "--workers", 2, "--no-figures")
    results, page = read_json(Path("ivsw-results/results.json")), Path("ivsw-results/report.html").read_text("utf-8")
    ratios = [x["estimate"] for x in results["alternatives"]]
    sentence = f"In {len(ratios)} alternative analyses, the hazard ratio ranges from {min(ratios):.3f} to"
    assert sentence in " ".join(done.out.split()) and page.count(sentence) == 2 and "<b>$x" not in page
    assert pl.read_csv("ivsw-results/alternatives.csv")["name"][-1] == f"'{name}"
    assert ivsw("verify", "ivsw-results").code == 0  # on one worker
    Path("other/second.xpt").write_bytes(Path("data/adsl.xpt").read_bytes() + b" " * 80)
    assert "second.xpt" in ivsw("verify", "ivsw-results").out


def adam_spec():
    spec = yaml.safe_load((ROOT / "tests/data/bundles/format-1/spec.yaml").read_text(encoding="utf-8"))
    data = spec["data"] | {"join": "adsl.xpt"}
    return {"data": data, "analysis": {"primary": "censor-at-switch", "draws": 20}}
