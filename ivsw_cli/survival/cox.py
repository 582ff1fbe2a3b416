"""The weighted Cox model on (start, stop] rows, with strata, for many replicates at once.

At a set with d events of mean weight w, Efron's l-th event sees S_l = S - (l/d) E, where S sums weight times risk
over those at risk and E over the events. Breslow's method has S throughout.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.newton import Maximum, ReplicateIndex, independent_columns, maximise, standardise
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.sums import expand_ranges, ratio_or_zero, sum_by_index
from ivsw_cli.survival.coefficients import Coefficients
from ivsw_cli.survival.exposure import PieceWeights
from ivsw_cli.survival.pieces import EarlierPieces, piece_counts
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample

Derivatives = tuple[Floats, Floats, Floats]


class _Sets:
    """The weighted risk sets, with the terms of each one's likelihood laid out flat."""

    def __init__(
        self, index: RiskIndex, weight: Floats, count: Floats, efron: bool, exposure: PieceWeights | None = None
    ) -> None:
        self.index, self.weight, self.exposure = index, weight, exposure
        self.observed, self.at_event = weight * index.event, index.sum_at_events(weight)
        events = np.rint(index.sum_at_events(count)).astype(np.intp).ravel()
        self.tied = efron and events.max(initial=0) > 1
        if self.tied:
            self.cell, rank = expand_ranges(np.zeros(len(events), dtype=np.intp), events)
            self.gone, self.mean = rank / events[self.cell], self.at_event.ravel()[self.cell] / events[self.cell]
        else:
            self.cell = np.flatnonzero(events)
            self.gone, self.mean = np.zeros(len(self.cell)), self.at_event.ravel()[self.cell]

    def left(self, at_risk: Floats, at_event: Floats) -> Floats:
        whole = at_risk.ravel()[self.cell]
        return whole - self.gone * at_event.ravel()[self.cell] if self.tied else whole

    def total(self, terms: Floats) -> Floats:
        return sum_by_index(self.cell, terms, self.at_event.size).reshape(self.at_event.shape)

    def across(self, terms: Floats) -> Floats:
        """The totals as (R, 1, sets)."""
        return np.ascontiguousarray(self.total(terms).T)[:, None]


@dataclass(frozen=True)
class _Term:
    """Over those at risk. Efron's method has a second over the events, with a factor l/d in each sum."""

    sums: Floats  # (R, p, sets) of weight times risk times the covariates
    hazard: Floats  # (sets, R) sum_l w / S_l
    mean_hazard: Floats  # (R, p, sets) sum_l w m_l / S_l, with m_l the mean covariates under S_l

    def times(self, factor: Floats) -> "_Term":
        return _Term(self.sums, self.hazard * factor[:, None], self.mean_hazard * factor)

    @property
    def products(self) -> Floats:
        return self.mean_hazard @ self.sums.transpose(0, 2, 1)


@dataclass(frozen=True)
class _State:
    log_likelihood: Floats  # (R,)
    risk: Floats  # (rows, R), without the weights
    spread: float  # of the weighted risks, on the log scale
    whole: _Term
    relief: _Term | None  # what a tied event's own row is spared

    def times(self, factor: Floats) -> "_State":
        """With each set multiplied by its factor."""
        relief = self.relief and self.relief.times(factor)
        return _State(self.log_likelihood, self.risk, self.spread, self.whole.times(factor), relief)

    def met(self, index: RiskIndex) -> Floats:
        """The baseline hazard that each row meets."""
        found = index.sum_while_at_risk(self.whole.hazard, self.spread)
        return found - index.value_at_event(self.relief.hazard) if self.relief else found

    @property
    def expected(self) -> Floats:
        """For one replicate, sum_l w m_l: (sets, p)."""
        found = self.whole.hazard * self.whole.sums[0].T
        return found - self.relief.hazard * self.relief.sums[0].T if self.relief else found


class CoxModel:
    """Coefficients are per standard deviation of each covariate, except in `coefficients`."""

    def __init__(self, design: Floats, efron: bool = True, pieces: Ints | None = None) -> None:
        """A row that is cut into `pieces` counts that often in a standard deviation."""
        self.design, self.column_sd = standardise(design, pieces)
        if design.size:  # an outlier drags the mean so far that every other row's risk would overflow
            ranked = np.sort(self.design.T)
            self.design -= (ranked[:, len(design) // 2] + ranked[:, (len(design) - 1) // 2]) / 2
        self._efron, self._pieces, self._start = efron, pieces, np.zeros(design.shape[1])

    def _state(self, beta: Floats, sets: _Sets, means: bool = True) -> _State:
        index, X = sets.index, self.design if means else self.design[:, :0]
        linear = np.dot(self.design, beta.T)
        risk = np.exp(linear)
        weighted = sets.weight * risk
        spread = index.log_spread(weighted)
        at_risk = np.empty((len(beta), X.shape[1] + 1, len(index.time)))
        at_event = np.empty_like(at_risk)
        for j in range(X.shape[1] + 1):
            terms = weighted * X[:, j - 1, None] if j else weighted
            at_risk[:, j] = index.sum_at_risk(terms, spread).T
            if sets.tied:
                at_event[:, j] = index.sum_at_events(terms).T
        if sets.exposure:
            at_risk += sets.exposure.at_risk(risk, np.column_stack((np.ones(len(X)), X)))
        left = sets.left(at_risk[:, 0].T, at_event[:, 0].T)
        value = np.einsum("ir,ir->r", sets.observed, linear) - sets.total(sets.mean * np.log(left)).sum(axis=0)
        step, at_risk, at_event = sets.mean / left, at_risk[:, 1:], at_event[:, 1:]
        hazard, slope = sets.total(step), step / left
        mean_hazard = sets.across(slope) * at_risk
        if not sets.tied:
            return _State(value, risk, spread, _Term(at_risk, hazard, mean_hazard), None)
        once, twice = (sets.across(slope * x) for x in (sets.gone, sets.gone**2))
        relief = _Term(at_event, sets.total(step * sets.gone), once * at_risk - twice * at_event)
        return _State(value, risk, spread, _Term(at_risk, hazard, mean_hazard - once * at_event), relief)

    def _derivatives(self, state: _State, sets: _Sets) -> Derivatives:
        expected = sets.weight * state.risk * state.met(sets.index)
        if sets.exposure:
            expected += state.risk * sets.exposure.by_kind(state.whole.hazard)
        information = weighted_products(self.design, expected) - state.whole.products
        if state.relief:
            information += state.relief.products
        return state.log_likelihood, (sets.observed - expected).T @ self.design, information

    @np.errstate(divide="ignore", invalid="ignore")  # under separation a risk set's sum can round to nothing
    def fit(
        self, index: RiskIndex, weight: Floats, cluster: Ints | None = None, exposure: PieceWeights | None = None
    ) -> Coefficients:
        """Fit the data themselves; do this first. With a `cluster` for each row, the variance is the sandwich."""
        sets = _Sets(index, weight[:, None], np.ones((len(weight), 1)), self._efron, exposure)
        null, score, information = self._derivatives(self._state(self._start[None], sets), sets)
        kept = independent_columns(information[0])
        self.design, at_zero = self.design[:, kept], (null, score[:, kept], information[:, kept][:, :, kept])

        def evaluate(beta: Floats, _: ReplicateIndex) -> Derivatives:
            return self._derivatives(self._state(beta, sets), sets) if beta.any() else at_zero

        found = maximise(evaluate, self._start[None, kept], precise=True)
        if np.isnan(found.estimate).any():
            raise FitError("A Cox model does not converge. Use fewer covariates, or merge sparse categories.")
        state, separated = self._state(found.estimate, sets), found.undetermined[0]
        if separated.any():
            centred = self.design - np.average(self.design, axis=0, weights=self._pieces)
            variance, separated = found.variance[0], found.separated(centred, self._pieces)
        else:
            variance = np.linalg.inv(self._derivatives(state, sets)[2][0])
        self.beta, self._start = found.estimate, np.where(separated, 0.0, found.estimate[0])
        if cluster is not None and kept.any():
            influence = (
                np.array([sum_by_index(cluster, column, 0) for column in self._scores(state, sets).T]).T @ variance
            )
            variance = influence.T @ influence
        gain = float(state.log_likelihood[0] - null[0])
        return Coefficients.of(found.estimate[0], variance, self.column_sd, kept, separated, gain)

    def _scores(self, state: _State, sets: _Sets) -> Floats:
        """Each row's weighted score residual."""
        X, index, whole = self.design, sets.index, state.whole
        expected = X * state.met(index) - index.sum_while_at_risk(whole.mean_hazard[0].T, state.spread)
        if state.relief:
            expected += index.value_at_event(state.relief.mean_hazard[0].T)
        mean = index.value_at_event(ratio_or_zero(state.expected, sets.at_event))
        scores = sets.weight * (index.event * X - mean - state.risk * expected)
        if sets.exposure:
            met = sets.exposure.by_row(np.column_stack((whole.hazard, whole.mean_hazard[0].T)))
            scores -= state.risk * (X * met[:, :1] - met[:, 1:])
        return scores

    @np.errstate(divide="ignore", invalid="ignore")
    def schoenfeld_terms(
        self, index: RiskIndex, weight: Floats, factors: list[Floats], exposure: PieceWeights | None = None
    ) -> tuple[Floats, list[Floats]]:
        """At the fit: each set's Schoenfeld residual, and the information with the sets multiplied by each factor."""
        sets = _Sets(index, weight[:, None], np.ones((len(weight), 1)), self._efron, exposure)
        state = self._state(self.beta, sets)
        found = [self._derivatives(state.times(factor), sets)[2][0] for factor in factors]
        if not np.isfinite(found).all():
            raise FitError("The model is separated.")
        return index.sum_at_events((sets.weight * self.design)[:, None])[:, 0] - state.expected, found

    def refit(self, index: RiskIndex, weight: Floats, count: Floats, exposure: PieceWeights | None = None) -> Maximum:
        """`count` (rows, R) is how often each row stands in each replicate, and `weight` includes it."""
        sets: _Sets | None = None

        def evaluate(beta: Floats, columns: ReplicateIndex) -> Derivatives:
            nonlocal sets
            if sets is None or len(beta) < sets.weight.shape[1]:  # replicates only ever leave the search
                own = exposure and exposure.columns(columns)
                sets = _Sets(index.for_replicates(columns), weight[:, columns], count[:, columns], self._efron, own)
            return self._derivatives(self._state(beta, sets), sets)

        return maximise(evaluate, np.tile(self._start, (weight.shape[1], 1)), precise=False)

    def first_coefficient(self, found: Maximum) -> Floats:
        """In the covariate's own unit; NaN where a replicate does not determine it."""
        return np.where(found.undetermined[:, 0], np.nan, found.estimate[:, 0] / self.column_sd[0])

    def first_z(self, found: Maximum) -> Floats:
        """Wald's, likewise."""
        return np.where(
            found.undetermined[:, 0], np.nan, found.estimate[:, 0] / np.sqrt(np.abs(found.variance[:, 0, 0]))
        )

    def risk_and_baseline_hazard(
        self, beta: Floats, index: RiskIndex, weight: Floats, count: Floats
    ) -> tuple[Floats, Floats]:
        """Each row's relative risk (rows, R), and the baseline hazard's steps (sets, R), at the median covariates."""
        with np.errstate(all="ignore"):
            state = self._state(beta, _Sets(index, weight, count, self._efron), means=False)
        return state.risk, state.whole.hazard


def weighted_products(design: Floats, weight: Floats) -> Floats:
    """X' diag(weight[:, r]) X for each r."""
    (rows, p), R = design.shape, weight.shape[1]
    if p > R:
        return np.array([(design.T * column) @ design for column in weight.T])
    return (weight.T @ (design[:, :, None] * design[:, None, :]).reshape(rows, p * p)).reshape(R, p, p)


def martingale_residuals(index: RiskIndex, weight: Floats, count: Floats, efron: bool = True) -> Floats:
    """Of the model without covariates."""
    sets = _Sets(index, weight, count, efron)
    step = sets.mean / sets.left(index.sum_at_risk(weight), sets.at_event)
    return index.event - index.sum_while_at_risk(sets.total(step)) + index.value_at_event(sets.total(step * sets.gone))


class GroupCox:
    """The log hazard ratio of group 1 to group 0, given any covariates. It raises FitError if there is none."""

    def __init__(
        self,
        sample: Sample,
        level: float,
        covariates: Floats | None = None,
        robust: bool = False,
        earlier: Sequence[EarlierPieces] = (),
    ) -> None:
        """With unequal weights, or if `robust`, the variance is the sandwich."""
        design = np.column_stack((sample.group, *([] if covariates is None else [covariates]))).astype(float)
        self.model = CoxModel(design, sample.efron, piece_counts(sample, earlier) if earlier else None)
        self.index = RiskIndex.of(sample.stop, sample.event, sample.stratum, sample.start)
        absent = FitError("One group has no event while the other is at risk, so no finite hazard ratio exists.")
        if not sample.event.any():
            raise absent
        sandwich = robust or sample.weighted
        self.weight = sample.weight if sandwich else np.ones(len(design))
        self.exposure = PieceWeights.of(sample, self.index, design, earlier) if earlier else None
        cluster = sample.subject if sandwich else None
        self.coefficients = found = self.model.fit(self.index, self.weight, cluster, self.exposure)
        if np.isnan(found.estimate[0]) or found.undetermined[0]:
            raise absent
        self.log_ratio = Wald.of(found.estimate[0], found.se[0], level)

    def replicates(
        self, weight: Floats, count: Floats, index: RiskIndex | None = None, earlier: Sequence[EarlierPieces] = ()
    ) -> Floats:
        exposure = self.exposure and self.exposure.weighted(earlier)
        return self.model.first_coefficient(self.model.refit(index or self.index, weight, count, exposure))


def cox(sample: Sample, level: float) -> Wald:
    return GroupCox(sample, level).log_ratio
