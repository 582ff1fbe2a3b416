"""The estimates as sections of results.json."""

import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ivsw_cli.analysis.effect import Effect, Robust, why_unsupported
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.scsm.adjusted import AdjustedSurvival
from ivsw_cli.scsm.resampling import ResampledTest
from ivsw_cli.spec import AnalysisSpec
from ivsw_cli.text import moment
from ivsw_cli.trial import Trial

Section = dict[str, Any]


def strict(value: Any) -> Any:
    """Plain JSON values, with null for any number that is not finite."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def record(value: Any, kind: type) -> Section:
    """A dataclass's fields, all null if it does not exist."""
    return dict.fromkeys(field.name for field in fields(kind)) if value is None else asdict(value)


def inversion_section(found: Inversion | None) -> Section:
    if found is None:
        return dict.fromkeys(("estimate", "lower", "upper", "interval", "searched")) | {
            "roots": [],
            "pieces": [],
        }
    return {
        "estimate": found.estimate,
        "lower": found.lower,
        "upper": found.upper,
        "interval": found.shape,
        "searched": [found.grid[0], found.grid[-1]],
        "roots": list(found.roots),
        "pieces": list(found.pieces),
    }


def robust_section(robust: Robust | None, reason: str | None) -> Section:
    return inversion_section(robust.inversion if robust else None) | {
        "p_value": two_sided_p(robust.score.z(0.0)) if robust else None,
        "follow_up_used": robust.score.end if robust else None,
        "reason": reason,
    }


def tests_section(effect: Effect, settings: AnalysisSpec) -> Section:
    constancy = effect.curve.constancy if effect.diverged_at is None else None
    return {
        "no_effect": record(effect.no_effect(settings.statistic), ResampledTest) | {"kind": settings.statistic},
        "constant_effect": record(constancy, ResampledTest),
        "draws": settings.draws,
        "seed": settings.seed,
    }


def horizon_section(trial: Trial, effect: Effect, settings: AnalysisSpec, unit: str | None) -> Section:
    strength, last = effect.strength, effect.strength.horizon
    stops = f"The curve stops at {moment(effect.tau, unit)}"
    if settings.tau != "auto":
        reason = f"{stops}, the tau that was specified."
    elif last is None or last + 1 == len(strength.time):
        reason = f"{stops}, the last event."
    else:
        reason = (
            f"{stops}, the end of the period that the instrument supports. At the next event, at "
            f"{moment(strength.time[last + 1], unit)}, {why_unsupported(strength, last + 1)}."
        )
    inside = strength.time <= effect.tau
    unsupported = strength.time[inside & ~strength.supported]
    return {
        "rule": "auto" if settings.tau == "auto" else "specified",
        "reason": reason,
        "supported_until": None if last is None else strength.time[last],
        "unsupported_times": len(unsupported),
        "first_unsupported": unsupported[0] if len(unsupported) else None,
        "smallest_gap": min(strength.gap[inside & ~np.isnan(strength.gap)], default=None),
        "events_used": int(np.sum(trial.event & (trial.time <= effect.tau))),
        "events_after": int(np.sum(trial.event & (trial.time > effect.tau))),
    }


def survival_ratio(effect: Any) -> Any:
    """exp(-B), and infinite (so null in the output) where that would overflow."""
    with np.errstate(over="ignore"):
        return np.exp(-effect)


def curve_section(trial: Trial, effect: Effect, settings: AnalysisSpec) -> Section:
    curve, points = effect.curve, []
    for snapped, time in sorted(({effect.tau: effect.tau} | {trial.snap(t): t for t in settings.times}).items()):
        point = dict.fromkeys(("estimate", "se", "lower", "upper", "survival_ratio", "ratio_lower", "ratio_upper"))
        if (b := effect.at(snapped, settings.level)) is not None:
            ratios = survival_ratio(np.array([b.estimate, b.upper, b.lower]))
            point = dict(zip(point, (b.estimate, b.se, b.lower, b.upper, *ratios), strict=True))
        points.append({"time": time, **point})
    return {
        "at": points,
        "event_times": len(effect.fit.beta_weights),
        "reported_times": len(curve.time),
        "band_from": curve.time[curve.in_band][0] if curve.band_critical else None,
        "band_critical_value": curve.band_critical,
        "skipped_steps": int(effect.fit.steps.skipped.sum()),
        "unstable_from": effect.unstable_from,
        "diverged_at": effect.diverged_at,
    }


def adjusted_section(adjusted: AdjustedSurvival | None, end: float) -> Section | None:
    if adjusted is None:
        return None
    curves = {"always_treated": adjusted.always_treated, "never_treated": adjusted.never_treated}
    means = {name: curve.restricted_mean for name, curve in curves.items()} | {"difference": adjusted.difference}
    restricted = {name: asdict(mean) for name, mean in means.items()}
    for name in curves:
        del restricted[name]["p_value"]  # nobody tests whether a mean survival time is zero
    return {
        "until": end,
        "restricted_mean": restricted,
        "largest_rise": {name: curve.largest_rise for name, curve in curves.items()},
    }
