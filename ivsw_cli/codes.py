"""The stable warning codes. docs/warnings.md says what to do about each."""

from typing import Literal

WarningCode = Literal[
    "weak_instrument",
    "horizon_shortened",
    "unstable_denominator",
    "small_denominator",
    "curve_diverged",
    "censoring_differs_by_arm",
    "few_events",
    "tau_beyond_follow_up",
    "times_beyond_tau",
    "robust_no_root",
    "robust_several_roots",
    "robust_interval_open",
    "robust_interval_broken",
    "adjusted_survival_rises",
    "comparator_failed",
    "rpsftm_irregular",
    "no_switching",
    "subjects_excluded",
    "unusual_weights",
]
