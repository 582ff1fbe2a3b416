"""The linear-time code against the dense version, and influences against numerical derivatives."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsw_cli.methods.scsm.adjusted import adjusted_survival
from ivsw_cli.methods.scsm.effect import estimate_effect
from ivsw_cli.methods.scsm.instrument import fit_instrument
from ivsw_cli.methods.scsm.robust import RobustScore
from tests import literal
from tests.support import random_trial, settings

TAU = 1.6
DESIGNS = {
    "plain": {},
    "ties": {"ties": True},
    "several switches": {"switches": 3},
    "covariates": {"covariates": True},
    "weights": {"weights": True},
    "everything": {"ties": True, "switches": 3, "covariates": True, "weights": True},
}
designs = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
centrings = pytest.mark.parametrize("risk_set", [False, True], ids=["baseline", "risk-set"])


def both(trial, risk_set, at_once=False, allocation=None, exact=True, tau=TAU):
    chosen = settings(
        tau=tau,
        centring="risk-set" if risk_set else "baseline",
        switch_at_event_time="new" if at_once else "old",
        allocation=allocation or "estimated",
        person_time="exact" if exact else "event-grid",
        draws=199,
    )
    return estimate_effect(trial, chosen), lambda w=None: literal.fit(
        trial, tau, risk_set, at_once, allocation, exact, w
    )


@designs
@centrings
@pytest.mark.parametrize(
    ("at_once", "allocation", "exact"), [(False, None, True), (True, None, False), (False, 0.45, True)]
)
def test_curve_errors_band_and_tests(design, risk_set, at_once, allocation, exact):
    for seed in range(3):
        trial = random_trial(seed, 150, **design)
        effect, slow = both(trial, risk_set, at_once, allocation, exact)
        curve, fitted = effect.curve, slow()
        expected = literal.resampled(trial, fitted, np.random.default_rng(1).standard_normal((trial.n, 199)))
        assert_allclose(curve.time, fitted.t)
        assert_allclose(curve.estimate, fitted.B, rtol=1e-9, atol=1e-12)
        assert_allclose(curve.se, expected.se, rtol=1e-9, atol=1e-12)
        assert_allclose(
            [curve.constant_effect.estimate, curve.constant_effect.se], [fitted.beta, expected.beta_se], 1e-9
        )
        assert_allclose(curve.band_critical, expected.critical, 1e-9)
        assert curve.no_effect.sup.p_value == expected.p_sup
        assert curve.no_effect.standardised.p_value == expected.p_standardised
        assert curve.constancy.sup.p_value == expected.p_constant


@designs
@centrings
@pytest.mark.parametrize("allocation", [None, 0.5])
def test_every_standard_error_is_a_numerical_derivative(design, risk_set, allocation):
    trial = random_trial(4, 70, **design)
    effect, slow = both(trial, risk_set, allocation=allocation, tau=1.2)
    K = len(effect.curve.time)

    def quantities(w):
        fitted = slow(w)
        never, always = np.exp(-fitted.Lambda), np.exp(-fitted.Lambda - fitted.B)
        means = [np.append(1, s) @ np.diff([0, *fitted.t, 1.2]) for s in (never, always)]
        return [*fitted.B, *never, *always, fitted.beta, *means, means[1] - means[0]]

    derivative = literal.log_weight_derivative(quantities, trial.weight)
    assert_allclose(effect.fit.system.effect_change(np.eye(trial.n)).T, derivative[:, :K], rtol=1e-7, atol=1e-10)
    assert_allclose(effect.fit.system.influence(effect.fit.beta_weights), derivative[:, 3 * K], rtol=1e-7, atol=1e-10)

    curve = effect.curve
    adjusted = adjusted_survival(effect.fit, effect.instrument, 1.2, 0.95)
    curves, scalars = adjusted.pointwise(curve.index), (curve.constant_effect, *adjusted.restricted_means)
    estimates = [*curve.estimate, *curves.survival.ravel(), *(x.estimate for x in scalars)]
    assert_allclose(estimates, quantities(trial.weight), rtol=1e-9, atol=1e-12)
    errors = [*curve.se, *curves.se.ravel(), *(x.se for x in scalars)]
    assert_allclose(errors, np.linalg.norm(derivative, axis=0), rtol=1e-8, atol=1e-10)


@centrings
def test_running_sums_keep_their_digits_under_large_effects(risk_set):
    largest = 0.0
    for seed in range(12):
        trial = random_trial(seed, 300, switches=3, effect=2.0)
        effect, _ = both(trial, risk_set, tau=2.5)
        fitted = literal.fit(trial, effect.curve.time[-1], risk_set)
        assert_allclose(effect.curve.estimate, fitted.B, rtol=1e-8, atol=1e-10)
        assert_allclose(effect.curve.se, np.linalg.norm(literal.influences(trial, fitted)[0], axis=0), 1e-7)
        largest = max(largest, np.abs(fitted.B).max())
    assert largest > 8  # exp(B) spans more than three orders of magnitude


@designs
def test_robust_terms(design):
    trial = random_trial(5, 90, **design)
    centred = fit_instrument(trial, None).centred
    for tau, beta, (alpha, kappa) in itertools.product(
        (1.37, np.inf), (-0.8, 0, 0.5), ((0, 1), (0.2, 1), (0, 0), (-0.1, 1.5))
    ):
        score = RobustScore(trial, centred, tau, kappa, alpha != 0)
        expected = literal.robust_terms(trial, tau, beta, alpha, kappa)
        assert_allclose(score.contributions(beta, alpha), expected, rtol=1e-8, atol=1e-10)


def test_robust_terms_are_derivatives_of_the_score():
    """With no switching the gap is 1 whatever the weights, so U_i is the whole derivative."""
    trial = random_trial(6, 40, switches=0, weights=True)
    derivative = literal.log_weight_derivative(lambda w: literal.robust_terms(trial, 2, 0.3, w=w).sum(), trial.weight)
    score = RobustScore(trial, fit_instrument(trial, None).centred, 2)
    assert_allclose(score.contributions(0.3), derivative, atol=1e-11)
