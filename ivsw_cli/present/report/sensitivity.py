"""The primary estimate under other assumptions."""

from collections.abc import Iterable, Iterator

from ivsw_cli.common.text import format_number, format_time
from ivsw_cli.present.report.alternatives import alternatives_blocks
from ivsw_cli.present.report.cross_check import cross_check_blocks
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import Block, Chart, Figure, MethodReport, Paragraph, ReportTable
from ivsw_cli.results.comparison import Primary, Refittings
from ivsw_cli.results.report_context import (
    SENSITIVITY_LABELS,
    ReportContext,
    estimate_with_interval,
    join_with_and,
    other_estimand_mark,
    other_estimand_note,
)

SWITCH_BENEFIT = (
    "An unmeasured cause of switching that also lengthens life would inflate psi. At 0 the estimate is that of "
    "intention to treat, though its interval here is the bootstrap's."
)


def _view(name: str, found: Refittings, primary: Primary, tell: ReportContext) -> ReportTable:
    (subject, varied), ratio = SENSITIVITY_LABELS[name], primary.measure == "hazard_ratio"
    shown = tell.rate_scale.format_rate if name == "direct_effect" else format_time
    rows = [
        [
            shown(row.value) + " (main)" * (row.value == found.main),
            estimate_with_interval(row.effect, 1 if ratio else tell.rate_scale.factor),
            *(format_number(getattr(row.restricted_mean, arm).estimate, 3) for arm in ARMS),
            estimate_with_interval(row.restricted_mean.difference),
        ]
        for row in found.rows
    ]
    horizon = tell.format_time(tell.results.comparison.until) + ", or to tau if that is earlier" * (name == "tau")
    notes = [found.sentence, f"The means are to {horizon}."]
    if primary.method not in tell.results.comparison.methods:
        notes.append("The primary has no curves, so the means are those of the model that it belongs to.")
    reasons = list(dict.fromkeys(row.reason for row in found.rows if row.reason))
    for reason in reasons[: 1 if len(reasons) > 2 else 2]:
        notes.append(f"At {join_with_and(shown(row.value) for row in found.rows if row.reason == reason)}: {reason}")
    notes += ["sensitivity_primary.csv gives the reasons for the other gaps."] * (len(reasons) > 2)
    notes = ["tau is the time at which the analysis ends."] * (name == "tau") + notes
    notes = [SWITCH_BENEFIT] * (name == "switch_benefit") + notes
    measure = "Hazard ratio" if ratio else "Hazard difference"
    header = [varied, f"{measure} ({tell.interval_label})", *(f"Mean, {tell.arms[arm]}" for arm in ARMS), "Time gained"]
    title = f"The primary estimate's sensitivity to {subject}{other_estimand_mark(primary.ignores)}"
    return ReportTable(title, header, rows, [" ".join((*notes, *other_estimand_note(primary.ignores)))])


def sensitivity_blocks(reports: Iterable[MethodReport], tell: ReportContext) -> Iterator[Block]:
    primary, others = tell.results.primary, tell.results.sensitivity
    yield from cross_check_blocks(tell)
    yield from alternatives_blocks(tell)
    if primary is None:
        yield from (block for report in reports for block in report.sensitivity)
    for name, found in primary.sensitivity.items() if primary else ():
        if primary and found.rows:
            yield _view(name, found, primary, tell)
            caption = f"The primary estimate and its time gained: sensitivity to {SENSITIVITY_LABELS[name][0]}."
            yield Figure((Chart(f"sensitivity_primary_{name}"),), caption)
        else:
            yield Paragraph(f"Sensitivity to {SENSITIVITY_LABELS[name][0]} was asked for. {found.sentence}")
        if name == "direct_effect" and others.direct_effect:
            yield Paragraph(
                "The nearest tipping point comes from the robust constant effect, a hazard difference of ivsw's own "
                f"that is described beside the curve B(t). {others.direct_effect.sentence}"
            )
    if others.estimate_direct_effect:
        yield Paragraph(others.estimate_direct_effect.sentence)
    if not (
        others.analyses or (primary and primary.sensitivity) or tell.results.alternatives or tell.results.cross_check
    ):
        yield Paragraph(
            "No sensitivity analysis was asked for. The spec's keys are sensitivity, alternatives and "
            "analysis.cross_check."
        )
