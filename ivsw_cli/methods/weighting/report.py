"""What IPCW and the marginal structural model say of themselves."""

from collections.abc import Iterator

from ivsw_cli.common.text import format_percent
from ivsw_cli.methods import wording
from ivsw_cli.methods.references import HERNAN, ROBINS_FINKELSTEIN
from ivsw_cli.methods.switching_report import decisions_note, logistic_regression, time_terms, who_switched, window
from ivsw_cli.methods.weighting.options import IpcwOptions, MsmOptions, WeightedRecord, by_cox
from ivsw_cli.results.blocks import Block, Figure, Paragraph, WeightsChart
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import ReportContext, join_with_and


def methods_text(options: MsmOptions, record: HazardRatio, tell: ReportContext) -> Iterator[str]:
    if isinstance(options, IpcwOptions):
        yield (
            "Follow-up was censored at the switch, and those who had not switched were weighted by the inverse of "
            f"their probability of not having done so (IPCW; {ROBINS_FINKELSTEIN.cited_as})."
        )
    else:
        yield (
            f"A marginal structural Cox model ({HERNAN.cited_as}) kept the follow-up after a switch, with a term for "
            "having switched, and weighted each subject by the inverse of the probability of their own history of "
            "switching."
        )
        yield from ["Each arm had its own such term."] * (len(wording.switching_arms(tell)) == 2)
    if not wording.switching_arms(tell):
        yield "Nobody switched, so no model of switching was fitted."
        yield wording.cox_model(tell, options.stabilise)
        return
    terms = [*dict.fromkeys((*options.covariates, *options.stabilise))]
    terms += ["whether the row finds progression"] * options.at_progression
    arms = wording.where_modelled(tell)
    if by_cox(options):
        stratified = ", within strata" * bool(tell.spec.analysis.strata) + f", with {wording.ties(tell)}"
        yield (
            f"Switching was modelled {arms}, by Cox regression on "
            f"{join_with_and(terms or ['no covariate'])}{stratified}."
        )
        yield "The weights were updated at every event time."
    else:
        terms = [*wording.with_strata(tell, terms), *time_terms(options)]
        yield f"Switching was modelled {arms}, by {logistic_regression(options, terms)}."
    if options.visits_every or not by_cox(options):
        yield wording.grid_sentence(options.visits_every, record, tell)
    if options.from_progression:
        yield f"A switch was possible only {window(options.switch_within, tell)}."
        yield "A switcher with no earlier progression was given one at the switch."
    else:
        yield "A switch was possible at any time, with or without progression."
    yield wording.exit_sentence(tell)
    timed = by_cox(options) or bool(options.spline_terms)
    plain = "time alone" if timed else "a constant chance of switching"
    given = [*["time"] * timed, *options.stabilise, *["the strata"] * bool(tell.spec.analysis.strata)]
    if len(given) > timed:
        yield f"The weights were stabilised on {join_with_and(given)}; those of the curves, on {plain}."
    else:
        yield f"The weights were stabilised on {plain}."
    if options.truncate:
        yield (
            f"In each arm, the largest {format_percent(options.truncate)} of the weights were truncated: "
            f"capped at the {100 * (1 - options.truncate):.6g}th percentile."
        )
    else:
        yield "The weights were not truncated."
    if isinstance(record, WeightedRecord) and record.dropout:
        yield "They were then multiplied by the weights for dropout."
    yield wording.cox_model(tell, options.stabilise, "The weighted arms")
    robust = "Its variance is robust, clustered by subject, and takes the weights as known."
    yield wording.BY_BOOTSTRAP if options.interval == "bootstrap" else robust
    yield "The curves are weighted Kaplan-Meier curves of the time before a switch."


def shown(name: str, record: WeightedRecord, options: MsmOptions, tell: ReportContext) -> Iterator[Block]:
    denominators = [model for model in record.models if model.of == "switching"]
    yield Paragraph(
        " ".join(
            (
                *who_switched(record.switching, options.from_progression, tell, options.switch_within),
                *decisions_note(record.switching, denominators, tell),
            )
        )
    )
    yield from wording.model_views(denominators, tell, record.label)
    if record.diagnostics and record.diagnostics.weight_sets:
        yield wording.weights_view(record.label, record.diagnostics.weight_sets, tell)
    caption = (
        f"{record.label}. Left: "
        f"the Cox model's weights among those at risk{', after the cap' * bool(options.truncate)}. "
        "Right: the number at risk in that model, and the effective number, "
        "which is the squared sum of the weights over their sum of squares."
    )
    yield Figure((WeightsChart(f"{name}_weights", f"{record.label}: weights over time"),), caption)
