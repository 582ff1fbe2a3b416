"""The steps dB and dLambda, in one pass over spells and event times."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.numerics.arrays import Flags, Floats

SMALLEST_DENOMINATOR = 0.01
LARGEST_EXPONENT = 50.0
"""Past this, exp(B) or a subject's E has run away and the recursion stops."""


class Diverged(FitError):
    """The recursion ran away at the event time with index `step`."""

    def __init__(self, step: int) -> None:
        super().__init__("The estimate of B(t) runs away before tau. Choose an earlier analysis.tau.")
        self.step = step


@dataclass(frozen=True)
class Steps:
    """The solution, with the sums that its linearisation needs.

    `at_risk` and `events` are (2, 2, K): [d, 0] sums w exp(a) over spells with treatment d, and
    [d, 1] sums w exp(a) Zc.
    """

    grid: Grid
    risk_set: bool
    size: Floats  # (spells,) w exp(a)
    centred: Floats  # (spells,) Zc
    at_risk: Floats
    events: Floats
    centre: Floats  # (K,) m, or zero under baseline centring
    denominator: Floats  # (K,)
    d_effect: Floats  # (K,) dB

    @property
    def effect(self) -> Floats:
        """B at each event time."""
        return np.cumsum(self.d_effect)

    @property
    def skipped(self) -> Flags:
        return np.abs(self.denominator) < SMALLEST_DENOMINATOR

    @property
    def growth(self) -> Floats:
        """(2, K): exp(d B) just before each event time, so that w E = size * growth[d]."""
        return np.exp(np.outer((0.0, 1.0), np.concatenate(([0.0], self.effect[:-1]))))

    @property
    def d_baseline(self) -> Floats:
        """dLambda = sum w E (dN - Y D dB) / sum w E Y."""
        growth = self.growth
        at_risk = growth * self.at_risk[:, 0]
        return ((growth * self.events[:, 0]).sum(axis=0) - at_risk[1] * self.d_effect) / at_risk.sum(axis=0)


class RunningSum:
    """The sums of (size, size * Zc) over open spells.

    Subtracting a spell that dwarfs the rest would cancel their digits, so the sums are added
    afresh whenever they fall far below their peak.
    """

    def __init__(self) -> None:
        self.members: dict[int, tuple[float, float]] = {}
        self.plain = self.centred = self.peak = 0.0

    def open(self, spell: int, plain: float, centred: float) -> None:
        self.members[spell] = (plain, centred)
        self.plain += plain
        self.centred += centred
        self.peak = max(self.peak, self.plain)

    def close(self, spell: int) -> None:
        plain, centred = self.members.pop(spell)
        self.plain -= plain
        self.centred -= centred
        if self.plain < 1e-3 * self.peak:
            self.peak = self.plain = math.fsum(pair[0] for pair in self.members.values())
            self.centred = math.fsum(pair[1] for pair in self.members.values())


def solve_steps(grid: Grid, centred: Floats, risk_set: bool, assumed: Floats | None = None) -> Steps:
    """Solve the estimating equation at each event time in turn. `centred` is by subject.

    With `assumed` steps dB nothing is solved: the sums are those under that hypothesis.
    """
    K, w, zc = len(grid.times), grid.weight, centred[grid.subject]

    first = grid.unswitched  # their share of every sum is known in advance
    known, later = np.stack([grid.at_risk(value, first) for value in (w, w * zc)], axis=1), np.flatnonzero(~first)
    events = np.stack([grid.at_event(value, first) for value in (w, w * zc)], axis=1).reshape(4, K).tolist()

    changes: list[Any] = [()] * (K + 1)  # at a time: the later spells that close, as ~j, and then those that open
    for sign, places in ((-1, grid.hi), (0, grid.lo)):
        for j, k in enumerate(places[later].tolist()):
            changes[k] = changes[k] or []
            changes[k].append(j ^ sign)
    d, z, size = (x[later].tolist() for x in (grid.treated, zc, w))
    jump, chained = (grid.treated[later - 1] - grid.treated[later].astype(float)).tolist(), (~first[later - 1]).tolist()
    event_at, a = np.where(grid.event[later], grid.hi[later] - 1, -1).tolist(), [0.0] * len(later)
    off, on = running = RunningSum(), RunningSum()
    B = t0 = t0z = t1 = t1z = centre = 0.0
    record: list[float] = []
    given = [None] * K if assumed is None else assumed.tolist()
    for k, changed, step, s0, s0z, s1, s1z in zip(
        range(K), changes, given, *known.reshape(4, K).tolist(), strict=False
    ):
        if changed:
            for j in changed:
                if j < 0:
                    running[d[~j]].close(~j)
                    continue
                a[j] = chained[j] * a[j - 1] + jump[j] * B  # E is continuous across a switch
                if abs(a[j]) > LARGEST_EXPONENT:
                    raise Diverged(k)
                size[j] *= math.exp(a[j])
                running[d[j]].open(j, size[j], size[j] * z[j])
                if event_at[j] >= 0:
                    events[2 * d[j]][event_at[j]] += size[j]
                    events[2 * d[j] + 1][event_at[j]] += size[j] * z[j]
            t0, t0z, t1, t1z = off.plain, off.centred, on.plain, on.centred
        s0, s0z, s1, s1z, x = s0 + t0, s0z + t0z, s1 + t1, s1z + t1z, math.exp(B)
        if risk_set:
            total = s0 + x * s1
            centre, denominator = (s0z + x * s1z) / total, x * (s1z * s0 - s0z * s1) / total
        else:
            denominator = x * s1z
        if not abs(denominator) >= SMALLEST_DENOMINATOR:
            step = 0.0
        elif step is None:
            n0, n0z, n1, n1z = events
            step = (n0z[k] + x * n1z[k] - centre * (n0[k] + x * n1[k])) / denominator
        B += step
        if abs(B) > LARGEST_EXPONENT:
            raise Diverged(k)
        record += s0, s0z, s1, s1z, centre, denominator, step

    found, sizes = np.fromiter(record, float, len(record)).reshape(K, 7).T.copy(), w.copy()
    sizes[later] = size
    return Steps(grid, risk_set, sizes, zc, found[:4].reshape(2, 2, K), np.reshape(events, (2, 2, K)), *found[4:])
