"""The trial and its switching."""

from collections.abc import Iterator

from ivsw_cli.common.text import format_limits, format_number, format_time
from ivsw_cli.present.trial_views import trial_view
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import Block, Chart, Figure, Paragraph, ReportTable
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.results.switching import SwitchingSummary

OBSERVED = Figure(
    (Chart("survival"), Chart("time_to_switch")),
    "Left: Kaplan-Meier curves by randomised arm, with pointwise intervals. Right: the cumulative incidence of a first "
    "switch, with the event competing; the numbers beneath are those still followed who had not switched.",
)


def _quartiles(found: Quartiles | None) -> str:
    if not found or found.median is None:
        return ""
    return f"{format_number(found.median, 3)} ({format_limits((found.first, found.third), 3)})"


def _times(found: SwitchingSummary, tell: ReportContext) -> ReportTable:
    arms = [found.arms[arm] for arm in ARMS]
    could = "Progressed or switched" if found.after_progression else "Followed, and so could switch"
    rows = [
        [could, *(f"{x.could_switch:,}" for x in arms)],
        ["Switched before exit", *(f"{x.switched:,}" for x in arms)],
    ]
    waits, notes = [x.from_progression for x in arms], ["Times are medians (quartiles) among those who switched."]
    if all(waits):
        rows.append(["  after a recorded progression", *(f"{x.subjects:,}" for x in waits if x)])
    rows.append(
        [f"From randomisation to the switch{tell.unit_suffix}", *(_quartiles(x.from_randomisation) for x in arms)]
    )
    if all(waits):
        rows.append([f"From a recorded progression to the switch{tell.unit_suffix}", *map(_quartiles, waits)])
    else:
        notes.append("Progression was not read: it is read if a column holds it and a listed method can use it.")
    rows.append([f"Follow-up on the new treatment{tell.unit_suffix}", *(_quartiles(x.on_new_treatment) for x in arms)])
    return ReportTable(
        "Who could switch, who did, and when", ["", *(tell.arms[arm] for arm in ARMS)], rows, [" ".join(notes)]
    )


def _contrasts(found: SwitchingSummary, tell: ReportContext) -> Iterator[ReportTable]:
    arms = [arm for arm in ARMS if found.arms[arm].covariates]
    rows = [
        [
            own[0].term,
            *(
                cell
                for x in own
                for cell in (
                    format_number(x.switchers, 3),
                    format_number(x.others, 3),
                    format_number(x.standardised_difference, 2),
                )
            ),
        ]
        for own in zip(*(found.arms[arm].covariates for arm in arms), strict=True)
    ]
    header = [cell for arm in arms for cell in (f"{tell.arms[arm]}: switched", "Did not", "Std. difference")]
    when = "at progression, or at an earlier switch" if found.after_progression else "at baseline"
    notes = [f"Means of the known values {when}. A category's is its share; its first level is not shown."]
    if rows:
        yield ReportTable("Switchers against those who could switch and did not", ["Covariate", *header], rows, notes)


def _recorded(found: SwitchingSummary, tell: ReportContext) -> Iterator[ReportTable]:
    rows = [
        [
            x.name,
            f"{x.at_baseline:,} of {tell.results.trial.size:,}",
            f"{x.share_of_follow_up:.1%}",
            f"{x.values_each:.1f}" if x.values_each else "does not change",
            format_time(x.median_gap) if x.median_gap else "",
        ]
        for x in found.recorded
    ]
    header = ["Covariate", "Known at baseline", "Follow-up with a value", "Rows each", f"Median gap{tell.unit_suffix}"]
    notes = [
        "A value holds until the next row, and one that the file repeats or that was carried forward counts as known."
    ]
    if rows:
        yield ReportTable("How complete and how frequent the covariates are", header, rows, notes)


def trial_blocks(tell: ReportContext) -> Iterator[Block]:
    results = tell.results
    yield trial_view(results.trial, results.settings.level)
    if not results.trial.exclusions:
        yield Paragraph("No subject in the file was left out.", "note")
    yield OBSERVED
    if (found := results.switching) and any(found.arms[arm].switched for arm in ARMS):
        yield _times(found, tell)
        yield from _contrasts(found, tell)
        yield from _recorded(found, tell)
        if not found.recorded and not results.settings.covariates:
            yield Paragraph(
                "The spec's methods use no covariate, so switchers cannot be compared with the rest.", "note"
            )
