"""The one estimate that leads, beside intention to treat on the same scale and over the same period."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ivsw_cli.analysis.comparison import Entry
from ivsw_cli.common.text import moment, number, p_value
from ivsw_cli.errors import FitError
from ivsw_cli.methods.outcome import Outcome
from ivsw_cli.methods.shape import Context
from ivsw_cli.methods.table import ITT, SCSM
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.documents import Results
from ivsw_cli.results.estimates import TestedEstimate, TestedInterval
from ivsw_cli.results.scsm import RobustEffect, ScsmRecord
from ivsw_cli.results.telling import CAUSES, joined
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

CONSTANT = " That added hazard is constant."


def primary_of(trial: Trial, results: Results, entries: Mapping[str, Entry], context: Context) -> Primary | None:
    name, scsm, summary = context.spec.analysis.primary, results.scsm, results.trial
    if name is None:
        return None
    entry = entries.get(name, entries[SCSM.name])
    label, assumption, published, information = entry.label, entry.method.assumption, entry.method.published, None
    if ratio := entry.ratio:
        found, until, reason = ratio.tested, ratio.until, ratio.reason
        information = entry.fit.information.until if entry.fit.information else None
        itt = results.intention_to_treat.tested
        if until or ratio.conditional_on != results.intention_to_treat.conditional_on:
            itt = _cox(trial, until, ratio.conditional_on, context.level)
    elif name == SCSM.name:
        difference = results.intention_to_treat.hazard_difference
        assert scsm and difference  # the run stops if the SCSM leads and cannot be fitted
        found, until, itt = _tested(scsm.constant_effect), scsm.curve.end, _tested(difference)
        reason = "The estimate of B(t) runs away before tau."
    else:
        robust, label, assumption, published = (
            results.robust_constant_effect,
            SCSM.robust_label,
            assumption + CONSTANT,
            False,
        )
        assert robust
        found = TestedInterval(robust.estimate, robust.lower, robust.upper, robust.p_value)
        until, information = robust.follow_up_used, robust.information_until
        itt, reason = (
            SCSM.robust_as_randomised(trial, context.spec.analysis),
            robust.reason or "No single constant effect balances the arms.",
        )

    show = partial(number, digits=3) if ratio else summary.rates.number
    measure = "hazard ratio" if ratio else f"hazard difference {summary.rates.label}"
    causes = [CAUSES[cause] for cause in context.weights.allowed_for(entry.method.name)]
    what = joined(["switching"] * bool(trial.switched.any() or not causes) + causes)
    if name == ITT.name:
        sentence = "This is the intention-to-treat estimate, so switching is not adjusted for."
    elif found.estimate is None or itt.estimate is None:
        sentence = "There are not two estimates to compare, so what switching changed cannot be said."
    elif show(found.estimate) == show(itt.estimate):
        sentence = f"Adjusting for {what} leaves the {measure} at {show(found.estimate)}."
    else:
        sentence = f"Adjusting for {what} moves the {measure} from {show(itt.estimate)} to {show(found.estimate)}."
    return Primary(
        method=name,
        label=label,
        measure="hazard_ratio" if ratio else "hazard_difference",
        until=until,
        **vars(found),
        intention_to_treat=itt,
        conditional_on=ratio.conditional_on if ratio else (),
        assumption=assumption,
        published=published,
        information_until=information,
        reason=reason if found.estimate is None else None,
        sentence=sentence,
        ignores=context.weights.ignored_by(entry.method.name) or None,
        caveats=tuple(_caveats(trial, scsm, until if name == SCSM.name else information, name == SCSM.name, context)),
    )


def with_caveats(trial: Trial, results: Results, context: Context) -> RobustEffect | None:
    """The robust effect is shown with or without a primary, so it carries its own."""
    robust = results.robust_constant_effect
    return robust and replace(
        robust, caveats=tuple(_caveats(trial, results.scsm, robust.information_until, False, context))
    )


def _tested(found: TestedEstimate) -> TestedInterval:
    return TestedInterval(found.estimate, found.lower, found.upper, found.p_value)


def _cox(trial: Trial, until: float | None, covariates: tuple[str, ...], level: float) -> TestedInterval:
    sample = replace(Sample.by_arm(trial), event=trial.event & (trial.time <= (until or np.inf)))
    with suppress(FitError):
        return ITT.ratio(Outcome.by_subject(trial, sample, covariates, level).log_ratio).tested
    return TestedInterval()


def _caveats(
    trial: Trial, scsm: ScsmRecord | None, learnt_by: float | None, stops: bool, context: Context
) -> Iterator[str]:
    """What happens after the period from which the estimate is learnt."""
    if learnt_by is None or not (later := trial.event & (trial.time > learnt_by)).any():
        return
    when, events = moment(learnt_by, context.unit), f"{later.sum():,} of the trial's {trial.event.sum():,} events"
    if stops:
        yield f"It covers the time up to {when}, and says nothing about later follow-up, which holds {events}."
    else:
        yield f"It is learnt mostly by {when}, and assumed to hold afterwards. Later follow-up holds {events}."
    sample = Sample.by_arm(trial)
    before, after = (logrank_z(replace(sample, event=own)) or 0.0 for own in (trial.event & ~later, later))
    if before * after < 0 and two_sided_p(after) < 1 - context.level:
        yield (
            f"After {when} the randomised arms differ the other way (log-rank p-value {p_value(two_sided_p(after))}), "
            "so the effect may change sign."
        )
    if scsm and scsm.horizon.gap_reverses_at is not None:
        yield (
            f"By {moment(scsm.horizon.gap_reverses_at, context.unit)}, the gap has reversed: more of the control arm "
            "than of the experimental arm are on the experimental treatment."
        )
