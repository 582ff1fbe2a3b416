"""The one estimate that leads, beside intention to treat on the same scale and over the same period."""

from dataclasses import replace
from functools import partial

from ivsw_cli.analysis.pipeline import Analysis
from ivsw_cli.common.text import format_number, format_p_value, format_time
from ivsw_cli.methods.table import ITT
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.estimates import TestedInterval
from ivsw_cli.results.report_context import CENSORING_CAUSES, join_with_and
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.risk_sets import Sample


def primary_of(analysis: Analysis) -> Primary | None:
    name = analysis.context.spec.analysis.primary
    if name is None:
        return None
    entry = analysis.entries[name]
    method, estimate, as_randomised = entry.method, entry.fit.estimate, _as_randomised(analysis, name)
    return Primary(
        method=name,
        label=entry.label,
        measure=method.measure,
        until=estimate.until,
        **vars(estimate.tested),
        intention_to_treat=as_randomised,
        conditional_on=estimate.conditional_on,
        assumption=method.assumption,
        published=method.published,
        information_until=estimate.information_until,
        reason=estimate.reason if estimate.tested.estimate is None else None,
        sentence=_what_changed(analysis, name, as_randomised.estimate, estimate.tested.estimate),
        ignores=analysis.context.weights.ignored_by(method.model) or None,
        caveats=caveats(analysis, name),
    )


def _as_randomised(analysis: Analysis, name: str) -> TestedInterval:
    """The comparison's own row serves where it is the same measure, over the same period and given the same."""
    entry, row = analysis.entries[name], analysis.entries[ITT.name].fit.estimate
    own = entry.fit.estimate
    if (entry.method.measure, own.until, own.conditional_on) == (ITT.measure, row.until, row.conditional_on):
        return row.tested
    return entry.method.intention_to_treat(analysis.trial, entry.fit, analysis.context)


def _what_changed(analysis: Analysis, name: str, before: float | None, after: float | None) -> str:
    if name == ITT.name:
        return "This is the intention-to-treat estimate, so switching is not adjusted for."
    if before is None or after is None:
        return "There are not two estimates to compare, so what switching changed cannot be said."
    method, rates = analysis.entries[name].method, analysis.summary.rates
    is_ratio = method.measure == "hazard_ratio"
    show = partial(format_number, digits=3) if is_ratio else rates.format_rate
    measure = "hazard ratio" if is_ratio else f"hazard difference {rates.label}"
    causes = [CENSORING_CAUSES[cause] for cause in analysis.context.weights.allowed_for(method.model)]
    what = join_with_and(["switching"] * bool(analysis.trial.switched.any() or not causes) + causes)
    if show(before) == show(after):
        return f"Adjusting for {what} leaves the {measure} at {show(after)}."
    return f"Adjusting for {what} moves the {measure} from {show(before)} to {show(after)}."


def caveats(analysis: Analysis, name: str) -> tuple[str, ...]:
    """Return sentences on what happens after the period from which a method's estimate is learnt."""
    trial, unit, entry = analysis.trial, analysis.context.unit, analysis.entries[name]
    stops = entry.method.has_own_horizon
    learnt_by = entry.fit.estimate.until if stops else entry.fit.estimate.information_until
    if learnt_by is None or not (later := trial.event & (trial.time > learnt_by)).any():
        return ()
    when, events = format_time(learnt_by, unit), f"{later.sum():,} of the trial's {trial.event.sum():,} events"
    if stops:
        said = [f"It covers the time up to {when}, and says nothing about later follow-up, which holds {events}."]
    else:
        said = [f"It is learnt mostly by {when}, and assumed to hold afterwards. Later follow-up holds {events}."]
    sample = Sample.by_arm(trial)
    before, after = (logrank_z(replace(sample, event=own)) or 0.0 for own in (trial.event & ~later, later))
    if before * after < 0 and two_sided_p(after) < 1 - analysis.context.level:
        said.append(
            f"After {when} the randomised arms differ the other way (log-rank p-value "
            f"{format_p_value(two_sided_p(after))}), "
            "so the effect may change sign."
        )
    for reversal in filter(None, (other.fit.estimate.gap_reverses_at for other in analysis.entries.values())):
        said.append(
            f"By {format_time(reversal, unit)}, the gap has reversed: more of the control arm "
            "than of the experimental arm are on the experimental treatment."
        )
    return tuple(said)
