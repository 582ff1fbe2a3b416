"""The primary estimate, and every method side by side, in words and tables."""

from collections.abc import Iterable

from ivsw_cli.common.text import NOT_AVAILABLE, count, limits, moment, number, p_value, percent
from ivsw_cli.present.trial_views import trial_view
from ivsw_cli.present.views import (
    OWN,
    SENSITIVITY,
    WHICH_QUESTION,
    band,
    bracketed,
    cells,
    interval_heading,
    itt_view,
    scsm_views,
    unit_of,
)
from ivsw_cli.results.comparison import Compared, Primary
from ivsw_cli.results.documents import Findings, Results
from ivsw_cli.results.estimates import ARMS, Interval
from ivsw_cli.results.exhibits import View
from ivsw_cli.results.scsm import ScsmRecord

MOST_TIMES = 4  # on the first screen


def marked(found: Compared) -> str:
    return found.label + " *" * found.selection_bias + f" {OWN}" * (not found.published)


def footnotes(methods: Iterable[Compared]) -> list[str]:
    methods = list(methods)
    notes = ["* Prone to selection bias."] * any(found.selection_bias for found in methods)
    notes += [f"{OWN} ivsw's own, and unpublished."] * any(not found.published for found in methods)
    return [" ".join(notes)] * bool(notes)


def measure(results: Results, primary: Primary) -> str:
    period = "over all follow-up" if primary.until is None else f"up to {moment(primary.until, unit_of(results))}"
    scale = "hazard ratio" if primary.measure == "hazard_ratio" else f"hazard difference {results.trial.rates.label}"
    given = f", conditional on {', '.join(primary.conditional_on)}" * bool(primary.conditional_on)
    return f"{scale}, {period}{given}" if primary.estimate is not None else scale


def factor(results: Results, primary: Primary) -> float:
    return 1.0 if primary.measure == "hazard_ratio" else results.trial.rates.factor


def reading(found: Interval, ratio: bool, arm: str, condition: str = "If its assumptions hold, the") -> str:
    """What an interval says about direction, and no more."""
    if found.lower is not None and found.lower > ratio:
        return f"{condition} event rate is higher on {arm}."
    if found.upper is not None and found.upper < ratio:
        return f"{condition} event rate is lower on {arm}."
    if found.lower is found.upper is None:
        return "There is no interval, so nothing can be said about direction."
    return f"The data are compatible with a lower or a higher event rate on {arm}, and with no effect."


def _curve_first(results: Results, primary: Primary, scsm: ScsmRecord) -> View:
    """All that the paper reports, in one table."""
    arms, unit, rates, points = results.trial.arms, unit_of(results), results.trial.rates, scsm.curve.at
    shown = [points[round(i * (len(points) - 1) / (MOST_TIMES - 1))] for i in range(MOST_TIMES)]
    rows = [
        [f"B({moment(x.time, unit)}), with uniform band", number(x.estimate, 3), band(x, 3), ""]
        for x in dict.fromkeys(shown)
    ]
    for name, found in (
        (f"Constant effect {rates.label}", primary.tested),
        ("  as randomised (intention to treat)", primary.intention_to_treat),
    ):
        rows.append([name, *cells(found, rates.factor), p_value(found.p_value)])
    rows.append(["Test of no effect at any time", "", "", p_value(scsm.tests.no_effect.p_value)])
    rows.append(["Test of a constant effect", "", "", p_value(scsm.tests.constant_effect.p_value)])
    note = f"B(t), the cumulative hazard difference, is above 0 if events are more likely on {arms.experimental}. "
    note += primary.reason or WHICH_QUESTION
    if len(points) > MOST_TIMES:
        note += f" --full shows all {len(points)} times."
    header = [
        f"{arms.experimental} against {arms.control}",
        "Estimate",
        f"{percent(results.settings.level)} limits",
        "p-value",
    ]
    return View(f"Primary: {primary.label}, up to {moment(scsm.curve.end, unit)}", header, rows, [note])


def primary_view(results: Results, primary: Primary) -> View:
    if primary.method == "scsm" and results.scsm:
        return _curve_first(results, primary, results.scsm)
    scale, arms = factor(results, primary), results.trial.arms
    rows = [
        [primary.label + f" {OWN}" * (not primary.published), *cells(primary.tested, scale), p_value(primary.p_value)]
    ]
    if primary.method != "itt":
        rows.append(
            [
                "Intention to treat",
                *cells(primary.intention_to_treat, scale),
                p_value(primary.intention_to_treat.p_value),
            ]
        )
    said = primary.reason or reading(primary.tested, primary.measure == "hazard_ratio", arms.experimental)
    title = f"Primary: {measure(results, primary)}"
    return View(
        title,
        [f"{arms.experimental} against {arms.control}", "Estimate", interval_heading(results), "p-value"],
        rows,
        [f"{primary.sentence} {said}"],
    )


def _unweighted(results: Results) -> list[str]:
    if not (results.censoring_weights and results.censoring_weights.weights):
        return []
    names = (found.label.partition(",")[0] for found in results.comparison.methods.values() if found.reweighted)
    return [f"Weighted for leaving follow-up: only {' and '.join(names)}."]


def supportive_view(results: Results) -> View:
    """One line for each method that the spec names."""
    comparison, level = results.comparison, interval_heading(results)
    methods = [found for name, found in comparison.methods.items() if name in ("itt", "scsm", *results.comparators)]
    rows = [
        [
            marked(x).replace(", Ying and Tchetgen Tchetgen", ""),
            bracketed(x.hazard_ratio),
            bracketed(x.restricted_mean.difference),
        ]
        for x in methods
    ]
    for row, found in zip(rows, methods, strict=True):
        if found.reason and found.curves_until is not None and found.curves_until < comparison.until:
            row[2] = f"curve ends at {moment(found.curves_until)}"
        elif found.curves_until is None and found.hazard_ratio.estimate is None:
            row[2] = "no estimate"
    notes = [*footnotes(methods), *_unweighted(results)]
    notes += [f"The {x.label.lower()} stops at {moment(x.until)}." for x in results.comparators.values() if x.until]
    header = ["Method", f"Hazard ratio ({level})", f"Time gained by {moment(comparison.until, unit_of(results))}"]
    return View("Supportive: every method", header, rows, [" ".join(notes)] * bool(notes))


def ratios_view(findings: Findings) -> View | None:
    results = findings.results
    if set(results.comparators) <= {"itt"}:
        return None
    rows, methods = [], results.comparison.methods
    for name, fitted in ({"itt": results.intention_to_treat} | dict(results.comparators)).items():
        rows.append([marked(methods[name]), *cells(fitted.tested), p_value(fitted.p_value)])
        if uncut := fitted.without_recensoring:
            rows.append(
                [
                    "  not recensored",
                    *cells(Interval(uncut.hazard_ratio, uncut.lower, uncut.upper)),
                    p_value(uncut.p_value),
                ]
            )
    notes = footnotes(methods.values())
    for covariates in dict.fromkeys(found.conditional_on for found in methods.values() if found.conditional_on):
        labels = [x.label for x in results.comparators.values() if x.conditional_on == covariates] or [
            "Intention to treat"
        ]
        notes.append(
            f"Conditional on {', '.join(covariates)}, and so further from 1 than a marginal ratio: {'; '.join(labels)}."
        )
    notes += [f"{x.label} was not fitted. {x.reason}" for x in results.comparators.values() if x.reason]
    if any(x.without_recensoring for x in results.comparators.values()):
        notes.append("Recensoring tends to overstate a benefit, and leaving it out to understate it.")
    notes += [note for exhibits in findings.exhibits.values() for note in exhibits.notes]
    return View("Hazard ratios", ["Method", "Hazard ratio", interval_heading(results), "p-value"], rows, notes)


def means_view(results: Results) -> View:
    comparison, arms, methods = results.comparison, results.trial.arms, results.comparison.methods.values()
    rows = [
        [
            marked(x),
            *(number(getattr(x.restricted_mean, arm).estimate, 3) for arm in ARMS),
            *cells(x.restricted_mean.difference),
        ]
        for x in methods
    ]
    notes = [*(f"{found.label}: {found.reason}" for found in methods if found.reason), *_unweighted(results)]
    if any(found.failed_replicates is not None for found in methods):
        notes.append(
            "Where a method has no interval of its own, it is from "
            f"{count(comparison.replicates, 'bootstrap replicate')}."
        )
    elif any(
        x.restricted_mean.difference.estimate is not None and x.restricted_mean.difference.lower is None
        for x in methods
    ):
        notes.append("Set analysis.bootstrap for the missing intervals.")
    title = f"Restricted mean event-free time up to {moment(comparison.until, unit_of(results))}"
    return View(title, ["Method", *(arms[arm] for arm in ARMS), "Difference", interval_heading(results)], rows, notes)


def medians_view(results: Results) -> View:
    def shown(found: Interval, has_limits: bool) -> str:
        if found.estimate is None:
            return "not reached"
        span = f" ({limits((found.lower, found.upper), 3, 'NR')})" * has_limits
        return number(found.estimate, 3) + span

    rows = [
        [marked(x), *(shown(x.median[arm], x.median[arm].lower is not None) for arm in ARMS)]
        for x in results.comparison.methods.values()
        if x.curves_until is not None
    ]
    unit, notes = unit_of(results), ["NR: not reached before the method's curve ends."]
    header = ["Method", *(results.trial.arms[arm] for arm in ARMS)]
    return View(
        f"Median event-free time{f', {unit}' if unit else ''} ({interval_heading(results)})", header, rows, notes
    )


def times_view(results: Results) -> View | None:
    rows = [
        [f"{marked(found)}, at {moment(at.time)}", *(bracketed(getattr(at, arm), 100) for arm in ARMS)]
        for index in range(len(set(results.settings.times)))
        for found in results.comparison.methods.values()
        if (at := found.survival[index]).control.estimate is not None or at.experimental.estimate is not None
    ]
    title, header = (
        f"Percent event-free ({interval_heading(results)})",
        ["Method", *(results.trial.arms[arm] for arm in ARMS)],
    )
    notes = [f"A method is left out, or marked {NOT_AVAILABLE}, where its curve has ended."]
    return View(title, header, rows, notes) if rows else None


def refitted_views(results: Results, primary: Primary) -> dict[str, View]:
    rates, ratio, views = results.trial.rates, primary.measure == "hazard_ratio", {}
    for name, found in primary.sensitivity.items():
        (subject, varied), shown = SENSITIVITY[name], rates.number if name == "direct_effect" else moment
        rows = [
            [
                shown(row.value) + " (main)" * (row.value == found.main),
                bracketed(row.effect, 1 if ratio else rates.factor),
                *(number(mean.estimate, 3) for mean in (row.restricted_mean.experimental, row.restricted_mean.control)),
                bracketed(row.restricted_mean.difference),
            ]
            for row in found.rows
        ]
        horizon = moment(results.comparison.until, results.trial.time_unit) + ", or to an earlier end" * (name == "tau")
        notes = [found.sentence + f" The means are to {horizon}." * bool(rows)]
        if rows and primary.method.endswith("robust"):
            notes.append("The robust effect has no curves, so the means are the SCSM's.")
        notes += [f"At {shown(row.value)}: {row.reason}" for row in found.rows if row.reason]
        measure = "Hazard ratio" if ratio else "Hazard difference"
        header = [varied, f"{measure} ({interval_heading(results)})", "Mean, exptl.", "Mean, control", "Time gained"]
        views[f"sensitivity_primary_{name}"] = View(
            f"The primary estimate's sensitivity to {subject}", header, rows, notes
        )
    return views


def analysis_views(findings: Findings) -> dict[str, View]:
    """Every table of an analysis, in reading order."""
    results = findings.results
    views = {
        "primary": results.primary and primary_view(results, results.primary),
        "trial": trial_view(results.trial, results.settings.level),
        "itt": itt_view(results),
        "comparators": ratios_view(findings),
        "means": means_view(results),
        "medians": medians_view(results),
        "times": times_view(results),
        **(refitted_views(results, results.primary) if results.primary else {}),
        **scsm_views(results),
        **{f"{name}_{i}": view for name, own in findings.exhibits.items() for i, view in enumerate(own.views)},
    }
    return {name: view for name, view in views.items() if view}
