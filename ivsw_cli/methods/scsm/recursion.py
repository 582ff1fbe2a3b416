"""The steps dB and dLambda, in one pass over spells and event times."""

import math
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.sums import at_risk_sum, binned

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


def _items(values: np.ndarray) -> Any:
    """Indexed as quickly as a list, without a Python object for every entry."""
    return np.ascontiguousarray(values).data


def solve_steps(grid: Grid, centred: Floats, risk_set: bool, assumed: Floats | None = None) -> Steps:
    """Solve the estimating equation at each event time in turn. `centred` is by subject.

    With `assumed` steps dB nothing is solved: the sums are those under that hypothesis.
    """
    K = len(grid.times)
    w, zc = grid.weight, centred[grid.subject]

    # A subject's first spell has a = 0, so its share of every sum is known in advance.
    at_risk, events = [], []
    for treated in (False, True):
        first = (grid.lo == 0) & (grid.treated == treated)
        ended = first & grid.event
        for value in (w, w * zc):
            at_risk.append(at_risk_sum(grid.lo[first], grid.hi[first], value[first], K).tolist())
            events.append(binned(grid.hi[ended] - 1, value[ended], K).tolist())
    s0, s0z, s1, s1z = at_risk
    n0, n0z, n1, n1z = events

    later = np.flatnonzero(grid.lo > 0)  # as two stacks, with the next one last
    opening = array("q", later[np.argsort(grid.lo[later])[::-1]].astype(np.int64).tobytes())
    closing = array("q", later[np.argsort(grid.hi[later])[::-1]].astype(np.int64).tobytes())
    lo, hi, d, ends_in_event, z = map(_items, (grid.lo, grid.hi, grid.treated, grid.event, zc))
    size, a = _items(w.copy()), _items(np.zeros(len(w)))
    off, on = running = (RunningSum(), RunningSum())
    centre, denominator, d_effect = [0.0] * K, [0.0] * K, [0.0] * K
    B = 0.0
    for k in range(K):
        while closing and hi[closing[-1]] == k:
            e = closing.pop()
            running[d[e]].close(e)
        while opening and lo[opening[-1]] == k:
            e = opening.pop()
            a[e] = a[e - 1] + (d[e - 1] - d[e]) * B  # E is continuous across a switch
            if abs(a[e]) > LARGEST_EXPONENT:
                raise Diverged(k)
            size[e] *= math.exp(a[e])
            running[d[e]].open(e, size[e], size[e] * z[e])
            if ends_in_event[e]:
                events[2 * d[e]][hi[e] - 1] += size[e]
                events[2 * d[e] + 1][hi[e] - 1] += size[e] * z[e]
        s0[k] += off.plain
        s0z[k] += off.centred
        s1[k] += on.plain
        s1z[k] += on.centred

        x = math.exp(B)
        numerator = n0z[k] + x * n1z[k]
        if risk_set:
            total = s0[k] + x * s1[k]
            centre[k] = (s0z[k] + x * s1z[k]) / total
            numerator -= centre[k] * (n0[k] + x * n1[k])
            denominator[k] = x * (s1z[k] * s0[k] - s0z[k] * s1[k]) / total
        else:
            denominator[k] = x * s1z[k]
        if abs(denominator[k]) >= SMALLEST_DENOMINATOR:
            d_effect[k] = numerator / denominator[k] if assumed is None else assumed[k]
            B += d_effect[k]
            if abs(B) > LARGEST_EXPONENT:
                raise Diverged(k)

    return Steps(
        grid=grid,
        risk_set=risk_set,
        size=np.array(size),
        centred=zc,
        at_risk=np.array(at_risk).reshape(2, 2, K),
        events=np.array(events).reshape(2, 2, K),
        centre=np.array(centre),
        denominator=np.array(denominator),
        d_effect=np.array(d_effect),
    )
