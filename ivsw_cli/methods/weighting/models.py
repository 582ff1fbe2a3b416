"""One arm's model of switching, and from it the log probability of each subject's history so far."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ivsw_cli.errors import FitError
from ivsw_cli.methods.diagnostics import AT_PROGRESSION, arm_name, fitted
from ivsw_cli.methods.switching import Switching, time_spline
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import log_spread, stack_columns, sum_of_earlier_rows, without_cancellation
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.survival.cox import CoxModel
from ivsw_cli.survival.regression import LogisticModel
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.trial import Visits


@dataclass(frozen=True)
class History:
    """Minus the log probability of each subject's history, in R replicates."""

    before: Floats  # (rows, R) when each row starts

    def upto(self, rows: Ints, each: Ints | int, place: Ints) -> Floats:
        """At `each` times within each of these rows, whose places are from the model's `places`."""
        return np.repeat(self.before[rows], each, axis=0)


@dataclass(frozen=True)
class CoxHistory(History):
    risk: Floats  # (rows, R)
    steps: Floats  # (sets, R) of the baseline hazard
    index: RiskIndex  # of every row
    spread: float

    def upto(self, rows: Ints, each: Ints | int, place: Ints) -> Floats:
        def so_far(steps: Floats) -> Floats:
            total = self.index.cumulative_before(steps)
            found = total.take(place, axis=0)
            found -= np.repeat(total[self.index.lo[rows, 0]], each, axis=0)
            return found

        found = without_cancellation(so_far, self.steps, self.spread * self.index.has_late_entry)
        found *= np.repeat(self.risk[rows], each, axis=0)
        found += super().upto(rows, each, place)
        return found


class CoxSwitching:
    """log K(t) is minus the subject's cumulative hazard of switching up to and including t."""

    def __init__(self, switching: Switching, rows: Visits, after_progression: bool, stratified: bool, of: str) -> None:
        """`rows` are one arm's, with the model's covariates."""
        trial, who = switching.trial, rows.subject
        self._who, self._used = who, switching.in_window(rows) | (not after_progression)
        stratum, y = trial.stratum[who] * stratified, switching.ends_in_switch(rows)
        self._switches, self._stratified = (stratum[y], rows.stop[y]), stratified
        self._whole = whole = RiskIndex.of(rows.stop, y, stratum, rows.start)
        used = np.flatnonzero(self._used)
        self._index = RiskIndex(whole.lo[used], whole.hi[used], whole.event[used], whole.time)
        self._weight = trial.weight[who[used]]
        self._model = CoxModel(rows.values[used], trial.efron)
        try:
            found = self._model.fit(self._index, self._weight)
        except FitError as failure:
            hint = " If few switches come at the very time of progression, turn at_progression off."
            raise FitError(f"{failure}{hint * (AT_PROGRESSION in rows.terms)}") from None
        self.fitted = fitted(
            of, "Cox", arm_name(trial.arm[who[0]]), len(np.unique(who[used])), y.sum(), rows.terms, found
        )

    def places(self, stratum: Ints, time: Floats) -> Ints:
        """How many of the model's risk sets have passed by each time, in its stratum."""
        times = np.unique(self._switches[1])
        sets, wanted = (
            own * (len(times) + 1) + np.searchsorted(times, when, "right")
            for own, when in (self._switches, (stratum * self._stratified, time))
        )
        return np.searchsorted(np.unique(sets), wanted, "right")

    def history(self, counts: Floats | None) -> History:
        index, used = self._index, self._used
        count = np.ones((len(self._weight), 1)) if counts is None else counts[self._who[used]]
        weight = self._weight[:, None] * count
        beta = self._model.beta if counts is None else self._model.refit(index, weight, count).estimate
        risk, whole = np.zeros((2, len(used), count.shape[1]))
        risk[used], steps = self._model.risk_and_baseline_hazard(beta, index, weight, count)
        spread = log_spread(risk)
        whole[used] = risk[used] * index.sum_while_at_risk(steps, spread)
        return CoxHistory(sum_of_earlier_rows(self._who, whole), risk, steps, self._whole, spread)

    def expected(self) -> Floats:
        """The number of switches that the model expects in each row."""
        found, weight = np.zeros(len(self._used)), self._weight[:, None]
        risk, steps = self._model.risk_and_baseline_hazard(self._model.beta, self._index, weight, np.ones_like(weight))
        found[self._used] = (risk * self._index.sum_while_at_risk(steps, log_spread(risk)))[:, 0]
        return found


class LogisticSwitching:
    """A row's probability is that of the decisions on the subject's earlier rows."""

    fitted: FittedModel

    def __init__(self, switching: Switching, rows: Visits, after_progression: bool, stratified: bool, of: str) -> None:
        trial, self._who = switching.trial, rows.subject
        arm = trial.arm[self._who[0]]
        self._used = np.flatnonzero(switching.decisions(rows, arm, after_progression))
        self.model, self.y, self.fitted = decision_model(switching, rows.take(self._used), stratified, of)
        self._weight = trial.weight[self._who[self._used], None]

    def places(self, stratum: Ints, time: Floats) -> Ints:
        """Nothing changes within a row."""
        return np.zeros(np.broadcast(stratum, time).shape, dtype=np.intp)

    def history(self, counts: Floats | None) -> History:
        beta = self.model.beta if counts is None else self.model.refit(self._weight * counts[self._who[self._used]])
        logs = np.zeros((len(self._who), len(beta)))
        against = self.model.log_odds(beta) * np.where(self.y, -1.0, 1.0)[:, None]
        logs[self._used] = np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))
        return History(sum_of_earlier_rows(self._who, logs))

    def expected(self) -> Floats:
        found = np.zeros(len(self._who))
        found[self._used] = expit(self.model.log_odds(self.model.beta))[:, 0]
        return found


def decision_model(
    switching: Switching, rows: Visits, stratified: bool, of: str
) -> tuple[LogisticModel, Flags, FittedModel]:
    """Pooled logistic regression of switching on the strata, the covariates of `rows` and a spline in time."""
    trial, who, y = switching.trial, rows.subject, switching.ends_in_switch(rows)
    if y.all():
        raise FitError("Its logistic model needs several rows for each subject. Give visits, or set visits_every.")
    terms = {name: x[who] for name, x in trial.stratum_terms.items()} if stratified else {}
    terms |= dict(zip(rows.terms, rows.values.T, strict=True))
    columns, firth = switching.options.spline_terms, switching.options.firth
    spline, model = time_spline(rows.stop, rows.stop[y], columns), None
    with suppress(FitError):
        model = LogisticModel(stack_columns(terms | spline, len(y)), y, trial.weight[who], firth)
    if model is None or model.converged_slowly or np.isnan(model.coefficients.estimate[len(terms) :]).any():
        # If every switch is early, each column is a straight line over most rows, and they all but coincide.
        spline = time_spline(rows.stop, rows.stop[y], columns, mirrored=True)
        other = LogisticModel(stack_columns(terms | spline, len(y)), y, trial.weight[who], firth)
        if model is None or model.converged_slowly or other.design.shape[1] > model.design.shape[1]:
            other.converged_slowly, model = model is None or model.converged_slowly, other
    terms |= spline
    arm = arm_name(trial.arm[who[0]])
    # The spline's columns are nearly collinear, so their own errors are large without anything being wrong.
    found, in_time = model.coefficients, np.array([name in spline for name in terms], dtype=bool)
    if (found.undetermined & in_time).any():  # only rounding would decide their values
        found = replace(
            found, estimate=np.where(in_time, np.nan, found.estimate), se=np.where(in_time, np.nan, found.se)
        )
    found = replace(found, undetermined=found.undetermined & ~in_time)
    return model, y, fitted(of, "Logistic", arm, np.count_nonzero(np.bincount(who)), y.sum(), list(terms), found)
