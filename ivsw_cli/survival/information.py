"""Where in time a constant effect is learnt. For the rest of follow-up it is only assumed."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Floats

SHARE = 0.9


@dataclass(frozen=True)
class InformationPeriod:
    until: float  # when that share of it has accrued
    events: int  # that the estimate uses
    events_after: int

    @classmethod
    def of(cls, time: Floats, steps: Floats, event_times: Floats) -> "InformationPeriod":
        order = np.argsort(time, kind="stable")
        total = np.cumsum(steps[order])
        until = float(time[order][np.argmax(total >= SHARE * total[-1] * (1 - 1e-12))])
        return cls(until, len(event_times), int(np.sum(event_times > until)))

    @property
    def extrapolated(self) -> bool:
        return 2 * self.events_after > self.events
