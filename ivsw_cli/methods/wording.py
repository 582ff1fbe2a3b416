"""Sentences and tables that several methods share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from ivsw_cli.common.text import NOT_AVAILABLE, count_of, format_number, format_time
from ivsw_cli.methods.references import COX
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ReportTable
from ivsw_cli.results.diagnostics import FittedModel, Term, WeightSet
from ivsw_cli.results.estimates import HazardRatio, Interval, exp_or_none
from ivsw_cli.results.report_context import ReportContext, estimate_with_interval, join_with_and

BY_BOOTSTRAP = (
    "The hazard ratio's interval and p-value are from the standard deviation of its logarithm over the bootstrap's "
    "replicates, with Student's t."
)


def ties(tell: ReportContext) -> str:
    return f"{tell.spec.analysis.ties.capitalize()}'s method for ties"


def cox_model(tell: ReportContext, adjusted_for: Iterable[str] = (), compared: str = "The arms") -> str:
    strata, covariates = tell.spec.analysis.strata, dict.fromkeys((*tell.spec.analysis.adjust_for, *adjusted_for))
    clauses = [f", stratified by {join_with_and(strata)}"] * bool(strata) + [
        f", adjusted for {join_with_and(covariates)}"
    ] * bool(covariates)
    return f"{compared} were compared by a Cox model ({COX.cited_as}) with {ties(tell)}{''.join(clauses)}."


def spelt(distribution: str) -> str:
    return distribution.replace("weibull", "Weibull")


def with_strata(tell: ReportContext, terms: Sequence[str]) -> list[str]:
    strata, main = tell.spec.analysis.strata, tell.spec.analysis.strata_terms == "main"
    kind = (" as main effects" if main else " in every combination") * (len(strata) > 1)
    return [*terms, *[f"the strata{kind}"] * bool(strata)]


def switching_arms(tell: ReportContext) -> list[str]:
    trial = tell.results.trial
    began = trial.other_therapy if tell.spec.switches_at_other_therapy(tell.method) else None
    return [
        tell.arms[arm] for arm in ARMS if trial.counts.switched_before_event[arm] or (began and began[arm].subjects)
    ]


def where_modelled(tell: ReportContext) -> str:
    first, *other = switching_arms(tell)
    return f"on {first} and on {other[0]} separately" if other else f"on {first}"


def _ratio(term: Term | None, level: float | None) -> str:
    if term is None:
        return ""
    if term.separated or term.coefficient is None:
        return "separated" if term.separated else NOT_AVAILABLE
    if level is None:
        return format_number(exp_or_none(term.coefficient), 3)
    margin = critical_value(level) * (term.se or math.inf)
    return estimate_with_interval(Interval(*(exp_or_none(term.coefficient + side * margin) for side in (0, -1, 1))))


def model_views(
    models: Iterable[FittedModel], tell: ReportContext, label: str, errors: bool = True
) -> Iterator[ReportTable]:
    """One table for each model, with the arms side by side. Without `errors`, the times were themselves estimated."""
    level = tell.results.settings.level if errors else None
    strata, experimental = tell.results.trial.strata or (), tell.arms.experimental
    words = {f"stratum {i}": name for i, name in enumerate(strata, 1)}
    words |= {"experimental": experimental, "switched_experimental": f"switched, on {experimental} (times the above)"}
    in_order = sorted(models := list(models), key=lambda model: [x.of for x in models].index(model.of))
    for (kind, of), group in groupby(in_order, lambda model: (model.kind, model.of)):
        own = sorted(group, key=lambda model: model.arm != "experimental")
        terms = [{term.name: term for term in model.terms} for model in own]
        names = [
            name for name in dict.fromkeys(name for x in terms for name in x) if not name.startswith("time spline")
        ]
        measure = {"Cox": "hazard ratios", "Logistic": "odds ratios"}.get(kind, "time ratios")

        rows = [[words.get(name, name), *(_ratio(x.get(name), level) for x in terms)] for name in names]
        outcome = ("switch", "switches") if of.startswith("switching") else ("event",)
        header = [
            f"{tell.arms[x.arm] if x.arm else 'Both arms'}: {count_of(x.subjects, 'subject')}, "
            f"{count_of(x.events, *outcome)}"
            for x in own
        ]
        notes = ["The spline in time is not shown."] * (len(names) < max(map(len, terms)))
        notes += [f"Strata are against {strata[0]}."] if "stratum 2" in names and strata else []
        notes += ["Separated: the term predicts the outcome perfectly, so its ratio is 0 or infinite."] * any(
            "separated" in row[1:] for row in rows
        )
        notes += [f"{NOT_AVAILABLE}: constant here, or a repeat of other terms."] * any(
            NOT_AVAILABLE in row for row in rows
        )
        notes += ["No limits are given, since the model's own would ignore that psi was estimated."] * (not errors)
        if errors and of == "the event":
            notes.append("These limits are the model's own, and take any weights as known.")
        if rows:
            name = kind if kind == "Cox" or kind.startswith("Weibull") else kind.lower()
            title = f"{label}: {name} model of {of}, {measure}" + f" ({tell.interval_label})" * errors
            yield ReportTable(title, ["Term", *header], rows, [" ".join(notes)] * bool(notes))


def weights_view(label: str, sets: Iterable[WeightSet], tell: ReportContext, notes: Sequence[str] = ()) -> ReportTable:
    rows = [
        [
            f"{own.used_for}, {tell.arms[own.arm]}{own.stage and f', {own.stage}'}",
            *(format_number(x, 3) for x in (own.minimum, own.median, own.mean, own.maximum)),
        ]
        for own in sets
    ]
    return ReportTable(
        f"{label}: the weights, over all rows", ["Used for", "Least", "Median", "Mean", "Greatest"], rows, list(notes)
    )


def grid_sentence(asked: float | None, record: HazardRatio, tell: ReportContext) -> str:
    if not asked:
        return "Each row of the data, cut at the switch, was one chance to switch."
    used = (record.diagnostics and record.diagnostics.visits_every) or asked
    snapped = f" (the file's own spacing, for the {format_time(asked)} that was asked)" * (
        abs(used - asked) > 1e-9 * asked
    )
    return (
        f"Follow-up was cut into rows of {tell.format_time(used)}{snapped}, with the covariates in force at each "
        "row's start."
    )


def exit_sentence(tell: ReportContext) -> str:
    if tell.spec.data.switch_at_exit == "count":
        return "Only a subject's first switch was used, and one on the last day of follow-up was counted."
    return "Only a subject's first switch was used, and one on the last day of follow-up was ignored."
