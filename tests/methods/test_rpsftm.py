"""RPSFTM, without public data."""

import numpy as np
import pytest
from scipy import stats

from ivsw_cli.methods.recensoring import EventsLost
from ivsw_cli.methods.rpsftm_estimation import GEstimation
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial
from tests import literal
from tests.support import random_trial, records


def accelerated(n, psi, seed):
    """Untreated times are exponential, and the sicker control patients switch halfway through them."""
    rng = np.random.default_rng(seed)
    untreated, arm, cutoff = rng.exponential(2, n), np.arange(n) % 2 == 0, rng.uniform(3, 5, n)
    start = np.where(arm, 0, np.where(untreated < 3, untreated / 2, np.inf))
    off = np.minimum(start, untreated)
    time = off + (untreated - off) * np.exp(-psi)
    who = np.flatnonzero(~arm & np.isfinite(start))
    return Trial.build(np.minimum(time, cutoff), time <= cutoff, arm, who, start[who], cutoff=cutoff)


def test_rpsftm_recovers_a_known_acceleration():
    trials = [accelerated(1000, -0.5, seed) for seed in range(25)]
    fits = [records(trial, comparators=["itt", "rpsftm"]) for trial in trials]

    def standardised_bias(estimates):
        return (np.mean(estimates) + 0.5) / stats.sem(estimates)

    # For exponential times the log hazard ratio is psi too. Switching dilutes the randomised comparison.
    assert abs(standardised_bias([fit["rpsftm"]["psi"] for fit in fits])) < 3
    assert abs(standardised_bias([np.log(fit["rpsftm"]["hazard_ratio"]) for fit in fits])) < 3
    assert standardised_bias([np.log(fit["itt"]["hazard_ratio"]) for fit in fits]) > 3
    itt_p = 2 * stats.norm.sf(abs(logrank_z(Sample.by_arm(trials[0]))))
    assert fits[0]["rpsftm"]["p_value"] == pytest.approx(itt_p, rel=1e-6, abs=0)


@pytest.mark.parametrize("psi", [-0.4, 0.3])
@pytest.mark.parametrize("recensor", [True, False])
def test_rpsftm_recensors_only_the_arm_that_switches(psi, recensor):
    trial = accelerated(200, -0.5, 2)
    off = np.where(trial.arm, 0, np.minimum(trial.first_switch, trial.time))
    time = off + (trial.time - off) * np.exp(psi)
    limit = np.where(trial.arm | (not recensor), np.inf, trial.cutoff * min(1, np.exp(psi)))
    event = trial.event & (time <= limit)
    score, variance = literal.logrank(np.minimum(time, limit), event, trial.arm, trial.stratum, trial.weight)
    model = GEstimation(trial, test="log-rank", recensor=recensor, psi_range=(-2.0, 2.0))
    assert model.z(psi) == pytest.approx(score / np.sqrt(variance))
    assert EventsLost.of(trial, model.times.unswitched(np.array([psi])).event[:, 0]) == EventsLost(
        np.sum(trial.event & ~event), 0
    )


def test_rpsftm_without_a_root_or_with_an_open_limit_says_so():
    trial = accelerated(400, -0.5, 3)
    psi = records(trial, comparators="rpsftm")["rpsftm"]["psi"]
    cut = records(trial, comparators="rpsftm", rpsftm={"psi_range": (psi - 0.05, 1)})["rpsftm"]
    assert (cut["psi_lower"], cut["interval"]) == (None, "open")
    none = records(trial, comparators="rpsftm", rpsftm={"psi_range": (-0.01, 1)})["rpsftm"]
    assert none["hazard_ratio"] is None
    assert "no root" in none["reason"]


@pytest.mark.parametrize("n", [12, 80])
def test_the_scan_sees_every_replicate_on_the_side_that_double_precision_does(n):
    trial = random_trial(2, n, ties=True, covariates=True)
    model = GEstimation(trial, test="log-rank", recensor=True, psi_range=(-2.0, 2.0))
    counts = np.random.default_rng(0).poisson(1, (n, 30)).astype(float)
    exact = np.array([model._replicate_logrank_z(np.array([psi]), counts) for psi in model.grid])
    sides = [-1.96, -1e-9, 1e-9, 1.96]
    assert (np.digitize(model._logrank_z_on_grid(counts, 1.96), sides) == np.digitize(exact, sides)).all()
