"""One bootstrap for all methods: its resamples, its replicates and its intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ivsw_cli
from ivsw_cli.analysis.bootstrap import Moments
from ivsw_cli.analysis.pipeline import context_for
from ivsw_cli.methods.table import COMPARATORS, load_spec
from ivsw_cli.numerics.streams import random_signs, resample_counts
from ivsw_cli.simulation.scenario import VISIT_COLUMNS
from ivsw_cli.simulation.trial_file import as_frame
from tests.support import VERSION_2, fit_comparators, simulated

MARKER = {"covariates": ["marker"]}
SECTIONS = {
    "ipcw": MARKER | {"stabilise": "risk", "truncate": 0.02},
    "msm": MARKER,
    "two_stage": MARKER,
    "two_stage_g": MARKER,
}
# A replicate finds a step function's root only roughly, and keeps the data's own spline knots.
ROUGH = {"rpsftm": 0.03, "ipe": 0.03, "two-stage-g": 0.06, "msm": 0.01}


def test_draws_are_the_bit_generators_raw_output():
    """PCG64's published sequence is stable across NumPy's releases, and so are these."""
    raw = np.random.PCG64(5).random_raw(2).tolist()
    bits = [(word >> (8 * byte + 7 - bit)) & 1 for word in raw for byte in range(8) for bit in range(8)]
    assert random_signs(np.random.PCG64(5), 10, 7).ravel().tolist() == [2 * bit - 1 for bit in bits[:70]]
    raw = np.random.PCG64(np.random.SeedSequence(5, spawn_key=(1,))).random_raw(18).tolist()
    drawn = [(word >> 32) * 6 >> 32 for word in raw[12:]]
    assert resample_counts(np.zeros(6, dtype=np.intp), 5, 2, 3)[:, 0].tolist() == [drawn.count(i) for i in range(6)]


def test_resamples_keep_each_groups_size_and_favour_nobody():
    group = np.array([3, 0, 3, 3, 0, 1, 3])
    counts = resample_counts(group, 1, 0, 4000)
    assert all(np.all(counts[group == g].sum(axis=0) == np.sum(group == g)) for g in range(4))
    assert stats.chisquare(counts[group == 3].sum(axis=1)).pvalue > 0.001
    assert np.array_equal(resample_counts(group, 1, 1500, 1600), counts[:, 1500:1600])


def test_moments_add_up():
    values = np.random.default_rng(0).normal(5, 2, (3, 50))
    values[1, ::7] = np.nan
    assert_allclose((Moments.of(values[:, :9]) + Moments.of(values[:, 9:])).sd, np.nanstd(values, axis=1, ddof=1))


@pytest.mark.parametrize("name", [name for name in COMPARATORS if name != "itt"])
def test_a_replicate_is_a_refit_of_the_resampled_trial(name):
    spec = load_spec(
        {**VERSION_2, **SECTIONS, "comparators": [name], "analysis": {"strata": "risk"}, "dropout": {"covariates": []}}
    )
    trial = simulated("oncology-dropout", 300).trial(spec.analysis, VISIT_COLUMNS)

    def fit(trial):
        return fit_comparators(trial, [name], context_for(trial, spec))[name].fit

    counts, times = resample_counts(2 * trial.stratum + trial.arm, 1, 0, 3), np.array([3.0, 6, 9])
    together, moves = fit(trial).replicate(counts), []
    for r, column in enumerate(counts.T):
        alone, allowed = fit(trial.take(np.repeat(np.arange(trial.n), column.astype(int)))), ROUGH.get(name, 1e-3)
        moves.append(np.log(alone.record.hazard_ratio))
        assert together.log_ratio[r] == pytest.approx(moves[-1], abs=allowed)
        for falls, curve in zip(together.curves, alone.survival.curves, strict=True):
            assert_allclose(falls.at(times)[:, r], curve.values_at(curve.survival, times), atol=allowed)
    assert np.ptp(moves) > 0.08  # so the allowances are small against the spread


def test_no_number_depends_on_the_workers_or_on_the_other_methods(ivsw, tmp_path):
    frame = as_frame(simulated("oncology-additive", 150))
    frame.write_csv("trial.csv")
    (tmp_path / "spec.yaml").write_text(
        "spec_version: 2\nanalysis: {bootstrap: 260, draws: 50, restricted_mean_until: 9}\ncomparators: "
        "[structural-hr, two-stage]"
    )
    one, two = (
        ivsw("estimate", "trial.csv", "-c", "spec.yaml", "--json", "--no-figures", "--workers", n).out for n in (1, 2)
    )
    assert one == two
    analysis = {"bootstrap": 260, "draws": 50, "restricted_mean_until": 9}
    alone, both = (
        ivsw_cli.estimate(frame, {**VERSION_2, "analysis": analysis, "comparators": names}).to_dict()["comparators"][
            "two-stage"
        ]
        for names in (["two-stage"], ["ipe", "two-stage"])
    )
    assert alone == both and alone["lower"] < alone["hazard_ratio"] < alone["upper"]
