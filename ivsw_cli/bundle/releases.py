"""What each release added to a bundle. A bundle may lack only what came after it, whatever its code's hash."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ivsw_cli.bundle.rewording import BEFORE_0_2, BEFORE_0_3, Rewording
from ivsw_cli.spec.alternatives import dotted


@dataclass(frozen=True)
class Release:
    version: tuple[int, ...]
    spec_keys: tuple[str, ...]  # that it brought, so that a bundle whose spec.yaml has one cannot pass for older
    reworded: tuple[Rewording, ...]
    added: tuple[str, ...]  # files, and `FILE, PATH` patterns as `verify` prints them
    notes: tuple[str, ...] = ()  # codes of the notes that it raises in other cases than before
    corrected_rules: bool = False  # before it, those of numerics/superseded.py were in force


def _under(section: str, keys: str) -> list[str]:
    return [f"{section}.{key}" for key in keys.split()]


RELEASES = (
    Release(
        (0, 2, 0),
        (
            *("spec_version 2", "checks", "dropout", "other_therapy", "ipe", "ipcw", "msm", "two_stage", "two_stage_g"),
            *_under("data.columns", "period progression_time progressed dropout other_therapy_time"),
            *_under("data", "switch_where first_period blank_means_no carry_forward value_labels join_sheet"),
            *_under("analysis", "tests_under within_strata multipliers primary adjust_for restricted_mean_until"),
            *("analysis.bootstrap", "analysis.time_to_switch", "sensitivity.estimate_direct_effect"),
        ),
        BEFORE_0_2,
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
        (
            *("gate", "alternatives", "itt", "exclude_switchers", "censor_at_switch", "as_treated", "structural_hr"),
            *_under("data", "switch_at_exit progression_at_exit progression_time_zero other_therapy_time_zero"),
            *_under("data", "cutoff_at time_zone derive"),
            *_under("analysis", "cross_check ties strata_terms horizon_from"),
            *("dropout.methods", "other_therapy.methods", "sensitivity.switch_benefit"),
            *("rpsftm.test", "rpsftm.interval", "ipe.interval"),
            *(
                x
                for own in ("ipcw", "msm", "two_stage_g")
                for x in _under(own, "switch_within spline_terms firth interval")
            ),
        ),
        BEFORE_0_3,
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
    """The releases after a bundle's: after the version in its manifest, and after any that its spec.yaml needs."""
    own = tuple(int(part) for part in re.findall(r"\d{1,9}", version)[:3])
    stated = [f"{key}." for key in dotted(spec)] + [f"spec_version {spec.get('spec_version')}."]
    needed = [x.version for x in RELEASES if any(key.startswith(f"{new}.") for key in stated for new in x.spec_keys)]
    return [release for release in RELEASES if max([own, *needed]) < release.version]
