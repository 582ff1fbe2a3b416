"""Risk sets of two groups at each event time of each stratum."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import at_risk_sum, binned
from ivsw_cli.survival.risk_index import RiskIndex


class Randomised(Protocol):
    """Subjects in two arms."""

    @property
    def time(self) -> Floats: ...
    @property
    def event(self) -> Flags: ...
    @property
    def arm(self) -> Flags: ...
    @property
    def weight(self) -> Floats: ...
    @property
    def stratum(self) -> Ints: ...
    @property
    def efron(self) -> bool: ...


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
    efron: bool = True  # for ties in its Cox model; else Breslow's method

    @classmethod
    def by_arm(cls, trial: Randomised) -> "Sample":
        who = np.arange(len(trial.time))
        return cls(trial.time, trial.event, trial.arm, trial.weight, trial.stratum, who, efron=trial.efron)

    @property
    def weighted(self) -> bool:
        return bool(len(self.weight) and np.ptp(self.weight) > 0)

    def take(self, keep: Flags) -> "Sample":
        kept: dict[str, Any] = {name: x[keep] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **kept)


@dataclass(frozen=True)
class RiskSets:
    """Row r is at risk in sets lo[r]:hi[r]. The sums are weighted, for group 0 and group 1."""

    lo: Ints
    hi: Ints
    at_risk: Floats  # (2, sets)
    events: Floats  # (2, sets)


def risk_sets(sample: Sample) -> RiskSets:
    index = RiskIndex.of(sample.stop, sample.event, sample.stratum, sample.start)
    lo, hi, size = index.lo[:, 0], index.hi[:, 0], len(index.time)
    at_risk, events = np.empty((2, 2, size))
    for level in (0, 1):
        member = sample.group == level
        weight = sample.weight * member
        at_risk[level] = at_risk_sum(lo, hi, weight, size)
        if sample.weighted:  # an empty group is exactly empty, whatever the rounding
            at_risk[level] *= at_risk_sum(lo, hi, member.astype(float), size) > 0
        events[level] = binned(hi[sample.event] - 1, weight[sample.event], size)
    return RiskSets(lo, hi, at_risk, events)
