"""Survival if never treated, exp(-Lambda), and if always treated, exp(-Lambda - B)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.optimize import isotonic_regression

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.scsm.curve import CurveFit
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.linearisation import Linearisation
from ivsw_cli.methods.scsm.recursion import LARGEST_EXPONENT
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.normal import Wald, critical_value


@dataclass(frozen=True)
class Pointwise:
    """Each array is (2, reported times): never treated, and then always treated."""

    survival: Floats
    se: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class AdjustedSurvival:
    """Each pair is never treated, and then always treated. No standard error is worked out until it is asked for."""

    fit: CurveFit
    hazards: Floats  # (2, K) cumulative
    end: float  # of the restricted means
    level: float
    system: Callable[[], Linearisation]  # of both B and Lambda

    def until(self, end: float) -> "AdjustedSurvival":
        return self if end >= self.end else replace(self, end=end)

    @cached_property
    def survival(self) -> Floats:
        return np.exp(-self.hazards)

    @cached_property
    def _areas(self) -> Floats:
        """Under each curve, from each event time to the next: (2, K)."""
        return self.survival * np.diff(np.minimum(self.fit.steps.grid.times, self.end), append=self.end)

    @property
    def _means(self) -> list[float]:
        return [min(self.fit.steps.grid.times[0], self.end) + area.sum() for area in self._areas]

    @property
    def impossible(self) -> bool:
        """Whether a restricted mean is longer than its horizon."""
        return max(self._means) > self.end * (1 + 1e-9)

    @cached_property
    def influences(self) -> tuple[Floats, Floats, Floats]:
        """Each subject's influence on the two restricted means, and on their difference."""
        never, always = (self.system().influence(-d * area, -area) for d, area in enumerate(self._areas))
        return never, always, always - never

    @property
    def restricted_means(self) -> list[Wald]:
        """The two, and their difference."""
        never, always = self._means
        pairs = zip((never, always, always - never), self.influences, strict=True)
        return [Wald.of(mean, float(np.linalg.norm(influence)), self.level) for mean, influence in pairs]

    @property
    def largest_rises(self) -> list[float]:
        """Of each curve above its own earlier minimum."""
        return np.max(self.survival - np.minimum.accumulate(np.minimum(self.survival, 1.0), axis=1), axis=1).tolist()

    @cached_property
    def rise_z(self) -> float:
        """The larger of those rises, in its own standard errors."""
        return max(_rise_z(self.system(), hazard, d) for d, hazard in enumerate(self.hazards))

    def pointwise(self, index: Ints, progress: Progress = silent) -> Pointwise:
        """Return the curves and their limits at the event times `index`."""
        hazard, survival = self.hazards[:, index], self.survival[:, index]
        se = self.system().survival_errors(index, self.fit.system, progress)
        margin = critical_value(self.level) * se
        # The upper limit stops at 1, unless the estimate itself is above it.
        upper = np.exp(-np.maximum(hazard - margin, np.minimum(hazard, 0.0)))
        return Pointwise(survival, survival * se, np.exp(-hazard - margin), upper)


def adjusted_survival(fit: CurveFit, instrument: Instrument, end: float, level: float) -> AdjustedSurvival | None:
    """Return the curves, with restricted means up to `end`; None if they run away."""
    hazards = np.cumsum(fit.steps.d_baseline) + np.outer((0.0, 1.0), fit.steps.effect)
    if hazards.min() < -LARGEST_EXPONENT:
        return None
    system = cache(partial(Linearisation, fit.steps, instrument, with_baseline=True, like=fit.system))
    return AdjustedSurvival(fit, hazards, end, level, system)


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
