"""Spells of constant treatment, placed on the distinct event times."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import at_risk_sum_without_subtraction, sum_by_index
from ivsw_cli.trial import Trial


@dataclass(frozen=True)
class Grid:
    """Spell e is at risk at times[lo[e]:hi[e]]. Spells that cover no event time are left out.

    A subject's spells are adjacent, so one with lo > 0 continues the spell before it.
    """

    times: Floats  # (K,)
    subject: Ints
    lo: Ints
    hi: Ints
    treated: Flags
    weight: Floats
    event: Flags  # the spell ends in an event, at times[hi - 1]
    edges: Ints  # 0, each place at which the weights step, and K. No spell crosses one

    @cached_property
    def at_edge(self) -> Flags:
        """The spells that begin at an edge."""
        return np.bincount(self.edges)[self.lo] > 0

    @cached_property
    def unswitched(self) -> Flags:
        """The spells before their subject's first switch, in which a = 0. They all begin at an edge."""
        breaks = np.cumsum((self.lo > 0) & ((self.treated != np.roll(self.treated, 1)) | ~self.at_edge))
        return breaks == np.maximum.accumulate(breaks * (self.lo == 0))

    def at_risk(self, value: Floats, spells: Flags | bool = True) -> Floats:
        """(2, K): off and on treatment, the sum of `value` over these spells. Nothing is subtracted."""
        K, early, late = len(self.times), self.at_edge & spells, np.flatnonzero(~self.at_edge & spells)
        total = sum_by_index(self._last, np.where(early, value, 0.0), 2 * K).reshape(2, K)
        for own in (total[:, a:b][:, ::-1] for a, b in pairwise(self.edges.tolist())):
            own.cumsum(axis=1, out=own)
        if len(late):
            lo = K * self.treated[late] + self.lo[late]
            total += at_risk_sum_without_subtraction(lo, self._last[late] + 1, value[late], 2 * K).reshape(2, K)
        return total

    def at_event(self, value: Floats, spells: Flags | bool = True) -> Floats:
        """Likewise over those that end in an event."""
        ended = np.flatnonzero(self.event & spells)
        return sum_by_index(self._last[ended], value[ended], 2 * len(self.times)).reshape(2, -1)

    @cached_property
    def _last(self) -> Ints:
        return len(self.times) * self.treated + self.hi - 1


def event_grid(trial: Trial, tau: float, switch_acts_at_once: bool = False) -> Grid:
    """A switch at s acts just after s, unless `switch_acts_at_once`."""
    counted = trial.event & (trial.time <= tau)
    times = np.unique(trial.time[counted])
    spells = trial.weighted_spells
    exits = np.searchsorted(times, trial.time, "right")[spells.subject]
    lo = np.searchsorted(times, spells.start, "right")
    if switch_acts_at_once:
        lo = np.where(spells.opened_by_weight_step, lo, np.searchsorted(times, spells.start))
    hi = np.where(spells.last, exits, np.roll(lo, -1))
    event = counted[spells.subject] & (hi == exits)
    used = lo < hi
    edges = np.union1d(
        (0, len(times)), np.searchsorted(times, trial.weight_steps.cuts if trial.weight_steps else (), "right")
    )
    return Grid(
        times, spells.subject[used], lo[used], hi[used], spells.treated[used], spells.weight[used], event[used], edges
    )
