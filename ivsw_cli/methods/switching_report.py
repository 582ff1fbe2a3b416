"""The sentences that the methods which model the decision to switch share in a report."""

from collections.abc import Iterable, Iterator

from ivsw_cli.common.text import count_of, format_time
from ivsw_cli.methods.switching import DecisionOptions, WhoSwitched
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import ReportContext, join_with_and
from ivsw_cli.trial import TIE_TOLERANCE

PROGRESSION_TERM_PHRASE = "whether progression was detected in the interval"
IMPUTED_PROGRESSION_SENTENCE = "A switcher with no earlier progression was taken to have progressed at the switch."


def time_term_phrases(options: DecisionOptions) -> list[str]:
    """Return the phrase for how time enters a logistic model of switching, in a list that is empty if it does not."""
    if options.spline_terms == 0:
        return []
    if options.spline_terms == 1:
        return ["time"]
    return [f"a natural cubic spline in time with {options.spline_terms} degrees of freedom"]


def logistic_regression_phrase(options: DecisionOptions, terms: list[str]) -> str:
    """Return a phrase for a logistic model of switching with these terms: "pooled logistic regression on a and b"."""
    covariates = join_with_and(terms or ["no covariate"])
    if options.firth:
        return f"pooled logistic regression, with Firth's penalty, on {covariates}"
    return f"pooled logistic regression on {covariates}"


def window_phrase(switch_within: float | None, context: ReportContext) -> str:
    """Return a phrase for when a switch was allowed: from progression, until any `switch_within` after it."""
    if switch_within is None:
        return "from progression on"
    return f"from progression to {context.format_time(switch_within)} after it"


def grid_sentence(visits_every: float | None, record: HazardRatio, context: ReportContext) -> str:
    """Return the sentence of methods that says how follow-up was divided into intervals for a model of switching.

    `visits_every` is the length that the spec asks for, if any. The `record` has the length that was used.
    """
    if not visits_every:
        return "Each row of the data, split at any switch, counted as one opportunity to switch."
    used = visits_every
    if record.diagnostics and record.diagnostics.visits_every:
        used = record.diagnostics.visits_every
    length = context.format_time(used)
    if abs(used - visits_every) > TIE_TOLERANCE * visits_every:
        length += f" (to match the visit schedule; {format_time(visits_every)} was requested)"
    return f"Follow-up was divided into intervals of {length}, each with the covariate values in force at its start."


def first_switch_sentence(context: ReportContext) -> str:
    """Return the sentence of methods that says which of a subject's switches a model of switching used."""
    if context.spec.data.switch_at_exit == "count":
        return "Only a subject's first switch was used, and a switch on the last day of follow-up was counted."
    return "Only a subject's first switch was used, and a switch on the last day of follow-up was ignored."


def switch_count_sentences(
    counts_by_arm: ByArm[WhoSwitched | None],
    after_progression: bool,
    switch_within: float | None,
    context: ReportContext,
) -> Iterator[str]:
    """Yield the report's sentences on how many subjects in each arm could switch, and how many did.

    With `after_progression`, a switch was allowed only from progression, until any `switch_within` after it.
    """
    if not counts_by_arm.experimental and not counts_by_arm.control:
        yield "Nobody switched, so nothing was adjusted."
    for arm in ARMS:
        counts = counts_by_arm[arm]
        if not counts:
            continue
        eligible = count_of(counts.could_switch, "subject")
        if after_progression:
            window = window_phrase(switch_within, context)
            yield f"On {context.arms[arm]}, {eligible} could switch, {window}, and {counts.switched:,} did."
        else:
            yield (
                f"On {context.arms[arm]}, the model allowed all {eligible} to switch at any time, and "
                f"{counts.switched:,} did."
            )
        if counts.to_other_therapy is not None:
            yield (
                f"Of the switchers, {counts.switched - counts.to_other_therapy:,} switched to the other arm's "
                f"treatment first, and {counts.to_other_therapy:,} to another therapy."
            )
        if counts.given_a_progression:
            yield f"For {counts.given_a_progression:,} of the switchers, no earlier progression was recorded."
        if counts.at_start:
            at_start = count_of(counts.at_start, "switch", "switches")
            yield f"For the model of switching, {at_start} at time 0 counted as occurring an instant later."
        if counts.switched_again:
            yield f"Switches after the first, made by {count_of(counts.switched_again, 'subject')}, were ignored."


def omitted_subjects_sentences(
    counts_by_arm: ByArm[WhoSwitched | None], models: Iterable[FittedModel], context: ReportContext
) -> Iterator[str]:
    """Yield a sentence for each logistic model of switching that has fewer subjects than could switch, saying why."""
    for model in models:
        if model.kind != "Logistic" or not model.arm:
            continue
        counts = counts_by_arm[model.arm]
        if counts and model.subjects < counts.could_switch:
            yield (
                f"The model of switching in the {context.arms[model.arm]} arm includes {model.subjects:,} of the "
                f"{counts.could_switch:,} who could switch. It omits "
                f"{counts.could_switch - model.subjects:,} whose follow-up ended, without a switch, in the first "
                "interval in which they could switch."
            )
