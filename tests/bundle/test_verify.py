"""`ivsw verify` tells apart changed data, edited results and changed software."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ivsw_cli.common.files import only_line_ends_differ, sha256
from tests.bundle.forging import BUNDLE, change_manifest, change_results, edit
from tests.support import DATA, OPTIONS, REFERENCE, ROOT, read_json


@pytest.fixture
def verify(ivsw, fitted_once):
    """Write a bundle, check that it verifies untampered, and return a function that verifies it again."""
    shutil.copy(OPTIONS[0], "trial.csv")
    assert ivsw("estimate", "trial.csv", "-c", OPTIONS[1], "--no-figures", "--draws", "200").code == 0
    assert ivsw("verify", BUNDLE, "--strict").code == 0

    def call(*arguments):
        done = ivsw("verify", BUNDLE, *arguments)
        report = json.loads(ivsw("verify", BUNDLE, "--json", *arguments).out)
        done.causes = [finding["cause"] for finding in report["findings"]]
        return done

    return call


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


def test_a_moved_bundle_with_a_joined_table(ivsw, fitted_once):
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


def test_other_software_that_fitted_less_and_otherwise_is_not_called_an_edit(verify):
    change_manifest(code_sha256="other")
    assert verify().code == 0
    (BUNDLE / "comparison.csv").unlink()
    change_results(lambda results: results.update(tau=results["tau"] / 2))
    change_manifest()
    assert verify().causes == ["software_changed"]


def test_a_bundle_cannot_pass_for_an_older_one(verify):
    change_manifest(code_sha256="other", versions={"ivsw": "0.1.0"})
    assert verify().code == 0
    (BUNDLE / "comparison.csv").unlink()
    change_manifest()
    assert verify().causes == ["results_edited"]


def test_it_says_what_was_rerun_hashed_and_unknown(verify, ivsw):
    (BUNDLE / "mine").mkdir()
    (BUNDLE / "extra.csv").write_text("1")
    report = json.loads(ivsw("verify", BUNDLE, "--json").out)
    assert report["verified"] and {"results.json", "curve.csv"} < set(report["rerun"])
    assert report["only_hashed"] == ["report.html", "spec.yaml", "versions.txt"]
    assert report["unknown"] == ["extra.csv", "mine/"] and "not checked: extra.csv" in verify().text


@pytest.mark.parametrize("ends", [("\n", "\n", "\n"), ("\r\n", "\r\n", "\n"), ("\r\n", "\n", "\r\n")])
def test_a_bundle_and_its_data_pass_once_git_has_converted_their_line_ends(ivsw, fitted_once, ends):
    """The three are of odd rows, of even rows, and inside a cell that is used."""
    header, *rows = (REFERENCE / "one_way.csv").read_text().splitlines()
    lines = [f"{header},site", *(f'{row},"North{ends[2]}{i % 2}"' for i, row in enumerate(rows))]
    Path("trial.csv").write_bytes("".join(line + ends[i % 2] for i, line in enumerate(lines)).encode())
    Path("spec.yaml").write_text("analysis: {strata: site, draws: 20}")
    assert ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--no-figures").code == 0
    for end in (b"\r\n", b"\n")[: 1 + (ends[0] != "\n")]:
        for path in (Path("trial.csv"), *BUNDLE.iterdir()):
            path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", end))
        done = ivsw("verify", BUNDLE)
        assert done.code == 0 and re.search("Only the line ends changed.*trial.csv", done.text), done.text
    edit(Path("trial.csv"), "North", "Forth")
    assert "data_changed" in ivsw("verify", BUNDLE).text


def test_excels_line_ends_are_recognised_from_the_hash_alone():
    assert only_line_ends_differ(b'a,"b\r\nc"\r\n', sha256(b'a,"b\nc"\r\n'))


def test_a_bundle_of_another_blas_kernel_verifies(ivsw):
    """Rounding used to decide whether this trial's separated replicates failed."""
    fault = DATA / "faults" / "fits" / "other-processor"
    command = [sys.executable, "-m", "ivsw_cli", "estimate", fault / "data.csv", "-c", fault / "spec.yaml"]
    other = os.environ | {"OPENBLAS_CORETYPE": "Nehalem", "PYTHONPATH": str(ROOT)}
    subprocess.run([*command, "--no-figures"], env=other, check=True, capture_output=True)
    done = ivsw("verify", BUNDLE, "--tolerance", "1e-8")
    assert done.code == 0 and "BLAS kernel" in read_json(BUNDLE / "manifest.json")["processor"], done.text


@pytest.mark.parametrize(("factor", "causes"), [(1 + 1e-7, []), (1 + 1e-5, ["software_changed"])])
def test_another_processor_is_never_called_an_edit(verify, factor, causes):
    move_estimate(factor)
    change_manifest()
    assert verify().causes == ["results_edited"]
    change_manifest(processor={"BLAS kernel": "another"})
    done = verify()
    assert done.causes == causes and "BLAS kernel was another" in done.text and "1e-06" in done.text
    assert "edited" not in done.text


def test_a_version_2_bundle_cannot_shed_its_primary_by_claiming_to_be_older(verify):
    change_manifest(code_sha256="other", versions={"ivsw": "0.1.0"})
    assert verify().code == 0
    spec = yaml.safe_load((BUNDLE / "spec.yaml").read_text())
    (BUNDLE / "spec.yaml").write_text(yaml.safe_dump({key: spec[key] for key in spec.keys() - {"checks", "gate"}}))
    change_results(lambda results: {key: results[key] for key in results if key not in ("primary", "comparison")})
    change_manifest()
    assert verify().causes == ["results_edited"]


def test_a_warning_cannot_be_dropped_under_other_code(ivsw):
    ivsw("estimate", OPTIONS[0], "-c", OPTIONS[1], "--no-figures", "--draws", "20", "--tau", "500")
    change_manifest(code_sha256="other")
    assert ivsw("verify", BUNDLE).code == 0
    change_results(lambda results: results["warnings"].pop() and None)
    change_manifest()
    done = ivsw("verify", BUNDLE)
    assert done.code == 3 and "results.json, warnings:" in done.text


def test_a_failed_alternatives_reason_does_not_depend_on_the_files_name(ivsw):
    fault = DATA / "faults" / "verify-renamed-data"
    assert ivsw("estimate", fault / "trial.csv", "-c", fault / "spec.yaml", "--no-figures").code == 0
    assert "there are no events" in read_json(BUNDLE / "results.json")["alternatives"][0]["reason"]
    shutil.copy(fault / "trial.csv", "renamed.csv")
    assert ivsw("verify", BUNDLE, "--data", "renamed.csv", "--strict").code == 0
