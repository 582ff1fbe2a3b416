"""The long tier, `pytest -m slow`: the targets of docs/validation.md, at n = 1600."""

import json

import pytest

from ivsw_cli.simulation.published import TABLE_1

pytestmark = pytest.mark.slow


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
