"""The primary estimate and its restricted means, refitted under each assumed value."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import polars as pl

from ivsw_cli.analysis.comparison import Entry, bootstrapped, compared
from ivsw_cli.analysis.tipping import switch_benefit
from ivsw_cli.common.progress import silent
from ivsw_cli.common.text import RateScale, count, limits, moment
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import Reweightings, dropouts
from ivsw_cli.methods.scsm.sensitivity import assumed_values
from ivsw_cli.methods.shape import Assumed, Context
from ivsw_cli.methods.table import COMPARATORS, SCSM, options_of
from ivsw_cli.results.comparison import Means, Primary, Refitted, Refittings
from ivsw_cli.results.documents import Results
from ivsw_cli.results.estimates import Interval
from ivsw_cli.results.scsm import RobustEffect, SensitivityRow
from ivsw_cli.trial import Trial

MOST_REPLICATES = 200


def refit_primary(
    trial: Trial, results: Results, primary: Primary, entries: Mapping[str, Entry], context: Context
) -> dict[str, Refittings]:
    found, method = {}, COMPARATORS.get(primary.method, SCSM)
    main_means = results.comparison.methods[method.name]
    for name, values in assumed_values(trial, context.spec, results.sensitivity).items():
        if name != "tau" and name not in method.varies:
            found[name] = Refittings((), None, f"{primary.label} has no such parameter, so it is not refitted.")
            continue
        end = results.tau if primary.method == SCSM.name else primary.until
        main = getattr(Assumed(), name, end or float(trial.time[-1]))
        rows: list[Refitted] = []
        for value in sorted({*values, main}):
            context.progress("Sensitivity of the primary estimate", len(rows), len({*values, main}))
            if value == main:
                estimate = Interval(primary.estimate, primary.lower, primary.upper)
                rows.append(
                    Refitted(
                        value,
                        estimate,
                        results.comparison.until,
                        main_means.restricted_mean,
                        primary.reason or main_means.reason,
                    )
                )
            else:
                rows.append(_refitted(trial, results, primary, name, value, context))
        found[name] = Refittings(tuple(rows), main, _sentence(name, rows, primary, results.trial.rates, context.unit))
    if context.spec.sensitivity.switch_benefit:
        found["switch_benefit"] = switch_benefit(
            trial, entries[primary.method], primary.intention_to_treat, results.comparison.until, context
        )
    return found


def _refitted(trial: Trial, results: Results, primary: Primary, name: str, value: float, context: Context) -> Refitted:
    until, settings = results.comparison.until, context.spec.analysis
    changes: dict[str, float] = {"bootstrap": min(settings.bootstrap, MOST_REPLICATES)}
    if name == "tau":
        until, changes["tau"] = min(until, value), value
    spec = context.spec.model_copy(update={"analysis": settings.model_copy(update=changes)})
    context = replace(
        context, spec=spec, progress=silent, assumed=Assumed() if name == "tau" else Assumed(**{name: value})
    )
    estimate, means, reason = Interval(), Means(), None
    try:
        if method := COMPARATORS.get(primary.method):
            if name == "tau":
                trial = replace(trial, dropout=dropouts(trial)[0]).until(value)
                context = replace(context, weights=Reweightings(trial, spec))
            entry = Entry(method, method.label, method.run(trial, options_of(method, spec), context))
            own = compared(bootstrapped(trial, {name: entry}, until, context, workers=1)[name], until, context)
            estimate, means, reason = own.hazard_ratio, own.restricted_mean, entry.fit.record.reason or own.reason
        elif tau := value if name == "tau" else results.tau:
            estimate, means, reason = SCSM.assuming(trial, tau, until, context)
    except FitError as failure:
        reason = str(failure)
    if primary.method == SCSM.robust_name:
        estimate, absent = _robust(trial, results, name, value, context)
        reason = absent or reason
    return Refitted(value, estimate, until, means, reason)


def _robust(trial: Trial, results: Results, name: str, value: float, context: Context) -> tuple[Interval, str | None]:
    """The SCSM's own sensitivity analyses have it, if that was fitted."""
    found: SensitivityRow | RobustEffect
    if own := results.sensitivity.analyses.get(name):
        found = next(row for row in own.rows if row.value == value)
    else:
        try:
            found = SCSM.robust(trial, context).record
        except FitError as failure:
            return Interval(), str(failure)
    return Interval(found.estimate, found.lower, found.upper), found.reason


def _sentence(name: str, rows: list[Refitted], primary: Primary, rates: RateScale, unit: str | None) -> str:
    ends = rows[0].value, rows[-1].value
    opening = {
        "direct_effect": f"If assignment itself adds {rates.limits(ends)} {rates.label} to the hazard",
        "switcher_effect": f"If control's switchers get {moment(ends[0])} to {moment(ends[1])} times the effect",
        "tau": f"If the analysis ends at {moment(ends[0])} to {moment(ends[1], unit)}",
    }[name]
    estimates = [row.effect.estimate for row in rows if row.effect.estimate is not None]
    if not estimates:
        return f"{opening}, there is no primary estimate."
    ratio = primary.measure == "hazard_ratio"
    span = (partial(limits, digits=3) if ratio else rates.limits)((min(estimates), max(estimates)))
    text = f"{opening}, the primary {'hazard ratio' if ratio else f'hazard difference {rates.label}'} runs from {span}"
    gains = [x for row in rows if (x := row.restricted_mean.difference.estimate) is not None]
    if gains and name != "tau":  # there the horizons differ
        text += f", and the time gained from {limits((min(gains), max(gains)), 3)}{f' {unit}' if unit else ''}"
    failed = len(rows) - len(estimates)
    return text + (f" ({count(failed, 'value')} gave no estimate)." if failed else ".")


def refitted_table(found: Mapping[str, Refittings]) -> pl.DataFrame:
    rows = [
        (name, row.value, measure, until, x.estimate, x.lower, x.upper, row.reason if x.estimate is None else None)
        for name, own in found.items()
        for row in own.rows
        for measure, until, x in (
            ("primary", None, row.effect),
            *((f"restricted_mean_{arm}", row.until, mean) for arm, mean in vars(row.restricted_mean).items()),
        )
    ]
    schema = {
        "varied": str,
        "value": float,
        "measure": str,
        **dict.fromkeys(("until", "estimate", "lower", "upper"), float),
    }
    return pl.DataFrame(rows, schema | {"reason": str}, orient="row")
