"""What was estimated, worded from what was really adjusted."""

from collections.abc import Iterable

from ivsw_cli.common.text import count_of
from ivsw_cli.present.report.answer import measure
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ReportTable
from ivsw_cli.results.report_context import NOT_RECENSORED, ReportContext, join_with_and

NOT_STATED = "Not stated"


def _switching(tell: ReportContext) -> str:
    """Only what was recorded as a switch is undone."""
    arms, switched, primary = tell.arms, tell.results.trial.counts.switched_before_event, tell.results.primary
    undone = [f"no patient on {arms.control} had switched to {arms.experimental}"] * bool(switched.control)
    undone += [f"no patient on {arms.experimental} had switched off it"] * bool(switched.experimental)
    if not undone:
        return "Treatment policy: no switch was recorded, so none is adjusted for."
    if primary and primary.method == "itt":
        return "Treatment policy: the primary estimate ignores switching."
    return (
        f"Hypothetical strategy: as if {join_with_and(undone)}. Stopping treatment, where the data do not record it "
        "as a "
        "switch, counts as part of the arm's policy."
    )


def _who(cause: str, tell: ReportContext) -> tuple[list[str], str]:
    """The methods that allow for it, and a sentence if the primary is not one."""
    methods, primary = tell.results.comparison.methods, tell.results.primary
    names = [
        name
        for name, found in methods.items()
        if cause in (found.allows_for or ()) and not name.endswith(NOT_RECENSORED)
    ]
    return names, " The primary is not one of them." * bool(
        primary and primary.method.removesuffix("-robust") not in names
    )


def _labels(names: Iterable[str], tell: ReportContext) -> str:
    return "; ".join(tell.results.comparison.methods[name].label for name in names)


def _other_therapies(tell: ReportContext) -> str:
    weights, began = tell.results.censoring_weights, tell.results.trial.other_therapy
    if not began:
        return "Treatment policy: none was read from the data, so the estimates include the effect of any."
    counted = join_with_and(f"{began[arm].subjects:,} on {tell.arms[arm]}" for arm in ARMS)
    names, not_primary = _who("other_therapy", tell)
    if not names:
        return f"Treatment policy: {counted} began one, and the estimates include its effect."
    cause, as_switch = weights and weights.other_therapy, [x for x in names if tell.spec.switches_at_other_therapy(x)]
    how = f"with weights given {join_with_and(cause.covariates)}" if cause and cause.models else "as if at random"
    ways = {f"censor there, {how}": [x for x in names if x not in as_switch], "take it for a switch": as_switch}
    said = " ".join(f"These methods {way}: {_labels(own, tell)}." for way, own in ways.items() if own)
    return (
        f"Hypothetical strategy: as if nobody had begun one, where {counted} did. {said}{not_primary} "
        "The other methods' estimates include its effect."
    )


def _dropout(tell: ReportContext) -> str:
    names, not_primary = _who("dropout", tell)
    if not names:
        return "Taken to be unrelated to prognosis."
    return (
        f"It may depend on {join_with_and(tell.spec.dropout_covariates)}. These methods are weighted for that, in "
        "each arm "
        f"with enough dropout: {_labels(names, tell)}.{not_primary} The other methods take it to be unrelated."
    )


def estimand(tell: ReportContext) -> ReportTable:
    results, arms, stated = tell.results, tell.arms, tell.spec.report
    rules = [one.words for one in tell.spec.data.filters]
    analysed = "; ".join((f"{count_of(results.trial.size, 'subject')} analysed", *rules))
    rows = {
        "Treatments": stated.treatments or f"{arms.experimental} against {arms.control}",
        "Population": f"{stated.population or NOT_STATED} ({analysed})",
        "Endpoint": stated.endpoint or NOT_STATED,
        "Switching": _switching(tell),
        "Other therapies": _other_therapies(tell),
        "Dropout": _dropout(tell),
        "Summary measure": f"The {measure(results.primary, tell)}."
        if results.primary
        else "None was named as primary.",
        "Prespecified": stated.prespecified or NOT_STATED,
        "Why this method": stated.rationale or NOT_STATED,
        "Why these covariates": stated.covariate_rationale or NOT_STATED,
        "The protocol's rule for switching": stated.switching_rule or NOT_STATED,
    }
    return ReportTable(
        "The estimand, and what the analyst states", ["", ""], [list(row) for row in rows.items()], prose=True
    )
