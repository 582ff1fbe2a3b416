"""Survival if never treated, exp(-Lambda), and if always treated, exp(-Lambda - B)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.linearisation import Linearisation
from ivsw_cli.methods.scsm.recursion import LARGEST_EXPONENT, Steps
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.normal import Wald, critical_value


@dataclass(frozen=True)
class AdjustedCurve:
    """Arrays are at the reported event times."""

    survival: Floats
    se: Floats
    lower: Floats
    upper: Floats
    restricted_mean: Wald
    largest_rise: float  # above the curve's own earlier minimum
    rise_z: float  # that rise over its standard error

    @property
    def isotonic(self) -> Floats:
        return isotonic(self.survival)


@dataclass(frozen=True)
class AdjustedSurvival:
    never_treated: AdjustedCurve
    always_treated: AdjustedCurve
    difference: Wald  # in restricted means, always minus never
    influence: Floats  # each subject's, on that difference
    system: Linearisation

    def impossible(self, end: float) -> bool:
        return any(
            curve.restricted_mean.estimate > end * (1 + 1e-9) for curve in (self.never_treated, self.always_treated)
        )


def isotonic(survival: Floats) -> Floats:
    """The nearest curve that never rises, once values are kept between 0 and 1."""
    return isotonic_regression(np.clip(survival, 0, 1), increasing=False).x


def _rise_z(system: Linearisation, hazard: Floats, treated: int) -> float:
    hazard = np.append(0.0, hazard)
    survival = np.exp(-hazard)
    top = int(np.argmax(survival - np.minimum.accumulate(survival)))
    bottom, contrast = int(np.argmin(survival[: top + 1])), np.zeros(len(hazard))
    contrast[bottom] += 1
    contrast[top] -= 1
    se = float(np.linalg.norm(system.influence(treated * contrast[1:], contrast[1:])))
    return float(contrast @ hazard) / se if se > 1e-12 else 0.0


def adjusted_survival(
    steps: Steps,
    instrument: Instrument,
    index: Ints,
    end: float,
    level: float,
    progress: Progress = silent,
    of_effect: Linearisation | None = None,
    system: Linearisation | None = None,
) -> AdjustedSurvival | None:
    """The curves at the event times `index` and their means up to `end`; None if they run away.

    `system` is that of an earlier call with these steps.
    """
    hazards = np.cumsum(steps.d_baseline) + np.outer((0.0, 1.0), steps.effect)
    if hazards.min() < -LARGEST_EXPONENT:
        return None
    system = system or Linearisation(steps, instrument, with_baseline=True, like=of_effect)
    times = steps.grid.times
    curves, influences = [], []
    errors = system.survival_errors(index, of_effect or system, progress) if len(index) else np.empty((2, 0))
    for d, se in enumerate(errors):
        survival = np.exp(-hazards[d])
        area = survival * np.diff(np.minimum(times, end), append=end)
        influences.append(system.influence(-d * area, -area))
        hazard = hazards[d, index]
        margin = critical_value(level) * se
        curves.append(
            AdjustedCurve(
                survival=survival[index],
                se=survival[index] * se,
                lower=np.exp(-hazard - margin),
                # The limit stops at 1, unless the estimate itself is above it.
                upper=np.exp(-np.maximum(hazard - margin, np.minimum(hazard, 0.0))),
                restricted_mean=Wald.of(min(times[0], end) + area.sum(), float(np.linalg.norm(influences[d])), level),
                largest_rise=float(np.max(survival - np.minimum.accumulate(np.minimum(survival, 1.0)))),
                rise_z=_rise_z(system, hazards[d], d),
            )
        )
    never, always = curves
    gain = always.restricted_mean.estimate - never.restricted_mean.estimate
    gain_se = float(np.linalg.norm(influences[1] - influences[0]))
    return AdjustedSurvival(never, always, Wald.of(gain, gain_se, level), influences[1] - influences[0], system)
