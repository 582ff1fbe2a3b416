"""`ivsw verify` tells apart changed data, edited results and changed software."""

import json
import shutil
from pathlib import Path

import jsonschema
import pytest

from ivsw_cli.cli.schema import json_schema
from ivsw_cli.common.files import sha256
from tests.support import DATA, OPTIONS, read_json

BUNDLE = Path("ivsw-results")


@pytest.fixture
def verify(ivsw):
    shutil.copy(OPTIONS[0], "trial.csv")
    assert ivsw("estimate", "trial.csv", "-c", OPTIONS[1], "--no-figures", "--draws", "200").code == 0

    def call(*arguments):
        done = ivsw("verify", BUNDLE, *arguments)
        report = json.loads(ivsw("verify", BUNDLE, "--json", *arguments).out)
        done.causes = [finding["cause"] for finding in report["findings"]]
        return done

    return call


def edit(path, old, new):
    content = path.read_bytes()
    assert old.encode() in content
    path.write_bytes(content.replace(old.encode(), new.encode(), 1))


def change_manifest(**changes):
    """Rehash every output, as someone hiding an edit would."""
    manifest = read_json(BUNDLE / "manifest.json")
    manifest["outputs"] = {name: sha256((BUNDLE / name).read_bytes()) for name in manifest["outputs"]}
    (BUNDLE / "manifest.json").write_text(json.dumps(manifest | changes))


def move_estimate(factor):
    beta = read_json(BUNDLE / "results.json")["constant_effect"]["estimate"]
    edit(BUNDLE / "results.json", repr(beta), repr(beta * factor))


def test_an_untouched_bundle(verify):
    done = verify()
    assert (done.code, done.causes) == (0, [])
    assert "1e-08" in done.text


@pytest.mark.parametrize("rehashed", [False, True])
def test_an_edited_number(verify, rehashed):
    move_estimate(1.001)
    if rehashed:
        change_manifest()
    done = verify()
    assert (done.code, done.causes) == (3, ["results_edited"])
    assert "results.json, constant_effect.estimate: stored" in done.text


def test_an_edited_table_and_a_missing_file(verify):
    edit(BUNDLE / "curve.csv", "\n2.0,", "\n2.5,")
    (BUNDLE / "report.html").unlink()
    done = verify()
    assert done.code == 3
    assert "curve.csv, time[1]: stored 2.5, rerun 2.0" in done.text and "report.html is missing" in done.text


def test_changed_data(verify):
    edit(Path("trial.csv"), "36,48,0", "36,48,1")
    done = verify()
    assert (done.code, done.causes) == (3, ["data_changed"])
    assert "trial.csv" in done.text and "trial.counts.events.experimental: stored '51', rerun '52'" in done.text


@pytest.mark.parametrize(("new", "causes"), [("tau: 24", ["spec_edited"]), ("tau: [", ["spec_edited", "rerun_failed"])])
def test_an_edited_spec(verify, new, causes):
    edit(BUNDLE / "spec.yaml", "tau: 48.0", new)
    done = verify()
    assert (done.code, done.causes) == (3, causes)
    assert "spec.yaml was edited" in done.text


@pytest.mark.parametrize(("factor", "code", "causes"), [(1 + 1e-11, 0, []), (1 + 1e-6, 3, ["software_changed"])])
def test_changed_software(verify, factor, code, causes):
    move_estimate(factor)
    change_manifest(versions={"numpy": "1.0"})
    done = verify()
    assert (done.code, done.causes) == (code, causes)
    assert "numpy was 1.0" in done.text
    assert verify("--tolerance", "1e-4").code == 0


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 1}', '{"format_version": 99}'])
def test_a_damaged_or_later_manifest(ivsw, verify, content):
    (BUNDLE / "manifest.json").write_text(content)
    done = ivsw("verify", BUNDLE)
    assert done.code == 2 and ("Upgrade" if "99" in content else "damaged") in done.text


def test_a_moved_bundle_with_a_joined_table(ivsw):
    ivsw("example", "here")
    ivsw("estimate", "here/sample_data/adtte.xpt", "-c", "here/configs/adam.yaml", "--no-figures", "--draws", "50")
    moved = shutil.move(BUNDLE, Path("far/away/bundle"))
    lost = ivsw("verify", moved)
    assert lost.code == 2 and "--data" in lost.text
    assert ivsw("verify", moved, "--data", "here/sample_data/adtte.xpt").code == 0
    Path("here/sample_data/adsl.xpt").rename("subjects.xpt")
    assert "--join" in ivsw("verify", moved, "--data", "here/sample_data/adtte.xpt").text
    assert ivsw("verify", moved, "--data", "here/sample_data/adtte.xpt", "--join", "subjects.xpt").code == 0
    edit(Path("subjects.xpt"), "high", "low ")
    changed = ivsw("verify", moved, "--data", "here/sample_data/adtte.xpt", "--join", "subjects.xpt")
    assert changed.code == 3 and "data changed: subjects.xpt" in changed.text


@pytest.mark.parametrize("stored", sorted((DATA / "bundles").iterdir()), ids=lambda path: path.name)
def test_bundles_of_every_released_format_still_verify(ivsw, stored):
    """Never regenerate these: they stand for the bundles that users have kept."""
    jsonschema.validate(read_json(stored / "results.json"), json_schema("results"))
    done = ivsw("verify", stored)
    assert done.code == 0, done.text
