"""The results in words and formatted tables, once, for both the terminal and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ivsw_cli.text import NOT_AVAILABLE, count, first_few, limits, moment, number, p_value, per, percent

Results = dict[str, Any]
ARMS = ("experimental", "control")


@dataclass(frozen=True)
class View:
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


def unit_of(results: Results) -> str | None:
    return results["trial"]["time_unit"]


def per_unit(results: Results) -> str:
    return per(unit_of(results))


def interval_heading(results: Results) -> str:
    return f"{percent(results['settings']['level'])} CI"


def _wald(found: dict[str, Any], key: str = "estimate", digits: int = 4) -> list[str]:
    if found[key] is None:
        return [NOT_AVAILABLE, NOT_AVAILABLE]
    return [number(found[key], digits), limits((found["lower"], found["upper"]), digits, "unbounded")]


def _inverted(found: dict[str, Any]) -> list[str]:
    """An estimate and confidence set found by inverting a test."""
    if found["interval"] in (None, "empty"):
        return [number(found["estimate"]), found["interval"] or NOT_AVAILABLE]
    span = limits((found["lower"], found["upper"]))
    return [number(found["estimate"]), span + " (broken)" * (found["interval"] == "broken")]


def direction(results: Results) -> str:
    arms = results["trial"]["arms"]
    return (
        f"Positive B(t) or hazard difference: more events on {arms['experimental']} than on {arms['control']}, "
        f"which for a harmful event means harm from {arms['experimental']}. Negative means benefit."
    )


def heading(results: Results, source: str) -> str:
    trial = results["trial"]
    subjects = count(sum(trial["subjects"].values()), "subject")
    return f"{source}{' (synthetic data)' * trial['synthetic']}: {subjects}"


def roles_view(results: Results, covariates: Sequence[str], strata: Sequence[str]) -> View:
    trial, roles = results["trial"], results["columns"] | {"covariates": covariates, "strata": strata}
    rows = [[role, names if isinstance(names, str) else ", ".join(names)] for role, names in roles.items() if names]
    notes = [f"Follow-up runs to {moment(trial['last_follow_up'], unit_of(results))}."]
    return View(f"Layout: {trial['layout']}, {count(trial['rows'], 'row')}", ["Role", "Column"], rows, notes)


def trial_view(results: Results, level: float) -> View:
    trial = results["trial"]
    sizes = trial["subjects"]
    rows = [["Subjects", *(f"{sizes[arm]:,}" for arm in ARMS), ""]]
    for key, name in (
        ("events", "Events"),
        ("switched", "Switched"),
        ("switched_before_event", "Switched before exit"),
    ):
        found = trial["counts"][key]
        gap = f"{100 * found['difference']:.1f}"
        if found["lower"] is not None:
            gap += f" ({100 * found['lower']:.1f} to {100 * found['upper']:.1f})"
        rows.append([name, *(f"{found[arm]:,} ({found[arm] / sizes[arm]:.1%})" for arm in ARMS), gap])
    notes = [f"Experimental arm: {trial['arms']['experimental']}. Exit is the event or censoring."]
    notes += [
        f"Left out ({group['reason']}): {group['experimental']:,} experimental, {group['control']:,} control, "
        f"{group['other']:,} other."
        for group in trial["exclusions"]
    ]
    notes += [note["message"] for note in trial["notes"] if note["code"] != "unusual_weights"]
    header = ["", *(trial["arms"][arm] for arm in ARMS), f"Difference, points ({percent(level)} CI)"]
    return View("The trial by randomised arm", header, rows, notes)


def itt_view(results: Results) -> View:
    itt = results["intention_to_treat"]
    logrank = itt["logrank"]
    kind = f"Stratified log-rank test ({logrank['strata']} strata)" if logrank["strata"] > 1 else "Log-rank test"
    notes = [f"{kind}: chi-square {number(logrank['chi_square'])}, p-value {p_value(logrank['p_value'])}."]
    rows = [["Cox hazard ratio", *_wald(itt, "hazard_ratio", 3), p_value(itt["p_value"])]]
    header = ["", "Estimate", interval_heading(results), "p-value"]
    return View("Intention to treat (switching ignored)", header, rows, notes + [itt["reason"]] * bool(itt["reason"]))


def curve_view(results: Results) -> View:
    curve, unit = results["curve"], unit_of(results)
    rows = [
        [
            moment(point["time"]),
            number(point["estimate"]),
            number(point["se"]),
            _wald(point)[1],
            number(point["survival_ratio"]),
        ]
        for point in curve["at"]
    ]
    notes = [
        results["horizon"]["reason"],
        "The survival ratio is exp(-B): always treated over never treated.",
    ]
    if curve["reported_times"] < curve["event_times"]:
        notes.append(
            f"All {curve['event_times']:,} event times enter the estimate. The curve and band are reported at "
            f"{curve['reported_times']:,} of them."
        )
    header = [f"Time ({unit})" if unit else "Time", "B(t)", "se", interval_heading(results), "Survival ratio"]
    return View("Adjusted for switching: cumulative hazard difference", header, rows, notes)


def constant_view(results: Results) -> View:
    paper, robust = results["constant_effect"], results["robust_constant_effect"]
    used = f", to {moment(robust['follow_up_used'])}" if robust["follow_up_used"] else ""
    rows = [
        [f"Paper's, to {moment(results['tau'])}", *_wald(paper), p_value(paper["p_value"])],
        [f"Robust{used}", *_inverted(robust), p_value(robust["p_value"])],
    ]
    notes = ["The paper's averages the steps of B(t). The robust one is ivsw's own, made for heavy switching."]
    header = ["Estimator", "Estimate", interval_heading(results), "p-value"]
    return View(f"Adjusted for switching: constant hazard difference, {per_unit(results)}", header, rows, notes)


def tests_view(results: Results) -> View:
    tests = results["tests"]
    names = {"no_effect": f"No effect ({tests['no_effect']['kind']})", "constant_effect": "Constant effect"}
    rows = [
        [
            name,
            number(tests[key]["statistic"]),
            p_value(tests[key]["p_value"]),
            number(tests[key]["monte_carlo_se"], 2),
        ]
        for key, name in names.items()
    ]
    title = f"Tests on B(t) up to {moment(results['tau'], unit_of(results))}"
    notes = [f"From {count(tests['draws'], 'multiplier draw')}, seed {tests['seed']}."]
    return View(title, ["Null hypothesis", "Statistic", "p-value", "Monte Carlo se"], rows, notes)


def survival_view(results: Results) -> View | None:
    adjusted, arms = results["adjusted_survival"], results["trial"]["arms"]
    if adjusted is None:
        return None
    names = {
        "always_treated": f"Always on {arms['experimental']}",
        "never_treated": f"Always on {arms['control']}",
        "difference": "Difference",
    }
    rows = [[name, *_wald(adjusted["restricted_mean"][key])] for key, name in names.items()]
    rise = max(adjusted["largest_rise"].values())
    notes = [f"The curves are as estimated, and rise in places, by at most {number(rise, 2)}."] * (rise > 1e-9)
    title = f"Restricted mean event-free time up to {moment(adjusted['until'], unit_of(results))}"
    return View(title, ["", "Estimate", interval_heading(results)], rows, notes)


def comparators_view(results: Results) -> View | None:
    methods = results["comparators"]
    if set(methods) <= {"itt"}:
        return None
    rows = [
        [m["label"] + " *" * m["selection_bias"], *_wald(m, "hazard_ratio", 3), p_value(m["p_value"])]
        for m in methods.values()
    ]
    notes = ["* Prone to selection bias."] * any(m["selection_bias"] for m in methods.values())
    notes += [f"{m['label']} was not fitted. {m['reason']}" for m in methods.values() if m["reason"]]
    rival = methods.get("rpsftm")
    if rival and rival["roots"]:
        pieces = "; ".join(limits(piece, digits=3) for piece in rival["pieces"])
        note = f"RPSFTM: psi {number(rival['psi'], 3)} ({interval_heading(results)} {pieces})"
        if len(rival["roots"]) > 1:
            note += f", with roots {first_few([number(root, 3) for root in rival['roots']], most=20)}"
        if not rival["recensored"]:
            note += ", without recensoring"
        elif lost := rival["events_lost_to_recensoring"]:
            note += f"; {count(sum(lost.values()), 'event')} lost to recensoring"
        notes.append(note + ". Its hazard ratio keeps the log-rank p-value.")
    return View("Other methods", ["Method", "Hazard ratio", interval_heading(results), "p-value"], rows, notes)


SENSITIVITY = {
    "direct_effect": ("a direct effect of assignment", "Direct effect"),
    "switcher_effect": ("the effect in control patients who switch", "Relative effect"),
    "tau": ("the choice of tau", "tau"),
}


def sensitivity_view(results: Results, name: str) -> View:
    analysis, (subject, varied) = results["sensitivity"][name], SENSITIVITY[name]
    header = [varied, "Robust effect", interval_heading(results), "p-value"]
    rows = [[moment(row["value"]), *_inverted(row), p_value(row["p_value"])] for row in analysis["rows"]]
    notes = [analysis["sentence"]]
    if name == "tau":
        header.append("Paper's")
        for cells, row in zip(rows, analysis["rows"], strict=True):
            cells.append(number(row["paper_estimate"]) + " *" * (not row["supported"]))
        notes += ["* The instrument is weak before this tau."] * any(not row["supported"] for row in analysis["rows"])
    return View(f"Sensitivity to {subject}", header, rows, notes)


def analysis_views(results: Results) -> dict[str, View]:
    """Every table of an analysis, in reading order."""
    views = {
        "trial": trial_view(results, results["settings"]["level"]),
        "itt": itt_view(results),
        "curve": curve_view(results),
        "constant": constant_view(results),
        "tests": tests_view(results),
        "survival": survival_view(results),
        "comparators": comparators_view(results),
        **{f"sensitivity_{name}": sensitivity_view(results, name) for name in results["sensitivity"]},
    }
    return {name: view for name, view in views.items() if view}
