"""The SCSM and intention to treat in words and formatted tables, once, for both the terminal and the report."""

from ivsw_cli.common.text import NOT_AVAILABLE, count, limits, moment, number, p_value, percent
from ivsw_cli.results.documents import Description, NullTests, Results
from ivsw_cli.results.estimates import Estimate, Interval
from ivsw_cli.results.exhibits import View
from ivsw_cli.results.scsm import Point, RobustEffect, ScsmRecord, SensitivityRow

OWN = "\u2020"  # marks a method of this project's own
WHICH_QUESTION = (
    "These can disagree: the constant effect asks if the hazards differ on average, the test of no effect if B(t)'s "
    "peak is too high for chance, and the band which curves fit at all times at once."
)


def unit_of(results: Results | Description) -> str | None:
    return results.trial.time_unit


def interval_heading(results: Results) -> str:
    return f"{percent(results.settings.level)} CI"


def cells(
    found: Estimate | Point | Interval | RobustEffect | SensitivityRow, factor: float = 1.0, digits: int = 3
) -> list[str]:
    """An estimate and its interval."""
    estimate, lower, upper = (None if x is None else x * factor for x in (found.estimate, found.lower, found.upper))
    shape = found.interval if isinstance(found, RobustEffect | SensitivityRow) else None
    if shape == "empty" or (shape is None and (estimate is None or lower is upper is None)):
        return [number(estimate, digits), shape or NOT_AVAILABLE]
    return [number(estimate, digits), limits((lower, upper), digits) + " (broken)" * (shape == "broken")]


def bracketed(found: Interval, factor: float = 1.0) -> str:
    estimate, span = cells(found, factor)
    return estimate if span == NOT_AVAILABLE else f"{estimate} ({span})"


def direction(results: Results) -> str:
    arms = results.trial.arms
    return (
        f"Positive B(t) or hazard difference: more events on {arms.experimental} than on {arms.control}, "
        f"which for a harmful event means harm from {arms.experimental}. Negative means benefit."
    )


def itt_view(results: Results) -> View:
    itt = results.intention_to_treat
    logrank = itt.logrank
    kind = f"Stratified log-rank test ({logrank.strata} strata)" if logrank.strata > 1 else "Log-rank test"
    notes = [f"{kind}: chi-square {number(logrank.chi_square)}, p-value {p_value(logrank.p_value)}."]
    rows = [["Cox hazard ratio" + ", conditional" * bool(itt.conditional_on), *cells(itt.tested), p_value(itt.p_value)]]
    header = ["", "Estimate", interval_heading(results), "p-value"]
    return View("Intention to treat (switching ignored)", header, rows, notes + ([itt.reason] if itt.reason else []))


def band(point: Point, digits: int) -> str:
    return NOT_AVAILABLE if point.band_lower is None else limits((point.band_lower, point.band_upper), digits)


def curve_view(results: Results, scsm: ScsmRecord) -> View:
    curve, unit = scsm.curve, unit_of(results)
    rows = [
        [
            moment(point.time),
            *cells(point),
            band(point, 3),
            number(point.survival_ratio, 3),
        ]
        for point in curve.at
    ]
    notes = [
        scsm.horizon.reason,
        "The survival ratio is exp(-B): always treated over never treated.",
    ]
    if (reversal := scsm.horizon.gap_reverses_at) is not None:
        notes.append(f"By {moment(reversal, unit)} the gap has reversed: control is then the more treated arm.")
    if curve.reported_times < curve.event_times:
        notes.append(
            f"All {curve.event_times:,} event times enter the estimate. The curve and band are reported at "
            f"{curve.reported_times:,} of them."
        )
    header = [f"Time ({unit})" if unit else "Time", "B(t)", interval_heading(results), "Uniform band", "Survival ratio"]
    return View("SCSM: cumulative hazard difference, B(t)", header, rows, notes)


def constant_view(results: Results, found: ScsmRecord) -> View:
    scsm, robust, itt = (
        found.constant_effect,
        found.robust_constant_effect,
        results.intention_to_treat.hazard_difference,
    )
    rates, end = results.trial.rates, moment(found.tau)
    used = f", to {moment(robust.follow_up_used)}" if robust.follow_up_used else ""
    rows = [[f"Intention to treat, to {end}", *cells(itt, rates.factor), p_value(itt.p_value)]] if itt else []
    rows.append([f"SCSM, to {end}", *cells(scsm, rates.factor), p_value(scsm.p_value)])
    rows.append([f"Robust{used} {OWN}", *cells(robust, rates.factor), p_value(robust.p_value)])
    notes = [f"The SCSM's averages the steps of B(t). {OWN} ivsw's own and unpublished, made for heavy switching."]
    header = ["Estimator", "Estimate", interval_heading(results), "p-value"]
    return View(f"Constant hazard difference, {rates.label}", header, rows, [" ".join((*notes, *robust.caveats))])


def tests_view(results: NullTests | ScsmRecord, unit: str | None) -> View:
    tests = results.tests
    named = {f"No effect ({tests.no_effect.kind})": tests.no_effect, "Constant effect": tests.constant_effect}
    rows = [
        [name, number(test.statistic), p_value(test.p_value), number(test.monte_carlo_se, 2)]
        for name, test in named.items()
    ]
    title = f"Tests on B(t) up to {moment(results.tau, unit)}"
    notes = [f"From {count(tests.draws, 'multiplier draw')}, seed {tests.seed}.", WHICH_QUESTION]
    return View(title, ["Null hypothesis", "Statistic", "p-value", "Monte Carlo se"], rows, notes)


def survival_view(results: Results) -> View | None:
    adjusted, arms = results.adjusted_survival, results.trial.arms
    if adjusted is None:
        return None
    means = adjusted.restricted_mean
    rows = [
        [f"Always on {arms.experimental}", *cells(means.always_treated)],
        [f"Always on {arms.control}", *cells(means.never_treated)],
        ["Difference", *cells(means.difference)],
    ]
    rise = adjusted.largest_rise.largest
    notes = [f"The curves are as estimated, and rise in places, by at most {number(rise, 2)}."] * (1e-9 < rise < 1)
    notes += [f"Withheld. {adjusted.withheld}"] if adjusted.withheld else []
    title = f"SCSM: restricted mean event-free time up to {moment(adjusted.until, unit_of(results))}"
    return View(title, ["", "Estimate", interval_heading(results)], rows, notes)


SENSITIVITY = {
    "direct_effect": ("a direct effect of assignment", "Direct effect"),
    "switcher_effect": ("the effect in control's switchers", "Relative effect"),
    "tau": ("the choice of tau", "tau"),
}


def sensitivity_view(results: Results, name: str) -> View:
    analysis, (subject, varied), rates = results.sensitivity.analyses[name], SENSITIVITY[name], results.trial.rates
    header, shown = (
        [varied, "Robust effect", interval_heading(results), "p-value"],
        rates.number if name == "direct_effect" else moment,
    )
    rows = [[shown(row.value), *cells(row, rates.factor), p_value(row.p_value)] for row in analysis.rows]
    if name == "switcher_effect":  # it cannot move the p-value
        header, rows = header[:-1], [row[:-1] for row in rows]
    notes = [f"Effects are hazard differences {rates.label}. {analysis.sentence}"]
    if name == "tau" and (taus := results.sensitivity.tau):
        header.append("SCSM")
        for shown_row, row in zip(rows, taus.rows, strict=True):
            shown_row.append(rates.number(row.paper_estimate) + " *" * (not row.supported))
        notes += ["* The instrument is weak before this tau."] * any(not row.supported for row in taus.rows)
    if name == "direct_effect" and (joint := results.sensitivity.estimate_direct_effect):
        notes.append(joint.sentence)
    return View(f"The robust effect's sensitivity to {subject}", header, rows, notes)


def scsm_views(results: Results) -> dict[str, View]:
    scsm = results.scsm
    views = {
        "curve": scsm and curve_view(results, scsm),
        "constant": scsm and constant_view(results, scsm),
        "tests": scsm and tests_view(scsm, unit_of(results)),
        "survival": survival_view(results),
        **{f"sensitivity_{name}": sensitivity_view(results, name) for name in results.sensitivity.analyses},
    }
    return {name: view for name, view in views.items() if view}
