"""Spells of constant treatment, placed on the distinct event times."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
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


def event_grid(trial: Trial, tau: float, switch_acts_at_once: bool = False) -> Grid:
    """A switch at s acts just after s, unless `switch_acts_at_once`."""
    counted = trial.event & (trial.time <= tau)
    times = np.unique(trial.time[counted])
    spells = trial.weighted_spells
    exits = np.searchsorted(times, trial.time, "right")[spells.subject]
    lo = np.searchsorted(times, spells.start, "right")
    if switch_acts_at_once:
        lo = np.where(spells.reweighed, lo, np.searchsorted(times, spells.start))
    hi = np.where(spells.last, exits, np.roll(lo, -1))
    event = counted[spells.subject] & (hi == exits)
    used = lo < hi
    return Grid(times, spells.subject[used], lo[used], hi[used], spells.treated[used], spells.weight[used], event[used])
