"""The weight is exp(H_i(t-) - H(t-)): the subject's cumulative hazard of leaving, less their arm's."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtrc

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import log_spread, ratio_or_zero, sum_of_earlier_rows
from ivsw_cli.results.warning_rules import DROPOUT_P
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs, Use
from ivsw_cli.survival.cox import CoxModel
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import TIE_TOLERANCE, Trial, Visits, WeightSteps

FEWEST_LEAVING = 10
STEPS = 20
LARGEST_LOG_WEIGHT = 20.0
DROPOUT_ROLES = frozenset(("dropout", "cutoff"))


def censoring_needs(spec: Spec) -> Needs:
    needs = Needs()
    if spec.dropout_covariates:
        key, names = "dropout.covariates", spec.dropout_covariates
        needs |= Needs(
            optional=DROPOUT_ROLES, role_uses=(Use(key, ("dropout",), _censored), Use(key, ("cutoff",), _unmarked))
        )
        if spec.dropout.covariates == "auto":
            needs |= Needs(baseline={key: names})
        else:
            needs |= Needs.of_covariates(key, names, partial(_modelled, spec, "dropout"))
    if spec.other_therapy.strategy == "censor":
        absent = "other_therapy.strategy is censor. Name the start of that therapy in data.columns.other_therapy_time."
        everyone = Use("other_therapy.strategy", ("other_therapy_time",), lambda trial: trial.time > 0)
        needs |= Needs({"other_therapy_time": absent}, role_uses=(everyone,))
        where = partial(_modelled, spec, "other_therapy")
        needs |= Needs.of_covariates("other_therapy.covariates", spec.other_therapy.covariates, where)
    return needs


def _censored(trial: Trial) -> Flags:
    return ~trial.event


def _unmarked(trial: Trial) -> Flags:
    return ~trial.event & (trial.dropout is None)


def _modelled(spec: Spec, cause: str, trial: Trial) -> Visits:
    """The rows of a cause's models."""
    began = np.full(trial.n, np.inf)
    plain = cause == "dropout" and ("dropout",) in map(spec.weighted_for, spec.dropout.methods)
    if spec.other_therapy.strategy == "censor" and trial.other_therapy is not None and not plain:
        began = trial.other_therapy
    left = dropouts(trial)[0] & np.isinf(began) if cause == "dropout" else np.isfinite(began)
    rows = trial.covariate_rows.truncated_at(np.minimum(trial.time, began))
    return rows.take(np.isin(trial.arm[rows.subject], _arms_with_models(trial, left)))


def _arms_with_models(trial: Trial, left: Flags) -> list[bool]:
    return [arm for arm in (False, True) if np.sum(left & (trial.arm == arm) & (trial.time > 0)) >= FEWEST_LEAVING]


def dropouts(trial: Trial) -> tuple[Flags, str]:
    """Who dropped out, and by which definition."""
    if trial.dropout is not None:
        return trial.dropout, "marked as dropping out"
    if trial.cutoff is not None:
        return ~trial.event & (trial.time < trial.cutoff * (1 - TIE_TOLERANCE)), "censored before their cut-off"
    return ~trial.event, "censored"


class LeavingModel:
    """A Cox model, with Breslow's ties, for one arm's leaving."""

    def __init__(self, trial: Trial, rows: Visits, left: Flags, arm: bool) -> None:
        """`rows` holds just the model's covariates."""
        self.arm, self.rows = arm, rows.take(trial.arm[rows.subject] == arm)
        who = self.rows.subject
        self.index = RiskIndex.of(
            self.rows.stop, left[who] & (self.rows.stop == trial.time[who]), start=self.rows.start
        )
        self._weight, self._model = trial.weight[who], CoxModel(self.rows.values, efron=False)
        self.coefficients = self._model.fit(self.index, self._weight)

    def rules_out(self, term: int) -> bool:
        """Whether the term marks a stage of follow-up in which nobody leaves, although many would have by chance."""
        index, values, ones = self.index, self.rows.values[:, term], np.ones((len(self._weight), 1))
        other = values != values[index.event[:, 0]][0]
        expected = index.sum_while_at_risk(ratio_or_zero(index.sum_at_events(ones), index.sum_at_risk(ones)))[
            other
        ].sum()
        stage = len(np.unique(values)) == 2 and np.diff(values)[np.diff(self.rows.subject) == 0].any()
        return bool(stage) and not index.event[other].any() and expected >= FEWEST_LEAVING

    def log_weights(self, counts: Floats | None, subjects: Ints, since: Floats, middle: Floats) -> Floats:
        """(subjects, steps, R). Each step has its middle value, from the covariates known when it begins."""
        rows, index = self.rows, self.index
        count = np.ones((len(rows.subject), 1)) if counts is None else counts[rows.subject]
        weight = self._weight[:, None] * count
        beta = self._model.beta if counts is None else self._model.refit(index, weight, count).estimate
        risk, steps = self._model.risk_and_baseline_hazard(beta, index, weight, count)
        spread, plain = (
            log_spread(risk),
            index.cumulative_before(ratio_or_zero(index.sum_at_events(weight), index.sum_at_risk(weight))),
        )
        before = sum_of_earlier_rows(rows.subject, risk * index.sum_while_at_risk(steps, spread))
        found = np.empty((len(subjects), len(since), weight.shape[1]))
        for step, k in enumerate(np.searchsorted(index.time[:, 0], middle)):
            row = rows.row_at(subjects, np.full(len(subjects), since[step]))
            so_far = index.sum_between(steps, index.lo[row], np.full((1, 1), k), spread)
            found[:, step] = before[row] + risk[row] * so_far - plain[k]
        return found


@dataclass(frozen=True)
class Cause:
    name: str
    definition: str
    left: Flags
    covariates: tuple[str, ...]
    models: tuple[LeavingModel, ...]


class Reweighting:
    """`trial` is censored and weighted as the spec asks, and its subject i is subject order[i] of the observed one."""

    def __init__(self, observed: Trial, spec: Spec, causes: tuple[str, ...]) -> None:
        trial, self.order = observed, np.arange(observed.n)
        left, definition = dropouts(observed)
        names = spec.dropout_covariates
        names = observed.covariate_rows.at_baseline(names) if spec.dropout.covariates == "auto" else names
        asked = [("dropout", definition, left, names)] * ("dropout" in causes)
        if "other_therapy" in causes and observed.other_therapy is not None:
            began, time = np.isfinite(observed.other_therapy), np.minimum(observed.time, observed.other_therapy)
            self.order = np.argsort(time, kind="stable")
            trial = replace(observed, time=time, event=observed.event & ~began).take(self.order)
            if not trial.event.any():
                raise FitError("Every event comes after another therapy. Set other_therapy.strategy to ignore.")
            asked = [(name, words, who & ~began, covariates) for name, words, who, covariates in asked]
            asked.append(("other_therapy", "began another therapy", began, spec.other_therapy.covariates))
        self.causes = {
            name: _cause(trial, name, words, who[self.order], covariates) for name, words, who, covariates in asked
        }
        self._models = [model for cause in self.causes.values() for model in cause.models]
        self.trial = trial
        if self._models:
            times = np.concatenate([model.rows.stop[model.index.event[:, 0]] for model in self._models])
            cuts = np.unique(np.quantile(times, np.arange(1, STEPS) / STEPS, method="inverted_cdf"))
            step = np.searchsorted(cuts, times)
            self._since = np.append(0.0, cuts)
            self._middle = np.array(
                [np.median(times[step == j]) if np.any(step == j) else np.inf for j in range(len(cuts) + 1)]
            )
            self.trial = replace(trial, weight_steps=WeightSteps(cuts, self.factors(None)[:, :, 0]))

    def factors(self, counts: Floats | None) -> Floats:
        """The weights, (subjects, steps, R), with the models refitted to any `counts` of this trial's subjects."""
        trial, R = self.trial, 1 if counts is None else counts.shape[1]
        if not self._models:
            return np.ones((trial.n, 1, R))
        logs = np.zeros((trial.n, len(self._since), R))
        for model in self._models:
            own = np.flatnonzero((trial.arm == model.arm) & (trial.time > 0))
            logs[own] += model.log_weights(counts, own, self._since, self._middle)
        logs[trial.time[:, None] <= self._since] = 0.0  # they have left by then
        return np.exp(np.clip(logs, -LARGEST_LOG_WEIGHT, LARGEST_LOG_WEIGHT, out=logs), out=logs)


def _cause(trial: Trial, name: str, definition: str, left: Flags, covariates: tuple[str, ...]) -> Cause:
    rows, models = trial.covariate_rows.with_covariates(covariates).truncated_at(trial.time), []
    for arm in _arms_with_models(trial, left):
        if rows.terms:
            try:
                models.append(LeavingModel(trial, rows, left, arm))
            except FitError as failure:
                raise FitError(f"{name}.covariates: {failure}") from None
    return Cause(name, definition, left, covariates, tuple(models))


class Reweightings:
    """Each method's weights, made when they are first needed."""

    def __init__(self, trial: Trial, spec: Spec) -> None:
        self._trial, self._spec, self._made = trial, spec, dict[tuple[str, ...], Reweighting]()

    def of(self, method: str) -> Reweighting | None:
        """Raises FitError, which stops only the methods that use these weights."""
        causes = self._spec.weighted_for(method)
        if causes and causes not in self._made:
            self._made[causes] = Reweighting(self._trial, self._spec, causes)
        return self._made.get(causes)

    def _usable(self, method: str) -> Reweighting | None:
        try:
            return self.of(method)
        except FitError:
            return None

    @cached_property
    def methods_text(self) -> Reweighting | None:
        """Those that results.json describes."""
        return self._usable(described_method(self._spec))

    def allowed_for(self, method: str) -> tuple[str, ...]:
        """What the method is asked to allow for, if the trial has enough of it for that to change anything."""
        own, began = self._usable(method), self._trial.other_therapy
        present = {
            "dropout": own and "dropout" in own.causes and own.causes["dropout"].models,
            "other_therapy": began is not None and np.isfinite(began).any(),
        }
        return tuple(cause for cause in self._spec.asks_of(method) if present[cause])

    @cached_property
    def asked(self) -> tuple[str, ...]:
        """What a method must allow for, to answer the spec's question.

        Weights that come by default count only if their covariates do predict dropout.
        """
        dropout, methods = self._spec.dropout, (*self._spec.dropout.methods, *self._spec.other_therapy.methods)
        causes = sorted({cause for method in methods for cause in self.allowed_for(method)})
        if "dropout" in causes and not self._spec.insists_on_dropout:
            own = next(filter(None, map(self._usable, dropout.methods)))
            fits = [model.coefficients for model in own.causes["dropout"].models]
            freedom = sum(np.isfinite(fit.estimate).sum() for fit in fits)
            if not freedom or not chdtrc(freedom, 2 * sum(fit.log_likelihood_gain for fit in fits)) < DROPOUT_P:
                causes.remove("dropout")
        return tuple(causes)

    def ignored_by(self, method: str) -> tuple[str, ...]:
        return tuple(cause for cause in self.asked if cause not in self._spec.asks_of(method))


def described_method(spec: Spec) -> str:
    """The first that is run with weights."""
    run = [name for name in (*CENSORING, *spec.dropout.methods) if name in spec.methods]
    return next(filter(spec.weighted_for, run), CENSORING[0])


def weighted_sample(trial: Trial) -> Sample:
    """Follow-up by arm, cut wherever the weights step."""
    spells, who = trial.weighted_spells, trial.weighted_spells.subject
    event = trial.event[who] & (spells.stop == trial.time[who])
    rows = Sample(spells.stop, event, trial.arm[who], spells.weight, trial.stratum[who], who, spells.start)
    return rows.take(spells.start < spells.stop)
