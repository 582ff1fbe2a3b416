"""Survival if never treated, exp(-Lambda), and if always treated, exp(-Lambda - B)."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.linearisation import Linearisation
from ivsw_cli.methods.scsm.recursion import LARGEST_EXPONENT, Steps
from ivsw_cli.numerics.normal import Wald, critical_value
from ivsw_cli.trial import Floats, Ints


@dataclass(frozen=True)
class AdjustedCurve:
    """Arrays are at the reported event times."""

    survival: Floats
    se: Floats
    lower: Floats
    upper: Floats
    restricted_mean: Wald
    largest_rise: float  # above the curve's own earlier minimum


@dataclass(frozen=True)
class AdjustedSurvival:
    never_treated: AdjustedCurve
    always_treated: AdjustedCurve
    difference: Wald  # in restricted means, always minus never


def adjusted_survival(
    steps: Steps, instrument: Instrument, index: Ints, end: float, level: float, progress: Progress = silent
) -> AdjustedSurvival | None:
    """The curves at the event times `index` and their means up to `end`; None if they run away."""
    hazards = np.cumsum(steps.d_baseline) + np.outer((0.0, 1.0), steps.effect)
    if hazards.min() < -LARGEST_EXPONENT:
        return None
    system = Linearisation(steps, instrument, with_baseline=True)
    times = steps.grid.times
    curves, influences = [], []
    for d, name in enumerate(("never", "always")):
        survival = np.exp(-hazards[d])
        area = survival * np.diff(times, append=end)
        influences.append(system.influence(-d * area, -area))
        hazard, se = (
            hazards[d, index],
            system.standard_errors(index, (d, 1.0), progress, f"If {name} treated"),
        )
        margin = critical_value(level) * se
        curves.append(
            AdjustedCurve(
                survival=survival[index],
                se=survival[index] * se,
                lower=np.exp(-hazard - margin),
                # The limit stops at 1, unless the estimate itself is above it.
                upper=np.exp(-np.maximum(hazard - margin, np.minimum(hazard, 0.0))),
                restricted_mean=Wald.of(times[0] + area.sum(), float(np.linalg.norm(influences[d])), level),
                largest_rise=float(np.max(survival - np.minimum.accumulate(np.minimum(survival, 1.0)))),
            )
        )
    never, always = curves
    gain = always.restricted_mean.estimate - never.restricted_mean.estimate
    gain_se = float(np.linalg.norm(influences[1] - influences[0]))
    return AdjustedSurvival(never, always, Wald.of(gain, gain_se, level))
