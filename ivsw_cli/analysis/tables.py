"""The curves as tables. Each becomes a CSV file, and the figures are drawn from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.analysis.effect import Effect, Robust
from ivsw_cli.analysis.sections import Section, survival_ratio
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.scsm.adjusted import AdjustedSurvival
from ivsw_cli.scsm.curve import reported_index
from ivsw_cli.survival.kaplan_meier import kaplan_meier
from ivsw_cli.trial import Flags, Floats, Trial

ARMS = {"experimental": True, "control": False}


def _frame(columns: Mapping[str, Any]) -> pl.DataFrame:
    """Numbers that are not finite become empty cells."""
    return pl.DataFrame(
        [
            pl.Series(name, np.where(np.isfinite(x), x, np.nan), nan_to_null=True)
            if isinstance(x, np.ndarray) and x.dtype.kind == "f"
            else pl.Series(name, x)
            for name, x in columns.items()
        ]
    )


def curve_table(effect: Effect, level: float) -> pl.DataFrame:
    curve = effect.curve
    margin = critical_value(level) * curve.se
    band = np.where(curve.in_band, (curve.band_critical or np.nan) * curve.se, np.nan)
    at_risk = effect.strength.at_risk[:, curve.index].astype(np.int64)
    return _frame(
        {
            "time": curve.time,
            "estimate": curve.estimate,
            "se": curve.se,
            "lower": curve.estimate - margin,
            "upper": curve.estimate + margin,
            "band_lower": curve.estimate - band,
            "band_upper": curve.estimate + band,
            "survival_ratio": survival_ratio(curve.estimate),
            "ratio_lower": survival_ratio(curve.estimate + margin),
            "ratio_upper": survival_ratio(curve.estimate - margin),
            "at_risk_experimental": at_risk[1],
            "at_risk_control": at_risk[0],
            "supported": effect.strength.supported[curve.index],
        }
    )


def process_table(effect: Effect) -> pl.DataFrame:
    """The observed process of each test, and its first resampled paths."""
    curve, columns = effect.curve, {"time": effect.curve.time}
    residual = curve.estimate - curve.constant_effect.estimate * curve.time
    for name, observed, paths in (
        ("no_effect", curve.estimate, curve.draws.paths),
        ("constant_effect", residual, curve.draws.constant_paths),
    ):
        columns[name] = observed
        columns |= {f"{name}_draw_{i}": path for i, path in enumerate(paths.T, 1)}
    return _frame(columns)


def strength_table(effect: Effect) -> pl.DataFrame:
    strength = effect.strength
    k = reported_index(strength.time, np.array([effect.tau]))
    return _frame(
        {
            "time": strength.time[k],
            "at_risk_experimental": strength.at_risk[1, k].astype(np.int64),
            "at_risk_control": strength.at_risk[0, k].astype(np.int64),
            "treated_experimental": strength.treated_share[1, k],
            "treated_control": strength.treated_share[0, k],
            "gap": strength.gap[k],
            "f": strength.f[k],
            "supported": strength.supported[k],
        }
    )


def adjusted_table(effect: Effect, adjusted: AdjustedSurvival) -> pl.DataFrame:
    columns = {"time": effect.curve.time}
    for name, curve in (
        ("always_treated", adjusted.always_treated),
        ("never_treated", adjusted.never_treated),
    ):
        columns |= {name: curve.survival, f"{name}_se": curve.se}
        columns |= {f"{name}_lower": curve.lower, f"{name}_upper": curve.upper}
    return _frame(columns)


def _by_arm(trial: Trial, time: Floats, event: Flags, labels: Mapping[str, str], level: float) -> pl.DataFrame:
    frames = []
    for arm, side in ARMS.items():
        own = trial.arm == side
        curve = kaplan_meier(time[own], event[own], trial.weight[own], level)
        k = reported_index(curve.time, np.empty(0))
        columns = {name: values[k] for name, values in vars(curve).items()}
        columns["at_risk"] = columns["at_risk"].astype(np.int64)
        frames.append(_frame({"arm": [arm] * len(k), "label": [labels[arm]] * len(k), **columns}))
    return pl.concat(frames)


def observed_tables(trial: Trial, labels: Mapping[str, str], level: float) -> dict[str, pl.DataFrame]:
    """Kaplan-Meier curves of the event and of the first switch, and numbers at risk at round times."""
    unswitched = _by_arm(trial, trial.switch_or_exit, trial.switched, labels, level)
    return {
        "kaplan_meier": _by_arm(trial, trial.time, trial.event, labels, level),
        "time_to_switch": unswitched.with_columns(
            survival=1 - pl.col("survival"), lower=1 - pl.col("upper"), upper=1 - pl.col("lower")
        ).rename({"survival": "switched"}),
    }


def round_times(end: float) -> Floats:
    """Between five and eight evenly spaced round times from 0, none after `end`."""
    power = 10 ** np.floor(np.log10(end / 7))
    steps = [m * power for m in (1, 2, 2.5, 3, 4, 5, 6, 8, 10) if 4 <= end / (m * power) + 1e-9 < 8]
    step = min(steps, key=lambda s: round((end / s + 1e-9) % 1, 6) + 0.3 * (round(s / power, 1) not in (1, 2, 5, 10)))
    return np.array([float(f"{i * step:.12g}") for i in range(int(end / step + 1e-9) + 1)])


def at_risk_table(trial: Trial, curve_end: float) -> pl.DataFrame:
    """The numbers under the figures' time axes: one axis spans all follow-up, the other the curve."""
    axes = {"follow_up": round_times(trial.time[-1]), "curve": round_times(curve_end)}
    times = np.concatenate(list(axes.values()))
    columns: dict[str, Any] = {"axis": [name for name, ticks in axes.items() for _ in ticks], "time": times}
    for prefix, exits in (("", trial.time), ("unswitched_", trial.switch_or_exit)):
        for arm, side in ARMS.items():
            own = np.sort(exits[trial.arm == side])
            columns[prefix + arm] = len(own) - np.searchsorted(own, times)
    return _frame(columns)


def robust_table(robust: Robust) -> pl.DataFrame:
    """z(beta) on the search grid, and more finely across a closed interval."""
    found = robust.inversion
    z = dict(zip(found.grid.tolist(), found.z.tolist(), strict=True))
    if found.lower is not None and found.upper is not None:
        across = found.lower + (found.upper - found.lower) * np.linspace(-0.5, 1.5, 9)
        z |= {beta: robust.score.z(beta) for beta in across.tolist() if found.grid[0] < beta < found.grid[-1]}
    return pl.DataFrame(sorted(z.items()), schema=["beta", "z"], orient="row")


def psi_table(found: Inversion) -> pl.DataFrame:
    return _frame({"psi": found.grid, "z": found.z})


def summary_tables(results: Section) -> dict[str, pl.DataFrame]:
    """Those sections of results.json that are tables by nature."""
    keys = ("label", "hazard_ratio", "lower", "upper", "p_value", "selection_bias", "reason")
    rows = {
        "description": [{"measure": name, **row} for name, row in results["trial"]["counts"].items()],
        "comparators": [
            {"method": name} | {key: fitted[key] for key in keys} for name, fitted in results["comparators"].items()
        ],
    }
    rows |= {f"sensitivity_{name}": analysis["rows"] for name, analysis in results["sensitivity"].items()}
    return {name: pl.DataFrame(content, infer_schema_length=None) for name, content in rows.items() if content}
