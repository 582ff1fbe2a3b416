"""The first page: the primary beside intention to treat, its curves, and how far to trust it."""

from collections.abc import Iterator

from ivsw_cli.common.text import count_of, format_limits, format_number, format_p_value
from ivsw_cli.present.report.alternatives import alternatives_sentences
from ivsw_cli.present.report.cross_check import cross_check_sentences
from ivsw_cli.present.trial_views import switching_line
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import Block, MethodReport, Paragraph, ReportTable
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.estimates import Interval
from ivsw_cli.results.report_context import (
    UNPUBLISHED_MARK,
    ReportContext,
    estimate_cells,
    estimate_with_interval,
    join_with_and,
    other_estimand_mark,
    other_estimand_note,
)


def measure(primary: Primary, tell: ReportContext) -> str:
    scale = "hazard ratio" if primary.measure == "hazard_ratio" else f"hazard difference {tell.rate_scale.label}"
    period = "over all follow-up" if primary.until is None else f"up to {tell.format_time(primary.until)}"
    given = f", conditional on {join_with_and(primary.conditional_on)}" * bool(primary.conditional_on)
    return scale if primary.estimate is None else f"{scale}, {period}{given}"


def _reading(found: Interval, ratio: bool, arm: str) -> str:
    """What an interval says about direction, and no more."""
    if side := found.side(ratio):
        return f"If its assumptions hold, the event rate is {'higher' if side > 0 else 'lower'} on {arm}."
    if side is None:
        return "There is no interval, so nothing can be said about direction."
    return f"The data are compatible with a lower or a higher event rate on {arm}, and with no effect."


def lead_view(main: MethodReport | None, tell: ReportContext) -> ReportTable:
    """`main` is the report of the method that leads, if one does."""
    primary, arms, itt = tell.results.primary, tell.arms, tell.results.intention_to_treat
    unadjusted = tell.results.comparison.methods["itt"].ignores
    if main and main.lead_table:
        return main.lead_table
    header = [f"{arms.experimental} against {arms.control}", "Estimate", tell.interval_label, "p-value"]
    if not primary:
        row = [itt.label + other_estimand_mark(unadjusted), *estimate_cells(itt.tested), format_p_value(itt.p_value)]
        return ReportTable("Hazard ratio, as randomised", header, [row], other_estimand_note(unadjusted))
    ratio = primary.measure == "hazard_ratio"
    named = {
        primary.label
        + f" {UNPUBLISHED_MARK}" * (not primary.published)
        + other_estimand_mark(primary.ignores): primary.tested
    }
    if primary.label != itt.label:
        same = ", with the same covariates" * (primary.conditional_on != itt.conditional_on)
        named[itt.label + same + other_estimand_mark(unadjusted)] = primary.intention_to_treat
    rows = [
        [name, *estimate_cells(x, 1.0 if ratio else tell.rate_scale.factor), format_p_value(x.p_value)]
        for name, x in named.items()
    ]
    said = primary.reason or _reading(primary.tested, ratio, arms.experimental)
    return ReportTable(
        f"Primary: {measure(primary, tell)}",
        header,
        rows,
        [" ".join((primary.sentence, said, *other_estimand_note(primary.ignores, unadjusted)))],
    )


def _change(ratio: float | None) -> str:
    if ratio is None:
        return "no limit"
    return (
        f"{format_number(ratio, 2)} times as high"
        if ratio >= 2
        else f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'}"
    )


def _in_plain_words(primary: Primary, tell: ReportContext) -> Iterator[str]:
    """For a reader who does not think in hazards."""
    arms, comparison = tell.arms, tell.results.comparison
    if primary.measure == "hazard_ratio" and primary.estimate is not None:
        than = "as" if primary.estimate >= 2 else "than"
        yield (
            f"The best estimate is an event rate {_change(primary.estimate)} on {arms.experimental} "
            f"{than} on {arms.control}."
        )
        if primary.lower is not None or primary.upper is not None:
            yield f"Its interval runs from {_change(primary.lower)} to {_change(primary.upper)}."
    found, itt, until = (
        comparison.methods.get(primary.method),
        comparison.methods["itt"],
        tell.format_time(comparison.until),
    )
    if found and (means := found.restricted_mean).difference.estimate is not None:
        unit = f" {tell.unit}" if tell.unit else ""
        means_said = join_with_and(
            f"{format_number(getattr(means, arm).estimate, 3)}{unit} on {arms[arm]}" for arm in ARMS
        )
        yield f"Over the first {until}, the average time without the event is {means_said}."
        yield f"That is a time gained of {estimate_with_interval(means.difference)}."
        if found is not itt:
            yield f"As randomised, it is {estimate_with_interval(itt.restricted_mean.difference)}."
    elif found and primary.estimate is not None:
        yield f"It has no time gained by {until}. {found.reason}"


def _trust(primary: Primary, tell: ReportContext) -> Iterator[str]:
    methods = tell.results.comparison.methods
    yield f"The data cannot confirm its key assumption. {primary.assumption}"
    if not primary.published:
        yield (
            f"{UNPUBLISHED_MARK} The method is ivsw's own. It is supported by simulation, "
            "and has not been published or peer reviewed."
        )
    if primary.caveats:
        yield " ".join(primary.caveats)
    ratio = {"itt": tell.results.intention_to_treat, **tell.results.comparators}.get(primary.method)
    test = ratio.diagnostics.proportional_hazards if ratio and ratio.diagnostics else None
    if test and test.p_value is not None and test.p_value < 1 - tell.results.settings.level:
        yield (
            f"The test of proportional hazards has p-value {format_p_value(test.p_value)}. "
            "If the ratio changes with time, the "
            "estimate is only an average, and the curves say more."
        )
    if (own := methods.get(primary.method)) and (least := own.effective_at_risk):
        yield f"Behind its time gained, the effective number at risk falls to {tell.format_by_arm(least)}."
    yield from (" ".join(said) for said in (cross_check_sentences(tell), alternatives_sentences(tell)) if said)
    yield from (found.sentence for name, found in primary.sensitivity.items() if found.rows and name != "tau")
    ratios = [x.hazard_ratio.estimate for name, x in methods.items() if name != "itt" and not x.selection_bias]
    if len(known := [x for x in ratios if x is not None]) > 1:
        simple = ", leaving out the simple corrections," * any(x.selection_bias for x in methods.values())
        yield (
            f"The {len(known)} adjusted hazard ratios in the comparison of methods{simple} run from "
            f"{format_limits((min(known), max(known)), 3)}."
        )


def first_page(main: MethodReport | None, tell: ReportContext) -> Iterator[Block]:
    results, arms, primary = tell.results, tell.arms, tell.results.primary
    if results.trial.synthetic:
        yield Paragraph("Synthetic data. These results describe no real patients.", "banner")
    yield Paragraph(
        f"{arms.experimental} (the experimental arm) against {arms.control} (control), in "
        f"{count_of(results.trial.size, 'subject')}: {switching_line(results.trial)}"
    )
    yield lead_view(main, tell)
    if not primary:
        yield Paragraph("No estimate was named as primary; analysis.primary does that.")
    elif words := [primary.sentence] * bool(main and main.lead_table) + [*_in_plain_words(primary, tell)]:
        yield Paragraph(" ".join(words))
    if main and main.lead_figure:
        yield main.lead_figure
    yield Paragraph("How far to trust it" if primary else "Warnings", "strong")
    yield from (Paragraph(line, "point") for line in (_trust(primary, tell) if primary else ()))
    own = (
        tell.warning_paragraphs(None, primary.method)
        if primary
        else tell.warning_paragraphs(*(x.method for x in tell.cautions))
    )
    yield from own
    closing = ["No warning was raised about it, or about the data." if primary else "None was raised."] * (not own)
    if others := len(tell.cautions) - len(own):
        closing.append(f"The methods' own sections hold {count_of(others, 'more warning')}.")
    if closing:
        yield Paragraph(" ".join(closing), "note")
