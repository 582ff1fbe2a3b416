"""What the SCSM and the robust effect say of themselves."""

from collections.abc import Iterator

from ivsw_cli.common.text import (
    NOT_AVAILABLE,
    count_of,
    format_limits,
    format_number,
    format_p_value,
    format_percent,
    format_time,
)
from ivsw_cli.methods.references import YING
from ivsw_cli.results.blocks import Block, Chart, Figure, Paragraph, ReportTable, ScoreChart
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.documents import NullTests
from ivsw_cli.results.report_context import (
    SENSITIVITY_LABELS,
    UNPUBLISHED_MARK,
    ReportContext,
    estimate_cells,
    join_with_and,
)
from ivsw_cli.results.scsm import Point, RobustEffect, ScsmRecord
from ivsw_cli.spec.analysis import AnalysisSpec

MOST_TIMES = 4  # on the first screen
WHICH_QUESTION = (
    "Results can differ: the constant effect asks if the hazards differ on average, the test of no effect if B(t)'s "
    "peak is too high for chance, and the band which curves fit at all times at once."
)
EFFECT = Figure(
    (Chart("effect"),),
    "B(t): the cumulative hazard under always treating minus that under never treating. The uniform band starts at the "
    "tenth event, and is meant to hold the whole true curve at once.",
)


def methods_text(settings: AnalysisSpec, tell: ReportContext) -> Iterator[str]:
    yield (
        f"The structural cumulative survival model (SCSM; {YING.cited_as}) used randomisation as an instrument to "
        "estimate B(t), "
        f"the cumulative hazard under always taking {tell.arms.experimental} minus that under never taking it."
    )
    terms = [name + " (as categories)" * (name in settings.categorical) for name in settings.covariates]
    terms = [*terms, *(f"the strata of {name}" for name in settings.strata)]
    if settings.allocation != "estimated":
        yield (
            f"The probability of assignment to {tell.arms.experimental} was taken as known, "
            f"{format_time(settings.allocation)}."
        )
    elif terms:
        yield f"The probability of assignment was estimated by logistic regression on {join_with_and(terms)}."
    else:
        yield "The probability of assignment was taken to be the observed share."
    if settings.centring == "baseline":
        yield "The instrument was centred at baseline, as the model's authors do."
    else:
        yield (
            f"The instrument was centred within each risk set {UNPUBLISHED_MARK}, which allows censoring to differ by "
            "arm."
        )
    if settings.tau == "auto":
        yield f"The end of the curve, tau, was chosen from the strength of the instrument {UNPUBLISHED_MARK}."
    else:
        yield f"The end of the curve, tau, was specified as {tell.format_time(settings.tau)}."
    yield (
        "Tied events form one step, "
        f"and an event at the time of a switch belongs to the {settings.switch_at_event_time} treatment."
    )
    yield f"The constant effect averages the steps of B(t) over {settings.person_time} person-time."
    yield f"Intervals are at {format_percent(settings.level)}, from influence functions."
    multipliers = {"normal": "normal multipliers", "signs": "random signs"}[settings.multipliers]
    yield (
        f"The uniform band and both tests use {count_of(settings.draws, 'draw')} of {multipliers}, "
        f"with seed {settings.seed}."
    )
    if settings.statistic == "sup":
        yield "The test of no effect takes the largest distance of the curve from zero."
    else:
        yield (
            "The test of no effect takes the largest distance of the curve from zero in standard errors "
            f"{UNPUBLISHED_MARK}."
        )
    if settings.tests_under == "estimate":
        yield "Both tests take their variance at the estimate."
    else:
        yield f"Both tests take their variance under their null hypothesis {UNPUBLISHED_MARK}."
    yield f"The survival curves {UNPUBLISHED_MARK} come from B(t) and the untreated hazard."
    within = ", within each stratum" * bool(settings.within_strata and settings.strata)
    yield (
        f"The robust constant effect {UNPUBLISHED_MARK} inverts a score test that is weighted by the gap in treatment "
        f"between the arms{within}."
    )
    yield f"What is marked {UNPUBLISHED_MARK} is ivsw's own, and unpublished."


def direction(tell: ReportContext) -> str:
    experimental, control = tell.arms.experimental, tell.arms.control
    return (
        f"Positive B(t) or hazard difference: more events on {experimental} than on {control}, which for a harmful "
        f"event means harm from {experimental}. Negative means benefit."
    )


def _band(point: Point) -> str:
    return NOT_AVAILABLE if point.band_lower is None else format_limits((point.band_lower, point.band_upper), 3)


def lead(found: ScsmRecord, primary: Primary, tell: ReportContext) -> ReportTable:
    """All that the paper reports, in one table."""
    arms, rates = tell.arms, tell.rate_scale
    points = [x for x in found.curve.at if x.estimate is not None] or found.curve.at
    some = dict.fromkeys(points[round(i * (len(points) - 1) / (MOST_TIMES - 1))] for i in range(MOST_TIMES))
    rows = [
        [f"B({tell.format_time(x.time)}), with uniform band", format_number(x.estimate, 3), _band(x), ""] for x in some
    ]
    for name, own in (
        (f"Constant effect {rates.label}", primary.tested),
        ("  as randomised (intention to treat)", primary.intention_to_treat),
    ):
        rows.append([name, *estimate_cells(own, rates.factor), format_p_value(own.p_value)])
    rows.append(["Test of no effect at any time", "", "", format_p_value(found.tests.no_effect.p_value)])
    rows.append(["Test of a constant effect", "", "", format_p_value(found.tests.constant_effect.p_value)])
    note = f"B(t), the cumulative hazard difference, is above 0 if events are more likely on {arms.experimental}. "
    note += primary.reason or WHICH_QUESTION
    if len(points) > MOST_TIMES:
        note += f" {MOST_TIMES} of {len(points)} times are shown."
    header = [
        f"{arms.experimental} against {arms.control}",
        "Estimate",
        f"{format_percent(tell.results.settings.level)} limits",
        "p-value",
    ]
    title = f"Primary: SCSM, Ying and Tchetgen Tchetgen, up to {tell.format_time(found.curve.end)}"
    return ReportTable(title, header, rows, [note])


def tests_view(found: NullTests | ScsmRecord, unit: str | None) -> ReportTable:
    tests = found.tests
    named = {f"No effect ({tests.no_effect.kind})": tests.no_effect, "Constant effect": tests.constant_effect}
    rows = [
        [name, format_number(x.statistic), format_p_value(x.p_value), format_number(x.monte_carlo_se, 2)]
        for name, x in named.items()
    ]
    notes = [f"From {count_of(tests.draws, 'multiplier draw')}, seed {tests.seed}. {WHICH_QUESTION}"]
    header = ["Null hypothesis", "Statistic", "p-value", "Monte Carlo se"]
    return ReportTable(f"Tests on B(t) up to {format_time(found.tau, unit)}", header, rows, notes)


def _curve_view(found: ScsmRecord, tell: ReportContext) -> ReportTable:
    curve = found.curve
    rows = [[format_time(x.time), *estimate_cells(x), _band(x), format_number(x.survival_ratio, 3)] for x in curve.at]
    notes = [direction(tell), "The survival ratio is exp(-B): always treated over never treated.", found.horizon.reason]
    if (reversal := found.horizon.gap_reverses_at) is not None:
        notes.append(
            f"By {tell.format_time(reversal)} the gap has reversed: {tell.arms.control} is then the more treated arm."
        )
    if curve.reported_times < curve.event_times:
        notes.append(
            f"All {curve.event_times:,} event times enter the estimate. The curve and band are reported at "
            f"{curve.reported_times:,} of them."
        )
    header = [f"Time{tell.unit_suffix}", "B(t)", tell.interval_label, "Uniform band", "Survival ratio"]
    return ReportTable("SCSM: cumulative hazard difference, B(t)", header, rows, [" ".join(notes)])


def constant_view(tell: ReportContext) -> ReportTable:
    results, rates, rows = tell.results, tell.rate_scale, []
    robust = results.robust_constant_effect
    assert robust
    itt, end = results.intention_to_treat.hazard_difference, format_time(results.tau or 0)
    for name, found in (
        (f"Intention to treat, to {end}", itt),
        (f"SCSM, to {end}", results.constant_effect),
        (
            f"Robust{f', to {format_time(robust.follow_up_used)}' if robust.follow_up_used else ''} {UNPUBLISHED_MARK}",
            robust,
        ),
    ):
        rows += (
            [
                [
                    name,
                    *estimate_cells(found, rates.factor, robust.interval if found is robust else None),
                    format_p_value(found.p_value),
                ]
            ]
            if found
            else []
        )
    notes = [
        f"{UNPUBLISHED_MARK} The robust effect is ivsw's own and unpublished, and is made for heavy switching.",
        *robust.caveats,
    ]
    return ReportTable(
        f"Constant hazard difference, {rates.label}",
        ["Estimator", "Estimate", tell.interval_label, "p-value"],
        rows,
        [" ".join(notes)],
    )


def _assumptions(found: ScsmRecord, tell: ReportContext) -> ReportTable:
    horizon, settings, tau = found.horizon, tell.spec.analysis, tell.format_time(found.tau)
    gap = f"Up to {tau}, the smallest gap between the arms' treated shares is {format_number(horizon.smallest_gap, 2)}."
    weak = f"The instrument is too weak at {count_of(horizon.unsupported_times, 'event time')}."
    censoring = f"Log-rank test of censoring by arm: p-value {format_p_value(found.censoring.p_value)}."
    untestable = "The data cannot test this."
    rows = [
        [
            "Among those at risk, the arm still predicts treatment",
            f"{gap} {weak if horizon.unsupported_times else 'Every event time is supported.'}",
        ],
        [
            "The arm is unrelated to prognosis" + ", given the covariates" * bool(settings.covariates),
            "It holds by design if randomisation was sound and nobody was left out.",
        ],
        ["Assignment acts only through the treatment taken", f"{untestable} An open-label trial can break it."],
        ["Treatment adds the same hazard for all, and only while taken", untestable],
        [
            "Leaving follow-up is unrelated to prognosis and treatment"
            + ", and to arm" * (settings.centring == "baseline"),
            f"{censoring} The data cannot test its relation to prognosis.",
        ],
    ]
    return ReportTable("SCSM: what it assumes", ["Assumption", "What the data show"], rows, prose=True)


def robust_chart(robust: RobustEffect) -> ScoreChart:
    return ScoreChart("robust_z", "Robust constant effect", "beta", "Hazard difference", robust.roots, rate=True)


def shown(found: ScsmRecord | None, tell: ReportContext, leads: bool) -> Iterator[Block]:
    """If it `leads`, the figure of B(t) is on the first page."""
    robust = tell.results.robust_constant_effect
    score = [robust_chart(robust)] if robust and robust.searched else []
    about_score = (
        "the robust effect's score. Its estimate is the root, and its interval is where the score lies in the strip."
    )
    if found is None:
        yield from [constant_view(tell)] if robust else []
        yield from [Figure(tuple(score), f"SCSM: {about_score}")] * bool(score)
        return
    yield _curve_view(found, tell)
    yield from [EFFECT] * (not leads)
    yield tests_view(found, tell.unit)
    if found.curve.diverged_at is None:
        caption = "Each test's observed process among paths resampled under its null hypothesis."
        yield Figure((Chart("test_process"),), caption)
    yield constant_view(tell)
    yield _assumptions(found, tell)
    caption = (
        "The share on treatment among those at risk. The SCSM divides by the gap between the arms, "
        "so that must stay clear of zero."
    )
    yield Figure((Chart("instrument_strength"),), caption)
    if adjusted := found.adjusted_survival:
        gain = adjusted.restricted_mean.difference
        said = (
            f"Up to {tell.format_time(adjusted.until)}, where the curves end, the time gained is "
            f"{' ('.join(estimate_cells(gain))})."
        )
        yield Paragraph(adjusted.withheld or said)
        caption = (
            "SCSM. Left: survival had everyone stayed on their arm's treatment, over the observed curves. "
            "Noise can make "
            "an estimate rise; medians and shares event-free are read from its isotonic fit, drawn in bold."
        )
        yield Figure((Chart("adjusted_survival"), *score), caption + f" Right: {about_score}" * bool(score))
    elif score:
        yield Figure(tuple(score), f"SCSM: {about_score}")


def sensitivity(tell: ReportContext) -> Iterator[Block]:
    """The robust effect under each assumed value."""
    rates, found = tell.rate_scale, tell.results.sensitivity
    for name, analysis in found.analyses.items():
        (subject, varied), value = (
            SENSITIVITY_LABELS[name],
            rates.format_rate if name == "direct_effect" else format_time,
        )
        header = [varied, "Robust effect", tell.interval_label, "p-value"]
        rows = [
            [value(row.value), *estimate_cells(row, rates.factor, row.interval), format_p_value(row.p_value)]
            for row in analysis.rows
        ]
        notes = [f"Effects are hazard differences {rates.label}. {analysis.sentence}"]
        if name == "tau" and found.tau:
            header.append("SCSM")
            for own, row in zip(rows, found.tau.rows, strict=True):
                own.append(rates.format_rate(row.paper_estimate) + " *" * (not row.supported))
            notes += ["* The instrument is weak before this tau."] * any(not row.supported for row in found.tau.rows)
        yield ReportTable(f"The robust effect's sensitivity to {subject}", header, rows, notes)
        yield Figure((Chart(f"sensitivity_{name}"),), f"The robust effect's sensitivity to {subject}.")
