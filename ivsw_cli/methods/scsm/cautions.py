"""The model's warnings. Each is read off the results, so a reader can check it against them."""

from collections.abc import Iterator

from ivsw_cli.common.text import RateScale, count_of, first_few, format_number, format_p_value, format_time
from ivsw_cli.methods.scsm.adjusted import AdjustedSurvival
from ivsw_cli.methods.scsm.curve import BAND_FROM_EVENT
from ivsw_cli.methods.scsm.sections import IMPOSSIBLE
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.scsm import CurveTests, RobustEffect
from ivsw_cli.results.warning_rules import NOTABLE_RISE, RISE_Z
from ivsw_cli.spec.model import Spec

CENSORING_P = 0.01
SHARE_BEYOND_HORIZON = 0.2


def curve_cautions(results: CurveTests, spec: Spec, last_follow_up: float) -> tuple[Caution, ...]:
    return (*_curve(results, spec, last_follow_up), *_censoring(results, spec), *_constancy(results, spec))


def _constancy(results: CurveTests, spec: Spec) -> Iterator[Caution]:
    p = results.tests.constant_effect.p_value
    if p is not None and p < 1 - spec.analysis.level:
        yield Caution(
            "effect_not_constant",
            f"SCSM: the test of a constant hazard difference rejects (p-value {format_p_value(p)}). Read both constant "
            "effects as averages, and report B(t).",
            case="curve",
        )


def _curve(results: CurveTests, spec: Spec, last_follow_up: float) -> Iterator[Caution]:
    horizon, curve, unit = results.horizon, results.curve, spec.data.unit
    if horizon.first_unsupported is not None:
        yield Caution(
            "weak_instrument",
            f"At {count_of(horizon.unsupported_times, 'event time')} up to tau, the first at "
            f"{format_time(horizon.first_unsupported, unit)}, the arms are too alike in treatment or too small. "
            "From there on B(t), the SCSM's constant effect, the tests and the adjusted survival curves may be "
            "far from the truth. Prefer the robust constant effect, or an earlier tau.",
        )
    events = horizon.events_used + horizon.events_after
    if horizon.rule == "auto" and horizon.events_after > SHARE_BEYOND_HORIZON * events:
        yield Caution(
            "horizon_shortened",
            f"The SCSM's curve and tests use only {horizon.events_used:,} of {events:,} events, and say nothing "
            f"about the time after {format_time(results.tau, unit)}. The robust constant effect uses later events too.",
        )
    if curve.diverged_at is not None:
        yield Caution(
            "curve_diverged",
            f"The estimate of B(t) runs away at {format_time(curve.diverged_at, unit)}, so the curve ends before "
            "then and its last values are not to be trusted. Its constant effect, the tests and the "
            "adjusted survival curves are not given. Choose an earlier tau.",
        )
    if curve.unstable_from is not None:
        remedy = "Set `centring: risk-set`, or choose" if spec.analysis.centring == "baseline" else "Choose"
        yield Caution(
            "unstable_denominator",
            f"At {format_time(curve.unstable_from, unit)} the estimator divides by a much smaller number than the "
            "difference in treatment implies, as happens when one arm has thinned out. From there on B(t) and what "
            f"is made from it may swing widely; the robust constant effect does not. {remedy} an earlier tau.",
        )
    if curve.skipped_steps:
        yield Caution(
            "small_denominator",
            f"At {count_of(curve.skipped_steps, 'event time')} there was almost nothing to divide by, so the curve "
            "was held flat there and its interval is too narrow. Choose an earlier tau.",
        )
    if horizon.events_used < BAND_FROM_EVENT:
        yield Caution(
            "few_events",
            f"With {count_of(horizon.events_used, 'event')} up to tau there is no uniform band, and the intervals "
            "and p-values, which assume many events, are unreliable.",
        )
    if results.tau > last_follow_up:
        yield Caution(
            "tau_beyond_follow_up",
            f"tau is {format_time(results.tau, unit)}, but nobody was followed past "
            f"{format_time(last_follow_up, unit)}, so the results hold only up to then. Check its unit.",
        )
    if late := [format_time(p.time) for p in curve.at if p.time > results.tau and p.estimate is None]:
        yield Caution("times_beyond_tau", f"B(t) is not given at {first_few(late)}, which is after the curve ends.")


def _censoring(results: CurveTests, spec: Spec) -> Iterator[Caution]:
    p = results.censoring.p_value
    if spec.analysis.centring == "baseline" and p is not None and p < CENSORING_P:
        yield Caution(
            "censoring_differs_by_arm",
            f"Patients leave follow-up at different rates in the two arms (log-rank p-value {format_p_value(p)}). "
            "Baseline "
            "centring assumes that they do not, and can be badly biased. Set `centring: risk-set` under "
            "analysis. The robust constant effect does not make this assumption.",
        )


def robust_cautions(robust: RobustEffect, rates: RateScale) -> Iterator[Caution]:
    if robust.searched is None:
        yield Caution(
            "robust_no_root",
            f"There is no robust constant effect, nor its sensitivity analyses. {robust.reason}",
        )
        return
    searched = f"{rates.format_limits(robust.searched)} {rates.label}"
    if not robust.roots:
        yield Caution(
            "robust_no_root",
            f"No constant effect from {searched} balances the arms, so there is no robust estimate.",
        )
    if len(robust.roots) > 1:
        roots = first_few([rates.format_rate(root) for root in robust.roots])
        yield Caution(
            "robust_several_roots",
            f"Several constant effects balance the arms ({roots} {rates.label}), so none is singled out.",
        )
    if robust.pieces and None in (robust.lower, robust.upper):
        yield Caution(
            "robust_interval_open",
            f"The robust interval does not close within the range searched, {searched}: the data cannot rule out "
            "a very large effect.",
        )
    if robust.interval == "broken":
        pieces = first_few([rates.format_limits(piece) for piece in robust.pieces])
        yield Caution(
            "robust_interval_broken",
            f"The robust confidence set is in pieces ({pieces} {rates.label}). Its limits span them all.",
        )


def survival_cautions(adjusted: AdjustedSurvival | None) -> Iterator[Caution]:
    code = "adjusted_survival_rises"
    if adjusted is None:
        yield Caution(code, "The adjusted survival curves rise without bound, and are not given.")
    elif adjusted.impossible:
        yield Caution(code, f"The SCSM's restricted means are withheld. {IMPOSSIBLE}")
    elif (rise := max(adjusted.largest_rises)) > NOTABLE_RISE:
        case, cause = "noise", "reflects noise or a model that does not fit"
        if adjusted.rise_z > RISE_Z:
            case, cause = "", "is too large for noise, so the model may not fit"
        yield Caution(
            code,
            f"An adjusted survival curve rises by as much as {format_number(100 * rise, 2)} percentage points, which "
            "true "
            f"survival cannot do. It is shown as estimated; the rise {cause}.",
            case=case,
        )
