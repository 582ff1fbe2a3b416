"""The robust effect under other assumptions, and both constant effects under other choices of tau."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from ivsw_cli.common.progress import Progress
from ivsw_cli.common.text import RateScale, count_of, format_time
from ivsw_cli.errors import FitError
from ivsw_cli.methods.assumptions import sensitivity_taus, switcher_effects, symmetric_round_values
from ivsw_cli.methods.scsm.effect import Effect, Robust, fit_until, robust_score
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.joint import INSEPARABLE, JointScore
from ivsw_cli.methods.scsm.robust import RobustScore
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import critical_value, two_sided_p
from ivsw_cli.results.estimates import Interval, TestedEstimate
from ivsw_cli.results.scsm import (
    DirectEffects,
    JointEstimate,
    Sensitivity,
    SensitivityRow,
    SwitcherEffects,
    TauRow,
    Taus,
)
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

WIDEST_JOINT_INTERVAL = 5
"""In multiples of the interval that assumes no direct effect. Past this the two effects are not told apart."""


Row = TypeVar("Row", bound=SensitivityRow)


def sensitivity_section(
    trial: Trial, spec: Spec, effect: Effect, robust: Robust | None, joint: JointEstimate | None, progress: Progress
) -> Sensitivity:
    asked = spec.sensitivity
    return Sensitivity(
        direct_effect=_direct_effect(trial, spec, effect, progress)
        if (asked.direct_effect or joint) and robust
        else None,
        switcher_effect=_switcher_effect(trial, spec, effect, progress) if asked.switcher_effect and robust else None,
        tau=_tau(trial, spec, effect, progress) if asked.tau else None,
        estimate_direct_effect=joint,
    )


def joint_section(
    trial: Trial, spec: Spec, instrument: Instrument, robust: Robust | None
) -> tuple[JointEstimate, JointScore | None]:
    level, rates = spec.analysis.level, _rates(trial, spec)
    try:
        joint = JointScore(robust_score(trial, spec.analysis, instrument, with_direct_effect=True))
    except FitError as failure:
        return JointEstimate(Interval(), Interval(), False, str(failure)), None
    beta, alpha = (Interval(**vars(joint.limits(which, level))) for which in (0, 1))
    widths = [_width(found.lower, found.upper) for found in (beta, robust.inversion if robust else Interval())]
    separable = widths[0] < WIDEST_JOINT_INTERVAL * widths[1]
    sentence = (
        f"Estimated together, the effect is {rates.format_rate(beta.estimate)} "
        f"({rates.format_limits((beta.lower, beta.upper))}) "
        f"and the direct effect of assignment {rates.format_rate(alpha.estimate)} "
        f"({rates.format_limits((alpha.lower, alpha.upper))}) "
        f"{rates.label}, if both are constant."
    )
    return JointEstimate(beta, alpha, separable, sentence if separable else f"{INSEPARABLE} {sentence}"), joint


def _width(lower: float | None, upper: float | None) -> float:
    return np.inf if lower is None or upper is None else upper - lower


def _rates(trial: Trial, spec: Spec) -> RateScale:
    return RateScale.of(spec.data.unit, trial.time[-1])


def _robust_row(
    value: float, make_score: Callable[[], RobustScore], level: float, direct_effect: float = 0.0
) -> SensitivityRow:
    try:
        score = make_score()
        found = score.solve(level, direct_effect)
    except FitError as failure:
        return SensitivityRow(value, None, None, None, None, None, str(failure))
    p_value = two_sided_p(score.z(0.0, direct_effect))
    reason = None if found.estimate is not None else f"z(beta) has {count_of(len(found.roots), 'root')}."
    return SensitivityRow(value, found.estimate, found.lower, found.upper, p_value, found.shape, reason)


def _rows(values: list[float], row: Callable[[float], Row], task: str, progress: Progress) -> tuple[Row, ...]:
    rows = []
    for value in values:
        rows.append(row(value))
        progress(task, len(rows), len(values))
    return tuple(rows)


def _spread(rows: Sequence[SensitivityRow], level: float | None, rates: RateScale) -> str:
    """How far the robust estimate moves and, given a `level`, whether the conclusion does."""
    estimates = [row.estimate for row in rows if row.estimate is not None]
    if not estimates:
        return "the robust effect has no single estimate at any of them"
    counted = sum(row.p_value is not None and (level is None or row.p_value < 1 - level) for row in rows)
    share = "none" if not counted else "all" if counted == len(rows) else str(counted)
    text = f"the robust effect runs from {rates.format_limits((min(estimates), max(estimates)))} {rates.label}"
    text += f", and {'its interval excludes zero' if level else 'it was fitted'} at {share} of the {len(rows)} values"
    return text + (f" ({len(rows) - len(estimates)} gave no estimate)" if len(estimates) < len(rows) else "")


def _direct_effect(trial: Trial, spec: Spec, effect: Effect, progress: Progress) -> DirectEffects:
    level, asked = spec.analysis.level, spec.sensitivity.direct_effect or "auto"
    score = robust_score(trial, spec.analysis, effect.instrument, with_direct_effect=True)
    null = score.explain_away(level)
    edges = [edge for piece in null.pieces for edge in piece if edge is not None]
    tipping = min(edges, key=abs, default=None)
    includes_zero = abs(score.z(0.0)) < critical_value(level)
    values = _around_zero(null, score.rate) if asked == "auto" else sorted({0.0, *asked})
    rows = _rows(values, lambda alpha: _robust_row(alpha, lambda: score, level, alpha), "Direct effects", progress)

    rates = _rates(trial, spec)
    if tipping is None:
        state = "includes" if includes_zero else "excludes"
        sentence = f"The robust interval {state} zero at every direct effect of assignment that was searched."
    else:
        start = "already includes zero; it would exclude it" if includes_zero else "would reach zero"
        sentence = (
            f"The robust interval {start} if assignment to the experimental arm, apart from the treatment, "
            f"{'raised' if tipping > 0 else 'lowered'} the hazard by "
            f"{rates.format_rate(abs(tipping))} {rates.label}."
        )
    return DirectEffects(rows, tipping, includes_zero, sentence)


def _around_zero(null: Inversion, rate: float) -> list[float]:
    """Nine round values that take in every direct effect under which the interval includes zero."""
    return symmetric_round_values(max((abs(x) for x in (null.lower, null.upper) if x), default=rate / 2))


def _switcher_effect(trial: Trial, spec: Spec, effect: Effect, progress: Progress) -> SwitcherEffects:
    level, values = spec.analysis.level, switcher_effects(spec)
    score = partial(robust_score, trial, spec.analysis, effect.instrument)
    rows = _rows(values, lambda kappa: _robust_row(kappa, partial(score, kappa), level), "Switcher effects", progress)
    sentence = (
        f"If control patients who switch get {format_time(values[0])} to {format_time(values[-1])} times the effect, "
        f"{_spread(rows, None, _rates(trial, spec))}. The test of no effect is the same at every value."
    )
    return SwitcherEffects(rows, sentence)


def _tau(trial: Trial, spec: Spec, effect: Effect, progress: Progress) -> Taus:
    settings, strength = spec.analysis, effect.strength
    values = sorted({effect.tau, *sensitivity_taus(trial, spec, effect.tau)})

    def row(tau: float) -> TauRow:
        paper = TestedEstimate.of(None)
        with suppress(FitError):
            paper = TestedEstimate.of(
                fit_until(trial, settings, effect.instrument, tau).constant_effect(settings.level)
            )
        return TauRow(
            **vars(
                _robust_row(
                    tau,
                    partial(robust_score, trial, settings.model_copy(update={"tau": tau}), effect.instrument),
                    settings.level,
                )
            ),
            paper_estimate=paper.estimate,
            paper_lower=paper.lower,
            paper_upper=paper.upper,
            supported=bool(strength.supported[strength.time <= tau].all()),
        )

    rows = _rows(values, row, "Other choices of tau", progress)
    span = f"{format_time(values[0])} to {format_time(values[-1], spec.data.unit)}"
    return Taus(rows, f"With tau from {span}, {_spread(rows, settings.level, _rates(trial, spec))}.")
