"""The drafts that `ivsw init` writes."""

import json
from pathlib import Path

import pytest
import yaml

from tests.support import OPTIONS, REFERENCE, public, small_frame


def test_init_reads_adam_and_leaves_the_choices(ivsw):
    data = REFERENCE / "adam" / "adtte.xpt"
    assert ivsw("init", data, "--out", "spec.yaml").code == 0
    draft = Path("spec.yaml").read_text()
    assert yaml.safe_load(draft)["data"]["experimental_arm"] is None
    assert ivsw("check", data, "-c", "spec.yaml").code == 2
    Path("spec.yaml").write_text(draft.replace("experimental_arm:", "experimental_arm: Drug A").replace("TODO}", "OS}"))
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
    ("name", "arm", "subjects"), [("shilong", "MTA", 193), ("immdef", "", 1000), ("adsl", "Active", 412)]
)
def test_init_recognises_the_public_files(ivsw, name, arm, subjects):
    data = public(f"{name}.csv")
    Path("spec.yaml").write_text(ivsw("init", data).out.replace("experimental_arm:", f"experimental_arm: {arm}"))
    assert f"{subjects:,} subjects" in ivsw("check", data, "-c", "spec.yaml").out


def test_init_does_not_turn_an_unknown_switch_column_into_no_switching(ivsw):
    small_frame().rename({"switch_time": "when: #1"}).write_csv("t.csv")
    Path("spec.yaml").write_text(ivsw("init", "t.csv").out)
    assert "TODO_switch_time" in ivsw("check", "t.csv", "-c", "spec.yaml").err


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
