"""One pass through the event times for a value of h, in O(spells + K), or for a column of values for each replicate.

Within a spell of constant dose d, e = w exp(a + d B) with a fixed. So each of four sums (by arm, and by whether
treated) changes only when a spell opens or closes. Time is taken in blocks, one for each stratum and step of the
weights. Spells already open at a block's start are summed in advance. The loop tends only those that a switch opens.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.survival.risk_index import accumulate
from ivsw_cli.trial import Trial

GROUPS = 4  # 2 * arm + treated


@dataclass(frozen=True)
class Sums:
    """At each time of each stratum, before that time's step. Arrays are (arms, times, R), control first."""

    time: Floats  # (times,)
    effect: Floats  # (times, R) B
    at_risk: Floats  # r, the sum of w
    total: Floats  # the sum of e
    dosed: Floats  # of e D
    events: Floats  # of e dN
    squares: Floats  # of e^2 (1 + (h - 1) D)
    direct: Floats  # (times, 1) the hazard that assignment itself added since the time before; `events` is net of it


class _Open:
    """The sums over spells that a switch opened. They are added afresh if a subtraction cancels their digits."""

    def __init__(self, zero: Any, larger: Callable[[Any, Any], Any], anywhere: Callable[[Any], Any]) -> None:
        self._members: dict[int, Any] = {}
        self._zero, self._larger, self._anywhere = zero, larger, anywhere
        self.total = self.squares = self._peak = zero

    def open(self, spell: int, size: Any) -> None:
        self._members[spell] = size
        self.total, self.squares = self.total + size, self.squares + size * size
        self._peak = self._larger(self._peak, self.squares)

    def close(self, spell: int) -> None:
        size = self._members.pop(spell)
        self.total, self.squares = self.total - size, self.squares - size * size
        if self._anywhere(self.squares < 1e-5 * self._peak):
            self.total = sum(self._members.values(), self._zero)
            self._peak = self.squares = sum((x * x for x in self._members.values()), self._zero)


def _placing(place: Ints, size: int) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(place)), place, np.arange(len(place) + 1)), shape=(size, len(place)))


class _Block:
    """Times first to last - 1 of a stratum, over which the weights stand still."""

    def __init__(self, spells: "_Spells", index: Ints, lo: Ints, hi: Ints, first: int, last: int, step: int) -> None:
        self.length, self.step, size = last - first, step, last - first
        present = (lo < last) & (hi > first)
        index, lo, ends = index[present], lo[present] - first, hi[present] - first
        hi, group, ended = np.minimum(ends, size), spells.group[index], spells.event[index] & (ends <= size)
        early = lo <= 0
        self.early, self.subjects = index[early], spells.subject[index[early]]
        self.fresh = index[(lo == 0) & (first > 0)]  # opened by a switch just as the block starts
        self.leaving = _placing(((size - hi) * GROUPS + group)[early], size * GROUPS)  # from the last time back
        self.ending = _placing(np.where(ended, (hi - 1) * GROUPS + group, size * GROUPS)[early], size * GROUPS + 1)
        exits = np.minimum(spells.exit[index[early]] - first, size)
        self.staying = _placing((size - exits) * 2 + group[early] // 2, size * 2)
        self.late, self.late_subjects = index[~early], spells.subject[index[~early]]
        self.changes: dict[int, list[tuple[int, int, int, bool]]] = {}  # at a time: late spell, group, event, opens
        for j, (a, b, g, e) in enumerate(zip(*(x[~early].tolist() for x in (lo, hi, group, ended)), strict=True)):
            self.changes.setdefault(a, []).append((j, g, b - 1 if e else -1, True))
            self.changes.setdefault(b, []).append((j, g, -1, False))


@dataclass(frozen=True)
class _Spells:
    """Those that cover an event time. One that a switch opened follows its subject's spell before."""

    subject: Ints
    group: Ints
    event: Any
    exit: Ints  # how many of the stratum's times the subject lasts


class Sweep:
    def __init__(self, trial: Trial, tau: float, at_once: bool, every_time: bool = False) -> None:
        """With `every_time`, each stratum is summed at all the trial's event times, as the survival curves need."""
        counted, whole = trial.event & (trial.time <= tau), trial.spells
        cuts = np.empty(0) if trial.steps is None else trial.steps.cuts
        self.event_times, self._strata, times = trial.time[counted], [], []
        for stratum in np.unique(trial.stratum):
            own = np.unique(trial.time[counted & (every_time | (trial.stratum == stratum))])
            rows = np.flatnonzero(trial.stratum[whole.subject] == stratum)
            subject = whole.subject[rows]
            exits = np.searchsorted(own, trial.time[subject], "right")
            lo = np.searchsorted(own, whole.start[rows], "left" if at_once else "right")
            hi = np.where(whole.last[rows], exits, np.roll(lo, -1))
            used, group = lo < hi, 2 * trial.arm[subject] + whole.treated[rows]
            spells = _Spells(subject[used], group[used], (counted[subject] & (hi == exits))[used], exits[used])
            edges = [0, *np.searchsorted(own, cuts, "right").tolist(), len(own)]
            index = np.arange(len(spells.subject))
            blocks = [
                _Block(spells, index, lo[used], hi[used], a, b, step)
                for step, (a, b) in enumerate(pairwise(edges))
                if a < b
            ]
            self._strata.append((spells, blocks))
            times.append(own)
        self._time, self._lapse = np.concatenate(times), np.concatenate([np.diff(own, prepend=0.0) for own in times])

    def sums(self, h: Floats, weight: Floats, kappa: float = 1.0, alpha: float = 0.0) -> Sums:
        """`h` is (R,), and `weight` (subjects, steps, R). `kappa` is the dose of treated time in the control arm,
        and `alpha` a direct effect of assignment. A replicate that runs away has sums that are not finite."""
        if len(h) == 1:
            with suppress(OverflowError, ZeroDivisionError):
                return self._sums(h, weight, kappa, alpha, as_floats=True)
        with np.errstate(all="ignore"):
            return self._sums(h, weight, kappa, alpha, as_floats=False)

    def _sums(self, h: Floats, weight: Floats, kappa: float, alpha: float, as_floats: bool) -> Sums:
        R, doses, parts = len(h), np.array([0.0, kappa, 0.0, 1.0]), []
        direct = iter((alpha * self._lapse).tolist())
        for spells, blocks in self._strata:
            offset, effect = np.zeros((len(spells.subject), R)), np.zeros(R)
            dose = doses[spells.group]
            change = np.roll(dose, 1) - dose  # e is continuous across a switch
            for block in blocks:
                offset[block.fresh] = offset[block.fresh - 1] + change[block.fresh, None] * effect
                part, effect = _through(
                    block, h, kappa, direct, weight[:, block.step], offset, change, effect, as_floats
                )
                parts.append(part)
        before, at_risk, sizes, squares, events = (np.concatenate(x) for x in zip(*parts, strict=True))
        growth = np.exp(doses[:, None] * before[:, None, :])

        def by_arm(values: Floats) -> Floats:
            return np.array([values[:, 0] + values[:, 1], values[:, 2] + values[:, 3]])

        e, squares = sizes * growth, squares * growth**2 * (1 + (h - 1) * doses[:, None])
        total, ended, added = by_arm(e), by_arm(events * growth), alpha * self._lapse[:, None]
        if alpha:
            ended[1] -= added * total[1]
        return Sums(
            self._time,
            before,
            at_risk.transpose(1, 0, 2),
            total,
            by_arm(e * doses[:, None]),
            ended,
            by_arm(squares),
            added,
        )


def _through(
    block: _Block,
    h: Floats,
    kappa: float,
    direct: Iterator[float],
    weight: Floats,
    offset: Floats,
    change: Floats,
    effect: Floats,
    as_floats: bool,
) -> tuple[tuple[Floats, ...], Floats]:
    """The block's B and sums by time, and B at its end. It fills in `offset` for the spells that open inside.

    The loop's arithmetic is the same for plain floats, which are far faster for one replicate, as for rows of them.
    """
    K, R, w = block.length, len(h), weight[block.subjects]
    size = w * np.exp(offset[block.early])
    sizes, squares = (accumulate((block.leaving @ x).reshape(K, GROUPS, R))[::-1] for x in (size, size * size))
    at_risk = accumulate((block.staying @ w).reshape(K, 2, R))[::-1]
    events = (block.ending @ size)[:-1].reshape(K, GROUPS, R)

    def rows(values: Floats) -> Any:
        return values[..., 0].tolist() if as_floats else values

    exp, zero, tools = (math.exp, 0.0, (max, bool)) if as_floats else (np.exp, np.zeros(R), (np.maximum, np.any))
    safe = sizes.copy()
    safe[:, ::2] += at_risk == 0  # an empty arm must not divide by zero
    ended, late_weight, a = rows(events), rows(weight[block.late_subjects]), rows(offset[block.late])
    before = rows(offset[block.late - 1])
    chained, jump = (np.diff(block.late, prepend=-2) == 1).tolist(), change[block.late].tolist()
    off0, on0, off1, on1 = running = [_Open(zero, *tools) for _ in range(GROUPS)]
    B, excess, record = rows(effect), rows(h - 1), []
    nobody = rows((at_risk.sum(axis=1) == 0).astype(float))
    for k, ((s00, s01, s10, s11), (r0, r1)) in enumerate(zip(rows(safe), rows(at_risk), strict=True)):
        for j, group, event, opens in block.changes.get(k, ()):
            if opens:
                a[j] = (a[j - 1] if chained[j] else before[j]) + jump[j] * B
                running[group].open(j, own := late_weight[j] * exp(a[j]))
                if event >= 0:
                    ended[event][group] += own
            else:
                running[group].close(j)
        record.append(
            (B, off0.total, on0.total, off1.total, on1.total, off0.squares, on0.squares, off1.squares, on1.squares)
        )
        n00, n01, n10, n11 = ended[k]
        x1 = exp(B)
        x0 = x1 if kappa == 1 else exp(kappa * B)
        treated0, treated1 = x0 * (s01 + on0.total), x1 * (s11 + on1.total)
        scale0, scale1 = r0 / (s00 + off0.total + treated0), r1 / (s10 + off1.total + treated1)
        expected = r0 + r1 + nobody[k] + excess * (kappa * scale0 * treated0 + scale1 * treated1)
        seen = scale0 * (n00 + x0 * n01) + scale1 * (n10 + x1 * n11)
        B = B + excess * (seen - added * r1 if (added := next(direct)) else seen) / expected
    offset[block.late] = np.reshape(a, (-1, R))
    found = np.array(record).reshape(K, 1 + 2 * GROUPS, R)
    part = found[:, 0], at_risk, sizes + found[:, 1:5], squares + found[:, 5:], np.reshape(ended, (K, GROUPS, R))
    return part, np.reshape(B, R)
