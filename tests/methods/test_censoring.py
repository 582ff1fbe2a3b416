"""Weights for dropout and other therapies."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ivsw_cli.methods.censoring.model import CensoringModel
from ivsw_cli.methods.censoring.weights import Reweighting, dropouts
from ivsw_cli.methods.scsm.adjusted import adjusted_survival
from ivsw_cli.methods.scsm.effect import estimate_effect, instrument_for, robust_score
from ivsw_cli.methods.structural.score import StructuralScore
from ivsw_cli.methods.table import load_spec
from ivsw_cli.numerics.streams import resample_counts
from ivsw_cli.simulation.scenario import VISIT_COLUMNS
from ivsw_cli.simulation.trial_file import as_frame
from ivsw_cli.trial import WeightSteps
from tests import literal
from tests.support import VERSION_2, codes, random_trial, run, settings, simulated, with_steps

CHOSEN = settings(tau=1.2, centring="risk-set")


def everything(trial):
    effect = estimate_effect(trial, CHOSEN)
    curve, means = effect.curve, adjusted_survival(effect.fit, effect.instrument, 1.2, 0.95)
    robust = robust_score(trial, CHOSEN, instrument_for(trial, CHOSEN)).z(0.2)
    scalars = curve.constant_effect.estimate, curve.band_critical, means.restricted_means[2].se, robust
    return [
        *curve.estimate,
        *curve.se,
        *means.pointwise(curve.index).survival[0],
        *scalars,
        StructuralScore(trial, np.inf).z(0.3),
    ]


def test_weights_of_one_change_nothing():
    trial = random_trial(1, 150, ties=True, switches=3, covariates=True, weights=True)
    ones = replace(trial, weight_steps=WeightSteps(np.unique(trial.time)[[0, 2, 3]], np.ones((trial.n, 4))))
    assert_allclose(everything(ones), everything(trial), rtol=1e-9, atol=1e-12)
    assert not np.allclose(everything(with_steps(trial)), everything(trial), rtol=0.01)


@pytest.mark.parametrize("design", [{}, {"ties": True, "switches": 3, "covariates": True, "weights": True}], ids=str)
def test_a_dense_version_with_the_same_weights_agrees(design, monkeypatch):
    monkeypatch.setattr("ivsw_cli.methods.scsm.shared_sums.PANEL", 16)
    trial = with_steps(random_trial(4, 70, **design))
    effect = estimate_effect(trial, CHOSEN)
    curve, means = effect.curve, adjusted_survival(effect.fit, effect.instrument, 1.2, 0.95)

    def dense(w):
        fitted = literal.fit(trial, 1.2, True, w=w)
        return [*fitted.B, *np.exp(-fitted.Lambda)]

    assert_allclose(
        [*curve.estimate, *means.pointwise(curve.index).survival[0]], dense(trial.weight), rtol=1e-9, atol=1e-12
    )
    errors = np.linalg.norm(literal.log_weight_derivative(dense, trial.weight), axis=0)
    assert_allclose([*curve.se, *means.pointwise(curve.index).se[0]], errors, rtol=1e-8, atol=1e-10)
    score = robust_score(trial, CHOSEN, instrument_for(trial, CHOSEN))
    assert_allclose(score.contributions(0.4), literal.robust_terms(trial, 1.2, 0.4), rtol=1e-8, atol=1e-10)


def test_the_weight_is_the_excess_hazard_of_leaving():
    trial = simulated("oncology-dropout", 500).trial(settings(), VISIT_COLUMNS)
    found = Reweighting(trial, load_spec({**VERSION_2, "dropout": {"covariates": ["risk"]}}), ("dropout",))
    model, steps = found.causes["dropout"].models[-1], found.trial.weight_steps
    left = ~trial.event & (trial.time < trial.cutoff)
    risk, times = (
        np.exp(model.coefficients.estimate[0] * trial.baseline_terms(["risk"])["risk"]),
        trial.time[left & trial.arm],
    )
    at_risk = trial.arm & (trial.time >= times[:, None])
    modelled = trial.time[left & np.isin(trial.arm, [m.arm for m in found.causes["dropout"].models])]
    assert len(steps.cuts) < 20
    for j, (low, high) in enumerate(zip([0, *steps.cuts], [*steps.cuts, np.inf], strict=True)):
        before = times < np.median(modelled[(modelled > low) & (modelled <= high)])
        expected = np.exp(risk * np.sum(1 / (at_risk @ risk)[before]) - np.sum(1 / at_risk.sum(axis=1)[before]))
        present = trial.arm & (trial.time > low)
        assert_allclose(steps.factor[present, j], expected[present], rtol=1e-8)


def gain(frame, top, **keys):
    results = run(frame, None, VERSION_2 | top, bootstrap=0, restricted_mean_until=15, tau=15, **keys).to_dict()
    return results["comparison"]["methods"]["structural-hr"]["restricted_mean"]["difference"]["estimate"], results


@pytest.mark.slow
def test_dropout_of_the_sick_is_corrected_or_warned_of():
    frames = [as_frame(simulated("oncology-dropout", 1500, seed, prognosis={"risk": 1.2})) for seed in range(6)]
    weighted = [gain(frame, {}, strata="risk") for frame in frames]
    plain = [gain(frame, {"dropout": {"covariates": []}}, strata="risk") for frame in frames]
    assert stats.ttest_1samp([x for x, _ in weighted], 0).pvalue > 0.005
    assert all(left > right for (left, _), (right, _) in zip(plain, weighted, strict=True))
    assert ["dropout_not_adjusted" in codes(results) for _, results in (*weighted, *plain)] == [False] * 6 + [True] * 6


def test_other_therapies_are_counted_and_can_be_taken_away():
    frame = as_frame(simulated("oncology-other-therapy", 600))
    began = frame.filter(pl.col("other_therapy_time").is_not_null()).unique("id")
    ignored = gain(frame, {})[1]
    censored = gain(frame, {"other_therapy": {"strategy": "censor", "covariates": ["marker", "has_progressed"]}})[1]
    counted = censored["censoring_weights"]["other_therapy"]["subjects"]
    assert counted == {"experimental": began["arm"].sum(), "control": len(began) - began["arm"].sum()}
    assert ignored["trial"]["other_therapy"]["control"]["subjects"] == counted["control"]
    assert ignored["censoring_weights"] is None
    assert ignored["intention_to_treat"]["hazard_ratio"] == censored["intention_to_treat"]["hazard_ratio"]


def test_a_replicates_weights_are_those_of_the_resampled_trial():
    trial = simulated("oncology-dropout", 300).trial(settings(), VISIT_COLUMNS)
    found = Reweighting(trial, load_spec({**VERSION_2, "dropout": {"covariates": ["risk", "marker"]}}), ("dropout",))
    counts = resample_counts(trial.arm.astype(int), 1, 0, 2)
    index = np.repeat(np.arange(trial.n), counts[:, 1].astype(int))
    again, own = trial.take(index), np.flatnonzero(trial.arm[index])
    model = CensoringModel(
        again, again.covariate_rows.with_covariates(["risk", "marker"]), dropouts(again).dropped_out, True
    )
    expected = np.exp(model.log_weights(None, own, found._step_start, found._step_middle)[:, :, 0])
    present = again.time[own, None] > found._step_start
    assert_allclose(found.factors(counts)[index[own], :, 1][present], expected[present], rtol=1e-3)


def test_a_therapy_that_waits_for_progression_is_not_warned_of_as_separation():
    frame = as_frame(simulated("oncology-other-therapy", 400))
    rare = frame.filter(pl.col("other_therapy_time").is_null())["id"].unique().sort()[:8]
    frame = frame.with_columns(rare=pl.col("id").is_in(rare.to_list()).cast(int))
    for extra in ([], ["rare"]):
        asked = {"strategy": "censor", "covariates": ["marker", "has_progressed", *extra]}
        top = {**VERSION_2, "checks": "full", "comparators": ["itt"], "other_therapy": asked}
        results = run(frame, top=top, bootstrap=0).to_dict()
        models = results["censoring_weights"]["other_therapy"]["models"]
        assert all(term["separated"] for x in models for term in x["terms"] if term["name"] == "has_progressed")
        said = " ".join(x["message"] for x in results["warnings"] if x["code"] == "separation")
        assert "has_progressed" not in said and ("'rare'" in said) == bool(extra)
