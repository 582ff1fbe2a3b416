"""The model for E(Z|L), and how its fit moves with the case weights."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.trial import Trial


@dataclass(frozen=True)
class Instrument:
    """Perturbing the log weights by g moves `centred` by slope @ (influence.T @ g)."""

    centred: Floats  # (n,) Zc = Z - E(Z|L)
    slope: Floats  # (n, p) the derivative of Zc in the model's parameters; p = 0 when E(Z|L) is known
    influence: Floats  # (n, p) each subject's influence on those parameters


def fit_instrument(trial: Trial, allocation: float | None) -> Instrument:
    """Use the known `allocation`, or fit a logistic model. With no covariates that is the sample share."""
    if allocation is not None:
        nothing = np.empty((trial.n, 0))
        return Instrument(trial.arm.astype(float) - allocation, nothing, nothing)
    indicators = trial.stratum[:, None] == np.unique(trial.stratum)[1:]
    design = _basis(np.column_stack((indicators, trial.covariates)))
    share = _logistic(design, trial)
    if share is None:
        raise FitError(
            f"The arms are separated by {_culprit(trial, indicators)}: some subjects had no chance of being "
            "in the other arm, so E(Z|L) cannot be estimated. Merge sparse categories, take the column out "
            "of analysis.covariates or analysis.strata, or give the known probability in analysis.allocation."
        )
    centred = trial.arm - share
    slope = -design * (share * (1 - share))[:, None]
    information = -(slope.T * trial.weight) @ design
    influence = (design * (trial.weight * centred)[:, None]) @ np.linalg.inv(information)
    return Instrument(centred, slope, influence)


def _basis(columns: Floats) -> Floats:
    """An intercept and orthogonal columns of the same span, so that units and collinearity do no harm."""
    n = len(columns)
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if not columns.shape[1]:
        return np.ones((n, 1))
    columns = columns - columns.mean(axis=0)
    u, s, _ = np.linalg.svd(columns / np.abs(columns).max(axis=0), full_matrices=False)
    return np.column_stack((np.ones(n), u[:, s > 1e-9 * s[0]] * np.sqrt(n)))


def _logistic(design: Floats, trial: Trial) -> Floats | None:
    """Fitted probabilities by Newton's method, or None if the likelihood has no maximum."""
    mean = float(np.average(trial.arm, weights=trial.weight))
    if not 0 < mean < 1:
        return None
    if design.shape[1] == 1:
        return np.full(trial.n, mean)

    def deviance(eta: Floats) -> float:
        return float(trial.weight @ (np.logaddexp(0, eta) - trial.arm * eta))

    eta = np.full(trial.n, np.log(mean / (1 - mean)))
    for _ in range(50):
        share = expit(eta)
        information = (design.T * (trial.weight * share * (1 - share))) @ design
        if np.linalg.cond(information) > 1e12:
            return None
        step = design @ np.linalg.solve(information, design.T @ (trial.weight * (trial.arm - share)))
        if np.abs(step).max() < 1e-9:
            return expit(eta + step)
        current = deviance(eta)
        while deviance(eta + step) > current * (1 + 1e-10):
            step /= 2
        eta = eta + step
    return None


def _culprit(trial: Trial, indicators: Floats) -> str:
    """Name the first term that separates the arms on its own."""
    if _logistic(_basis(indicators.astype(float)), trial) is None:
        return "the strata" if indicators.size else "the case weights"
    names = np.array(trial.covariate_names)
    for name in dict.fromkeys(trial.covariate_names):
        if _logistic(_basis(trial.covariates[:, names == name]), trial) is None:
            return f"the covariate '{name}'"
    return "the covariates and strata together"
