"""Warnings. Their codes never change, and docs/warnings.md says what to do about each."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from ivsw_cli.results.record import Record, added

CODES = (
    "weak_instrument",
    "horizon_shortened",
    "curve_diverged",
    "unstable_denominator",
    "small_denominator",
    "few_events",
    "tau_beyond_follow_up",
    "times_beyond_tau",
    "censoring_differs_by_arm",
    "no_switching",
    "subjects_excluded",
    "unusual_weights",
    "times_disagree",
    "switches_after_follow_up",
    "follow_up_far_from_zero",
    "robust_no_root",
    "robust_several_roots",
    "robust_interval_open",
    "robust_interval_broken",
    "adjusted_survival_rises",
    "effect_extrapolated",
    "effect_not_constant",
    "direct_effect_inseparable",
    "dropout_not_adjusted",
    "extreme_weights",
    "separation",
    "irregular_rows",
    "switching_at_progression",
    "few_unswitched",
    "bootstrap_failures",
    "comparator_failed",
    "scsm_failed",
    "few_at_risk",
    "interval_unreliable",
    "switching_ignores_progression",
    "switching_window",
    "estimand_differs",
    "methods_disagree",
)
"""In the order in which they are listed, which stored bundles rely on. The comparators' own codes follow."""


@dataclass(frozen=True)
class Caution(Record):
    code: str
    message: str
    accepted: bool = False
    method: str | None = added()  # the one that it is about; None if it is about the data


def about(method: str, found: Iterable[Caution]) -> list[Caution]:
    return [replace(caution, method=caution.method or method) for caution in found]


def listed(found: Iterable[Caution], accepted: Collection[str]) -> tuple[Caution, ...]:
    """In order, without repeats, and marked where the spec accepts them."""
    ordered = sorted(dict.fromkeys(found), key=lambda one: CODES.index(one.code) if one.code in CODES else len(CODES))
    return tuple(replace(caution, accepted=caution.code in accepted) for caution in ordered)
