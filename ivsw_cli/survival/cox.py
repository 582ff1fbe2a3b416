"""The weighted Cox model on (start, stop] rows, with strata, for many replicates at once.

At a set with d events of mean weight w, Efron's l-th event sees S_l = S - (l/d) E, where S sums weight times risk
over those at risk and E over the events. Breslow's method has S throughout.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.newton import Columns, Maximum, independent, maximise, standardise
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.sums import binned, expand, log_spread, ratio
from ivsw_cli.survival.coefficients import Coefficients
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample


class _Ties:
    """The terms of each set's likelihood, laid out flat."""

    def __init__(self, index: RiskIndex, weight: Floats, count: Floats, efron: bool) -> None:
        self.events, self.weight = np.rint(index.at_event(count)).astype(np.intp), index.at_event(weight)
        d = self.events.ravel() if efron else np.minimum(self.events.ravel(), 1)
        self.cell, rank = expand(np.zeros(len(d), dtype=np.intp), d)
        self.gone, self.mean = rank / d[self.cell], self.weight.ravel()[self.cell] / d[self.cell]

    def left(self, at_risk: Floats, at_event: Floats) -> Floats:
        return at_risk.ravel()[self.cell] - self.gone * at_event.ravel()[self.cell]

    def total(self, terms: Floats) -> Floats:
        return binned(self.cell, terms, self.events.size).reshape(self.events.shape)


@dataclass(frozen=True)
class _State:
    log_likelihood: Floats  # (R,)
    risk: Floats  # (rows, R), without the weights
    hazard: Floats  # (sets, R) sum_l w / S_l
    relief: Floats  # (sets, R) sum_l w (l/d) / S_l: what an event's own row is spared
    # With m_l the mean covariates under S_l; all (sets, R, p):
    at_risk: Floats
    at_event: Floats
    mean_hazard: Floats  # sum_l w m_l / S_l
    mean_relief: Floats  # sum_l w (l/d) m_l / S_l
    spread: float  # of the weighted risks, on the log scale


class CoxModel:
    """Coefficients are per standard deviation of each covariate, except in `coefficients`."""

    def __init__(self, design: Floats, efron: bool = True) -> None:
        self.design, self.spread = standardise(design)
        if len(design):  # an outlier drags the mean so far that every other row's risk would overflow
            self.design -= np.median(self.design, axis=0)
        self._efron, self._kept = efron, np.ones(design.shape[1], dtype=bool)
        self._start = np.zeros(design.shape[1])

    def _state(self, beta: Floats, index: RiskIndex, weight: Floats, ties: _Ties, means: bool = True) -> _State:
        linear = self.design @ beta.T
        risk = np.exp(linear)
        columns = np.column_stack((np.ones(len(risk)), self.design if means else self.design[:, :0]))
        weighted = weight * risk
        spread = log_spread(weighted) if index.lo.any() else 0.0
        terms = weighted[:, :, None] * columns[:, None, :]
        at_risk, at_event = index.at_risk(terms, spread), index.at_event(terms)
        left = ties.left(at_risk[..., 0], at_event[..., 0])
        step, at_risk, at_event = ties.mean / left, at_risk[..., 1:], at_event[..., 1:]
        b0, b1, b2 = (ties.total(step / left * ties.gone**power)[..., None] for power in range(3))
        value = np.einsum("ir,ir->r", weight * index.event, linear) - ties.total(ties.mean * np.log(left)).sum(axis=0)
        hazard, relief = ties.total(step), ties.total(step * ties.gone)
        return _State(
            value,
            risk,
            hazard,
            relief,
            at_risk,
            at_event,
            b0 * at_risk - b1 * at_event,
            b1 * at_risk - b2 * at_event,
            spread,
        )

    def _derivatives(
        self, beta: Floats, index: RiskIndex, weight: Floats, ties: _Ties
    ) -> tuple[Floats, Floats, Floats]:
        return self._from_state(self._state(beta, index, weight, ties), index, weight)

    def _from_state(self, state: _State, index: RiskIndex, weight: Floats) -> tuple[Floats, Floats, Floats]:
        X = self.design
        expected = weight * state.risk * (index.while_at_risk(state.hazard, state.spread) - index.at_exit(state.relief))
        information = weighted_products(X, expected)
        information -= state.mean_hazard.transpose(1, 2, 0) @ state.at_risk.transpose(1, 0, 2)
        information += state.mean_relief.transpose(1, 2, 0) @ state.at_event.transpose(1, 0, 2)
        return state.log_likelihood, (weight * index.event - expected).T @ X, information

    def _maximise(self, index: RiskIndex, weight: Floats, count: Floats, precise: bool) -> Maximum:
        whole = _Ties(index, weight, count, self._efron)

        def evaluate(beta: Floats, columns: Columns) -> tuple[Floats, Floats, Floats]:
            own, w = index.columns(columns), weight[:, columns]
            ties = whole if isinstance(columns, slice) else _Ties(own, w, count[:, columns], self._efron)
            return self._derivatives(beta, own, w, ties)

        return maximise(evaluate, np.tile(self._start, (weight.shape[1], 1)), precise)

    @np.errstate(divide="ignore", invalid="ignore")  # under separation a risk set's sum can round to nothing
    def fit(self, index: RiskIndex, weight: Floats, cluster: Ints | None = None) -> Coefficients:
        """Fit the data themselves; do this first. With a `cluster` for each row, the variance is the sandwich."""
        w, ones = weight[:, None], np.ones((len(weight), 1))
        ties = _Ties(index, w, ones, self._efron)
        null, _, information = self._derivatives(self._start[None], index, w, ties)
        self._kept = independent(information[0])
        self.design, self._start = self.design[:, self._kept], self._start[self._kept]
        found = self._maximise(index, w, ones, precise=True)
        if np.isnan(found.at).any():
            raise FitError("A Cox model does not converge. Use fewer covariates, or merge sparse categories.")
        separated = found.separated(self.design - self.design.mean(axis=0))
        self.beta, self._start = found.at, np.where(separated, 0.0, found.at[0])
        value, _, information = self._derivatives(found.at, index, w, ties)
        variance = found.variance[0] if found.undetermined.any() else np.linalg.inv(information[0])
        if cluster is not None:
            scores = weight[:, None] * self._score_residuals(found.at, index, w, ties)
            influence = (
                np.array([binned(cluster, column, 0) for column in scores.T]).T @ variance if scores.size else variance
            )
            variance = influence.T @ influence
        return Coefficients.of(found.at[0], variance, self.spread, self._kept, separated, float(value[0] - null[0]))

    def _score_residuals(self, beta: Floats, index: RiskIndex, weight: Floats, ties: _Ties) -> Floats:
        state, X = self._state(beta, index, weight, ties), self.design
        risk, event = state.risk, index.event
        mean = ratio(state.hazard * state.at_risk[:, 0] - state.relief * state.at_event[:, 0], ties.weight)
        expected = X * (index.while_at_risk(state.hazard, state.spread) - index.at_exit(state.relief))
        expected -= index.while_at_risk(state.mean_hazard[:, 0], state.spread) - index.at_exit(state.mean_relief[:, 0])
        return event * X - index.at_exit(mean) - risk * expected

    @np.errstate(divide="ignore", invalid="ignore")
    def by_time(self, index: RiskIndex, weight: Floats, factors: list[Floats]) -> tuple[Floats, list[Floats]]:
        """At the fit: each set's Schoenfeld residual, and the information with the sets multiplied by each factor."""
        w, found = weight[:, None], []
        state = self._state(self.beta, index, w, _Ties(index, w, np.ones_like(w), self._efron))
        expected = state.hazard * state.at_risk[:, 0] - state.relief * state.at_event[:, 0]
        for factor in (x[:, None] for x in factors):
            scaled = {key: getattr(state, key) * factor for key in ("hazard", "relief")}
            scaled |= {key: getattr(state, key) * factor[..., None] for key in ("mean_hazard", "mean_relief")}
            found.append(self._from_state(replace(state, **scaled), index, w)[2][0])
        if not np.isfinite(found).all():
            raise FitError("The model is separated.")
        return index.at_event((w * self.design)[:, None])[:, 0] - expected, found

    def refit(self, index: RiskIndex, weight: Floats, count: Floats) -> Maximum:
        """`count` (rows, R) is how often each row stands in each replicate, and `weight` includes it."""
        return self._maximise(index, weight, count, precise=False)

    def first_coefficient(self, found: Maximum) -> Floats:
        """In the covariate's own unit; NaN where a replicate does not determine it."""
        return np.where(found.undetermined[:, 0], np.nan, found.at[:, 0] / self.spread[0])

    def first_z(self, found: Maximum) -> Floats:
        """Wald's, likewise."""
        return np.where(found.undetermined[:, 0], np.nan, found.at[:, 0] / np.sqrt(np.abs(found.variance[:, 0, 0])))

    def hazards(self, beta: Floats, index: RiskIndex, weight: Floats, count: Floats) -> tuple[Floats, Floats]:
        """Each row's relative risk (rows, R), and the baseline hazard's steps (sets, R), at the median covariates."""
        with np.errstate(all="ignore"):
            state = self._state(beta, index, weight, _Ties(index, weight, count, self._efron), means=False)
        return state.risk, state.hazard


def weighted_products(design: Floats, weight: Floats) -> Floats:
    """X' diag(weight[:, r]) X for each r."""
    (rows, p), R = design.shape, weight.shape[1]
    if p > R:
        return np.array([(design.T * column) @ design for column in weight.T])
    return (weight.T @ (design[:, :, None] * design[:, None, :]).reshape(rows, p * p)).reshape(R, p, p)


def martingale_residuals(index: RiskIndex, weight: Floats, count: Floats, efron: bool = True) -> Floats:
    """Of the model without covariates."""
    ties = _Ties(index, weight, count, efron)
    step = ties.mean / ties.left(index.at_risk(weight), ties.weight)
    return index.event - index.while_at_risk(ties.total(step)) + index.at_exit(ties.total(step * ties.gone))


class GroupCox:
    """The log hazard ratio of group 1 to group 0, given any covariates. It raises FitError if there is none."""

    def __init__(self, sample: Sample, level: float, covariates: Floats | None = None, robust: bool = False) -> None:
        """With unequal weights, or if `robust`, the variance is the sandwich."""
        design = np.column_stack((sample.group, *([] if covariates is None else [covariates]))).astype(float)
        self.model = CoxModel(design, sample.efron)
        self.index = RiskIndex.of(sample.stop, sample.event, sample.stratum, sample.start)
        absent = FitError("One group has no event while the other is at risk, so no finite hazard ratio exists.")
        if not sample.event.any():
            raise absent
        sandwich = robust or sample.weighted
        weight = sample.weight if sandwich else np.ones(len(design))
        self.coefficients = found = self.model.fit(self.index, weight, sample.subject if sandwich else None)
        if np.isnan(found.estimate[0]) or found.undetermined[0]:
            raise absent
        self.log_ratio = Wald.of(found.estimate[0], found.se[0], level)

    def replicates(self, weight: Floats, count: Floats, index: RiskIndex | None = None) -> Floats:
        return self.model.first_coefficient(self.model.refit(index or self.index, weight, count))


def cox(sample: Sample, level: float) -> Wald:
    return GroupCox(sample, level).log_ratio
