"""What was estimated, worded from what was really adjusted."""

from ivsw_cli.common.text import count
from ivsw_cli.present.report.answer import measure
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import View
from ivsw_cli.results.diagnostics import Leaving
from ivsw_cli.results.telling import Telling, joined

NOT_STATED = "Not stated"


def _switching(tell: Telling) -> str:
    """Only what was recorded as a switch is undone."""
    arms, switched, primary = tell.arms, tell.results.trial.counts.switched_before_event, tell.results.primary
    undone = [f"no patient on {arms.control} had switched to {arms.experimental}"] * bool(switched.control)
    undone += [f"no patient on {arms.experimental} had switched off it"] * bool(switched.experimental)
    if not undone:
        return "Treatment policy: no switch was recorded, so none is adjusted for."
    if primary and primary.method == "itt":
        return "Treatment policy: the primary estimate ignores switching."
    return (
        f"Hypothetical strategy: as if {joined(undone)}. Stopping treatment, where the data do not record it as a "
        "switch, counts as part of the arm's policy."
    )


def _weighted(cause: Leaving, tell: Telling) -> str:
    """Which methods allow for it, and whether the primary is one."""
    results = tell.results
    names = joined(x.label for x in results.comparison.methods.values() if x.reweighted)
    arms = joined(tell.arms[model.arm] for model in cause.models if model.arm)
    how = (
        f"with weights given {joined(cause.covariates)} on {arms}"
        if cause.models
        else "with no weights, as if at random"
    )
    own = results.primary and results.comparison.methods.get(results.primary.method)
    return f"Only these methods allow for that, {how}: {names}." + " The primary does not." * bool(
        own and not own.reweighted
    )


def _other_therapies(tell: Telling) -> str:
    weights, began = tell.results.censoring_weights, tell.results.trial.other_therapy
    if not began:
        return "Treatment policy: none was read from the data, so the estimates include the effect of any."
    counted = joined(f"{began[arm].subjects:,} on {tell.arms[arm]}" for arm in ARMS)
    if not weights or not weights.other_therapy:
        return f"Treatment policy: {counted} began one, and the estimates include its effect."
    return (
        f"Hypothetical strategy: as if nobody had begun one, by censoring the {counted} who did. "
        f"{_weighted(weights.other_therapy, tell)} The other methods' estimates include its effect."
    )


def _dropout(tell: Telling) -> str:
    cause = tell.results.censoring_weights and tell.results.censoring_weights.dropout
    if not cause or not cause.models:
        return "Taken to be unrelated to prognosis."
    return f"It may depend on prognosis. {_weighted(cause, tell)} The other methods take it to be unrelated."


def estimand(tell: Telling) -> View:
    results, arms, stated = tell.results, tell.arms, tell.spec.report
    rules = [f"{name} is {' or '.join(values)}" for name, values in tell.spec.data.filters.items()]
    analysed = "; ".join((f"{count(results.trial.size, 'subject')} analysed", *rules))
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
    return View("The estimand, and what the analyst states", ["", ""], [list(row) for row in rows.items()], prose=True)
