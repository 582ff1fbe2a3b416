"""The results in words and formatted tables, once, for both the terminal and the report."""

from collections.abc import Mapping, Sequence

from ivsw_cli.common.text import NOT_AVAILABLE, count, limits, moment, number, p_value, per, percent
from ivsw_cli.results.cautions import CODES
from ivsw_cli.results.documents import Description, Findings, Results, Tested
from ivsw_cli.results.estimates import ARMS, Estimate, HazardRatio
from ivsw_cli.results.exhibits import View
from ivsw_cli.results.scsm import Point, RobustEffect, SensitivityRow
from ivsw_cli.results.trial import TrialSummary


def unit_of(results: Tested | Description) -> str | None:
    return results.trial.time_unit


def per_unit(results: Results) -> str:
    return per(unit_of(results))


def interval_heading(results: Results) -> str:
    return f"{percent(results.settings.level)} CI"


def _wald(found: Estimate | Point) -> list[str]:
    if found.estimate is None:
        return [NOT_AVAILABLE, NOT_AVAILABLE]
    return [number(found.estimate), limits((found.lower, found.upper), 4, "unbounded")]


def _ratio(found: HazardRatio) -> list[str]:
    span = NOT_AVAILABLE if found.hazard_ratio is None else limits((found.lower, found.upper), 3, "unbounded")
    return [number(found.hazard_ratio, 3), span, p_value(found.p_value)]


def _inverted(found: RobustEffect | SensitivityRow) -> list[str]:
    """An estimate and confidence set found by inverting a test."""
    if found.interval in (None, "empty"):
        return [number(found.estimate), found.interval or NOT_AVAILABLE]
    span = limits((found.lower, found.upper))
    return [number(found.estimate), span + " (broken)" * (found.interval == "broken")]


def direction(results: Results) -> str:
    arms = results.trial.arms
    return (
        f"Positive B(t) or hazard difference: more events on {arms.experimental} than on {arms.control}, "
        f"which for a harmful event means harm from {arms.experimental}. Negative means benefit."
    )


def heading(trial: TrialSummary, source: str) -> str:
    subjects = count(trial.size, "subject")
    return f"{source}{' (synthetic data)' * trial.synthetic}: {subjects}"


def _names(names: str | Sequence[str] | Mapping[str, Sequence[str]]) -> str:
    if isinstance(names, Mapping):
        return "; ".join(f"{arm}: {_names(own)}" for arm, own in names.items() if own)
    return names if isinstance(names, str) else ", ".join(names)


def roles_view(results: Description, covariates: Sequence[str], strata: Sequence[str]) -> View:
    trial, roles = results.trial, {**results.columns, "covariates": covariates, "strata": strata}
    rows = [[role, _names(names)] for role, names in roles.items() if names]
    notes = [f"Follow-up runs to {moment(trial.last_follow_up, unit_of(results))}."]
    return View(f"Layout: {trial.layout}, {count(trial.rows, 'row')}", ["Role", "Column"], rows, notes)


def trial_view(trial: TrialSummary, level: float) -> View:
    sizes = trial.subjects
    rows = [["Subjects", *(f"{sizes[arm]:,}" for arm in ARMS), ""]]
    for found, name in (
        (trial.counts.events, "Events"),
        (trial.counts.switched, "Switched"),
        (trial.counts.switched_before_event, "Switched before exit"),
    ):
        gap = f"{100 * found.difference:.1f}"
        if found.lower is not None and found.upper is not None:
            gap += f" ({100 * found.lower:.1f} to {100 * found.upper:.1f})"
        rows.append([name, *(f"{found[arm]:,} ({found[arm] / sizes[arm]:.1%})" for arm in ARMS), gap])
    notes = [f"Experimental arm: {trial.arms.experimental}. Exit is the event or censoring."]
    notes += [
        f"Left out ({group.reason}): {group.experimental:,} experimental, {group.control:,} control, "
        f"{group.other:,} other."
        for group in trial.exclusions
    ]
    notes += [note.message for note in trial.notes if note.code not in CODES]
    header = ["", *(trial.arms[arm] for arm in ARMS), f"Difference, points ({percent(level)} CI)"]
    return View("The trial by randomised arm", header, rows, notes)


def itt_view(results: Results) -> View:
    itt = results.intention_to_treat
    logrank = itt.logrank
    kind = f"Stratified log-rank test ({logrank.strata} strata)" if logrank.strata > 1 else "Log-rank test"
    notes = [f"{kind}: chi-square {number(logrank.chi_square)}, p-value {p_value(logrank.p_value)}."]
    rows = [["Cox hazard ratio", *_ratio(itt)]]
    header = ["", "Estimate", interval_heading(results), "p-value"]
    return View("Intention to treat (switching ignored)", header, rows, notes + ([itt.reason] if itt.reason else []))


def curve_view(results: Results) -> View:
    curve, unit = results.curve, unit_of(results)
    rows = [
        [
            moment(point.time),
            number(point.estimate),
            number(point.se),
            _wald(point)[1],
            number(point.survival_ratio),
        ]
        for point in curve.at
    ]
    notes = [
        results.horizon.reason,
        "The survival ratio is exp(-B): always treated over never treated.",
    ]
    if curve.reported_times < curve.event_times:
        notes.append(
            f"All {curve.event_times:,} event times enter the estimate. The curve and band are reported at "
            f"{curve.reported_times:,} of them."
        )
    header = [f"Time ({unit})" if unit else "Time", "B(t)", "se", interval_heading(results), "Survival ratio"]
    return View("Adjusted for switching: cumulative hazard difference", header, rows, notes)


def constant_view(results: Results) -> View:
    paper, robust = results.constant_effect, results.robust_constant_effect
    used = f", to {moment(robust.follow_up_used)}" if robust.follow_up_used else ""
    rows = [
        [f"Paper's, to {moment(results.tau)}", *_wald(paper), p_value(paper.p_value)],
        [f"Robust{used}", *_inverted(robust), p_value(robust.p_value)],
    ]
    notes = ["The paper's averages the steps of B(t). The robust one is ivsw's own, made for heavy switching."]
    header = ["Estimator", "Estimate", interval_heading(results), "p-value"]
    return View(f"Adjusted for switching: constant hazard difference, {per_unit(results)}", header, rows, notes)


def tests_view(results: Tested) -> View:
    tests = results.tests
    named = {f"No effect ({tests.no_effect.kind})": tests.no_effect, "Constant effect": tests.constant_effect}
    rows = [
        [name, number(test.statistic), p_value(test.p_value), number(test.monte_carlo_se, 2)]
        for name, test in named.items()
    ]
    title = f"Tests on B(t) up to {moment(results.tau, unit_of(results))}"
    notes = [f"From {count(tests.draws, 'multiplier draw')}, seed {tests.seed}."]
    return View(title, ["Null hypothesis", "Statistic", "p-value", "Monte Carlo se"], rows, notes)


def survival_view(results: Results) -> View | None:
    adjusted, arms = results.adjusted_survival, results.trial.arms
    if adjusted is None:
        return None
    means = adjusted.restricted_mean
    rows = [
        [f"Always on {arms.experimental}", *_wald(means.always_treated)],
        [f"Always on {arms.control}", *_wald(means.never_treated)],
        ["Difference", *_wald(means.difference)],
    ]
    rise = adjusted.largest_rise.largest
    notes = [f"The curves are as estimated, and rise in places, by at most {number(rise, 2)}."] * (rise > 1e-9)
    title = f"Restricted mean event-free time up to {moment(adjusted.until, unit_of(results))}"
    return View(title, ["", "Estimate", interval_heading(results)], rows, notes)


def comparators_view(findings: Findings) -> View | None:
    results = findings.results
    methods = results.comparators
    if set(methods) <= {"itt"}:
        return None
    rows = [[m.label + " *" * m.selection_bias, *_ratio(m)] for m in methods.values()]
    notes = ["* Prone to selection bias."] * any(m.selection_bias for m in methods.values())
    notes += [f"{m.label} was not fitted. {m.reason}" for m in methods.values() if m.reason]
    notes += [note for exhibits in findings.exhibits.values() for note in exhibits.notes]
    return View("Other methods", ["Method", "Hazard ratio", interval_heading(results), "p-value"], rows, notes)


SENSITIVITY = {
    "direct_effect": ("a direct effect of assignment", "Direct effect"),
    "switcher_effect": ("the effect in control patients who switch", "Relative effect"),
    "tau": ("the choice of tau", "tau"),
}


def sensitivity_view(results: Results, name: str) -> View:
    analysis, (subject, varied) = results.sensitivity.analyses[name], SENSITIVITY[name]
    header = [varied, "Robust effect", interval_heading(results), "p-value"]
    rows = [[moment(row.value), *_inverted(row), p_value(row.p_value)] for row in analysis.rows]
    notes = [analysis.sentence]
    if name == "tau" and (taus := results.sensitivity.tau):
        header.append("Paper's")
        for cells, row in zip(rows, taus.rows, strict=True):
            cells.append(number(row.paper_estimate) + " *" * (not row.supported))
        notes += ["* The instrument is weak before this tau."] * any(not row.supported for row in taus.rows)
    return View(f"Sensitivity to {subject}", header, rows, notes)


def analysis_views(findings: Findings) -> dict[str, View]:
    """Every table of an analysis, in reading order."""
    results = findings.results
    views = {
        "trial": trial_view(results.trial, results.settings.level),
        "itt": itt_view(results),
        "curve": curve_view(results),
        "constant": constant_view(results),
        "tests": tests_view(results),
        "survival": survival_view(results),
        "comparators": comparators_view(findings),
        **{f"{name}_{i}": view for name, own in findings.exhibits.items() for i, view in enumerate(own.views)},
        **{f"sensitivity_{name}": sensitivity_view(results, name) for name in results.sensitivity.analyses},
    }
    return {name: view for name, view in views.items() if view}
