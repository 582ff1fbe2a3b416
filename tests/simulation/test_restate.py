"""`simulate --like` runs the spec's own settings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

from ivsw_cli.methods.table import load_spec
from ivsw_cli.simulation import like
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.restate import RestatedAnalysis
from ivsw_cli.simulation.scenario import Scenario, load_scenario
from tests.support import ONCOLOGY, VERSION_2


def as_run(spec, **recorded):
    """The spec under which each simulated trial is analysed, and the notes."""
    world = load_scenario("oncology-additive")
    trial = generate(world, 40, np.random.SeedSequence(1)).trial(world.analysis)
    restated = RestatedAnalysis(spec, replace(trial, **recorded))
    scenario = Scenario.model_validate(
        {"illness_death": world.illness_death, "censoring": world.censoring, **restated.sections(12)}
    )
    return scenario.analysis_spec(), " ".join(restated.notes(12))


def test_every_setting_is_kept_or_named():
    analysis = {"tau": 14, "ties": "breslow", "primary": "rpsftm", "adjust_for": ["age"], "seed": 7}
    sections = {
        "rpsftm": {"recensor": False, "test": "cox", "psi_range": [-1, 1], "interval": "bootstrap"},
        "ipcw": {"covariates": ["ecog"], "stabilise": ["sex"], "truncate": 0.05, "visits_every": 3},
        "two_stage": {"distribution": "log-normal", "offset": 0.5},
        "dropout": {"covariates": ["sex"], "methods": ["scsm", "ipcw"]},
    }
    spec = load_spec({**VERSION_2, "analysis": analysis, "comparators": ["ipcw"], **sections})
    found, notes = as_run(spec)
    own = {"adjust_for": (), "bootstrap": 100, "draws": 1000, "restricted_mean_until": 12}
    assert found.analysis == spec.analysis.model_copy(update=own)
    assert (found.rpsftm, found.two_stage) == (spec.rpsftm, spec.two_stage)
    assert found.ipcw == spec.ipcw.model_copy(update={"covariates": ("risk", "marker"), "stabilise": ()})
    assert (found.dropout.covariates, found.dropout.methods) == (("risk",), ("scsm", "ipcw"))
    for said in ("analysis.adjust_for and ipcw.stabilise", "no settings for msm and two-stage-g", "100 bootstrap"):
        assert said in notes


def test_a_version_1_spec_keeps_the_papers_estimator():
    spec = load_spec({"analysis": {"strata": ["site", "sex"]}})
    found, notes = as_run(spec)
    own = {"strata": ("risk",), "draws": 1000, "restricted_mean_until": 12}
    assert found.analysis == spec.analysis.model_copy(update=own) and found.analysis.centring == "baseline"
    assert (found.checks, found.dropout_covariates) == ("original", ())
    assert "No bootstrap" in notes and "leaves out" not in notes


def test_without_a_cutoff_nothing_recensors():
    for recorded, recensors in (({}, True), ({"cutoff": None}, False)):
        found, notes = as_run(load_spec(VERSION_2), **recorded)
        assert {x.recensor for x in (found.rpsftm, found.ipe, found.two_stage, found.two_stage_g)} == {recensors}
        assert ("no method recensors" in notes) != recensors and "stand" not in notes


def test_flags_reach_the_saved_scenario_and_failures_are_explained(ivsw, monkeypatch):
    monkeypatch.setattr(like, "KINDS", ("additive",))
    monkeypatch.setattr(like, "_fit_parameters", lambda *_: np.zeros(8))
    spec = yaml.safe_load(ONCOLOGY[1].read_text("utf-8"))
    spec["analysis"] |= {"restricted_mean_until": "auto", "primary": "ipe", "cross_check": "ipcw"}
    Path("spec.yaml").write_text(yaml.safe_dump(spec | {"rpsftm": {"psi_range": [-0.001, 0.001]}}))
    flags = ("--tau", 5, "--draws", 1001, "--seed", 3, "--reps", 1, "--workers", 1, "--no-figures")
    done = ivsw("simulate", "--like", ONCOLOGY[0], "-c", "spec.yaml", *flags)
    assert done.code == 0, done.text
    saved, run = (load_scenario(f"ivsw-simulation/additive{x}.yaml") for x in ("", "/scenario"))
    assert saved == run and (run.analysis.tau, run.horizon, run.analysis.draws, run.analysis.seed) == (5, 5, 1001, 3)
    assert done.out.count("bias (coverage)") == done.out.count("either: the primary") == 2
    assert "Most often for rpsftm: " in done.out and "Most often for scsm" not in done.out


def test_a_poor_fit_is_said_before_the_tables(ivsw, monkeypatch):
    monkeypatch.setattr(like, "KINDS", ("additive",))
    monkeypatch.setattr(like, "_fit_parameters", lambda *_: np.ones(8))
    done = ivsw("simulate", "--like", ONCOLOGY[0], "-c", ONCOLOGY[1], "--reps", 1, "--workers", 1, "--no-figures")
    assert 0 < done.out.index("scenario misses an observed curve") < done.out.index("bias (coverage)")
    assert Path("ivsw-simulation/notes.txt").read_text("utf-8").startswith("The additive scenario misses")
