"""A warning that a spec's version does not count is still shown, as advice, and never fails --strict."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from ivsw_cli.methods.table import load_spec
from ivsw_cli.results.warning_rules import RULES
from tests.support import REFERENCE, read_json

IPCW = {"comparators": ["ipcw"], "ipcw": {"covariates": ["marker"]}}


@pytest.fixture
def strict(ivsw, fitted_once):
    """The model of switching ignores progression, which only `checks: full` counts."""

    def call(**keys):
        analysis = {"primary": "ipcw", "bootstrap": 0, "draws": 20}
        Path("spec.yaml").write_text(json.dumps({**IPCW, "analysis": analysis, **keys}))
        done = ivsw("estimate", REFERENCE / "visits.csv", "-c", "spec.yaml", "--no-figures", "--strict")
        done.results = read_json(Path("ivsw-results/results.json"))
        done.warnings, done.advice = (
            {x["code"] for x in done.results[key] if x["method"] == "ipcw"} for key in ("warnings", "advice")
        )
        return done

    return call


def test_version_2s_advice_is_version_3s_warning(strict):
    second = strict(spec_version=2, gate="primary", accept_warnings=["extreme_weights"])
    assert "switching_ignores_progression" in second.advice and second.code == 0
    message = next(x["message"] for x in second.results["advice"] if x["code"] == "switching_ignores_progression")
    assert message[:40] in second.text
    assert "switching_ignores_progression" in Path("ivsw-results/report.html").read_text(encoding="utf-8")
    third = strict(spec_version=3, accept_warnings=["extreme_weights"])
    assert third.warnings == second.warnings | second.advice and not third.results["advice"] and third.code == 3


def test_the_table_decides_from_which_version_a_warning_counts(strict, monkeypatch):
    code = "switching_ignores_progression"
    monkeypatch.setitem(RULES, code, replace(RULES[code], since=3))
    assert code in strict(spec_version=2, checks="full").advice
    assert code in strict(spec_version=3).warnings


def test_version_3s_defaults():
    second, third = (load_spec({"spec_version": version}) for version in (2, 3))
    assert (second.checks, second.gate) == ("extended", "all")
    assert (third.checks, third.gate) == ("full", "primary")
    assert load_spec({"spec_version": 3, "checks": "extended"}).checks == "extended"
