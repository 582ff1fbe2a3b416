"""Every method on the same scales: restricted means to one horizon, survival at set times, and medians."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.analysis.bootstrap import Bootstrap, Spread, curve_times
from ivsw_cli.common.text import format_time
from ivsw_cli.errors import FitError
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.shape import FitContext, Method
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.numerics.sums import HARMLESS_SPREAD, at_risk_sum, log_spread, ratio_or_zero, without_cancellation
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.comparison import Compared, Comparison, Means, SurvivalAt
from ivsw_cli.results.estimates import HazardRatio, Interval
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.curves import Curve
from ivsw_cli.survival.pieces import RiskTally
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

FEWEST_AT_RISK = 10
TOO_FEW = FEWEST_AT_RISK - 0.5  # to warn: with any weights, ten subjects count for a little under ten


@dataclass(frozen=True)
class Entry:
    """One method's fit or, under a longer name, its fit without recensoring."""

    name: str
    label: str
    method: Method[Any]
    options: Any
    fit: Fit
    spread: Spread | None = None

    @property
    def ratio(self) -> HazardRatio | None:
        return self.fit.record if isinstance(self.fit.record, HazardRatio) else None

    @property
    def has_row(self) -> bool:
        """In the comparison. A method that belongs to another's model has none."""
        return self.method.model == self.method.name


def last_well_followed(trial: Trial) -> float:
    """The last time with ten at risk in each arm or, in a tiny trial, with anyone."""
    arms = [trial.time[side & (trial.time > 0)] for side in (trial.arm, ~trial.arm)]
    enough = min(map(len, arms)) >= FEWEST_AT_RISK
    return float(min(times[-FEWEST_AT_RISK if enough else -1] for times in arms))


def horizon(trial: Trial, spec: Spec, entries: Mapping[str, Entry]) -> float:
    """Return the horizon of the restricted means. No supportive method can move it."""
    settings, primary = spec.analysis, entries.get(spec.analysis.primary or "")
    if settings.restricted_mean_until != "auto":
        return trial.snap_to_exit_time(settings.restricted_mean_until)
    if primary and primary.method.has_own_horizon and (end := primary.fit.estimate.until):
        return end
    until, survival = last_well_followed(trial), primary and primary.fit.survival
    if survival and survival.at_risk and settings.horizon_from == "primary":
        return last_supported(survival.at_risk, until) or until
    return until


def bootstrapped(
    trial: Trial, entries: Mapping[str, Entry], until: float, context: FitContext, workers: int
) -> dict[str, Entry]:
    """Return the entries, with intervals for whatever had none."""
    settings, times = context.spec.analysis, np.array(context.spec.analysis.times)
    lacking = {
        name: (entry.fit, entry.method.resamples_whole_strata)
        for name, entry in entries.items()
        if entry.fit.survival
        and not entry.spread
        and (not entry.fit.survival.means or entry.method.has_bootstrap_interval(entry.options))
    }
    spreads = Bootstrap.of(trial, lacking, settings, until, times).run(workers, context.progress)
    return {
        name: _with_limits(entry, spreads[name], times, context.level) if name in spreads else entry
        for name, entry in entries.items()
    }


def _with_limits(entry: Entry, spread: Spread, requested: Floats, level: float) -> Entry:
    record, survival = entry.fit.record, entry.fit.survival
    if spread.usable and survival and not survival.means:
        times, curves = curve_times(survival.curves, requested), []
        for arm, curve in enumerate(survival.curves):
            # Where the times were thinned, a step takes the log-log margin of the next time that was kept.
            own = np.union1d(curve.time, requested)
            kept, values = np.minimum(np.searchsorted(times, own), len(times) - 1), curve.values_at(curve.survival, own)
            curves.append(Curve(own, values, curve.end, *spread.at(kept).limits(arm, values, level)))
        survival = replace(survival, curves=(curves[0], curves[1]))
    if spread.usable and isinstance(entry.method, Comparator) and entry.method.has_bootstrap_interval(entry.options):
        margin, *_, psi_margin = spread.margins(level).tolist()
        p_value = spread.p_value(math.log(record.hazard_ratio))
        record = entry.method.with_bootstrap_interval(record, margin, psi_margin, p_value)
    return replace(entry, fit=replace(entry.fit, record=record, survival=survival), spread=spread)


def compare(trial: Trial, entries: Mapping[str, Entry], until: float, context: FitContext) -> Comparison:
    methods = {name: compared(entry, until, context) for name, entry in entries.items() if entry.has_row}
    return Comparison(
        until, context.spec.analysis.bootstrap, methods, resampling=Resampling.of(trial.stratum, trial.arm).scheme
    )


def compared(entry: Entry, until: float, context: FitContext) -> Compared:
    found, survival, means, reason = entry.ratio, entry.fit.survival, Means(), None
    curves, rows = (survival.curves, survival.at_risk) if survival else (None, None)
    try:
        means = _means(entry, until, context)
    except FitError as failure:
        reason = str(failure)
    (control, experimental), name = curves or (None, None), entry.method.name
    return Compared(
        label=entry.label,
        assumption=entry.method.assumption,
        published=entry.method.published,
        reweighted=name in (*context.spec.dropout.methods, *set(context.spec.other_therapy.methods) & set(CENSORING)),
        allows_for=context.weights.allowed_for(name) or None,
        ignores=context.weights.ignored_by(name) or None,
        selection_bias=bool(found and found.selection_bias),
        conditional_on=found.conditional_on if found else (),
        hazard_ratio=Interval(found.hazard_ratio, found.lower, found.upper) if found else Interval(),
        restricted_mean=means,
        survival=tuple(
            SurvivalAt(t, _at(control, t), _at(experimental, t)) for t in sorted(set(context.spec.analysis.times))
        ),
        median=ByArm(_median(experimental), _median(control)),
        curves_until=min(curve.end for curve in curves) if curves else None,
        reason=reason,
        failed_replicates=entry.spread.failed if entry.spread else None,
        curve_ends=ByArm(experimental.end, control.end) if control and experimental else None,
        effective_at_risk=_least_at_risk(rows, until) if rows and not reason else None,
    )


def at_risk(rows: Sample, group: bool, times: Floats) -> tuple[Floats, Floats]:
    """The number at risk at each of the ascending times, and the effective number: (sum w)^2 / sum w^2."""
    own = np.flatnonzero(rows.group == group)
    start = np.zeros(len(own)) if rows.start is None else rows.start[own]
    lo, hi = times.searchsorted(start, "right") * (start > 0), times.searchsorted(rows.stop[own] * (1 + 1e-12), "right")
    own, lo, hi = own[lo < hi], lo[lo < hi], hi[lo < hi]
    summing, weight = partial(at_risk_sum, lo, hi, size=len(times)), rows.weight[own]
    count, squares = (
        (rows.count[own], rows.squares[own]) if isinstance(rows, RiskTally) else (np.ones(len(own)), weight**2)
    )
    # Only rows that join late are subtracted. However alike their weights, the sums are then made exactly.
    spread = 2 * HARMLESS_SPREAD + log_spread(squares) if lo.any() else 0.0
    count, total, squares = summing(count), *(without_cancellation(summing, x, spread) for x in (weight, squares))
    return count, ratio_or_zero(total**2 * (count > 0), squares)


def last_supported(rows: Sample, until: float) -> float | None:
    """The last time, up to `until`, before either arm's effective number falls under ten. None if it starts so."""
    times = np.union1d(rows.stop[(rows.stop > 0) & (rows.stop < until)], until)
    few = np.minimum(*(at_risk(rows, group, times)[1] for group in (True, False))) < FEWEST_AT_RISK - 1e-9
    return None if few[0] else float(times[np.argmax(few) - 1])


def _least_at_risk(rows: Sample, until: float) -> ByArm[float]:
    """At the horizon, and at the event times before it."""
    times = np.union1d(rows.stop[rows.event & (rows.stop < until)], until)
    return ByArm(*(float(at_risk(rows, group, times)[1].min()) for group in (True, False)))


def _means(entry: Entry, until: float, context: FitContext) -> Means:
    survival = entry.fit.survival
    if survival is None:
        raise FitError(entry.fit.estimate.reason or "Its estimate runs away, so it has no survival curves.")
    if short := [curve.end for curve in survival.curves if not curve.covers(until)]:
        raise FitError(f"Its curve ends at {format_time(min(short), context.unit)}, because {survival.ends_because}.")
    if survival.means:
        return survival.means(until)
    control, experimental = (curve.restricted_mean(until) for curve in survival.curves)
    if max(control, experimental) > until * (1 + 1e-9):  # only under an assumed direct effect
        raise FitError("A curve rises above 1, so its restricted mean would be longer than the horizon.")
    estimates = control, experimental, experimental - control
    if not entry.spread or not entry.spread.usable:
        return Means(*map(Interval, estimates))
    margins = entry.spread.margins(context.level)[1:4]
    return Means.of((Wald(x, math.nan, x - m, x + m, None) for x, m in zip(estimates, margins, strict=True)), until)


def _at(curve: Curve | None, time: float) -> Interval:
    if curve is None or not curve.covers(time):
        return Interval()
    return Interval(
        *(
            None if x is None else curve.values_at(x, np.array([time]))[0]
            for x in (curve.survival, curve.lower, curve.upper)
        )
    )


def _median(curve: Curve | None) -> Interval:
    """Its limits are where the pointwise limits reach a half."""
    if curve is None:
        return Interval()
    return Interval(*(None if x is None else curve.median(x) for x in (curve.survival, curve.lower, curve.upper)))


def curve_frame(curves: tuple[Curve, Curve], ignores: Iterable[str]) -> pl.DataFrame:
    """Each curve from time 0 to its end."""
    frames = []
    for arm, curve in zip(("control", "experimental"), curves, strict=True):
        steps = curve.time[curve.time <= curve.end]
        times = np.union1d(steps[reported_index(steps, np.empty(0))], (0.0, curve.end))
        values = {"survival": curve.survival, "lower": curve.lower, "upper": curve.upper}
        columns = {
            name: np.full(len(times), np.nan) if x is None else curve.values_at(x, times) for name, x in values.items()
        }
        frames.append(frame_from_columns({"arm": [arm] * len(times), "time": times, **columns}))
    return pl.concat(frames).with_columns(ignores=pl.lit(" ".join(ignores) or None, pl.String))


def comparison_tables(comparison: Comparison, entries: Mapping[str, Entry]) -> dict[str, pl.DataFrame]:
    rows = []
    for name, found in comparison.methods.items():
        measures: list[tuple[str, str | None, float | None, Interval]] = [
            ("hazard_ratio", None, None, found.hazard_ratio)
        ]
        measures += [("restricted_mean", arm, comparison.until, x) for arm, x in vars(found.restricted_mean).items()]
        measures += [("median", arm, None, x) for arm, x in vars(found.median).items()]
        measures += [
            ("survival", arm, at.time, getattr(at, arm)) for at in found.survival for arm in ("control", "experimental")
        ]
        ignores = " ".join(found.ignores or ()) or None
        rows += [
            (name, measure, arm, time, x.estimate, x.lower, x.upper, ignores) for measure, arm, time, x in measures
        ]
    schema = dict.fromkeys(("method", "measure", "arm"), str) | dict.fromkeys(
        ("time", "estimate", "lower", "upper"), float
    )
    curves = [
        curve_frame(entry.fit.survival.curves, comparison.methods[name].ignores or ()).select(
            pl.lit(name).alias("method"), pl.all()
        )
        for name, entry in entries.items()
        if entry.fit.survival
    ]
    return {
        "comparison": pl.DataFrame(rows, schema | {"ignores": str}, orient="row"),
        "comparison_curves": pl.concat(curves),
    }
