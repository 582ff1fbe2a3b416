"""The tables that belong to no one method: the trial as observed, and the numbers at risk."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.analysis.comparison import Entry, at_risk
from ivsw_cli.analysis.pipeline import Analysis
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.survival.kaplan_meier import cumulative_incidence, kaplan_meier
from ivsw_cli.trial import Trial

CALENDAR = {"month": (1, 2, 3, 6, 12, 24), "week": (1, 2, 4, 8, 12, 26, 52)}


def _by_arm(trial: Trial, time: Floats, event: Flags, labels: ByArm[str], level: float) -> pl.DataFrame:
    frames = []
    for arm in ARMS:
        own = trial.arm == (arm == "experimental")
        curve = kaplan_meier(time[own], event[own], trial.weight[own], level)
        k = reported_index(curve.time, np.empty(0))
        columns = {name: values[k] for name, values in vars(curve).items()}
        columns["at_risk"] = columns["at_risk"].astype(np.int64)
        frames.append(frame_from_columns({"arm": [arm] * len(k), "label": [labels[arm]] * len(k), **columns}))
    return pl.concat(frames)


def observed_tables(trial: Trial, labels: ByArm[str], settings: AnalysisSpec) -> dict[str, pl.DataFrame]:
    """Kaplan-Meier curves of the event, and the time to the first switch."""
    level, ended = settings.level, trial.event & ~trial.switched
    switches = _by_arm(trial, trial.switch_or_exit, trial.switched, labels, level).rename({"survival": "switched"})
    switches = switches.with_columns(
        switched=1 - pl.col("switched"), lower=1 - pl.col("upper"), upper=1 - pl.col("lower")
    )
    by_arm = []
    for own in (trial.arm, ~trial.arm):
        found = cumulative_incidence(
            trial.switch_or_exit[own], trial.switched[own], ended[own], trial.weight[own], level
        )
        by_arm.append(found[:, reported_index(found[0], np.empty(0))])
    incidence = frame_from_columns(
        dict(zip(("incidence", "incidence_lower", "incidence_upper"), np.hstack(by_arm), strict=True))
    )
    switches = switches.hstack(incidence)
    if settings.time_to_switch == "incidence":
        switches = switches.with_columns(switched="incidence", lower="incidence_lower", upper="incidence_upper")
    return {"kaplan_meier": _by_arm(trial, trial.time, trial.event, labels, level), "time_to_switch": switches}


def round_times(end: float, unit: str | None = None) -> Floats:
    """Evenly spaced round times from 0, none after `end`: five to eight or, by the calendar, four to seven."""
    calendar = CALENDAR.get((unit or "").strip().casefold().removesuffix("s"), ())
    step = next((step for step in calendar if 3 <= end / step + 1e-9 < 7), None)
    if step is None:
        power = 10 ** np.floor(np.log10(end / 7))
        steps = [m * power for m in (1, 2, 2.5, 3, 4, 5, 6, 8, 10) if 4 <= end / (m * power) + 1e-9 < 8]
        step = min(
            steps, key=lambda s: round((end / s + 1e-9) % 1, 6) + 0.3 * (round(s / power, 1) not in (1, 2, 5, 10))
        )
    return np.array([float(f"{i * step:.12g}") for i in range(int(end / step + 1e-9) + 1)])


def at_risk_table(trial: Trial, curve_end: float | None, unit: str | None = None) -> pl.DataFrame:
    """The numbers under the figures' time axes: one axis spans all follow-up, the other the curve."""
    axes = {"follow_up": round_times(trial.time[-1], unit)} | (
        {"curve": round_times(curve_end, unit)} if curve_end else {}
    )
    times = np.concatenate(list(axes.values()))
    columns: dict[str, Any] = {"axis": [name for name, ticks in axes.items() for _ in ticks], "time": times}
    for prefix, exits in (("", trial.time), ("unswitched_", trial.switch_or_exit)):
        for arm in ARMS:
            own = np.sort(exits[trial.arm == (arm == "experimental")])
            columns[prefix + arm] = len(own) - np.searchsorted(own, times)
    return frame_from_columns(columns)


def _at_risk_by_method(entries: Mapping[str, Entry], times: Floats) -> pl.DataFrame:
    frames = []
    for (name, entry), arm in product(entries.items(), ARMS):
        if entry.fit.survival and entry.fit.survival.at_risk:
            count, effective = at_risk(entry.fit.survival.at_risk, arm == "experimental", times)
            columns = {"time": times, "at_risk": count.astype(int), "effective_at_risk": effective}
            frames.append(frame_from_columns({"method": [name] * len(times), "arm": [arm] * len(times), **columns}))
    return pl.concat(frames)


def at_risk_tables(analysis: Analysis, curve_end: float | None) -> dict[str, pl.DataFrame]:
    """Return the numbers at risk at round times, at the figures' own ticks, and under each method's curves."""
    trial, unit = analysis.trial, analysis.context.unit
    return {
        "at_risk": at_risk_table(trial, curve_end),
        "axis_at_risk": at_risk_table(trial, curve_end, unit),
        "comparison_at_risk": _at_risk_by_method(analysis.entries, round_times(trial.time[-1], unit)),
    }
