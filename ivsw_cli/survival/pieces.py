"""Rows whose weight changes at every event time.

Cut at those times they would number subjects times events. So a `Sample` holds only each row's last piece, which has
any event, and the earlier pieces are weighed when they are needed, a few at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.sums import sum_by_index
from ivsw_cli.survival.risk_sets import Sample

AT_ONCE = 50_000  # pieces times replicates


class PieceBatch(NamedTuple):
    """Consecutive pieces of some rows. A piece's weight is its factor times its scale."""

    row: Ints  # (rows,) in the sample
    piece_count: Ints  # (rows,) how many pieces it has here
    time_index: Ints  # (pieces,) which of the times that were asked for ends it
    factor: Floats  # (pieces, R)
    scale: Floats  # (pieces, R)

    @property
    def weight(self) -> Floats:
        return self.factor * self.scale


@dataclass(frozen=True)
class EarlierPieces:
    """Some rows of one group. Before its last piece, each has one that ends at each of the `times` in (start, stop]."""

    group: bool
    row: Ints  # in the sample
    start: Floats
    stop: Floats
    times: Floats  # of every event, ascending
    factor: Callable[[Ints, Ints, Ints], Floats]
    """From some of these rows, the number of pieces of each, and each piece's place in `times`, to (pieces, R)."""
    scale: Floats  # (rows, R)

    @property
    def counts(self) -> Ints:
        """Of each row's pieces."""
        return np.searchsorted(self.times, self.stop, "right") - np.searchsorted(self.times, self.start, "right")

    def pieces(self, times: Floats | None = None, span: tuple[Ints, Ints] | None = None) -> Iterator[PieceBatch]:
        """All, or those that end at some of the event times. If these do not ascend, `span` gives each row's run."""
        at = self.times if times is None else times
        lo, hi = span or (np.searchsorted(at, self.start, "right"), np.searchsorted(at, self.stop, "right"))
        rows = np.flatnonzero((lo < hi) & self.scale.any(axis=1))
        place, reached = np.searchsorted(self.times, at), np.cumsum((hi - lo)[rows])
        firsts = np.flatnonzero(np.diff(reached * self.scale.shape[1] // AT_ONCE, prepend=-1))
        for first, last in pairwise((*firsts, len(rows))):
            own = rows[first:last]
            each = hi[own] - lo[own]
            point = np.repeat(hi[own] - np.cumsum(each), each)
            point += np.arange(len(point))
            factor = self.factor(own, each, point if len(at) == len(self.times) and not span else place.take(point))
            yield PieceBatch(self.row[own], each, point, factor, np.repeat(self.scale[own], each, axis=0))

    def at_risk(self, times: Floats) -> Floats:
        """The sum of the weights at some of the event times: (times, R)."""
        total = np.zeros((self.scale.shape[1], len(times)))
        for some in self.pieces(times):
            add_at(total, some.time_index, some.weight)
        return total.T


def add_at(total: Floats, place: Ints, values: Floats) -> None:
    """Add values[i, r] to total[r, place[i]]."""
    R, size = total.shape
    np.add.at(total.ravel(), place if R == 1 else (place[:, None] + size * np.arange(R)).ravel(), values.ravel())


def first_piece_starts(sample: Sample, earlier: Sequence[EarlierPieces]) -> Floats | None:
    """Where each row's first piece starts."""
    if sample.start is None:
        return None
    start = sample.start.copy()
    for part in earlier:
        start[part.row] = part.start
    return start


def piece_counts(sample: Sample, earlier: Sequence[EarlierPieces]) -> Ints:
    counts = np.ones(len(sample.stop), dtype=np.intp)
    for part in earlier:
        counts[part.row] += part.counts
    return counts


def expand_pieces(sample: Sample, earlier: Sequence[EarlierPieces]) -> tuple[Ints, Sample]:
    """Every piece as a row of its own, with the row that it came from."""
    counts, start = piece_counts(sample, earlier), first_piece_starts(sample, earlier)
    row, last = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - 1
    stop, weight, event = sample.stop[row], sample.weight[row], np.zeros(len(row), dtype=bool)
    event[last] = sample.event
    for part in earlier:
        for some in part.pieces():
            place = np.repeat(last[some.row] - np.cumsum(some.piece_count), some.piece_count) + np.arange(
                len(some.time_index)
            )
            stop[place], weight[place] = part.times[some.time_index], some.weight[:, 0]
    if start is not None:
        start = np.where(np.diff(row, prepend=-1), start[row], np.roll(stop, 1))
    group, stratum, subject = sample.group[row], sample.stratum[row], sample.subject[row]
    return row, Sample(stop, event, group, weight, stratum, subject, start, sample.efron)


@dataclass(frozen=True, kw_only=True)
class RiskTally(Sample):
    """For counting those at risk. A row stands for `count` pieces, and has the sum of their weights."""

    count: Floats
    squares: Floats  # of their weights

    @classmethod
    def of(cls, sample: Sample, earlier: Sequence[EarlierPieces]) -> "RiskTally":
        """Pieces that run from one event time to the next are added up. That leaves each row's first and last."""
        assert sample.start is not None
        found = [(sample.start, sample.stop, sample.group, *(sample.weight**power for power in range(3)))]
        for part in earlier:
            times, sums, opening = part.times, np.zeros((3, len(part.times) + 1)), np.zeros(len(sample.stop))
            for some in part.pieces():
                weight, first = some.weight[:, 0], np.cumsum(some.piece_count) - some.piece_count
                opening[some.row], some.time_index[first] = weight[first], len(times)
                sums += [
                    sum_by_index(some.time_index, x, len(times) + 1) for x in (np.ones(len(weight)), weight, weight**2)
                ]
            ends, k = times[np.searchsorted(times, part.start, "right")], np.flatnonzero(sums[0, :-1])
            powers = (opening[part.row] ** power for power in range(3))
            found.append((part.start, ends, np.full(len(ends), part.group), *powers))
            found.append((times[k - 1], times[k], np.full(len(k), part.group), *sums[:, k]))
        start, stop, group, count, weight, squares = map(np.concatenate, zip(*found, strict=True))
        event, nobody = np.pad(sample.event, (0, len(stop) - len(sample.stop))), np.zeros(len(stop), dtype=np.intp)
        return cls(stop, event, group, weight, nobody, nobody, start, count=count, squares=squares)
