"""Fits that are easy to get wrong: bad bases, odd scales, several roots, small strata and extreme neighbours."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import ivsw_cli
from ivsw_cli.analysis.pipeline import context_for
from ivsw_cli.analysis.request import load_with_spec
from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.table import COMPARATORS, load_spec
from ivsw_cli.methods.weighting.models import fit_decision_model
from ivsw_cli.methods.weighting.spline import time_spline
from ivsw_cli.numerics.newton import maximise
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.numerics.streams import resample_counts
from ivsw_cli.simulation.scenario import VISIT_COLUMNS
from ivsw_cli.survival.aft import AftModel
from ivsw_cli.survival.cox import CoxModel
from ivsw_cli.survival.logistic import LogisticModel
from ivsw_cli.survival.risk_index import RiskIndex
from tests.support import DATA, VERSION_2, codes, fit_comparators, records, simulated
from tests.trials import early_crossover, many_sites

FITS, MARKER = DATA / "faults" / "fits", {"covariates": ["marker"]}
SECTIONS = {"ipcw": MARKER | {"truncate": 0.02}, "msm": MARKER, "two_stage": MARKER, "two_stage_g": MARKER}


def fault(name, frame=None, **sections):
    spec = yaml.safe_load((FITS / name / "spec.yaml").read_bytes())
    spec |= {key: spec.get(key, {}) | keys for key, keys in sections.items()}
    return ivsw_cli.estimate(FITS / name / "data.csv" if frame is None else frame, spec).to_dict()


def fitted(trial, name, spec):
    return fit_comparators(trial, [name], context_for(trial, spec))[name].fit


def test_early_switches_give_trtswitchs_ratios():
    found = [x["hazard_ratio"] for x in fault("logistic-early-switch")["comparators"].values()]
    assert found == pytest.approx([0.804981, 0.792694, 0.8013], abs=1e-5)


def score_is_zero(model, design, y):
    """The likelihood is concave, so this is its maximum. The basis is orthonormal, to leave no direction out."""
    basis = np.linalg.qr(np.column_stack((np.ones(len(y)), design - design.mean(axis=0))))[0]
    return np.abs(basis.T @ (y - expit(model.log_odds(model.beta)[:, 0]))).max() < 1e-6


@pytest.mark.parametrize("last_switch", [10, 30, 150])
def test_the_model_of_switching_reaches_its_maximum_however_early_the_switches(last_switch):
    """Visits are close enough to fall among the switches, so that a maximum exists."""
    for seed in range(3):
        switching = Switching(early_crossover(seed, last_switch, visit=last_switch / 8, n=30), False)
        rows = switching.rows
        rows = rows.take(switching.is_decision(rows, False, False))
        model, y, _ = fit_decision_model(switching, rows.with_covariates(["marker"]), stratified=False, outcome="")
        design = np.column_stack((rows.values[:, 0], *time_spline(rows.stop, rows.stop[y]).values()))
        assert np.isfinite(model.coefficients.estimate).all() and score_is_zero(model, design, y)


@pytest.mark.parametrize("trials", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_the_marginal_structural_model_fits_early_crossover(trials):
    assert not any(records(early_crossover(k), comparators=["msm"], msm=MARKER)["msm"]["reason"] for k in range(trials))


@pytest.mark.parametrize("kind", ["outlier", "year and its square", "tiny", "far from zero"])
def test_a_covariates_scale_neither_stops_a_fit_nor_looks_like_separation(kind):
    rng = np.random.default_rng(3)
    x = rng.normal(size=300)
    y, time = rng.random(300) < expit(-x), rng.exponential(np.exp(0.5 * x))
    y[0], time[0], event = False, 2 * time.max(), np.arange(300) > 0  # a huge x agrees with this subject's outcomes
    design, plain = {
        "outlier": (np.append(1e5, x[1:])[:, None], np.append(60, x[1:])[:, None]),
        "year and its square": (np.column_stack((2015 + x, (2015 + x) ** 2)), np.column_stack((x, x**2))),
        "tiny": (1e-12 * x[:, None], 1e-12 * x[:, None]),
        "far from zero": (1e9 + x[:, None], x[:, None]),
    }[kind]
    ones = np.ones(300)
    for fit in (
        lambda X: LogisticModel(X, y, ones).coefficients,
        lambda X: CoxModel(X).fit(RiskIndex.of(time, event), ones),
        lambda X: AftModel(X, "weibull", time, event, ones).coefficients,
    ):
        found = fit(design)
        assert not found.undetermined.any()
        assert found.estimate[-1] == pytest.approx(fit(plain).estimate[-1], rel=1e-4)


def test_ipe_at_an_early_cut_off_and_over_a_wide_range():
    row = fault("ipe-crash")["primary"]["sensitivity"]["tau"]["rows"][0]
    assert (row["value"], row["effect"]["estimate"]) == (49, pytest.approx(0.3828, abs=1e-4))
    assert fault("ipe-wide-range")["comparison"]["methods"]["ipe"]["failed_replicates"] == 0


@pytest.mark.parametrize(("every", "digits"), [(1.37, None), (1.379, None), (1.39, None), (1.379, 3)])
def test_a_rounded_visits_every_lags_nothing(every, digits):
    data, unit = None, {}
    if digits:  # the file itself holds rounded months
        times = pl.col("start", "time", "progression_time", "switch_time", "cutoff")
        data = pl.read_csv(FITS / "visits-every-lag" / "data.csv").with_columns((times / 30.4375).round(digits))
        unit = {"rescale_to": None}
    found = fault("visits-every-lag", data, two_stage_g={"visits_every": every, "offset": 1 / 30.4375}, data=unit)
    assert found["comparators"]["two-stage-g"]["hazard_ratio"] == pytest.approx(0.5725, rel=0.002)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-200, 1e30, 1e300, np.inf, np.nan]))
def test_newtons_method_takes_no_notice_of_a_neighbour(seed, scale):
    top, scales = np.random.default_rng(seed).normal(size=(2, 2)), np.array([1, scale])

    def solved(index):
        def evaluate(at, columns):
            off, size = at - top[index][columns], scales[index][columns]
            return (
                -size * np.cosh(off).sum(axis=1),
                -size[:, None] * np.sinh(off),
                (size[:, None] * np.cosh(off))[..., None] * np.eye(2),
            )

        return maximise(evaluate, np.zeros((len(index), 2)), precise=True).estimate[0]

    assert_allclose(solved([0, 1]), solved([0]), atol=1e-12)
    assert_allclose(solved([0]), top[0], atol=1e-7)


@pytest.mark.parametrize("name", COMPARATORS)
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_a_replicate_is_the_same_alone_as_among_extreme_neighbours(name, seed):
    wide = {"psi_range": [-10, 10]}
    analysis = {"strata": "risk"}
    spec = load_spec({**VERSION_2, **SECTIONS, "ipe": wide, "rpsftm": wide, "analysis": analysis, "dropout": MARKER})
    trial = simulated("oncology-dropout", 120).trial(spec.analysis, VISIT_COLUMNS)
    replicate, rng = fitted(trial, name, spec).replicate, np.random.default_rng(seed)
    ordinary = resample_counts(trial.arm.astype(np.intp), seed, 0, 1)[:, 0]
    lopsided = ordinary + 3000 * (np.arange(trial.n) == rng.integers(trial.n))
    counts = np.column_stack(
        (ordinary, lopsided, trial.arm, ~trial.event, trial.event == trial.arm, rng.random(trial.n) < 0.06)
    )
    with np.errstate(all="ignore"):
        together, times = replicate(counts), np.array([3.0, 9])
        assert not together.failed[0]
        for r in (0, 1, 5):
            alone = replicate(counts[:, [r]])
            assert alone.failed[0] == together.failed[r]
            if not alone.failed[0]:
                assert alone.log_ratio[0] == pytest.approx(together.log_ratio[r], abs=1e-6)
                for one, several in zip(alone.curves, together.curves, strict=True):
                    assert_allclose(one.at(times)[:, 0], several.at(times)[:, r], atol=1e-6)


@pytest.mark.parametrize("name", ["rpsftm", "ipe"])
def test_of_several_roots_a_replicate_takes_the_refits(name):
    spec, several = load_spec({}), 0
    trial = simulated("oncology-time-ratio", 60, 1).trial(spec.analysis)
    counts = resample_counts(trial.arm.astype(np.intp), 1, 0, 25)
    together = fitted(trial, name, spec).replicate(counts)
    for r, column in enumerate(counts.T):
        alone = fitted(trial.take(np.repeat(np.arange(trial.n), column.astype(int))), name, spec)
        assert together.failed[r] == (alone.survival is None)
        if alone.survival:
            assert together.psi[r] == pytest.approx(alone.record.psi, abs=0.14)  # IPE's spacing, and SAME_ROOT
            several += np.ptp(alone.record.roots) > 0.3
    assert several


def test_g_estimation_takes_the_root_nearest_zero():
    """These replicates of the stored bundle have three or five roots."""
    loaded = load_with_spec(DATA / "reference" / "visits.csv", DATA / "bundles" / "spec-2" / "spec.yaml")
    trial, spec = loaded.trial, loaded.spec
    counts = resample_counts(2 * trial.stratum + trial.arm, 1, 0, 40)[:, [12, 35]]
    alone = [fitted(trial.take(np.repeat(np.arange(trial.n), x.astype(int))), "two-stage-g", spec) for x in counts.T]
    assert_allclose(fitted(trial, "two-stage-g", spec).replicate(counts).psi, [x.record.psi for x in alone], atol=0.04)


def test_small_strata_keep_their_variance():
    results = fault("small-strata-bootstrap", analysis={"bootstrap": 1000})
    found = results["comparison"]["methods"]["rpsftm"]["restricted_mean"]["difference"]
    assert (found["lower"], found["upper"]) == pytest.approx((-100, 18), abs=5)  # four Monte Carlo errors
    assert results["comparison"]["resampling"] == "small-strata-whole" and not codes(results)


@pytest.mark.parametrize(("sites", "scheme"), [(1, "within-cells"), (8, "within-cells"), (15, "small-strata-pooled")])
def test_large_cells_are_drawn_as_they_are(sites, scheme):
    trial = many_sites(0, sites)
    plan = Resampling.of(trial.stratum, trial.arm)
    counts = plan.counts(1, range(5))
    assert plan.scheme == scheme and np.all(counts[trial.arm].sum(axis=0) == trial.arm.sum())
    assert np.array_equal(counts, resample_counts(2 * trial.stratum + trial.arm, 1, 0, 5)) == (sites < 10)


def test_each_copy_of_a_whole_stratum_is_a_stratum_of_its_own():
    trial, spec = many_sites(0, 50), load_spec({})
    counts = Resampling.of(trial.stratum, trial.arm).counts(1, range(1))
    index = np.repeat(np.arange(trial.n), counts[:, 0].astype(int))
    copy = np.arange(len(index)) - np.searchsorted(index, index)
    drawn = replace(trial.take(index), stratum=np.unique(100 * trial.stratum[index] + copy, return_inverse=True)[1])
    method, options = COMPARATORS["two-stage"], spec.two_stage
    found, alone = (method.fit(own, options, context_for(own, spec)) for own in (trial, drawn))
    assert found.replicate(counts).log_ratio[0] == pytest.approx(np.log(alone.record.hazard_ratio), abs=2e-3)
