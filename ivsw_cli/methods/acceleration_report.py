"""The sentences, tables and figures that the methods which rescale survival time share in a report."""

from collections.abc import Iterator, Sequence

from ivsw_cli.common.text import format_number, format_time
from ivsw_cli.methods.acceleration import AccelerationResult
from ivsw_cli.methods.recensoring import EventsLost
from ivsw_cli.methods.references import WHITE
from ivsw_cli.methods.wording import BOOTSTRAP_INTERVAL_SENTENCE, cox_model_sentence, switching_arm_labels
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ArmsChart, Block, Figure, Paragraph, ReportTable, ScoreChart
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import Interval, exp_or_none
from ivsw_cli.results.report_context import ReportContext, estimate_with_interval, join_with_and

PSI_AXIS = "psi: log acceleration factor"


def recensoring_sentence(recensor: bool, context: ReportContext) -> str:
    """Return the sentence of methods that says whether, and in which arms, counterfactual times were recensored."""
    if not recensor:
        return "The counterfactual times were not recensored, so their censoring may depend on prognosis."
    arms = switching_arm_labels(context)
    if not arms:
        return "Nobody switched, so no time was recensored."
    return (
        f"Counterfactual times on {join_with_and(arms)} were recensored at the earliest time to which each subject's "
        f"administrative cut-off could have been rescaled ({WHITE.cited_as})."
    )


def comparison_sentences(recensor: bool, interval: str, test_name: str, context: ReportContext) -> Iterator[str]:
    """Yield the sentences of methods that say how the arms' counterfactual times were formed and compared.

    `interval` is the kind of confidence interval. `test_name` names the test whose p-value a test-based one matches.
    """
    experimental = context.arms.experimental
    if context.results.trial.counts.switched_before_event.experimental:
        yield f'Time after a switch away from {experimental} counted as untreated (the "on treatment" approach).'
    else:
        yield (
            f"All follow-up of subjects randomised to {experimental} counted as treated, even after dosing stopped "
            '(the "treatment group" approach).'
        )
    yield recensoring_sentence(recensor, context)
    yield cox_model_sentence(context, compared="The times that each arm would have had without switching")
    if interval == "bootstrap":
        yield BOOTSTRAP_INTERVAL_SENTENCE
    else:
        yield (
            "The confidence interval of the hazard ratio is test-based, matching the p-value of the "
            f"intention-to-treat {test_name}."
        )
        yield "A test-based interval can be far too narrow when the estimated hazard ratio is near 1."


def format_time_ratio(psi: Interval) -> str:
    """Return the time ratio exp(-psi) and its confidence interval as text, from the log acceleration factor `psi`."""

    def time_ratio(value: float | None) -> float | None:
        """Return exp(-value), or None if the value is missing or too far from zero to exponentiate."""
        return None if value is None else exp_or_none(-value)

    # exp(-psi) decreases with psi, so the confidence limits change places.
    return estimate_with_interval(
        Interval(estimate=time_ratio(psi.estimate), lower=time_ratio(psi.upper), upper=time_ratio(psi.lower))
    )


def recensoring_rows(
    events_lost: EventsLost | None, diagnostics: Diagnostics | None, context: ReportContext
) -> list[list[str]]:
    """Return table rows of the events and follow-up that each arm lost to recensoring; none if it was not used."""
    if not events_lost or not diagnostics or not diagnostics.follow_up:
        return []
    events_row = ["Events lost to recensoring"]
    share_row = ["Counterfactual follow-up lost to recensoring"]
    longest_row = [f"Longest counterfactual time{context.unit_suffix}: before, after recensoring"]
    for arm in ARMS:
        follow_up = diagnostics.follow_up[arm]
        events_row.append(f"{getattr(events_lost, arm):,} of {context.results.trial.counts.events[arm]:,}")
        share_row.append(f"{follow_up.share_lost:.1%}")
        longest_row.append(f"{format_time(follow_up.longest_before)}, {format_time(follow_up.longest_after)}")
    return [events_row, share_row, longest_row]


def _psi_sentences(record: AccelerationResult, notes: Sequence[str]) -> Iterator[str]:
    """Yield the report's sentences on the log acceleration factor psi: its estimate, then `notes`, then diagnostics."""
    if record.psi is not None:
        psi = Interval(record.psi, record.psi_lower, record.psi_upper)
        yield (
            f"The log acceleration factor psi is {estimate_with_interval(psi)}, so the time ratio exp(-psi) is "
            f"{format_time_ratio(psi)}. A time ratio above 1 means that treatment delays the event."
        )
    yield from notes
    if len(record.roots) > 1:
        roots = join_with_and(format_number(root, 3) for root in record.roots)
        yield f"The estimating function has roots at {roots}."
    other_side = format_number(record.hazard_ratio_other_side, 3)
    if record.hazard_ratio_other_side and other_side != format_number(record.hazard_ratio, 3):
        yield (
            "The estimating function jumps across zero at the estimate. On the other side of the jump, the hazard "
            f"ratio is {other_side}."
        )
    if record.diagnostics and record.diagnostics.untreated_hazard_ratio:
        ratio = format_number(record.diagnostics.untreated_hazard_ratio, 3)
        yield f"The hazard ratio between the arms' counterfactual untreated times, which should be near 1, is {ratio}."


def acceleration_blocks(
    record: AccelerationResult,
    *,
    method: str,
    chart: ScoreChart,
    caption: str,
    notes: Sequence[str] = (),
    context: ReportContext,
) -> Iterator[Block]:
    """Yield the report's paragraph on the log acceleration factor, its table of recensoring, and its figure.

    `method` is the method's name, which begins the names of its CSV tables. `chart` plots its estimating function, and
    `caption` describes that chart. `notes` are further sentences for the paragraph.
    """
    sentences = list(_psi_sentences(record, notes))
    if sentences:
        yield Paragraph(" ".join(sentences))
    rows = recensoring_rows(record.events_lost_to_recensoring, record.diagnostics, context)
    if rows:
        header = ["", *(context.arms[arm] for arm in ARMS)]
        yield ReportTable(f"{record.label}: events and follow-up lost to recensoring in the Cox model", header, rows)
    if not record.diagnostics:
        yield Figure((chart,), f"{record.label}: {caption}")
        return
    untreated = ArmsChart(
        name=f"{method}_untreated", title="Untreated survival", x_label=None, y_label="Probability of no event"
    )
    yield Figure(
        (chart, untreated),
        f"{record.label}. Left: {caption} Right: each arm's survival had nobody been treated. The two curves should "
        "coincide.",
    )
