"""The long tier, `pytest -m slow`: the targets of docs/validation.md."""

import json
from pathlib import Path

import pytest

from benchmarks.studies import LEAVING, STUDIES
from ivsw_cli.simulation.published import TABLE_1

pytestmark = pytest.mark.slow
KNOWN_MISSES = {"one arm": {"constant_effect"}, "both arms": {"beta"}}


def study(ivsw, scenario, *options):
    done = json.loads(ivsw("simulate", "--scenario", scenario, "--reps", 2000, "--json", "--no-figures", *options).out)
    return {row["quantity"]: row for row in done["summary"]}, {row["measure"]: row["rate"] for row in done["rates"]}


def test_the_papers_table(ivsw):
    rows, rates = study(ivsw, "paper")
    for name in ("B(1)", "B(2)", "B(3)", "beta"):
        assert rows[name]["empirical_se"] == pytest.approx(TABLE_1[1600, name][1], rel=0.2)
        assert 0.93 <= rows[name]["coverage"] <= 0.975
    assert (rates["switching"], rates["censoring"]) == pytest.approx((0.14, 0.22), abs=0.01)


@pytest.mark.parametrize(
    "scenario", ["paper-as-printed", "crossover", "differential-dropout", "weekly-ties", "covariate-assignment"]
)
def test_a_constant_effect(ivsw, scenario):
    rows, rates = study(ivsw, scenario, "--centring", "risk-set")
    assert 0.935 <= rows["robust_beta"]["coverage"] <= 0.97
    assert rates["reject_constant_effect"] <= 0.065


def test_size_under_no_effect(ivsw):
    _, rates = study(ivsw, "no-effect")
    assert max(rate for name, rate in rates.items() if name.startswith("reject")) <= 0.065


def test_a_changing_effect_is_detected(ivsw):
    assert study(ivsw, "changing-effect")[1]["reject_constant_effect"] > 0.5


def validated(ivsw, name):
    design = STUDIES[name]
    Path("scenario.yaml").write_text(design.text())
    return study(ivsw, "scenario.yaml", "--n", design.n, "--reps", design.trials)


@pytest.mark.parametrize("name", ["tails", "tails, 2:1"])
def test_each_tail_of_the_structural_hazard_ratio(ivsw, name):
    row = validated(ivsw, name)[0]["log_hr_structural-hr"]
    assert 0.015 <= row["too_low"] <= 0.035 and 0.015 <= row["too_high"] <= 0.035


def test_the_bootstrap_covers_the_restricted_means(ivsw):
    assert (
        0.93
        <= validated(ivsw, "bootstrap, proportional")[0]["restricted_mean_difference_structural-hr"]["coverage"]
        <= 0.97
    )


@pytest.mark.parametrize("name", LEAVING)
def test_size_when_the_sick_drop_out(ivsw, name):
    rows, rates = validated(ivsw, f"leaving, {name}")
    errors = {quantity: 1 - row["coverage"] for quantity, row in rows.items() if row["coverage"]}
    errors |= {test: rates[f"reject_{test}"] for test in ("no_effect", "constant_effect")}
    outside = {measure for measure, rate in errors.items() if not 0.03 <= rate <= 0.07}
    assert outside <= KNOWN_MISSES.get(name, set())
    if outside:
        pytest.xfail(f"{outside} errs in under 3% or over 7% of trials; see docs/validation.md")


def test_the_joint_estimate_covers(ivsw):
    rows = validated(ivsw, "joint")[0]
    assert min(rows["joint_beta"]["coverage"], rows["joint_direct_effect"]["coverage"]) >= 0.93
