"""Users' labels stay text, and fit, in every output."""

import json
from pathlib import Path

import polars as pl
import pytest

from tests.support import cut_off, read_json, small_frame

BUNDLE = Path("ivsw-results")


@pytest.mark.parametrize(
    "text", ["<script>alert(1)</script>", "=1+1", "[bold]x[/red]", "$x^$", "_Médicament 薬", "a\x1b[31mb"]
)
def test_users_text_stays_text(ivsw, text):
    small_frame(arm=[text] * 4 + ["@ctl"] * 4).write_csv("t.csv")
    spec = {"data": {"experimental_arm": text, "time_unit": text}, "report": {"title": text, "rationale": text}}
    Path("spec.yaml").write_text(json.dumps(spec))
    done = ivsw("estimate", "t.csv", "-c", "spec.yaml", "--tau", "6", *["--no-figures"] * (text[0] in "<=["))
    assert done.code == 0
    assert f"Experimental arm: {text.replace(chr(27), '?')}" in done.text
    assert read_json(BUNDLE / "results.json")["trial"]["arms"]["experimental"] == text
    labels = set(pl.read_csv(BUNDLE / "kaplan_meier.csv")["label"])
    assert labels == {"'" + text if text == "=1+1" else text, "'@ctl"}
    report = (BUNDLE / "report.html").read_text(encoding="utf-8")
    assert "<script" not in report and "\x1b" not in report + done.text
    assert f"<h1>{text.replace('<', '&lt;').replace('>', '&gt;').replace(chr(27), '?')}</h1>" in report


def test_long_labels_fit_the_terminal_and_the_figures(ivsw):
    arm = "An experimental regimen with a very long name indeed"
    small_frame(arm=[arm] * 4 + ["x" * 70] * 4).write_csv("t.csv")
    Path("spec.yaml").write_text(f"data: {{experimental_arm: {arm}}}")
    done = ivsw("estimate", "t.csv", "-c", "spec.yaml", "--tau", "6")
    assert max(map(len, done.out.splitlines())) <= 80
    assert not cut_off()
    assert "3 (75.0%) 2 (50.0%)" in done.text
