"""The period from which a constant effect is really estimated. For the rest of follow-up it is only assumed."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Floats

INFORMATION_SHARE = 0.9


@dataclass(frozen=True)
class InformationPeriod:
    """When most of an estimate's information has accrued, and how many of its events come later."""

    until: float  # when INFORMATION_SHARE of the information has accrued
    events: int  # all that the estimate uses
    events_after: int

    @classmethod
    def of(cls, time: Floats, information: Floats, event_times: Floats) -> "InformationPeriod":
        """Find when 90% of an estimate's information has accrued, given the `information` that each `time` adds.

        The result has that time (`until`), the number of `event_times`, and how many of them come after it.
        """
        order = np.argsort(time, kind="stable")
        accrued = np.cumsum(information[order])
        enough = accrued >= INFORMATION_SHARE * accrued[-1] * (1 - 1e-12)
        until = float(time[order][np.argmax(enough)])
        return cls(until=until, events=len(event_times), events_after=int(np.sum(event_times > until)))

    @property
    def extrapolated(self) -> bool:
        """Return whether more than half the events come after most of the information about the effect has accrued.

        If so, the estimate comes mainly from early follow-up, and a constant effect is only assumed for most events.
        """
        return 2 * self.events_after > self.events
