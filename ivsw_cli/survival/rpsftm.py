"""The rank-preserving structural failure time model, by log-rank g-estimation.

Untreated time is U = T_off + exp(psi) T_on, so a negative psi means that treatment extends life.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.inversion import Inversion, invert
from ivsw_cli.numerics.normal import Wald, critical_value
from ivsw_cli.numerics.sums import binned
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Floats, Trial

GRID_POINTS = 101


@dataclass(frozen=True)
class AdjustedRatio:
    log_hazard_ratio: Wald
    events_lost: tuple[int, int]  # to recensoring in the Cox model: control, experimental
    events_lost_estimating_psi: tuple[int, int]


class Rpsftm:
    def __init__(self, trial: Trial, recensor: bool) -> None:
        spells = trial.spells
        self._trial, self._observed = trial, Sample.by_arm(trial)
        length = spells.stop - spells.start
        self._on = binned(spells.subject, length * spells.treated, trial.n)
        self._off = binned(spells.subject, length * ~spells.treated, trial.n)
        self._cutoff = np.full(trial.n, np.inf)
        if recensor and trial.cutoff is not None:
            for side in (trial.arm, ~trial.arm):
                if trial.switched[side].any():
                    self._cutoff[side] = trial.cutoff[side]

    def _rescaled(self, on: Floats | float, off: Floats | float) -> Sample:
        """Stretch time on and off treatment, and recensor at the earliest that the cut-off could fall."""
        time = on * self._on + off * self._off
        cutoff = self._cutoff * np.minimum(on, off)
        kept = time <= cutoff * (1 + 1e-12)
        return replace(self._observed, stop=np.where(kept, time, cutoff), event=self._trial.event & kept)

    def z(self, psi: float) -> float:
        sample = self._observed if psi == 0 else self._rescaled(math.exp(psi), 1.0)
        return logrank_z(sample) or 0.0

    def solve(self, low: float, high: float, level: float) -> Inversion:
        return invert(self.z, np.linspace(low, high, GRID_POINTS), critical_value(level))

    def hazard_ratio(self, psi: float, level: float) -> AdjustedRatio:
        """Compare the arms had nobody switched. The interval keeps the intention-to-treat p-value."""
        arm = self._trial.arm
        # A root is a jump of z. Take the side on which the arms are closer to balance.
        psi = min(psi - 1e-8, psi + 1e-8, key=lambda side: abs(self.z(side)))
        unswitched = self._rescaled(np.where(arm, 1.0, math.exp(psi)), np.where(arm, math.exp(-psi), 1.0))
        estimate = cox(unswitched, level).estimate
        itt = logrank_z(self._observed)
        if not itt:
            raise FitError("The log-rank statistic of the randomised arms is zero, so no interval can match it.")
        untreated = self._rescaled(math.exp(psi), 1.0)
        return AdjustedRatio(
            Wald.of(estimate, abs(estimate / itt), level), self._lost(unswitched), self._lost(untreated)
        )

    def _lost(self, sample: Sample) -> tuple[int, int]:
        lost = self._trial.event & ~sample.event
        return int(np.sum(lost & ~sample.group)), int(np.sum(lost & sample.group))
