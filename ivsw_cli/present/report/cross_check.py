"""The primary beside a method that rests on the other kind of assumption."""

from collections.abc import Iterator

from ivsw_cli.common.text import NOT_AVAILABLE, count_of, format_limits, format_p_value
from ivsw_cli.present.report.comparison import marked
from ivsw_cli.results.blocks import Block, Paragraph, ReportTable
from ivsw_cli.results.estimates import Interval, exp_or_none
from ivsw_cli.results.report_context import UNPUBLISHED_MARK, ReportContext, estimate_with_interval, other_estimand_note
from ivsw_cli.results.robustness import Paired

WEAK = "Agreement is weak evidence: the test misses most failures of a common effect, and both can err the same way."


def _either(found: Paired) -> str:
    span = found.either
    return NOT_AVAILABLE if span.lower is span.upper is None else format_limits((span.lower, span.upper), 3)


def cross_check_sentences(tell: ReportContext) -> list[str]:
    found, comparison = tell.results.cross_check, tell.results.comparison
    if not found:
        return []
    pair = [comparison.methods[name] for name in (tell.results.settings.primary or "", found.method)]
    opening, scale = f"Cross-check with {comparison.methods[found.method].label}:", found.leading
    if not scale:
        reasons = [f"{x.label}: {x.reason}" for x in pair if x.reason]
        short = any(x.curves_until and x.curves_until < comparison.until for x in pair)
        remedy = ["An earlier analysis.restricted_mean_until would allow it."] * short
        return [
            f"{opening} none was possible, since there is no scale on which both have an estimate.",
            *reasons,
            *remedy,
        ]
    what = "hazard ratio" if found.hazard_ratio else f"time gained by {tell.format_time(comparison.until)}"
    side, p = Interval(None, **vars(scale.either)).side(float(bool(found.hazard_ratio))), scale.difference.p_value
    if side is None:
        said = [f"{opening} one of the two has no interval for the {what}."]
    else:
        verdict = "excludes" if side else "includes"
        said = [
            f"{opening} if either is right, the interval for the {what} is {_either(scale)}, which {verdict} no effect."
        ]
    if pair[0].ignores != pair[1].ignores:
        said.append(
            "Only one of them is weighted for dropout, which the covariates predict, so they may differ for that alone."
        )
    if p is None and 2 * scale.replicates > max(comparison.replicates, 2):
        return [*said, "The two are the same in every replicate, so there is nothing to test."]
    if p is None:
        return [
            *said,
            "Their difference was not tested"
            + (", for too many replicates failed." if comparison.replicates else ", which needs analysis.bootstrap."),
        ]
    if p < 1 - tell.results.settings.level:
        return [*said, f"The two differ (paired p-value {format_p_value(p)})."]
    return [
        *said,
        f"The two do not clearly differ (paired p-value {format_p_value(p)}), but agreement is weak evidence.",
    ]


def cross_check_blocks(tell: ReportContext) -> Iterator[Block]:
    found, primary, comparison = tell.results.cross_check, tell.results.primary, tell.results.comparison
    if not found or not primary:
        return
    pair = comparison.methods[primary.method], comparison.methods[found.method]
    yield Paragraph(
        " ".join(
            (
                *cross_check_sentences(tell),
                "One of the two rests on randomisation and a common effect of treatment, and the other on measured "
                "causes of switching, so they tend to fail in different trials.",
            )
        )
    )
    if not found.leading:
        return
    columns = {}
    if ratio := found.hazard_ratio:
        gap = ratio.difference
        shown = Interval(*map(exp_or_none, (gap.estimate, gap.lower, gap.upper)))
        columns["Hazard ratio"] = [
            *(estimate_with_interval(x.hazard_ratio) for x in pair),
            _either(ratio),
            estimate_with_interval(shown),
            format_p_value(gap.p_value),
        ]
    if means := found.restricted_mean:
        own = (estimate_with_interval(x.restricted_mean.difference) for x in pair)
        columns[f"Time gained by {tell.format_time(comparison.until)}"] = [
            *own,
            _either(means),
            estimate_with_interval(means.difference),
            format_p_value(means.difference.p_value),
        ]
    names = [*map(marked, pair), "If either is right", "The first against the second", "  its p-value"]
    notes = ["The third row is the smallest interval that holds both."]
    notes += [
        "The fourth is a ratio of hazard ratios, and a difference of times."
        if ratio and means
        else "The fourth is their ratio."
        if ratio
        else "The fourth is their difference."
    ]
    if found.leading.difference.p_value is not None:
        notes.append(
            f"Its interval and test are from {count_of(found.leading.replicates, 'paired bootstrap replicate')}."
        )
        notes += [f"The {x.label}'s replicates are its linearisation." for x in pair if x.failed_replicates is None]
        notes += ["The warning goes by the hazard ratio alone."] * bool(ratio and means)
    notes += [
        WEAK,
        *[f"{UNPUBLISHED_MARK} ivsw's own, and unpublished."] * any(not x.published for x in pair),
        *other_estimand_note(*(x.ignores for x in pair)),
    ]
    rows = [list(row) for row in zip(names, *columns.values(), strict=True)]
    yield ReportTable(f"The cross-check ({tell.interval_label})", ["", *columns], rows, [" ".join(notes)])
