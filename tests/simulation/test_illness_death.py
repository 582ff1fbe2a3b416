"""The illness-death generator against closed forms, and scenarios fitted to a trial."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit, logit

from ivsw_cli.common.progress import silent
from ivsw_cli.methods.table import load_spec
from ivsw_cli.simulation.disease import IllnessDeath
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.illness_death import simulate_disease
from ivsw_cli.simulation.like import KINDS, fit_like
from ivsw_cli.simulation.replicate import run_replicate
from ivsw_cli.simulation.scenario import load_scenario
from tests.support import ONCOLOGY, VERSION_2, settings, simulated

N = 40_000
ARM, RISK = np.arange(N) % 2 == 0, np.arange(N) % 4 < 2
LAWS = {
    "progression": {"median": 4, "shape": 1.5},
    "death_before_progression": {"median": 20, "shape": 1.3},
    "death_after_progression": {"median": 5, "shape": 0.8},
    "background": 0.03,
}


def course(**keys):
    return simulate_disease(
        IllnessDeath.model_validate(LAWS | keys), ARM, RISK, 12, np.random.default_rng(0), True, True
    )


def hazard(law, t):
    return np.log(2) * (t / LAWS[law]["median"]) ** LAWS[law]["shape"]


def survival(t, death=1.0, progression=1.0, added=0.0, own=1.0):
    """Sum over the visit that finds progression."""
    visits = np.arange(np.floor(t) + 1)
    free = np.exp(-own * progression * hazard("progression", visits))
    found = -np.diff(free) @ np.exp(
        -own
        * death
        * (hazard("death_before_progression", visits[1:]) + hazard("death_after_progression", t - visits[1:]))
    )
    return (found + free[-1] * np.exp(-own * death * hazard("death_before_progression", t))) * np.exp(
        -(0.03 * death + added) * t
    )


def agrees(flags, chance):
    return stats.binomtest(int(flags.sum()), len(flags), chance).pvalue > 1e-4


@pytest.mark.parametrize(
    ("effect", "treated"),
    [
        ({"kind": "additive", "size": -0.02}, lambda t: survival(t, added=-0.02)),
        ({"kind": "multiplicative", "size": 0.5}, lambda t: survival(t, death=0.5)),
        ({"kind": "time-ratio", "size": 1.6}, lambda t: survival(t / 1.6)),
        ({"kind": "progression-only", "size": 0.5}, lambda t: survival(t, progression=0.5)),
        ({"kind": "additive", "size": 0.1, "starts_after": 3}, lambda t: survival(t) * np.exp(-0.1 * max(t - 3, 0))),
        (
            {"kind": "additive", "size": 0.1, "changes": [{"time": 2, "size": -0.03}]},
            lambda t: survival(t) * np.exp(-0.1 * t + 0.13 * max(t - 2, 0)),
        ),
    ],
    ids=["additive", "multiplicative", "time-ratio", "progression-only", "late", "sign change"],
)
def test_each_kind_of_effect(effect, treated):
    death = course(effect=effect).death
    for t in (1.5, 4.5, 10):
        assert agrees(death[~ARM] > t, survival(t)) and agrees(death[ARM] > t, treated(t))
    assert not agrees(death[ARM] > 4.5, survival(4.5))


def test_prognosis():
    death = course(prognosis={"risk": 0.8, "unmeasured": 0.7}).death
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    for own, shift in ((RISK, 0.4), (~RISK, -0.4)):
        assert agrees(
            death[own] > 6, np.average([survival(6, own=np.exp(shift + 0.7 * u)) for u in nodes], weights=weights)
        )


def test_the_marker_and_who_crosses_over():
    found = course(crossover={"at_progression": 0.4, "later": 0.1, "risk": 1}, marker_persistence=0.6)
    assert np.corrcoef(found.marker[3], found.marker[5])[0, 1] == pytest.approx(0.36, abs=4 / np.sqrt(N))
    assert np.isinf(found.switch[ARM]).all() and np.all(found.switch >= found.progression)
    sick = ~ARM & RISK & (found.progression < 10)
    assert agrees((found.switch == found.progression)[sick], expit(logit(0.4) + 0.5))
    waiting = sick & (found.switch > found.progression) & (found.death > found.progression + 1)
    assert agrees((found.switch == found.progression + 1)[waiting], expit(logit(0.1) + 0.5))


def test_allocation_entry_and_dropout():
    heavy, leaving = simulated("oncology-heavy-crossover", 3000), simulated("oncology-dropout", N)
    for own in (heavy.risk, ~heavy.risk):
        assert abs(heavy.arm[own].sum() - 0.667 * own.sum()) <= 1
    assert stats.kstest(leaving.cutoff, stats.uniform(24, 12).cdf).pvalue > 1e-4
    for own, rate in ((leaving.arm & leaving.risk, 0.03 * np.exp(1.5)), (~leaving.arm, 0.003)):
        assert agrees((leaving.time < 5)[own & (leaving.lifetime > 5)], 1 - np.exp(-5 * rate))


def test_without_switching_those_who_stayed_come_back():
    scenario, seed = load_scenario("oncology-time-ratio"), np.random.SeedSequence(1)
    observed, unswitched = (generate(scenario, 2000, seed, switching) for switching in (True, False))
    stayed = np.isinf(observed.course.switch)
    assert np.array_equal(observed.lifetime[stayed], unswitched.lifetime[stayed])
    assert np.all(observed.lifetime[~stayed] >= unswitched.lifetime[~stayed] - 1e-9) and (~stayed).sum() > 400


def test_with_no_switching_every_method_finds_the_truth():
    scenario = load_scenario("oncology-multiplicative")
    design = IllnessDeath.model_validate(scenario.illness_death.model_dump() | {"crossover": {}})
    censoring = scenario.censoring.model_copy(update={"control": 0, "experimental": 0})
    record = run_replicate(scenario.model_copy(update={"illness_death": design, "censoring": censoring}), 600, 0)
    assert record["failure"] is None
    for name in scenario.comparators:
        for quantity in ("log_hr", "restricted_mean_difference"):
            assert record[f"{quantity}_{name}.estimate"] == pytest.approx(record[f"{quantity}_unswitched"], rel=1e-6)
    # Its curves are exp(-cumulative hazard), and not a product.
    assert record["restricted_mean_difference_scsm.estimate"] == pytest.approx(
        record["restricted_mean_difference_unswitched"], abs=0.05
    )


@pytest.mark.slow
def test_a_fitted_scenario_recovers_the_one_that_made_the_trial():
    trial = simulated("oncology-multiplicative", 8000).trial(settings())
    likeness = fit_like(trial, load_spec(VERSION_2), silent)
    found = likeness.scenarios["multiplicative"]
    # The allowances are about three standard errors at this size.
    assert found.illness_death.effect.size == pytest.approx(0.6, rel=0.2)
    assert found.censoring.follow_up == pytest.approx((24, 36), abs=0.3)
    assert (found.censoring.control, found.allocation) == pytest.approx((0.003, 0.5), rel=0.25)
    assert (likeness.curves["multiplicative"] - likeness.curves["observed"]).abs().mean() < 0.03
    again = generate(found, 8000, np.random.SeedSequence(1)).trial(settings())
    assert (again.event.mean(), again.switched.mean()) == pytest.approx(
        (trial.event.mean(), trial.switched.mean()), abs=0.03
    )


@pytest.mark.slow
def test_the_command_writes_scenarios_that_run_again(ivsw):
    quick = ("--reps", 2, "--draws", 20, "--workers", 1, "--json")
    done = ivsw("simulate", "--like", ONCOLOGY[0], "-c", ONCOLOGY[1], *quick, "--no-figures")
    studies, folder = json.loads(done.out)["studies"], Path("ivsw-simulation")
    assert (
        list(studies)
        == list(KINDS)
        == pl.read_csv(folder / "summary.csv")["effect"].unique(maintain_order=True).to_list()
    )
    assert "assumed, not fitted" in done.err
    again = ivsw("simulate", "--scenario", folder / "time-ratio.yaml", "--n", 420, "--out", "edited", *quick)
    assert json.loads(again.out)["summary"] == studies["time-ratio"]["summary"]
    assert Path("edited/figures/methods.png").exists()
    assert (
        ivsw("simulate", "-c", ONCOLOGY[1]).code == ivsw("simulate", "--like", ONCOLOGY[0], "--export", "x").code == 2
    )
