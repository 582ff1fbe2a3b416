"""Risk sets of two groups at each event time of each stratum."""

from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.numerics.sums import at_risk_sum, binned
from ivsw_cli.trial import Flags, Floats, Ints, Trial


@dataclass(frozen=True)
class Sample:
    """Rows at risk on (start, stop]. Without `start` they are at risk from time 0 itself."""

    stop: Floats
    event: Flags
    group: Flags
    weight: Floats
    stratum: Ints
    subject: Ints
    start: Floats | None = None

    @classmethod
    def by_arm(cls, trial: Trial) -> "Sample":
        return cls(trial.time, trial.event, trial.arm, trial.weight, trial.stratum, np.arange(trial.n))

    @property
    def weighted(self) -> bool:
        return bool(len(self.weight) and np.ptp(self.weight) > 0)

    def take(self, keep: Flags) -> "Sample":
        return replace(self, **{name: value[keep] for name, value in vars(self).items() if value is not None})


@dataclass(frozen=True)
class RiskSets:
    """Row r is at risk in sets lo[r]:hi[r]. The sums are weighted, for group 0 and group 1."""

    lo: Ints
    hi: Ints
    at_risk: Floats  # (2, sets)
    events: Floats  # (2, sets)
    tied: Ints  # (sets,) the number of events


def risk_sets(sample: Sample) -> RiskSets:
    times = np.unique(sample.stop[sample.event])
    base = sample.stratum * (len(times) + 1)  # strata follow each other on one axis of ranks
    stop = base + np.searchsorted(times, sample.stop, "right")
    start = base if sample.start is None else base + np.searchsorted(times, sample.start, "right")
    keys, tied = np.unique(stop[sample.event], return_counts=True)
    lo, hi = np.searchsorted(keys, start, "right"), np.searchsorted(keys, stop, "right")
    at_risk, events = np.empty((2, 2, len(keys)))
    for level in (0, 1):
        member = sample.group == level
        weight = sample.weight * member
        at_risk[level] = at_risk_sum(lo, hi, weight, len(keys))
        if sample.weighted:  # an empty group is exactly empty, whatever the rounding
            at_risk[level] *= at_risk_sum(lo, hi, member.astype(float), len(keys)) > 0
        events[level] = binned(hi[sample.event] - 1, weight[sample.event], len(keys))
    return RiskSets(lo, hi, at_risk, events, tied)
