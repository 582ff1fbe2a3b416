"""A method that the product has never heard of works everywhere, once it is in the table."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import jsonschema
import numpy as np
import polars as pl
import pytest
from pydantic import Field

from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.present.figures import catalogue
from ivsw_cli.present.figures.canvas import render
from ivsw_cli.results.blocks import Figure, MethodReport, ReportTable, ScoreChart
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.results.warning_rules import RULES, Rule
from ivsw_cli.spec.documents import Section
from tests.support import REFERENCE, read_json


class ToyOptions(Section):
    factor: float = Field(1.0, description="Multiplies the ratio.")


@dataclass(frozen=True)
class ToyRecord(HazardRatio):
    events: int


class Toy(Comparator):
    name = section = "toy"
    label, assumption = "Ratio of crude rates", "Hazards never change."
    options, record_type = ToyOptions, ToyRecord

    def fit(self, trial, options, context):
        events, time = (np.bincount(trial.arm, x) for x in (trial.event, trial.time))
        log_ratio = math.log(options.factor * events[1] / time[1] * time[0] / events[0])
        ratio = self.hazard_ratio_record(Wald.of(log_ratio, math.sqrt(np.sum(1 / events)), context.level))
        return Fit(
            ToyRecord(**vars(ratio), events=int(events.sum())),
            cautions=(Caution("toy_only", "This is only a toy."),),
            tables={"toy_z": frame_from_columns({"x": [0.0, 1.0], "z": [1.0, -1.0]})},
        )

    def methods_text(self, options, record, tell):
        yield f"The toy multiplied by {options.factor}."

    def report(self, record, options, tell):
        figure = Figure((ScoreChart("toy_z", "A toy", "x", "x", (0.5,)),), "The toy's caption.")
        return MethodReport(self.label, (ReportTable("The toy's own table", ["", "n"], [["Events", "some"]]), figure))


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setitem(COMPARATORS, "toy", Toy())
    monkeypatch.setitem(RULES, "toy_only", Rule("toy_only", "The toy was run", "Run another method"))


def test_in_the_summary_json_and_report(ivsw, monkeypatch):
    monkeypatch.setattr(catalogue, "render", lambda every, *rest: render({"toy_z": every["toy_z"]}, *rest))
    Path("spec.yaml").write_text(
        "{comparators: [toy], toy: {factor: 2}, accept_warnings: [toy_only], analysis: {draws: 50}}"
    )
    done = ivsw("estimate", REFERENCE / "one_way.csv", "-c", "spec.yaml", "--strict", "--full")
    assert done.code == 0

    data = pl.read_csv(REFERENCE / "one_way.csv")
    control, experimental = data.group_by("arm").agg(rate=pl.sum("event") / pl.sum("time")).sort("arm")["rate"]
    results = read_json(Path("ivsw-results/results.json"))
    assert results["comparators"]["toy"]["hazard_ratio"] == pytest.approx(2 * experimental / control)
    assert results["comparators"]["toy"]["events"] == data["event"].sum()
    assert f" {2 * experimental / control:.2f} (" in done.text
    report = Path("ivsw-results/report.html").read_text(encoding="utf-8").replace("&#39;", "'")
    for words in ("Ratio of crude rates", "This is only a toy.", "The toy's own table", "multiplied by 2"):
        assert words in report and words in done.text
    assert "The toy's caption." in report and Path("ivsw-results/figures/toy_z.png").exists()

    schema = json.loads(ivsw("schema", "results").out)
    jsonschema.validate(results, schema)
    del results["comparators"]["toy"]["events"]
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(results, schema)
    assert ivsw("verify", "ivsw-results").code == 0


def test_in_a_simulation(ivsw):
    Path("scenario.yaml").write_text("comparators: [toy]")
    done = ivsw("simulate", "--scenario", "scenario.yaml", "--n", 300, "--reps", 3, "--workers", 1, "--no-figures")
    row = pl.read_csv("ivsw-simulation/summary.csv").row(by_predicate=pl.col("quantity") == "log_hr_toy", named=True)
    assert "\ntoy " in done.out
    assert row["failures"] == 0 and abs(row["bias"]) < 0.05  # nobody switches, and the hazards are nearly constant
