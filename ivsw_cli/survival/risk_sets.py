"""Two groups' rows, and their risk sets under each of several sets of times."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.survival.risk_index import cumsum_in_place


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
        return bool((self.weight != self.weight[:1]).any())

    def take(self, keep: Flags) -> "Sample":
        kept: dict[str, Any] = {name: x[keep] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **kept)


def _keys(stop: Floats, event: Flags) -> NDArray[np.uint64]:
    """The bits of a time are in its own order. A last bit puts events before the censorings that they tie with."""
    return stop.astype(float, copy=False).view(np.uint64) << np.uint64(1) | ~event


def ranking_digest(stop: Floats, event: Flags) -> bytes:
    """A digest of one column's order, ties and events. Times that share it have the same rank tests and Cox model."""
    key = _keys(stop, event).ravel()
    order = key.argsort()
    key = key[order]
    return sha256(order.tobytes() + (key[1:] == key[:-1]).tobytes() + event.tobytes()).digest()


@dataclass(frozen=True)
class RiskSets:
    """Of rows at risk from time 0, with a column for each set of times. The sets run back in stratum and time.

    A row is at risk from its `place` to the end of its stratum, and its event falls in the first of those sets.
    """

    place: Ints  # (rows, columns)
    event: Flags
    sizes: Ints  # (strata,) how many sets each has. Those that a column does not need are empty

    @classmethod
    def of(cls, stop: Floats, event: Flags, stratum: Ints) -> "RiskSets":
        key, stratum = np.ascontiguousarray(_keys(stop, event).T), stratum.max() - stratum
        (columns, n), members = key.shape, np.bincount(stratum)
        order, row = key.argsort(axis=1), np.arange(columns)[:, None] * n
        if len(members) > 1:
            small = stratum.astype(np.min_scalar_type(len(members)))  # which sorts in linear time
            order = order.take(small.take(order).argsort(axis=1, kind="stable") + row)
        order += row
        key, ends = key.take(order), members.cumsum()
        opens, passed = np.ones(key.shape, dtype=bool), np.zeros((columns, n + 1), dtype=np.intp)
        np.not_equal(key[:, 1:], key[:, :-1], out=opens[:, 1:])
        opens[:, ends[ends < n]] = True
        (opens & (key & 1 == 0)).cumsum(axis=1, out=passed[:, 1:])
        before = passed[:, ends - members]
        sizes = (passed[:, ends] - before).max(axis=0) + 1  # the last is for rows that leave before any event
        place = np.empty(key.size, dtype=np.intp)
        place[order] = (before + sizes.cumsum() - 1).repeat(members, axis=1) - passed[:, 1:]
        return cls(np.ascontiguousarray(place.reshape(key.shape).T), event, sizes)

    @cached_property
    def cell(self) -> Ints:
        """Each place, as an index into a flattened (sets, columns) array."""
        return self.place * self.place.shape[1] + np.arange(self.place.shape[1])

    def select_columns(self, index: Ints) -> "RiskSets":
        return RiskSets(self.place.take(index, axis=1), self.event.take(index, axis=1), self.sizes)

    def cumsum_within_strata(self, steps: Floats) -> Floats:
        """Cumulative sums down the sets of each stratum, in place."""
        cumsum_in_place(steps)
        if len(self.sizes) > 1:
            steps[self.sizes[0] :] -= steps[self.sizes.cumsum()[:-1] - 1].repeat(self.sizes[1:], axis=0)
        return steps
