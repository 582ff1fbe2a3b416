"""Each method's section: its own words and exhibits, inside those that every method has."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ivsw_cli.analysis.comparison import Entry
from ivsw_cli.common.text import count_of, format_limits, format_number, format_p_value, format_time
from ivsw_cli.methods.references import GRAMBSCH
from ivsw_cli.methods.table import with_shared_models
from ivsw_cli.results.arms import ARMS, Arm
from ivsw_cli.results.blocks import (
    Block,
    Chart,
    Figure,
    HazardsChart,
    MethodReport,
    Paragraph,
    ReportTable,
    SurvivalChart,
)
from ivsw_cli.results.comparison import Compared
from ivsw_cli.results.report_context import (
    NOT_RECENSORED,
    ReportContext,
    estimate_with_interval,
    join_with_and,
    other_estimand_mark,
    other_estimand_note,
)

DRAWN = {
    "within-cells": "subjects within their arm and stratum",
    "small-strata-pooled": "subjects within their arm and stratum, with the small strata pooled",
    "small-strata-whole": "the small strata whole, and other subjects within their arm and stratum",
}


def method_reports(entries: Mapping[str, Entry], tell: ReportContext) -> dict[str, MethodReport]:
    return {
        name: _marked(_report(name, x, replace(tell, method=name)), tell.results.comparison.methods[name].ignores)
        for name, x in entries.items()
        if x.has_row and not name.endswith(NOT_RECENSORED)
    }


def _marked(report: MethodReport, ignores: tuple[str, ...] | None) -> MethodReport:
    """Every table of a method that answers another question."""

    def mark(block: Any) -> Any:
        if not ignores or not isinstance(block, ReportTable):
            return block
        return replace(
            block, title=block.title + other_estimand_mark(ignores), notes=[*block.notes, *other_estimand_note(ignores)]
        )

    parts: dict[str, Any] = {key: tuple(map(mark, getattr(report, key))) for key in ("blocks", "models", "sensitivity")}
    return replace(report, lead_table=mark(report.lead_table), **parts)


def _report(name: str, entry: Entry, tell: ReportContext) -> MethodReport:
    method, results = entry.method, tell.results
    record, options = results.comparators.get(name, entry.fit.record), method.options_in(tell.spec)
    own, found = method.report(record, options, tell), results.comparison.methods[name]
    own = replace(own, is_lead_method=own.is_lead_method or name == tell.spec.analysis.primary)
    words = " ".join((*method.methods_text(options, record, tell), *_shared_sentences(entry, found, tell)))
    assumed = Paragraph(f"Its key assumption: {method.assumption}")
    warnings = tell.warning_paragraphs(*with_shared_models([name]), name + NOT_RECENSORED)
    blocks: list[Block] = [Paragraph(words), assumed]
    if found.curves_until is None and found.hazard_ratio.estimate is None:
        said = f"{found.label} has no {'estimate' if entry.ratio else 'survival curves'}. {found.reason}"
        blocks.insert(0, Paragraph(f"{said} The next paragraph says what was attempted, and not all of it was done."))
        return replace(own, blocks=(*blocks, *warnings, *own.blocks))
    common: list[Block] = [_result(name, found, tell), *_curves(name, entry, tell)]
    ordered: list[Block] = (
        [*own.blocks, *common, *warnings]
        if own.own_blocks_first
        else [*common[:1], *warnings, *common[1:], *own.blocks]
    )
    title, caption = f"Survival: {entry.label}", _curves_caption(entry)
    wide = Figure((SurvivalChart("primary_survival", title, name, wide=True),), caption)
    tested = bool(entry.ratio and entry.ratio.diagnostics and entry.ratio.diagnostics.proportional_hazards)
    return replace(
        own,
        blocks=(*blocks, *ordered),
        references=(*own.references, *[GRAMBSCH] * tested),
        lead_figure=own.lead_figure or (wide if name == tell.spec.analysis.primary else None),
    )


def _shared_sentences(entry: Entry, found: Compared, tell: ReportContext) -> Iterator[str]:
    results, settings = tell.results, tell.spec.analysis
    if "dropout" in (found.allows_for or ()):
        yield f"Subjects were weighted for dropout, given {join_with_and(tell.spec.dropout_covariates)}."
    if tell.spec.switches_at_other_therapy(tell.method):
        yield "In either arm, the switch was the earlier of a crossover and the start of another therapy."
    elif "other_therapy" in (found.allows_for or ()):
        weights, names = results.censoring_weights, tell.spec.other_therapy.covariates
        unweighted = not names or (weights and weights.other_therapy and not weights.other_therapy.models)
        given = "without weights" if unweighted else f"with weights given {join_with_and(names)}"
        yield f"Follow-up was censored at the start of another therapy, {given}."
    if results.trial.weighted:
        yield "Case weights were used throughout."
    if entry.spread and not entry.spread.usable:
        yield f"Too few of {count_of(settings.bootstrap, 'bootstrap replicate')} could be fitted to give intervals."
    elif found.failed_replicates is not None:
        scheme = results.comparison.resampling
        scheme = (
            "small-strata-pooled"
            if scheme == "small-strata-whole" and not entry.method.resamples_whole_strata
            else scheme
        )
        analytic = entry.fit.survival and entry.fit.survival.means
        what = "hazard ratio's interval is" if analytic else "intervals of its curves and restricted means are"
        drawn = DRAWN[scheme] if settings.strata else "subjects within their arm"
        yield (
            f"The {what} from "
            f"{count_of(settings.bootstrap, 'bootstrap replicate')} "
            f"(seed {settings.seed}), which drew {drawn} and refitted every step."
        )
        if found.failed_replicates:
            yield f"They leave out {count_of(found.failed_replicates, 'replicate')} that could not be fitted."


def _median(found: Compared, arm: Arm, end: float | None) -> str:
    median = found.median[arm]
    if median.estimate is None:
        return "not reached" if end is None else f"over {format_time(end)}, where the curve ends"
    span = f" ({format_limits((median.lower, median.upper), 3, 'past its end')})" * (median.lower is not None)
    return format_number(median.estimate, 3) + span


def _result(name: str, found: Compared, tell: ReportContext) -> ReportTable:
    results, means, ends = tell.results, found.restricted_mean, found.curve_ends
    until, ratio, rows = tell.format_time(results.comparison.until), results.comparators.get(name), []
    if ratio := ratio or (results.intention_to_treat if found.hazard_ratio.estimate else None):
        rows.append(
            [
                f"Hazard ratio (p-value {format_p_value(ratio.p_value)})",
                "",
                "",
                estimate_with_interval(found.hazard_ratio),
            ]
        )
        if (uncut := ratio.without_recensoring) and (other := results.comparison.methods.get(name + NOT_RECENSORED)):
            rows.append(
                [
                    f"  not recensored (p-value {format_p_value(uncut.p_value)})",
                    "",
                    "",
                    estimate_with_interval(other.hazard_ratio),
                ]
            )
    if means.difference.estimate is not None:
        rows.append(
            [
                f"Restricted mean to {until}",
                *(estimate_with_interval(getattr(means, key)) for key in (*ARMS, "difference")),
            ]
        )
    rows.append([f"Median{tell.unit_suffix}", *(_median(found, arm, ends[arm] if ends else None) for arm in ARMS), ""])
    for at in found.survival:
        shares = (getattr(at, arm) for arm in ARMS)
        rows.append(
            [
                f"Percent event-free at {tell.format_time(at.time)}",
                *("curve has ended" if x.estimate is None else estimate_with_interval(x, 100) for x in shares),
                "",
            ]
        )
    notes = [f"It has no restricted mean to {until}. {found.reason}"] * bool(found.reason)
    if not found.reason and (least := found.effective_at_risk):
        notes.append(f"Up to that horizon, the effective number at risk falls to {tell.format_by_arm(least)}.")
    if ratio and ratio.without_recensoring and (why := ratio.without_recensoring.reason):
        notes.append(f"Without recensoring there is no estimate. {why}")
    if ratio and ratio.until:
        notes.append(f"The hazard ratio uses follow-up to {tell.format_time(ratio.until)}.")
    if ratio and ratio.conditional_on:
        notes.append(
            f"The hazard ratio is conditional on {join_with_and(ratio.conditional_on)}; the curves are marginal."
        )
    header = ["", *(tell.arms[arm] for arm in ARMS), f"{tell.arms.experimental} against {tell.arms.control}"]
    return ReportTable(f"{found.label}: results ({tell.interval_label})", header, rows, [" ".join(notes)] * bool(notes))


def _curves_caption(entry: Entry) -> str:
    limits_too = ", with pointwise intervals" * bool(
        entry.fit.survival and entry.fit.survival.curves[0].lower is not None
    )
    return (
        f"{entry.label}: each arm's survival{limits_too}, over the observed Kaplan-Meier curves (dotted). "
        "The numbers at risk are the method's own."
    )


def _curves(name: str, entry: Entry, tell: ReportContext) -> Iterator[Figure]:
    if not entry.ratio or not entry.fit.survival:
        return
    stem, caption = name.replace("-", "_"), _curves_caption(entry)
    charts: list[Chart] = [SurvivalChart(f"{stem.removesuffix('_hr')}_survival", "Survival", name)]
    if entry.ratio.diagnostics and (test := entry.ratio.diagnostics.proportional_hazards):
        charts.append(HazardsChart(f"{stem}_schoenfeld", name))
        caption += (
            " Right: scaled Schoenfeld residuals of the treatment's term, with a smooth, which is flat if hazards are "
            f"proportional. The test ({GRAMBSCH.cited_as}) gives chi-square {format_number(test.chi_square, 3)} and "
            "p-value "
            f"{format_p_value(test.p_value)}, taking the model's rows and weights as given."
        )
    yield Figure(tuple(charts), caption)
