"""What each release added to a bundle. A bundle may lack only what came after it, whatever its code's hash."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Release:
    version: tuple[int, ...]
    spec_key: str  # its bundles' spec.yaml always states this, so they cannot pass for older ones
    added: tuple[str, ...]  # files, and `FILE, PATH` patterns as `verify` prints them
    notes: tuple[str, ...] = ()  # codes of the notes that it raises in other cases than before
    corrected_rules: bool = False  # before it, those of numerics/superseded.py were in force


RELEASES = (
    Release(
        (0, 2, 0),
        "checks",
        (
            "comparison.csv",
            "comparison_curves.csv",
            "adjusted_survival.csv, *_isotonic",
            "time_to_switch.csv, incidence*",
            *(
                f"results.json, {path}"
                for path in (
                    *("primary", "comparison", "censoring_weights", "curve.end", "horizon.gap_reverses_at"),
                    *("adjusted_survival.largest_rise_z", "adjusted_survival.withheld", "warnings*.method"),
                    *("*.conditional_on", "*.hazard_ratio_other_side", "*.without_recensoring"),
                    *("robust_constant_effect.caveats", "robust_constant_effect.information_until"),
                    *("intention_to_treat.hazard_difference", "trial.other_therapy"),
                    *("settings.adjust_for", "settings.bootstrap", "settings.multipliers", "settings.primary"),
                    *("settings.restricted_mean_until", "settings.tests_under", "settings.time_to_switch"),
                    "settings.within_strata",
                )
            ),
        ),
        ("encoding", "time_after_follow_up"),
    ),
    Release(
        (0, 3, 0),
        "gate",
        (
            *(
                "axis_at_risk.csv",
                "comparison_at_risk.csv",
                "*_schoenfeld.csv",
                "*_untreated.csv",
                "two_stage_residuals.csv",
            ),
            *(f"results.json, {path}" for path in ("curve.at*.band_*", "comparison.resampling", "switching")),
            *(f"results.json, settings.{key}" for key in ("horizon_from", "ties", "strata_terms", "cross_check")),
            *(
                f"results.json, {path}"
                for path in ("cross_check", "alternatives", "primary.sensitivity.*.tipping_point")
            ),
            *("results.json, trial.strata", "results.json, *.allows_for", "results.json, *.ignores", "*.csv, ignores"),
            *(f"results.json, *.{key}" for key in ("diagnostics", "curve_ends", "effective_at_risk")),
        ),
        ("time_zero", "units_converted"),
        corrected_rules=True,
    ),
)


def later_than(version: str, spec: Mapping[str, Any]) -> list[Release]:
    """The releases after a bundle's, by the version in its manifest and the keys in its spec.yaml."""
    own = tuple(int(part) for part in re.findall(r"\d{1,9}", version)[:3])
    return [release for release in RELEASES if own < release.version and release.spec_key not in spec]
