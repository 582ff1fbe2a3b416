"""Every method side by side."""

from collections.abc import Iterable, Iterator

from ivsw_cli.common.text import format_p_value, format_time, rounded_down
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import Block, Chart, Figure, Paragraph, ReportTable
from ivsw_cli.results.comparison import Compared
from ivsw_cli.results.report_context import (
    NOT_RECENSORED,
    UNPUBLISHED_MARK,
    ReportContext,
    estimate_with_interval,
    join_with_and,
    other_estimand_mark,
    other_estimand_note,
)


def marked(found: Compared) -> str:
    return (
        found.label
        + " *" * found.selection_bias
        + f" {UNPUBLISHED_MARK}" * (not found.published)
        + other_estimand_mark(found.ignores)
    )


def _notes(methods: Iterable[Compared], tell: ReportContext) -> list[str]:
    methods = list(methods)
    notes = ["* Prone to selection bias."] * any(found.selection_bias for found in methods)
    notes += [f"{UNPUBLISHED_MARK} ivsw's own, and unpublished."] * any(not found.published for found in methods)
    notes += other_estimand_note(*(found.ignores for found in methods))
    weighted = [x.label for x in methods if "dropout" in (x.allows_for or ())]
    if weighted and not any("dropout" in (found.ignores or ()) for found in methods):
        notes.append(f"Weighted for dropout: only {join_with_and(weighted)}.")
    return notes + [
        f"The {x.label.lower()} stops at {format_time(x.until)}." for x in tell.results.comparators.values() if x.until
    ]


def _gained(found: Compared, until: float) -> str:
    if found.curves_until is None:
        return "no estimate"
    ends = found.reason and found.curves_until < until
    return (
        f"curve ends at {format_time(found.curves_until)}"
        if ends
        else estimate_with_interval(found.restricted_mean.difference)
    )


def brief_view(tell: ReportContext) -> ReportTable:
    """One line for each method that the spec names."""
    comparison = tell.results.comparison
    methods = [found for name, found in comparison.methods.items() if not name.endswith(NOT_RECENSORED)]
    rows = [[marked(x), estimate_with_interval(x.hazard_ratio), _gained(x, comparison.until)] for x in methods]
    header, notes = (
        ["Method", f"Hazard ratio ({tell.interval_label})", f"Time gained by {tell.format_time(comparison.until)}"],
        _notes(methods, tell),
    )
    return ReportTable("Supportive: every method", header, rows, [" ".join(notes)] * bool(notes))


def _whole_view(tell: ReportContext) -> ReportTable:
    results, rows = tell.results, []
    comparison, ratios = results.comparison, {"itt": results.intention_to_treat, **results.comparators}
    for name, found in comparison.methods.items():
        own, uncut = ratios.get(name.removesuffix(NOT_RECENSORED)), name.endswith(NOT_RECENSORED)
        tested = own and own.without_recensoring if uncut else own
        least = found.effective_at_risk
        rows.append(
            [
                f"  not recensored{other_estimand_mark(found.ignores)}" if uncut else marked(found),
                estimate_with_interval(found.hazard_ratio),
                format_p_value(tested.p_value) if tested else "",
                _gained(found, comparison.until),
                f"{min(least[arm] for arm in ARMS):,.1f}" if least else "",
            ]
        )
    notes = _notes(comparison.methods.values(), tell)
    if (constant := results.constant_effect) and constant.estimate is not None and results.tau:
        label = join_with_and(row.label for name, row in comparison.methods.items() if name not in results.ratio_rows)
        notes.append(
            f"The {label} gives no ratio. Up to {tell.format_time(results.tau)} its hazard difference "
            f"{tell.rate_scale.label} is "
            f"{estimate_with_interval(constant.tested, tell.rate_scale.factor)}, with p-value "
            f"{format_p_value(constant.p_value)}."
        )
    for covariates in dict.fromkeys(x.conditional_on for x in ratios.values() if x.conditional_on):
        labels = "; ".join(x.label for x in ratios.values() if x.conditional_on == covariates)
        notes.append(
            f"Conditional on {join_with_and(covariates)}, and so not comparable with a marginal ratio: {labels}."
        )
    if any(name.endswith(NOT_RECENSORED) for name in comparison.methods):
        notes.append("Recensoring tends to overstate a benefit, and leaving it out to understate it.")
    if not comparison.replicates and any(
        x.restricted_mean.difference.estimate is not None and x.restricted_mean.difference.lower is None
        for x in comparison.methods.values()
    ):
        notes.append("Set analysis.bootstrap for the missing intervals.")
    notes.append(
        "At risk: the least effective number in either arm, up to the horizon. No p-value is adjusted for multiplicity."
    )
    header = [
        "Method",
        f"Hazard ratio ({tell.interval_label})",
        "p-value",
        f"Time gained by {tell.format_time(comparison.until)}",
        "At risk",
    ]
    return ReportTable("All methods compared", header, rows, [" ".join(notes)])


def _horizon(tell: ReportContext) -> Iterator[str]:
    results, comparison = tell.results, tell.results.comparison
    until, primary = tell.format_time(comparison.until), comparison.methods.get(results.settings.primary or "")
    own = primary.effective_at_risk if primary else None
    yield (
        f"The time gained is the restricted mean event-free time on {tell.arms.experimental} less "
        f"that on {tell.arms.control}."
    )
    if results.settings.restricted_mean_until != "auto":
        yield f"Its horizon, {until}, was specified."
    elif results.curve and results.primary and results.curve.end == results.primary.until == comparison.until:
        yield f"Its horizon, {until}, was chosen automatically as the end of the primary's curve."
    elif min(results.trial.subjects[arm] for arm in ARMS) < 10:
        yield f"Its horizon, {until}, was chosen automatically as the last time with anyone at risk in each arm."
    elif results.settings.horizon_from == "primary" and own and min(own[arm] for arm in ARMS) > 10 - 1e-6:
        yield (
            f"Its horizon, {until}, was chosen automatically as the last time with 10 at risk in each arm, both as "
            "randomised and, as an effective number, under the primary method."
        )
    else:
        yield f"Its horizon, {until}, was chosen automatically as the last time with 10 at risk in each randomised arm."
    yield "The table's last column shows how many each method has at risk up to then."
    short = {
        x.label: end
        for x in comparison.methods.values()
        if x.reason and (end := x.curves_until) and end < comparison.until
    }
    if short:
        ends = "; ".join(f"{label}, at {format_time(end)}" for label, end in short.items())
        yield f"No curve is extended, so one that ends before the horizon has no time gained: {ends}."
        yield (
            f"With analysis.restricted_mean_until at or below {format_time(rounded_down(min(short.values())))}, "
            "every curve would reach it."
        )


def comparison_blocks(tell: ReportContext) -> Iterator[Block]:
    yield Paragraph(" ".join(_horizon(tell)))
    yield _whole_view(tell)
    if set(tell.results.comparators) - {"itt"}:
        yield Figure(
            (Chart("comparators"),),
            "Each method's estimate and interval. Ratios and differences are different measures, "
            "and never share an axis.",
        )
