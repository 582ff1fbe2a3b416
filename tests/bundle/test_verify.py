"""`ivsw verify` tells apart changed data, edited results and changed software."""

import json
import re
import shutil
from pathlib import Path

import jsonschema
import pytest

from ivsw_cli.bundle import verify as verifying
from ivsw_cli.bundle.manifest import Manifest
from ivsw_cli.bundle.sentences import Witnesses
from ivsw_cli.cli.schema import json_schema
from ivsw_cli.common.files import sha256
from ivsw_cli.numerics import superseded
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
    manifest["outputs"] = {
        name: sha256((BUNDLE / name).read_bytes()) for name in manifest["outputs"] if (BUNDLE / name).exists()
    }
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


@pytest.mark.parametrize("name", ["ipe-wide-range", "logistic-early-switch", "small-strata-bootstrap"])
def test_a_bundle_made_by_rules_since_corrected_verifies_and_is_called_superseded(ivsw, name):
    done = ivsw("verify", DATA / "released" / "0.2.0" / "bundles" / name, "--json")
    assert done.code == 0 and json.loads(done.out)["superseded"], done.text
    assert not superseded.in_force()


def test_a_stripped_bundle_cannot_hide_among_the_corrections(ivsw):
    shutil.copytree(DATA / "released" / "0.2.0" / "bundles" / "ipe-wide-range", BUNDLE)
    change_results(lambda results: {key: value for key, value in results.items() if key != "comparison"})
    change_manifest()
    done = ivsw("verify", BUNDLE, "--data", DATA / "faults" / "fits" / "ipe-wide-range" / "data.csv", "--json")
    verdict = json.loads(done.out)
    assert [finding["cause"] for finding in verdict["findings"]] == ["results_edited"]
    assert len(verdict["differences"]) == 1 and not verdict["superseded"]


def test_a_reworded_warning_keeps_its_numbers(ivsw):
    done = ivsw("verify", DATA / "released" / "0.2.0" / "bundles" / "reworded-warning", "--json")
    assert done.code == 0 and any("warnings" in place for place in json.loads(done.out)["reworded"]), done.text


def change_results(change):
    results = read_json(BUNDLE / "results.json")
    (BUNDLE / "results.json").write_text(json.dumps(change(results) or results))


def second_column():
    lines = (BUNDLE / "comparators.csv").read_text().splitlines()
    (BUNDLE / "comparators.csv").write_text(
        "".join(f"{'0.5' if i else 'hazard_ratio'},{line}\n" for i, line in enumerate(lines))
    )


def change_a_sentence(results, words=""):
    sentence = results["sensitivity"]["tau"]["sentence"]
    results["sensitivity"]["tau"]["sentence"] = words + re.sub(r"(runs from -?\d+\.)\d", r"\g<1>7", sentence)
    assert results["sensitivity"]["tau"]["sentence"] != words + sentence


TAMPERING = {
    "emptied": lambda: (BUNDLE / "results.json").write_text("{}"),
    "a key removed": lambda: change_results(lambda results: results["constant_effect"].__delitem__("lower")),
    "warnings removed": lambda: change_results(lambda results: results.__delitem__("warnings")),
    "a key twice": lambda: edit(BUNDLE / "results.json", '"tau":', '"tau": 5, "tau":'),
    "a table dropped": lambda: (BUNDLE / "curve.csv").unlink(),
    "the report dropped": lambda: (BUNDLE / "report.html").unlink(),
    "a column twice": second_column,
    "a number in a sentence": lambda: change_results(change_a_sentence),
    "and other words": lambda: change_results(lambda results: change_a_sentence(results, "In short: ")),
}


@pytest.mark.parametrize("stored", sorted((DATA / "bundles").iterdir()), ids=lambda path: path.name)
@pytest.mark.parametrize("how", TAMPERING)
def test_a_rehashed_bundle_of_other_code_must_still_be_whole(ivsw, stored, how, monkeypatch, reruns):
    data = Manifest.model_validate(read_json(stored / "manifest.json")).inputs["data"].path(stored)

    def once(name):
        key, analyse = (stored, name), getattr(verifying, name)
        monkeypatch.setattr(verifying, name, lambda *given: reruns.get(key) or reruns.setdefault(key, analyse(*given)))

    once("analyse")
    once("analyse_as_released")
    shutil.copytree(stored, BUNDLE)
    TAMPERING[how]()
    change_manifest(code_sha256="other")
    done = ivsw("verify", BUNDLE, "--data", data)
    assert done.code == 3 and "Verified" not in done.text


@pytest.fixture(scope="module")
def reruns():
    return {}


def test_other_software_that_fitted_less_and_otherwise_is_not_called_an_edit(verify):
    (BUNDLE / "comparison.csv").unlink()
    change_results(lambda results: results.update(tau=results["tau"] / 2))
    change_manifest(code_sha256="other")
    assert verify().causes == ["software_changed"]


def test_a_bundle_cannot_pass_for_an_older_one(verify):
    change_manifest(code_sha256="other", versions={"ivsw": "0.1.0"})
    assert verify().code == 0
    (BUNDLE / "comparison.csv").unlink()
    change_manifest()
    assert verify().causes == ["results_edited"]


def test_it_says_what_was_rerun_hashed_reworded_and_unknown(verify, ivsw):
    change_results(
        lambda results: results["primary"].update(sentence="Put otherwise: " + results["primary"]["sentence"])
    )
    change_manifest()
    assert verify().code == 3
    change_manifest(code_sha256="other")
    (BUNDLE / "mine").mkdir()
    (BUNDLE / "extra.csv").write_text("1")
    report = json.loads(ivsw("verify", BUNDLE, "--json").out)
    assert report["verified"] and {"results.json", "curve.csv"} < set(report["rerun"])
    assert report["only_hashed"] == ["report.html", "spec.yaml", "versions.txt"]
    assert (report["reworded"], report["unknown"]) == (["results.json, primary.sentence"], ["extra.csv", "mine/"])
    assert "not checked: extra.csv" in verify().text


@pytest.mark.parametrize("pattern", ["ivsw-results/*", "trial.csv"])
def test_converted_line_ends_are_named_as_the_cause(verify, pattern):
    for path in Path().glob(pattern):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    done = verify()
    assert (done.code, done.causes) == (3, ["line_ends_changed"])
    assert ".gitattributes" in done.text


def test_a_warning_cannot_be_dropped_under_other_code(ivsw):
    ivsw("estimate", OPTIONS[0], "-c", OPTIONS[1], "--no-figures", "--draws", "20", "--tau", "500")
    change_results(lambda results: results["warnings"].pop() and None)
    change_manifest(code_sha256="other")
    done = ivsw("verify", BUNDLE)
    assert done.code == 3 and "results.json, warnings:" in done.text


@pytest.mark.parametrize(
    ("stored", "unsupported"),
    [
        ("By 18.924 it lowered it by 0.00838 per month, in 251 events.", None),
        ("By 18.934 it lowered it by 0.00838 per month, in 251 events.", "18.934"),
        ("By 19 it lowered it by 0.00838 per month, in 251 events.", "19"),
        ("By 18.924 it lowered it by -0.00838 per month, in 251 events.", "-0.00838"),
        ("By 18.924 it lowered it by 0.00838 per month, in 252 events.", "252"),
        ("By 251 it lowered it by 0.00838 per month, in 18.924 events.", "0.00838"),
    ],
)
def test_a_number_may_be_printed_in_another_way_but_not_changed(stored, unsupported):
    found = Witnesses.of([18.92402, -0.008383], 1200).unsupported(
        stored, "By 18.9 it lowered it by 10.1 per 100 person-years, in 251 events."
    )
    assert (found and str(found)) == unsupported
