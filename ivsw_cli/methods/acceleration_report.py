"""What the methods that stretch time say of themselves."""

from collections.abc import Iterator, Mapping

from ivsw_cli.common.text import format_number, format_time
from ivsw_cli.methods.acceleration import EventsLost, Stretched
from ivsw_cli.methods.references import WHITE
from ivsw_cli.methods.wording import BY_BOOTSTRAP, cox_model, switching_arms
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ArmsChart, Block, Figure, Paragraph, ReportTable, ScoreChart
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import Interval, exp_or_none
from ivsw_cli.results.report_context import ReportContext, estimate_with_interval, join_with_and

PSI_AXIS = "psi: log acceleration factor"


def recensoring(recensor: bool, tell: ReportContext) -> str:
    if not recensor:
        return "The adjusted times were not recensored, so their censoring may depend on prognosis."
    if not (arms := switching_arms(tell)):
        return "Nobody switched, so no time was recensored."
    return (
        f"Times on {join_with_and(arms)} were recensored at the earliest that each subject's cut-off could have "
        f"fallen ({WHITE.cited_as})."
    )


def stretching(recensor: bool, interval: str, test: str, tell: ReportContext) -> Iterator[str]:
    """The sentences that follow the estimation of psi."""
    experimental = tell.arms.experimental
    if tell.results.trial.counts.switched_before_event.experimental:
        yield f'Time after a switch away from {experimental} counted as untreated (the "on treatment" approach).'
    else:
        yield (
            f"All follow-up in the {experimental} arm counted as treated, "
            'whenever dosing stopped (the "treatment group" approach).'
        )
    yield recensoring(recensor, tell)
    yield cox_model(tell, compared="The times that each arm would have had without switching")
    if interval == "bootstrap":
        yield BY_BOOTSTRAP
    else:
        yield f"The hazard ratio's interval was set to keep the p-value of the intention-to-treat {test}."
        yield "Such an interval can be far too narrow where the ratio happens to be near 1."


def time_ratio(psi: Interval) -> str:
    """exp(-psi), whose limits change places."""
    return estimate_with_interval(
        Interval(*(None if x is None else exp_or_none(-x) for x in (psi.estimate, psi.upper, psi.lower)))
    )


def recensoring_rows(lost: EventsLost | None, found: Diagnostics | None, tell: ReportContext) -> list[list[str]]:
    if not lost or not found or not found.follow_up:
        return []
    events, arms = tell.results.trial.counts.events, [found.follow_up[arm] for arm in ARMS]
    return [
        ["Events lost to recensoring", *(f"{getattr(lost, arm):,} of {events[arm]:,}" for arm in ARMS)],
        ["Adjusted follow-up lost to recensoring", *(f"{x.share_lost:.1%}" for x in arms)],
        [
            f"Longest adjusted time{tell.unit_suffix}: before, after",
            *(f"{format_time(x.longest_before)}, {format_time(x.longest_after)}" for x in arms),
        ],
    ]


def stretched_blocks(
    record: Stretched, score: ScoreChart, caption: str, notes: Mapping[str, bool], tell: ReportContext
) -> Iterator[Block]:
    psi, found, label = Interval(record.psi, record.psi_lower, record.psi_upper), record.diagnostics, record.label
    said = [text for text, holds in notes.items() if holds]
    if record.psi is not None:
        said.insert(
            0,
            f"psi is {estimate_with_interval(psi)}, so the time ratio exp(-psi) is {time_ratio(psi)}. Above 1, "
            "treatment delays the event.",
        )
    if len(record.roots) > 1:
        said.append(f"The equation has roots at {join_with_and(format_number(root, 3) for root in record.roots)}.")
    other = format_number(record.hazard_ratio_other_side, 3)
    if record.hazard_ratio_other_side and other != format_number(record.hazard_ratio, 3):
        said.append(f"The root is a jump, and just on its other side the hazard ratio is {other}.")
    if found and found.untreated_hazard_ratio:
        said.append(
            f"The arms' untreated times have a hazard ratio of {format_number(found.untreated_hazard_ratio, 3)}, "
            "which should be near 1."
        )
    yield from [Paragraph(" ".join(said))] * bool(said)
    if rows := recensoring_rows(record.events_lost_to_recensoring, found, tell):
        yield ReportTable(
            f"{label}: what recensoring cost the Cox model", ["", *(tell.arms[arm] for arm in ARMS)], rows
        )
    if found:
        untreated = ArmsChart(
            f"{score.name.rpartition('_')[0]}_untreated", "Untreated survival", None, "Probability of no event"
        )
        yield Figure(
            (score, untreated),
            f"{label}. Left: {caption} Right: each arm's survival had nobody been treated. The two should coincide.",
        )
    else:
        yield Figure((score,), f"{label}: {caption}")
