"""One pass through the event times for a value of h, in O(spells + K), or for a column of values for each replicate.

Within a spell of constant dose d, e = w exp(a + d B) with a fixed. So each of four sums (by arm, and by whether
treated) changes only when a spell opens or closes, or the weights step. A subject's first spell has a = 0, so its share
is summed in advance, for every h. The loop tends only the spells that a switch opens.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.survival.risk_index import cumsum_in_place
from ivsw_cli.trial import Trial

GROUPS = 4  # 2 * arm + treated
CLOSE, RESTART, STEP, OPEN, EVENT = range(5)  # what can change at a time, in this order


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


@dataclass(frozen=True)
class Weighed:
    """All that the sums need of the weights. The last axis is the replicates', or has one column for all."""

    at_risk: Floats  # (arms, times, R)
    first: Floats  # (3, groups, times, R) over first spells: the sums of w, of w^2 and of w dN
    later: Floats  # (steps, spells that a switch opened, R) w

    def columns(self, index: Ints) -> "Weighed":
        return Weighed(self.at_risk[..., index], self.first[..., index], self.later[..., index])

    @cached_property
    def rows(self) -> tuple[Any, Any, Any]:
        """As the loop reads them."""
        sizes, everyone = self.first[0].copy(), self.at_risk.sum(axis=0, keepdims=True)
        sizes[::2] += self.at_risk == 0  # an empty arm must not divide by zero
        by_time = np.concatenate((self.at_risk, everyone + (everyone == 0), sizes)).swapaxes(0, 1)
        return _rows(by_time), _rows(self.first[2].swapaxes(0, 1)), _rows(self.later)


def _rows(values: Floats) -> Any:
    """Plain floats are far faster than rows of one."""
    return values[..., 0].tolist() if values.shape[-1] == 1 else np.ascontiguousarray(values)


class _Open:
    """The sums over spells that a switch opened. They are added afresh if a subtraction cancels their digits."""

    def __init__(self, zero: Any, larger: Callable[[Any, Any], Any], anywhere: Callable[[Any], Any]) -> None:
        self.members: dict[int, Any] = {}
        self._zero, self._larger, self._anywhere = zero, larger, anywhere
        self.total = self.squares = self._peak = zero

    def open(self, spell: int, size: Any) -> None:
        self.members[spell] = size
        self.total, self.squares = self.total + size, self.squares + size * size
        self._peak = self._larger(self._peak, self.squares)

    def close(self, spell: int) -> None:
        size = self.members.pop(spell)
        self.total, self.squares = self.total - size, self.squares - size * size
        if self._anywhere(self.squares < 1e-5 * self._peak):
            self.afresh(self.members)

    def afresh(self, members: dict[int, Any]) -> None:
        self.members, self.total = members, sum(members.values(), self._zero)
        self._peak = self.squares = sum([x * x for x in members.values()], self._zero)


class Sweep:
    """The strata follow each other on one axis of times."""

    def __init__(self, trial: Trial, tau: float, at_once: bool, every_time: bool = False) -> None:
        """With `every_time`, each stratum is summed at all the trial's event times, as the survival curves need."""
        counted, spells = trial.event & (trial.time <= tau), trial.spells
        self.event_times, self._arm = trial.time[counted], trial.arm
        self._exit, lo = np.empty(trial.n, dtype=np.intp), np.empty_like(spells.subject)
        self._strata, times, begin = [], [], 0
        for stratum in np.unique(trial.stratum):
            members = trial.stratum == stratum
            own, rows = np.unique(trial.time[counted & (every_time | members)]), members[spells.subject]
            self._exit[members] = begin + np.searchsorted(own, trial.time[members], "right")
            lo[rows] = begin + np.searchsorted(own, spells.start[rows], "left" if at_once else "right")
            if len(own):
                self._strata.append((np.flatnonzero(members), begin, begin + len(own)))
            times.append(own)
            begin += len(own)
        self._time, self._lapse = np.concatenate(times), np.concatenate([np.diff(own, prepend=0.0) for own in times])
        self._step = np.searchsorted(np.empty(0) if trial.weight_steps is None else trial.weight_steps.cuts, self._time)

        hi = np.where(spells.last, self._exit[spells.subject], np.roll(lo, -1))
        group = 2 * trial.arm[spells.subject] + spells.treated
        subject, group, lo, hi = (x[lo < hi] for x in (spells.subject, group, lo, hi))
        event = counted[subject] & (hi == self._exit[subject])
        first = np.diff(subject, prepend=-1) > 0
        self._first_group, self._first_hi = np.full((2, trial.n), -1)
        self._first_group[subject[first]], self._first_hi[subject[first]] = group[first], hi[first]
        self._first_ended, later = subject[first & event], np.flatnonzero(~first)
        self._later, self._groups = subject[later], (group[later - 1], group[later])
        self._before = np.where(first[later - 1], -1, np.arange(len(later)) - 1).tolist()

        begins, ended = np.array([begin for _, begin, _ in self._strata], dtype=np.intp), np.flatnonzero(event[later])
        steps = np.union1d(begins, np.flatnonzero(np.diff(self._step)) + 1)
        lo, hi, group, spell = lo[later], hi[later], group[later], np.arange(len(later))
        ended = ended[np.argsort(hi[ended], kind="stable")]
        self._later_ended = group[ended], hi[ended] - 1
        self._changes: list[Any] = [()] * (len(self._time) + 1)
        for kind, *columns in (
            (CLOSE, hi, spell, group),
            (RESTART, begins, begins, begins),
            (STEP, steps, self._step[steps], steps),
            (OPEN, lo, spell, group),
            (EVENT, hi[ended] - 1, ended, group[ended]),
        ):
            for k, which, own_group in zip(*(x.tolist() for x in columns), strict=True):
                self._changes[k] = self._changes[k] or []
                self._changes[k].append((kind, which, own_group))
        del self._changes[-1]
        self._latest = np.cumsum([bool(x) for x in self._changes], dtype=np.intp) - 1

    def weighed(self, weight: Floats) -> Weighed:
        """`weight` is (subjects, steps, R)."""
        size = len(self._time), weight.shape[2]
        at_risk, first = np.zeros((2, *size)), np.zeros((3, GROUPS, *size))
        for members, begin, end in self._strata:
            for found, groups, hi in (
                (at_risk[None], self._arm, self._exit),
                (first[:2], self._first_group, self._first_hi),
            ):
                for group in range(found.shape[1]):
                    own = members[groups[members] == group]
                    own = own[np.argsort(-hi[own], kind="stable")]  # the last to leave first, so nothing is subtracted
                    count = np.searchsorted(-hi[own], -np.arange(begin, end))
                    k = begin + np.flatnonzero(count)
                    for power, sums in enumerate(found[:, group] if len(k) else ()):
                        sums[k] = cumsum_in_place(weight[own] ** 2 if power else weight[own])[
                            count[: len(k)] - 1, self._step[k]
                        ]
        who = self._first_ended
        k = self._first_hi[who] - 1
        np.add.at(first[2], (self._first_group[who], k), weight[who, self._step[k]])
        return Weighed(at_risk, first, weight[self._later].swapaxes(0, 1))

    def sums(self, h: Floats, weighed: Weighed, kappa: float = 1.0, alpha: float = 0.0) -> Sums:
        """`h` is (R,). `kappa` is the dose of treated time in the control arm, and `alpha` a direct effect of
        assignment. A replicate that runs away has sums that are not finite."""
        doses, added, found = np.array([0.0, kappa, 0.0, 1.0]), alpha * self._lapse, None
        if len(h) == 1:
            with suppress(OverflowError, ZeroDivisionError):
                found = self._through(float(h[0] - 1), weighed, doses, added, math.exp, 0.0, max, bool)
        with np.errstate(all="ignore"):
            found = found or self._through(h - 1, weighed, doses, added, np.exp, 0 * h, np.maximum, np.count_nonzero)
            before, running, ended = (np.array(x).reshape(-1, len(h)) for x in found)
            running = running.reshape(-1, 2, GROUPS, len(h))[self._latest].transpose(1, 2, 0, 3)
            events = np.broadcast_to(weighed.first[2], running.shape[1:]).copy()
            np.add.at(events, self._later_ended, ended)
            (sizes, squares), dose = weighed.first[:2] + running, doses[:, None, None]
            growth = np.exp(dose * before)
            e, squares = sizes * growth, squares * growth**2 * (1 + (h - 1) * dose)
            total, dosed, events, squares = (x[::2] + x[1::2] for x in (e, e * dose, events * growth, squares))
            if alpha:
                events[1] -= added[:, None] * total[1]
        at_risk = np.broadcast_to(weighed.at_risk, total.shape)
        return Sums(self._time, before, at_risk, total, dosed, events, squares, added[:, None])

    def _through(
        self, excess: Any, weighed: Weighed, doses: Floats, direct: Floats, exp: Any, zero: Any, *tools: Any
    ) -> tuple[list[Any], list[Any], list[Any]]:
        """B before each time; the running sums after each change; and the size of each later spell at its event.

        The arithmetic is the same for plain floats as for rows of replicates.
        """
        (by_time, events, by_step), kappa = weighed.rows, float(doses[1])
        jump, chained = (doses[self._groups[0]] - doses[self._groups[1]]).tolist(), self._before  # e is continuous
        off0, on0, off1, on1 = running = [_Open(zero, *tools) for _ in range(GROUPS)]
        B, a, grown, weight = zero, [zero] * (len(jump) + 1), [zero] * len(jump), by_step[0]
        effect, record, ended = [], list[Any](), []
        for changes, added, (r0, r1, everyone, s00, s01, s10, s11), n in zip(
            self._changes, direct.tolist(), by_time, events, strict=True
        ):
            if changes:
                for kind, j, group in changes:
                    if kind == CLOSE:
                        running[group].close(j)
                    elif kind == OPEN:
                        a[j] = a[chained[j]] + jump[j] * B
                        grown[j] = exp(a[j])
                        running[group].open(j, weight[j] * grown[j])
                    elif kind == EVENT:
                        ended.append(size := running[group].members[j])
                        n = list(n)
                        n[group] = n[group] + size
                    elif kind == STEP:
                        weight = by_step[j]
                        for own in running:
                            own.afresh({i: weight[i] * grown[i] for i in own.members})
                    else:
                        B = zero
                t00, t01, t10, t11 = off0.total, on0.total, off1.total, on1.total
                record += t00, t01, t10, t11, off0.squares, on0.squares, off1.squares, on1.squares
            effect.append(B)
            n00, n01, n10, n11 = n
            x1 = exp(B)
            x0 = x1 if kappa == 1 else exp(kappa * B)
            treated0, treated1 = x0 * (s01 + t01), x1 * (s11 + t11)
            scale0, scale1 = r0 / (s00 + t00 + treated0), r1 / (s10 + t10 + treated1)
            expected = everyone + excess * (kappa * scale0 * treated0 + scale1 * treated1)
            seen = scale0 * (n00 + x0 * n01) + scale1 * (n10 + x1 * n11)
            B = B + excess * (seen - added * r1 if added else seen) / expected
        return effect, record, ended
