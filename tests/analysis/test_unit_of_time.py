"""Multiplying every time by a constant changes no hazard ratio, p-value or warning."""

import os

import numpy as np
import polars as pl
import pytest
import yaml

import ivsw_cli
from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.simulation.trial_file import as_frame
from tests.support import DATA, leaves, simulated

TIMES = pl.col("^(start|cutoff|.*time)$")
UNITLESS = ("hazard_ratio", "p_value", "/psi")
TRIALS = max(6, int(os.environ.get("IVSW_EXAMPLES", "0")) // 10)
TIED_BY_DIFFERENT_SWITCHES = (88, 112)  # in these, subjects of both arms have the same time on and off treatment


def trial_and_spec(seed):
    """Return a trial in whole numbers, so with many ties, and its spec as a function of the constant."""
    rng = np.random.default_rng(seed)

    def one(*choices):
        return choices[rng.integers(len(choices))]

    design = one("multiplicative", "window", "dropout", "other-therapy", "at-progression")
    per_month = one(2, 10, 30)
    frame = as_frame(simulated(f"oncology-{design}", 150, seed)).with_columns((TIMES * per_month - 1e-6).ceil().abs())
    frame = frame.filter(pl.col("start") < pl.col("time")).with_columns(
        event=pl.col("event") * (pl.col("time") == pl.col("time").max().over("id"))
    )
    one_row = one(False, True)
    if one_row:
        frame = frame.group_by("id", maintain_order=True).last().drop("start")
    if one(False, False, True):  # some of the experimental arm stop
        stops = (pl.col("arm") == 1) & (pl.col("id") % 4 == 0)
        frame = frame.with_columns(switch_time=pl.when(stops).then("progression_time").otherwise("switch_time"))
    every = 1.5 * per_month if one_row else one(None, 1.5 * per_month, 0.5 * per_month)
    window, offset = one(None, 3 * per_month + 1) if design == "window" else None, one(0, 1)
    model, dropout, recensor = one("cox", "logistic"), one([], ["risk"]), one(True, False)
    primary, cut = one("scsm", "rpsftm", "ipcw"), one(None, 20 * per_month)

    def spec(constant):
        timing = {"at_progression": True, "covariates": ["marker"]}
        timing |= {"visits_every": every and every * constant, "switch_within": window and window * constant}
        second_stage = {"offset": offset * constant, "recensor": recensor}
        analysis = {"primary": primary, "bootstrap": 8, "draws": 50, "times": [6 * per_month * constant]}
        return {
            "spec_version": 3,
            "data": {"cutoff_at": cut and cut * constant, "progression_at_exit": "progression"},
            "analysis": analysis,
            "comparators": list(COMPARATORS),
            "dropout": {"covariates": dropout},
            "rpsftm": {"recensor": recensor},
            "ipe": {"recensor": recensor},
            "ipcw": timing | {"after_progression": True, "model": model},
            "msm": timing | {"after_progression": True},
            "two_stage": {"covariates": ["marker"]} | second_stage,
            "two_stage_g": timing | second_stage,
        }

    return frame, spec, one(0.1, 0.7, 1 / 7, 1 / 30.4375, 1e-3, 3.3, float(np.exp(rng.normal(0, 3))))


def unitless(results):
    values = {path: x for path, x in leaves(results).items() if any(word in path for word in UNITLESS)}
    warnings = [(warning["code"], warning["method"]) for warning in results["warnings"]]
    return {path: x for path, x in values.items() if isinstance(x, float)}, warnings


@pytest.mark.parametrize("seed", [*range(TRIALS), *TIED_BY_DIFFERENT_SWITCHES])
def test_every_method(seed):
    frame, spec, constant = trial_and_spec(seed)
    values, warnings = unitless(ivsw_cli.estimate(frame, spec(1)).to_dict())
    scaled = frame.with_columns(TIMES * constant)
    scaled_values, scaled_warnings = unitless(ivsw_cli.estimate(scaled, spec(constant)).to_dict())
    assert scaled_warnings == warnings
    assert scaled_values == pytest.approx(values, rel=1e-5, abs=1e-7)
    assert sum(f"/comparators/{name}/hazard_ratio" in values for name in COMPARATORS) >= 8


def test_a_grid_point_that_rounding_puts_just_before_a_progression():
    """3 x 1.4 is a little under 4.2. In tenths, nothing is rounded."""
    folder = DATA / "faults" / "grid-rounding"
    spec = yaml.safe_load((folder / "spec.yaml").read_text())
    primary = ivsw_cli.estimate(folder / "trial.csv", spec).to_dict()["primary"]
    assert (primary["estimate"], primary["p_value"]) == pytest.approx((0.644, 0.071), abs=5e-4)
