"""The drafts that `ivsw init` writes."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ivsw_cli.methods.table import load_spec
from tests.ingest.reading import asked, counts, drafted
from tests.support import OPTIONS, REFERENCE, public, small_frame


def test_init_reads_adam_and_leaves_the_choices(ivsw):
    data = REFERENCE / "adam" / "adtte.xpt"
    assert ivsw("init", data, "--out", "open.yaml").code == 0
    stopped = ivsw("check", data, "-c", "open.yaml")
    assert stopped.code == 2
    assert re.findall(r"(\S+) is still TODO", stopped.text) == ["data.where.PARAMCD", "data.experimental_arm"]
    answers = ("--set", "data.experimental_arm=Drug A", "--set", "data.where={PARAMCD: OS}")
    assert "Nothing is open" in ivsw("init", data, *answers, "--out", "spec.yaml").err
    checked = json.loads(ivsw("check", data, "-c", "spec.yaml", "--json").out)
    assert checked["columns"] == {
        "id": "USUBJID",
        "time": "AVAL",
        "censored": "CNSR",
        "arm": "TRT01P",
        "switch_time": "XODT",
        "origin": "RANDDT",
    }
    assert sum(checked["trial"]["subjects"].values()) == 300
    assert ivsw("init", data, "--out", "spec.yaml").code == 2  # the edited spec is not overwritten


@pytest.mark.parametrize(
    ("name", "answers", "expected"),
    [
        (
            "shilong",
            {"experimental_arm": "MTA", "time_unit": "days", "switching_arm": "both"},
            (100, 93, 67, 63, 25, 68),
        ),
        ("immdef", {}, (500, 500, 143, 169, 0, 189)),
        ("adsl", {"experimental_arm": "Active", "switching_arm": "control"}, None),
    ],
)
def test_init_asks_of_the_public_files_only_what_they_leave_open(name, answers, expected):
    assert asked(public(f"{name}.csv")) == set(answers)
    found = counts(drafted(public(f"{name}.csv"), **answers))
    assert found == expected if expected else sum(found[:2]) == 412


def test_set_takes_any_key_and_keeps_text_as_typed(ivsw):
    small_frame(arm=["A: 1 #2"] * 4 + ["No"] * 4).write_csv("t.csv")
    given = ["data.experimental_arm=A: 1 #2", "analysis.times=[3, 4]", "data.time_unit=null", "data.switching_arm=both"]
    Path("spec.yaml").write_text(ivsw("init", "t.csv", *(word for one in given for word in ("--set", one))).out)
    spec = load_spec(Path("spec.yaml"))
    assert (spec.data.experimental_arm, spec.analysis.times, spec.data.time_unit) == ("A: 1 #2", (3, 4), None)
    for bad, words in (
        ("data.sheat=x", "'data.sheet'"),
        ("data.sheet", "KEY=VALUE"),
        ("analysis.tau=[", "not valid YAML"),
    ):
        done = ivsw("init", "t.csv", "--set", bad)
        assert (done.code, done.out) == (2, "") and words in done.text


def test_the_reports_text_may_say_todo():
    assert load_spec({"report": {"prespecified": "TODO"}}).report.prespecified == "TODO"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_on_a_terminal_it_offers_to_ask(tmp_path):
    small_frame().write_csv(tmp_path / "t.csv")
    ours, theirs = os.openpty()
    os.write(ours, b"y\n\nsome\ncontrol\n")  # skip the unit; one bad answer, and then a good one
    command = [sys.executable, "-m", "ivsw_cli", "init", tmp_path / "t.csv"]
    done = subprocess.run(command, stdin=theirs, stderr=theirs, stdout=subprocess.PIPE, timeout=60, check=True)
    os.close(ours), os.close(theirs)
    data = yaml.safe_load(done.stdout)["data"]
    assert (data["time_unit"], data["switching_arm"]) == ("TODO", "control")


def test_init_does_not_turn_an_unknown_switch_column_into_no_switching(ivsw):
    small_frame().rename({"switch_time": "when: #1"}).write_csv("t.csv")
    Path("spec.yaml").write_text(ivsw("init", "t.csv").out)
    assert "data.columns.switch_time is still TODO" in ivsw("check", "t.csv", "-c", "spec.yaml").text


def test_check_describes_and_writes_nothing(ivsw):
    done = ivsw("check", OPTIONS[0], "-c", OPTIONS[1])
    for words in (
        "intervals (start, time]",
        "switch_time switch_time",
        "Experimental arm: Add NRTIs",
        "Subjects 180 177",
    ):
        assert words in done.text
    assert not list(Path().iterdir())
