"""The primary estimate and its restricted means, refitted under each assumed value."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import polars as pl

from ivsw_cli.analysis.comparison import bootstrapped, compared
from ivsw_cli.analysis.pipeline import Analysis
from ivsw_cli.analysis.tipping import switch_benefit
from ivsw_cli.common.progress import silent
from ivsw_cli.common.text import RateScale, count_of, format_limits, format_time
from ivsw_cli.errors import FitError
from ivsw_cli.methods.assumptions import SensitivityAssumption, assumed_values
from ivsw_cli.results.comparison import Means, Primary, Refitted, Refittings
from ivsw_cli.results.estimates import Interval

MOST_REPLICATES = 200


def refit_primary(analysis: Analysis, primary: Primary, tried: Mapping[str, list[float]]) -> dict[str, Refittings]:
    """`tried` holds the values that the report's other sensitivity analyses used, so that the primary has the same."""
    trial, context, entry = analysis.trial, analysis.context, analysis.entries[primary.method]
    refittings = {}
    for name, values in (assumed_values(trial, context.spec) | dict(tried)).items():
        if name != "tau" and name not in entry.method.sensitivity_parameters:
            refittings[name] = Refittings((), None, f"{primary.label} has no such parameter, so it is not refitted.")
            continue
        end = entry.fit.estimate.tau or primary.until or float(trial.time[-1])
        main = end if name == "tau" else getattr(SensitivityAssumption(), name)
        rows: list[Refitted] = []
        for value in sorted({*values, main}):
            context.progress("Sensitivity of the primary estimate", len(rows), len({*values, main}))
            rows.append(_refitted(analysis, primary, name, main, value))
        sentence = _sentence(name, rows, primary, analysis.summary.rates, context.unit)
        refittings[name] = Refittings(tuple(rows), main, sentence)
    if shares := context.spec.sensitivity.switch_benefit:
        refit = cache(partial(_refitted, analysis, primary, "switch_benefit", 1.0))
        refittings["switch_benefit"] = switch_benefit(refit, shares, primary)
    return refittings


def _refitted(analysis: Analysis, primary: Primary, name: str, main: float, value: float) -> Refitted:
    """Return the primary with one assumption set to `value`, and the restricted means of its model."""
    assert analysis.comparison
    trial, spec, until = analysis.trial, analysis.context.spec, analysis.comparison.until
    model = analysis.entries[primary.method].method.model
    if value == main:
        row, effect = analysis.comparison.methods[model], primary.tested.interval
        return Refitted(value, effect, until, row.restricted_mean, primary.reason or row.reason)
    if name == "tau":
        spec, until = spec.with_analysis(tau=value), min(until, value)
    if name != "switch_benefit":  # that has the main analysis's own replicates of psi, so they cost little
        spec = spec.with_analysis(bootstrap=min(spec.analysis.bootstrap, MOST_REPLICATES))
    context = replace(analysis.context, spec=spec, progress=silent, assumed=SensitivityAssumption(**{name: value}))
    effect, means, reason = Interval(), Means(), None
    for entry in map(analysis.entries.__getitem__, dict.fromkeys((model, primary.method))):
        try:
            entry = replace(entry, fit=entry.method.refit_under_assumption(trial, context, until), spread=None)
        except FitError as failure:
            reason = str(failure)
            continue
        entry = bootstrapped(trial, {entry.name: entry}, until, context, workers=1)[entry.name]
        if entry.name == model:
            row = compared(entry, until, context)
            means, reason = row.restricted_mean, row.reason
        if entry.name == primary.method:
            effect, reason = entry.fit.estimate.tested.interval, entry.fit.estimate.reason or reason
    return Refitted(value, effect, until, means, reason)


def _sentence(name: str, rows: list[Refitted], primary: Primary, rates: RateScale, unit: str | None) -> str:
    ends = rows[0].value, rows[-1].value
    opening = {
        "direct_effect": f"If assignment itself adds {rates.format_limits(ends)} {rates.label} to the hazard",
        "switcher_effect": f"If control's switchers get {format_time(ends[0])} to {format_time(ends[1])} "
        "times the effect",
        "tau": f"If the analysis ends at {format_time(ends[0])} to {format_time(ends[1], unit)}",
    }[name]
    estimates = [row.effect.estimate for row in rows if row.effect.estimate is not None]
    if not estimates:
        return f"{opening}, there is no primary estimate."
    ratio = primary.measure == "hazard_ratio"
    span = (partial(format_limits, digits=3) if ratio else rates.format_limits)((min(estimates), max(estimates)))
    text = f"{opening}, the primary {'hazard ratio' if ratio else f'hazard difference {rates.label}'} runs from {span}"
    gains = [x for row in rows if (x := row.restricted_mean.difference.estimate) is not None]
    if gains and name != "tau":  # there the horizons differ
        text += f", and the time gained from {format_limits((min(gains), max(gains)), 3)}{f' {unit}' if unit else ''}"
    failed = len(rows) - len(estimates)
    return text + (f" ({count_of(failed, 'value')} gave no estimate)." if failed else ".")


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
