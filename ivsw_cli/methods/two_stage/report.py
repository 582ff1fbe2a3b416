"""What both two-stage methods say of themselves."""

from collections.abc import Iterator

from ivsw_cli.common.text import count_of, format_limits, format_number
from ivsw_cli.methods import wording
from ivsw_cli.methods.acceleration_report import PSI_AXIS, recensoring, recensoring_rows, time_ratio
from ivsw_cli.methods.references import LATIMER_2017, LATIMER_2020
from ivsw_cli.methods.switching_report import decisions_note, logistic_regression, time_terms, who_switched, window
from ivsw_cli.methods.two_stage.options import TwoStageGOptions, TwoStageOptions, TwoStageRecord
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ArmsChart, Block, Figure, Paragraph, ReportTable, ScoreChart
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import ReportContext, estimate_with_interval, join_with_and


def methods_text(
    options: TwoStageOptions | TwoStageGOptions, record: HazardRatio, tell: ReportContext
) -> Iterator[str]:
    if not wording.switching_arms(tell):
        yield "Nobody switched, so no first stage was fitted, and no time was adjusted."
        yield wording.cox_model(tell)
        return
    arms = wording.where_modelled(tell)
    if isinstance(options, TwoStageOptions):
        terms = wording.with_strata(tell, ["ever having switched", *options.covariates])
        yield f"The simple two-stage method ({LATIMER_2017.cited_as}) took progression as a second baseline."
        yield (
            f"Survival from progression was fitted {arms}, by an accelerated failure time model "
            f"({wording.spelt(options.distribution)} distribution) on {join_with_and(terms)}, "
            "with the values in force at progression."
        )
        yield (
            "All of a switcher's time after progression was then multiplied by exp(psi), "
            "the inverse of the fitted time ratio."
        )
    else:
        terms = [*options.covariates, *["whether the row finds progression"] * options.at_progression]
        terms = [*wording.with_strata(tell, terms), *time_terms(options)]
        yield (
            f"Two-stage estimation with g-estimation ({LATIMER_2020.cited_as}) multiplied the time "
            "after each switch by exp(psi)."
        )
        period = window(options.switch_within, tell)
        yield f"Switching {period} was modelled {arms}, by {logistic_regression(options, terms)}."
        yield wording.grid_sentence(options.visits_every, record, tell)
        yield (
            f"psi is the value nearest zero, from {format_limits(options.psi_range, 2)}, at which the martingale "
            "residual of "
            "the adjusted time does not predict switching in that model."
        )
    offset = tell.spec.data.one_day if options.offset == "auto" else options.offset
    if offset:
        yield (
            f"Times from progression and from the switch were lengthened by {tell.format_time(offset)}, "
            "so that one that ends the same day has a length."
        )
    else:
        yield "No offset was added to the times from progression."
    yield "A switcher with no earlier progression was given one at the switch."
    yield wording.exit_sentence(tell)
    yield recensoring(options.recensor, tell)
    yield wording.cox_model(tell, compared="The adjusted arms")
    if tell.spec.analysis.bootstrap:
        yield "The hazard ratio has no interval or p-value but the bootstrap's, which repeats both stages."
    else:
        yield (
            "The hazard ratio has no interval, since only the bootstrap allows for the first stage. "
            "Set analysis.bootstrap."
        )


def shown(record: TwoStageRecord, options: TwoStageOptions | TwoStageGOptions, tell: ReportContext) -> Iterator[Block]:
    by_g, within = isinstance(options, TwoStageGOptions), getattr(options, "switch_within", None)
    first, found, label = [model for model in record.models if model.arm], record.diagnostics, record.label
    said = [*who_switched(record.switching, True, tell, within), *decisions_note(record.switching, first, tell)]
    for model in () if by_g else first:
        if model.arm and (who := record.switching[model.arm]) and (left := who.could_switch - model.subjects):
            said.append(
                f"The model for {tell.arms[model.arm]} leaves out {count_of(left, 'subject')} with "
                "no time after progression."
            )
    yield Paragraph(" ".join(said))
    if not first:
        return
    psis, waits = (
        [record.psi_by_arm[arm] for arm in ARMS],
        [who and who.wait for who in (record.switching[arm] for arm in ARMS)],
    )
    rows = [
        [f"psi ({tell.interval_label})", *(estimate_with_interval(psi) if psi else "" for psi in psis)],
        [
            f"Time ratio of switching, exp(-psi) ({tell.interval_label})",
            *(time_ratio(psi) if psi else "" for psi in psis),
        ],
        [
            f"Wait from progression to the switch{tell.unit_suffix}: median (quartiles)",
            *(f"{format_number(x.median, 3)} ({format_limits((x.first, x.third), 3)})" if x else "" for x in waits),
        ],
        *recensoring_rows(record.events_lost_to_recensoring, found, tell),
    ]
    if found and found.aic:
        fits = [found.aic[arm] or {} for arm in ARMS]
        rows += [
            [f"AIC, {wording.spelt(name)}", *(f"{x[name]:.1f}" if x.get(name) else "no fit" * bool(x) for x in fits)]
            for name in fits[0] or fits[1]
        ]
    notes = [
        "A time ratio above 1 means that switching delayed the event." + " A lower AIC is a better fit." * (not by_g)
    ]
    if any(who and who.given_a_progression for who in (record.switching[arm] for arm in ARMS)):
        notes[0] += " The wait is 0 for a switcher who was given a progression."
    yield ReportTable(f"{label}: the first stage", ["", *(tell.arms[arm] for arm in ARMS)], rows, notes)
    if by_g and found and found.roots:
        charts = tuple(
            ScoreChart(f"two_stage_g_z_{arm}", f"g-estimation: {arm} arm", "psi", PSI_AXIS, roots)
            for arm in ARMS
            if (roots := found.roots[arm])
        )
        named = join_with_and(tell.arms[arm] for arm in ARMS if found.roots[arm])
        caption = f"{label}: how well the adjusted time predicts switching on {named}."
        yield Figure(charts, f"{caption} The estimate is the root nearest zero.")
    elif not by_g:
        chart = ArmsChart(
            "two_stage_residuals", "Fit of the first stage", "Cox-Snell residual", "Its cumulative hazard", True
        )
        yield Figure(
            (chart,),
            f"{label}: the first stage's Cox-Snell residuals. They follow the diagonal if its distribution fits.",
        )


def fitted(record: TwoStageRecord, tell: ReportContext) -> Iterator[ReportTable]:
    *first, second = record.models
    yield from wording.model_views(first, tell, record.label)
    yield from wording.model_views([second] * bool(record.conditional_on), tell, record.label, errors=False)
