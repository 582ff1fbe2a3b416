"""Risk sets for many replicates at once. Arrays have a row for each row of data and a column for each replicate."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.newton import ReplicateIndex
from ivsw_cli.numerics.sums import log_spread, sum_by_index, without_cancellation

FEW_SETS, FEW_CELLS = 100, 500_000  # sets, and rows times sets


@dataclass(frozen=True)
class RiskIndex:
    """A row is at risk in sets lo:hi, and its event falls in set hi - 1. One column serves all replicates alike."""

    lo: Ints  # (rows, 1 or R)
    hi: Ints
    event: Flags
    time: Floats  # (sets, 1 or R), ascending within each stratum

    @classmethod
    def of(cls, stop: Floats, event: Flags, stratum: Ints | None = None, start: Floats | None = None) -> "RiskIndex":
        """For (start, stop] rows. With two dimensions each replicate has its own times, which all run from 0."""
        stratum = np.zeros(len(stop), dtype=np.intp) if stratum is None else stratum
        if stop.ndim == 2:
            return cls._each(stop, event, stratum) if stop.shape[1] > 1 else cls.of(stop[:, 0], event[:, 0], stratum)
        times = np.unique(stop[event])
        if not stratum.any():
            lo = np.zeros(len(stop), dtype=np.intp) if start is None else times.searchsorted(start, "right")
            return cls(lo[:, None], times.searchsorted(stop, "right")[:, None], event[:, None], times[:, None])
        base = stratum * (len(times) + 1)  # strata follow each other on one axis of ranks
        end = base + np.searchsorted(times, stop, "right")
        begin = base if start is None else base + np.searchsorted(times, start, "right")
        keys = np.unique(end[event])
        lo, hi = np.searchsorted(keys, begin, "right"), np.searchsorted(keys, end, "right")
        return cls(lo[:, None], hi[:, None], event[:, None], times[keys % (len(times) + 1) - 1][:, None])

    @classmethod
    def _each(cls, stop: Floats, event: Flags, stratum: Ints) -> "RiskIndex":
        """Every place in a replicate's order is a set. Tied rows share the last of their places."""
        by_replicate, (n, R) = np.ascontiguousarray(stop.T), stop.shape
        members = np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
        order = np.concatenate([own[np.argsort(by_replicate[:, own], axis=1)] for own in members], axis=1)
        time, ranked = np.take_along_axis(by_replicate, order, 1), np.sort(stratum)
        ends = np.full((R, n), n)
        np.copyto(ends[:, :-1], np.arange(1, n), where=(time[:, 1:] != time[:, :-1]) | (ranked[1:] != ranked[:-1]))
        hi = np.empty((n, R), dtype=np.intp)
        np.put_along_axis(hi.T, order, np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1], 1)
        return cls(np.searchsorted(ranked, stratum)[:, None], hi, np.broadcast_to(event, stop.shape), time.T)

    def for_replicates(self, index: ReplicateIndex) -> "RiskIndex":
        if self.hi.shape[1] == 1 or isinstance(index, slice):
            return self
        return replace(self, hi=self.hi[:, index], event=self.event[:, index], time=self.time[:, index])

    @cached_property
    def has_late_entry(self) -> bool:
        """Some row joins after the first set."""
        return bool(self.lo.any())

    @cached_property
    def _members(self) -> Floats:
        """(sets, rows): 1 where the row is at risk."""
        sets = np.arange(len(self.time))[:, None]
        return ((sets >= self.lo.T) & (sets < self.hi.T)).astype(float)

    def _direct(self, values: Floats) -> bool:
        """For a batch of replicates and few sets, a product with `_members` is quickest, and never subtracts."""
        few = len(self.time) <= FEW_SETS and len(self.time) * len(self.hi) <= FEW_CELLS and self.hi.shape[1] == 1
        return self.has_late_entry and few and values.ndim == 2 and values.shape[1] > 1

    def log_spread(self, values: Floats) -> float:
        """What the sums of these values need to be told."""
        return log_spread(values) if self.has_late_entry and not self._direct(values) else 0.0

    def _placing(self, place: Ints, present: Flags | None = None) -> sparse.csc_array:
        """The matrix that adds each row to its place, from 0 to the number of sets."""
        R = place.shape[1]
        flat = (place * R + np.arange(R)).ravel()
        ends = np.arange(len(flat) + 1)
        if present is not None:
            flat, ends = flat[present.ravel()], np.append(0, np.cumsum(present))
        return sparse.csc_array((np.ones(len(flat)), flat, ends), shape=((len(self.time) + 1) * R, place.size))

    @cached_property
    def _leaving(self) -> sparse.csc_array:
        return self._placing(self.hi)

    @cached_property
    def _joining(self) -> sparse.csc_array:
        return self._placing(self.lo, self.lo > 0)

    @cached_property
    def _ending(self) -> sparse.csc_array:
        return self._placing(self.hi, self.event)

    def _placed(self, matrix: sparse.csc_array, values: Floats) -> Floats:
        return (matrix @ values.reshape(matrix.shape[1], -1)).reshape(len(self.time) + 1, *values.shape[1:])[1:]

    def _binned(self, place: Ints, values: Floats) -> Floats:
        """As `_placed`, for one column, which does not repay a matrix."""
        return sum_by_index(place.ravel(), values.ravel(), len(self.time) + 1)[1:].reshape(-1, *values.shape[1:])

    @cached_property
    def _exit(self) -> Ints:
        return self.hi * self.event

    def sum_at_risk(self, values: Floats, spread: float = 0.0) -> Floats:
        """Sums over each risk set: (rows, R, ...) to (sets, R, ...). `spread` is as in `without_cancellation`."""
        if self._direct(values):
            return self._members @ values
        return without_cancellation(self._at_risk, values, spread * self.has_late_entry)

    def _at_risk(self, values: Floats) -> Floats:
        single = values.size == len(values) > 0
        change = self._binned(self.hi, values) if single else self._placed(self._leaving, values)
        if self.has_late_entry:
            change -= self._binned(self.lo, values) if single else self._placed(self._joining, values)
        return cumsum_in_place(change[::-1])[::-1]

    def sum_at_events(self, values: Floats) -> Floats:
        """Sums over each set's events."""
        single = values.size == len(values) > 0
        return self._binned(self._exit, values) if single else self._placed(self._ending, values)

    def cumulative_before(self, steps: Floats) -> Floats:
        """(sets, R) to the (sets + 1, R) sums of all earlier steps."""
        return cumsum_in_place(np.concatenate((np.zeros((1, *steps.shape[1:])), steps)))

    def sum_while_at_risk(self, steps: Floats, spread: float = 0.0) -> Floats:
        """For each row, the sum of `steps` over its sets."""
        if self._direct(steps):
            return self._members.T @ steps
        return (
            self.sum_between(steps, self.lo, self.hi, spread)
            if self.has_late_entry
            else pick_by_replicate(self.cumulative_before(steps), self.hi)
        )

    def sum_between(self, steps: Floats, lo: Ints, hi: Ints, spread: float) -> Floats:
        def summing(own: Floats) -> Floats:
            total = self.cumulative_before(own)
            return pick_by_replicate(total, hi) - pick_by_replicate(total, lo)

        return without_cancellation(summing, steps, spread * bool(lo.any()))

    def value_at_event(self, steps: Floats) -> Floats:
        """For each row that ends in an event, its set's value; zero for the rest."""
        return pick_by_replicate(np.concatenate((np.zeros((1, *steps.shape[1:])), steps)), self._exit)


def pick_by_replicate(values: Floats, place: Ints) -> Floats:
    """values[place[i, r], r]."""
    if place.shape[1] == 1:
        return values.take(place[:, 0], axis=0)
    return values.take(place * place.shape[1] + np.arange(place.shape[1]))


def cumsum_in_place(values: Floats) -> Floats:
    """Cumulative sums down the rows, in place. Across wide rows a loop is several times faster than cumsum."""
    if len(values) and values[0].size < 100:
        return np.add.accumulate(values, axis=0, out=values)
    for before, row in pairwise(values):
        row += before
    return values
