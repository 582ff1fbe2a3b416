"""`ivsw qualify` notices a fault. `.ci/run` runs it whole, from the wheel alone."""

import json
from pathlib import Path

import pytest

from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.qualification import checks, record
from ivsw_cli.survival import cox

PAGE = Path("ivsw-qualification/qualification.txt")


def test_it_checks_every_method():
    names = {check.name.partition(":")[0] for group in checks.GROUPS.values() for check in group()}
    assert names >= {"scsm", "scsm-robust", *COMPARATORS}


@pytest.mark.slow
def test_a_sound_installation_passes_on_one_page(ivsw):
    assert ivsw("qualify").code == 0
    lines = PAGE.read_text(encoding="utf-8").splitlines()
    assert "PASSED" in lines[0] and len(lines) <= 60 and max(map(len, lines)) <= record.WIDTH


def test_a_fault_that_is_put_in_is_a_miss(ivsw, monkeypatch):
    real, few = cox.WeightedRiskSets.__init__, {"few": lambda: list(checks._simple_and_format_checks())[3:7]}
    monkeypatch.setattr(record, "GROUPS", few)
    assert ivsw("qualify").code == 0
    monkeypatch.setattr(cox.WeightedRiskSets, "__init__", lambda self, *given: real(self, *given[:3], efron=False))
    monkeypatch.setitem(checks.FORMATS, "sas7bdat", "absent")
    done = ivsw("qualify", "--json")
    found = json.loads(done.out)["checks"]
    assert done.code == 3 and [x["passed"] for x in found] == [False, True, False, False]
    assert found[0]["found"] > 0 and "no such file" in found[3]["error"]
    page = PAGE.read_text(encoding="utf-8")
    assert "FAILED: 3 of 4" in page and page.count("MISS") == 3 and "no approval" in page
