"""Logistic regression and accelerated failure time models, for many replicates at once.

Each row's likelihood depends on one linear index: an intercept, shared covariates, and at most one column that
differs between replicates.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import expit, log_ndtr

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.newton import Maximum, ReplicateIndex, independent_columns, maximise, standardise
from ivsw_cli.numerics.sums import sum_by_index
from ivsw_cli.survival.coefficients import Coefficients
from ivsw_cli.survival.cox import weighted_products

Distribution = Literal["weibull", "exponential", "log-normal", "log-logistic"]
Terms = tuple[Floats, Floats, Floats]  # by row: the log-likelihood, its slope and minus its curvature in the index


class _Linear:
    def __init__(self, design: Floats) -> None:
        columns, self._spread = standardise(design)
        self._kept = independent_columns(columns.T @ columns)
        self.design = np.column_stack((np.ones(len(design)), columns[:, self._kept]))

    def _index(self, beta: Floats, extra: Floats | None) -> Floats:
        p = self.design.shape[1]
        index = self.design @ beta[:, :p].T
        if extra is not None:
            index += extra * beta[:, p]
        return index

    def _derivatives(self, terms: Terms, weight: Floats, extra: Floats | None) -> Terms:
        X, slope, curvature = self.design, weight * terms[1], weight * terms[2]
        value = _dots(weight, terms[0])
        if extra is None:
            return value, slope.T @ X, weighted_products(X, curvature)
        R, p = len(value), X.shape[1]
        score, information = np.empty((R, p + 1)), np.empty((R, p + 1, p + 1))
        score[:, :p], score[:, p] = slope.T @ X, _dots(slope, extra)
        information[:, :p, :p] = weighted_products(X, curvature)
        curvature *= extra
        information[:, p, :p] = information[:, :p, p] = curvature.T @ X
        information[:, p, p] = _dots(curvature, extra)
        return value, score, information


def _dots(a: Floats, b: Floats) -> Floats:
    """Of each pair of columns. One column stands for all."""
    return np.einsum("ir,ir->r", a, b)


def _of(values: Floats, columns: ReplicateIndex) -> Floats:
    return values if values.shape[1] == 1 else values[:, columns]


def _logistic_terms(u: Floats, y: Floats) -> Terms:
    """In place, and from two exponentials, which together cost less than `expit`."""
    below = np.minimum(u, 0)
    above = u - below
    total = np.exp(below - above)
    p, value = np.exp(below, out=below), y * u
    value -= above
    value -= np.log1p(total, out=above)
    total += 1
    p /= total
    curvature = np.subtract(1, p, out=total)
    curvature *= p
    return value, np.subtract(y, p, out=p), curvature


def _ridged(information: Floats) -> Floats:
    """So that a category that is absent from a replicate adds only a constant to the penalty."""
    return np.nan_to_num(information) + 1e-9 * np.eye(information.shape[1])


class LogisticModel(_Linear):
    def __init__(self, design: Floats, outcome: Flags, weight: Floats, firth: bool = False) -> None:
        """Fits the data themselves. With `firth`, half the log determinant of the information joins the likelihood."""
        super().__init__(design)
        self._firth = firth
        if outcome.all() or not outcome.any():
            raise FitError("A logistic model has rows of only one kind.")
        self._y, self._start = outcome[:, None].astype(float), np.zeros(self.design.shape[1])
        found = self._maximise(weight[:, None], None, precise=True)
        if np.isnan(found.estimate).any():
            raise FitError("A logistic model does not converge. Use fewer covariates, or merge sparse categories.")
        # Replicates start from a doubtful solution only if it is too far off to reach from zero.
        self.converged_slowly = found.converged_slowly
        doubtful = found.undetermined.any() and np.abs(found.estimate).max() >= 10 and not self.converged_slowly
        self.beta, self._start = found.estimate, found.estimate[0] * (not doubtful)
        self.coefficients = Coefficients.of(
            found.estimate[0, 1:], found.variance[0, 1:, 1:], self._spread, self._kept, found.separated(self.design)[1:]
        )

    def _maximise(self, weight: Floats, extra: Floats | None, precise: bool) -> Maximum:
        def evaluate(beta: Floats, columns: ReplicateIndex) -> Terms:
            own = None if extra is None else extra[:, columns]
            w, terms = _of(weight, columns), _logistic_terms(self._index(beta, own), self._y)
            value, score, information = self._derivatives(terms, w, own)
            if not self._firth:
                return value, score, information
            # The penalty's slope is that of half a success and half a failure, each weighted by the row's leverage.
            leverage, penalty = self._leverage(information, w * terms[2], own)
            _, pull, stiffness = self._derivatives((terms[0], terms[1] + 0.5 - self._y, terms[2]), leverage, own)
            return value + penalty, score + pull, information + stiffness

        start = self._start if extra is None else np.append(self._start, 0.0)
        found = maximise(evaluate, np.tile(start, ((weight if extra is None else extra).shape[1], 1)), precise)
        if not (self._firth and precise):
            return found
        terms = _logistic_terms(self._index(np.nan_to_num(found.estimate), extra), self._y)
        return replace(found, variance=np.linalg.inv(_ridged(self._derivatives(terms, weight, extra)[2])).astype(float))

    def _leverage(self, information: Floats, curvature: Floats, extra: Floats | None) -> tuple[Floats, Floats]:
        """Each row's (rows, R), and half the log determinant of the information."""
        information = _ridged(information)
        inverse, X, p = np.linalg.inv(information), self.design, self.design.shape[1]
        form = np.column_stack([np.sum((X @ own[:p, :p]) * X, axis=1) for own in inverse])
        if extra is not None:
            form += extra * (2 * X @ inverse[:, :p, p].T + extra * inverse[:, p, p])
        return curvature * form, np.linalg.slogdet(information)[1] / 2

    def residuals(self, weight: Floats) -> Floats:
        """Each row's part in the score of each replicate, at its fit."""
        terms = _logistic_terms(self.log_odds(self.refit(weight)), self._y)
        if not self._firth:
            return weight * terms[1]
        leverage = self._leverage(self._derivatives(terms, weight, None)[2], weight * terms[2], None)[0]
        return weight * terms[1] + leverage * (terms[1] + 0.5 - self._y)

    def refit(self, weight: Floats) -> Floats:
        return self._maximise(weight, None, precise=False).estimate

    def log_odds(self, beta: Floats) -> Floats:
        """(rows, R)."""
        return self._index(beta, None)

    def added_term_z(self, extra: Floats, weight: Floats, cluster: Ints) -> Floats:
        """Add each column of `extra` in turn: its coefficient over its clustered standard error, or NaN."""
        found = self._maximise(weight[:, None], extra, precise=True)
        residual = weight[:, None] * (self._y - expit(self._index(found.estimate, extra)))
        influence = residual * self._index(found.variance[:, -1], extra)
        R = extra.shape[1]
        se = np.linalg.norm(
            sum_by_index((cluster[:, None] * R + np.arange(R)).ravel(), influence.ravel(), 0).reshape(-1, R), axis=0
        )
        return np.divide(
            found.estimate[:, -1], se, out=np.full(len(se), np.nan), where=(se > 0) & ~found.undetermined[:, -1]
        )


def _extreme_value(u: Floats, event: Floats) -> Terms:
    e = np.exp(u)
    return event * u - e, event - e, e


def _normal(u: Floats, event: Floats) -> Terms:
    log_survival = log_ndtr(-u)
    hazard = np.exp(-u * u / 2 - log_survival) / np.sqrt(2 * np.pi)
    return (
        np.where(event, -u * u / 2, log_survival),
        -np.where(event, u, hazard),
        np.where(event, 1, hazard * (hazard - u)),
    )


def _log_logistic(u: Floats, event: Floats) -> Terms:
    value, slope, curvature = _logistic_terms(u, np.zeros(1))
    return event * u + (1 + event) * value, event + (1 + event) * slope, (1 + event) * curvature


_ERRORS: dict[Distribution, Callable[[Floats, Floats], Terms]] = {
    "weibull": _extreme_value,
    "exponential": _extreme_value,
    "log-normal": _normal,
    "log-logistic": _log_logistic,
}


class AftModel(_Linear):
    """log T = gamma'x + sigma error. It is solved for (-gamma, 1) / sigma, in which the likelihood is concave."""

    def __init__(self, design: Floats, distribution: Distribution, time: Floats, event: Flags, weight: Floats) -> None:
        """Fits the data themselves. Times are positive."""
        super().__init__(design)
        self._terms, self._free = _ERRORS[distribution], distribution != "exponential"
        self._centre, self._scale = (
            float(np.log(time).mean()),
            max(float(np.log(time).std()), 1e-3) if self._free else 1.0,
        )
        self._start = np.append(np.zeros(self.design.shape[1]), [1.0] * self._free)
        self.parameters = len(self._start)
        found = self.refit(time[:, None], event[:, None], weight[:, None], precise=True)
        if not event.any() or np.isnan(found.estimate).any() or (self._free and found.undetermined[0, -1]):
            raise FitError(f"The {distribution} model does not converge. It needs more events, or fewer covariates.")
        at, p = found.estimate[0], self.design.shape[1]
        tau = at[p] if self._free else 1.0
        self._data = time, event, weight, self.design @ at[:p] + tau * (np.log(time) - self._centre) / self._scale
        self._normal = distribution == "log-normal"
        slopes = np.column_stack((np.zeros(p - 1), -np.eye(p - 1) / tau, *[at[1:p] / tau**2] * self._free))
        self._start, self.sigma = self._start if found.undetermined.any() else at, self._scale / tau
        self.coefficients = Coefficients.of(
            -at[1:p] / tau,
            slopes @ found.variance[0] @ slopes.T,
            self._spread / self._scale,
            self._kept,
            found.separated(self.design)[1:],
        )

    @property
    def aic(self) -> float:
        """From the density of the times themselves, as R's `survreg` gives it."""
        time, event, weight, u = self._data
        constant = np.log(self.sigma * time) + self._normal * np.log(2 * np.pi) / 2
        return float(2 * self.parameters - 2 * weight @ (self._terms(u, event.astype(float))[0] - event * constant))

    @property
    def cox_snell(self) -> Floats:
        """Each row's fitted cumulative hazard at its exit."""
        return -self._terms(self._data[3], np.zeros(len(self._data[3])))[0]

    def refit(
        self, time: Floats, event: Flags, weight: Floats, precise: bool = False, start: Floats | None = None
    ) -> Maximum:
        """Each array is (rows, 1 or R)."""
        y, R = (np.log(time) - self._centre) / self._scale, max(time.shape[1], weight.shape[1])
        ends = event.astype(float)
        totals = np.broadcast_to(_dots(weight, ends), R)

        def evaluate(beta: Floats, columns: ReplicateIndex) -> Terms:
            own, ended, w = _of(y, columns), _of(ends, columns), _of(weight, columns)
            extra = own if self._free else None
            u = self._index(beta, own) if self._free else self._index(beta, None) + own
            value, score, information = self._derivatives(self._terms(u, ended), w, extra)
            if self._free:  # the Jacobian of the density
                events, tau = totals[columns], beta[:, -1]
                value += events * np.log(tau)
                score[:, -1] += events / tau
                information[:, -1, -1] += events / tau**2
            return value, score, information

        start = np.tile(self._start, (R, 1)) if start is None else np.where(np.isnan(start), self._start, start)
        return maximise(evaluate, start, precise)

    def first_coefficient(self, found: Maximum) -> Floats:
        """In the covariate's own unit; NaN where a replicate does not determine it."""
        gamma = -found.estimate[:, 1] / (found.estimate[:, -1] if self._free else 1.0) * self._scale / self._spread[0]
        return np.where(found.undetermined[:, 1], np.nan, gamma)

    def first_z(self, found: Maximum) -> Floats:
        """Wald's, likewise."""
        at, variance = found.estimate, found.variance
        slope = at[:, 1] / at[:, -1] * self._free
        spread = variance[:, 1, 1] - 2 * slope * variance[:, 1, -1] + slope**2 * variance[:, -1, -1]
        return np.where(found.undetermined[:, 1], np.nan, -at[:, 1] / np.sqrt(np.abs(spread)))
