"""The robust effect under other assumptions, and both constant effects under other choices of tau."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from ivsw_cli.common.progress import Progress
from ivsw_cli.common.text import count, limits, moment, number, per
from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.effect import Effect, Robust, fit_until, robust_tau
from ivsw_cli.methods.scsm.robust import RobustScore
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import critical_value, two_sided_p
from ivsw_cli.results.estimates import TestedEstimate
from ivsw_cli.results.scsm import DirectEffects, Sensitivity, SensitivityRow, SwitcherEffects, TauRow, Taus
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

AUTO_SWITCHER_EFFECTS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5)


Row = TypeVar("Row", bound=SensitivityRow)


def sensitivity_section(
    trial: Trial, spec: Spec, effect: Effect, robust: Robust | None, progress: Progress
) -> Sensitivity:
    asked = spec.sensitivity
    return Sensitivity(
        _direct_effect(trial, spec, effect, progress) if asked.direct_effect and robust else None,
        _switcher_effect(trial, spec, effect, progress) if asked.switcher_effect and robust else None,
        _tau(trial, spec, effect, progress) if asked.tau else None,
    )


def _robust_row(
    value: float, make_score: Callable[[], RobustScore], level: float, direct_effect: float = 0.0
) -> SensitivityRow:
    try:
        score = make_score()
        found = score.solve(level, direct_effect)
    except FitError as failure:
        return SensitivityRow(value, None, None, None, None, None, str(failure))
    p_value = two_sided_p(score.z(0.0, direct_effect))
    reason = None if found.estimate is not None else f"z(beta) has {count(len(found.roots), 'root')}."
    return SensitivityRow(value, found.estimate, found.lower, found.upper, p_value, found.shape, reason)


def _rows(values: list[float], row: Callable[[float], Row], task: str, progress: Progress) -> tuple[Row, ...]:
    rows = []
    for value in values:
        rows.append(row(value))
        progress(task, len(rows), len(values))
    return tuple(rows)


def _spread(rows: Sequence[SensitivityRow], level: float) -> str:
    """How far the robust estimate moves, and whether the conclusion does."""
    estimates = [row.estimate for row in rows if row.estimate is not None]
    if not estimates:
        return "the robust effect has no single estimate at any of them"
    excluded = sum(row.p_value is not None and row.p_value < 1 - level for row in rows)
    share = "none" if not excluded else "all" if excluded == len(rows) else str(excluded)
    text = f"the robust effect runs from {limits((min(estimates), max(estimates)), 3)}"
    text += f", and its interval excludes zero at {share} of the {len(rows)} values"
    return text + (f" ({len(rows) - len(estimates)} gave no estimate)" if len(estimates) < len(rows) else "")


def _direct_effect(trial: Trial, spec: Spec, effect: Effect, progress: Progress) -> DirectEffects:
    level, asked = spec.analysis.level, spec.sensitivity.direct_effect
    tau = robust_tau(trial, spec.analysis)
    score = RobustScore(trial, effect.instrument.centred, tau, with_direct_effect=True)
    null = score.explain_away(level)
    edges = [edge for piece in null.pieces for edge in piece if edge is not None]
    tipping = min(edges, key=abs, default=None)
    includes_zero = abs(score.z(0.0)) < critical_value(level)
    values = _around_zero(null, score.rate) if asked == "auto" else sorted({0.0, *asked})
    rows = _rows(values, lambda alpha: _robust_row(alpha, lambda: score, level, alpha), "Direct effects", progress)

    if tipping is None:
        state = "includes" if includes_zero else "excludes"
        sentence = f"The robust interval {state} zero at every direct effect of assignment that was searched."
    else:
        start = "already includes zero; it would exclude it" if includes_zero else "would reach zero"
        sentence = (
            f"The robust interval {start} if assignment to the experimental arm, apart from the treatment, "
            f"{'raised' if tipping > 0 else 'lowered'} the hazard by "
            f"{number(abs(tipping), 3)} {per(spec.data.time_unit)}."
        )
    return DirectEffects(rows, tipping, includes_zero, sentence)


def _around_zero(null: Inversion, rate: float) -> list[float]:
    """Nine round values that take in every direct effect under which the interval includes zero."""
    reach = max((abs(x) for x in (null.lower, null.upper) if x), default=rate / 2)
    power = 10 ** np.floor(np.log10(reach / 4))
    step = power * next(m for m in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if m * power * 4 >= reach * (1 - 1e-9))
    return [float(f"{i * step:.6g}") for i in range(-4, 5)]


def _switcher_effect(trial: Trial, spec: Spec, effect: Effect, progress: Progress) -> SwitcherEffects:
    level, asked = spec.analysis.level, spec.sensitivity.switcher_effect
    values = sorted({1.0, *(AUTO_SWITCHER_EFFECTS if asked == "auto" else asked)})
    score = partial(RobustScore, trial, effect.instrument.centred, robust_tau(trial, spec.analysis))
    rows = _rows(values, lambda kappa: _robust_row(kappa, partial(score, kappa), level), "Switcher effects", progress)
    sentence = (
        f"If control patients who switch get {moment(values[0])} to {moment(values[-1])} times the effect, "
        f"{_spread(rows, level)}."
    )
    return SwitcherEffects(rows, sentence)


def _tau(trial: Trial, spec: Spec, effect: Effect, progress: Progress) -> Taus:
    settings, asked, strength = spec.analysis, spec.sensitivity.tau, effect.strength
    if asked == "auto":  # the quartiles of the events up to tau, and the tertiles of those after it
        events = trial.time[trial.event]
        inside = np.quantile(events[events <= effect.tau], (0.25, 0.5, 0.75), method="inverted_cdf")
        later = events[events > effect.tau]
        beyond = np.quantile(later, (1 / 3, 2 / 3), method="inverted_cdf") if len(later) else later
        values = sorted({effect.tau, *inside.tolist(), *beyond.tolist()})
    else:
        values = sorted({effect.tau, *map(trial.snap, asked)})

    def row(tau: float) -> TauRow:
        paper = TestedEstimate.of(None)
        with suppress(FitError):
            paper = TestedEstimate.of(
                fit_until(trial, settings, effect.instrument, tau).constant_effect(settings.level)
            )
        return TauRow(
            **vars(_robust_row(tau, partial(RobustScore, trial, effect.instrument.centred, tau), settings.level)),
            paper_estimate=paper.estimate,
            paper_lower=paper.lower,
            paper_upper=paper.upper,
            supported=bool(strength.supported[strength.time <= tau].all()),
        )

    rows = _rows(values, row, "Other choices of tau", progress)
    span = f"{moment(values[0])} to {moment(values[-1], spec.data.time_unit)}"
    return Taus(rows, f"With tau from {span}, {_spread(rows, settings.level)}.")
