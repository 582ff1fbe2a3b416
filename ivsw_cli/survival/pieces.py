"""Rows of a Cox model whose weight changes at every event time, as inverse probability weights from a Cox model do.

Cut at those times, a row falls into pieces of constant weight, and the pieces would number subjects times events. So a
`Sample` holds only each row's last piece, which has any event. The weights of the earlier pieces are computed when they
are needed, a batch at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import sum_by_index
from ivsw_cli.survival.risk_sets import Sample

AT_ONCE = 50_000  # pieces times replicates in one batch


class PieceBatch(NamedTuple):
    """Consecutive constant-weight pieces of some rows, listed row by row."""

    row: Ints  # (rows,) in the sample
    piece_count: Ints  # (rows,) how many pieces each has in this batch
    time_index: Ints  # (pieces,) at which of the times that were asked for each piece ends
    factor: Floats  # (pieces, R) the part of the weight that changes over time
    scale: Floats  # (pieces, R) the part that is fixed for the row, such as its bootstrap count

    @property
    def weight(self) -> Floats:
        """Return each piece's weight in each replicate: its time-varying factor times its row's fixed scale."""
        return self.factor * self.scale


@dataclass(frozen=True)
class EarlierPieces:
    """The pieces before the last, of some rows of one group.

    A row has one that ends at each event time in (start, stop].
    """

    group: bool
    row: Ints  # in the sample
    start: Floats
    stop: Floats
    times: Floats  # of every event, ascending
    factor: Callable[[Ints, Ints, Ints], Floats]
    """Takes some of these rows, the number of pieces of each, and each piece's index in `times`. Gives (pieces, R)."""
    scale: Floats  # (rows, R)

    @property
    def counts(self) -> Ints:
        """Return how many times each row's weight changes: the number of event times in its (start, stop].

        Each such time ends one interval of constant weight, called a piece. The row's final piece begins at `stop`, and
        is not counted.
        """
        return np.searchsorted(self.times, self.stop, "right") - np.searchsorted(self.times, self.start, "right")

    def pieces(self, times: Floats | None = None, span: tuple[Ints, Ints] | None = None) -> Iterator[PieceBatch]:
        """Yield the rows' pieces with their weights, in batches of about AT_ONCE weights, to bound the memory.

        A piece is an interval of a row's follow-up in which its weight is constant. One ends at each event time in the
        row's (start, stop]. A batch lists its rows, how many pieces each has, the index of the time at which each piece
        ends, and the two factors of each piece's weight: one that varies over time, and one (`scale`) fixed for the
        row. Rows whose scale is zero in every replicate are skipped.

        If `times` is given, only the pieces that end at those event times are yielded. They must ascend, unless `span`
        = (lo, hi) says that each row's pieces end at times[lo:hi].
        """
        wanted = self.times if times is None else times
        lo, hi = span or (np.searchsorted(wanted, self.start, "right"), np.searchsorted(wanted, self.stop, "right"))
        every_time_wanted = len(wanted) == len(self.times) and not span
        index_in_all_times = np.searchsorted(self.times, wanted)

        rows = np.flatnonzero((lo < hi) & self.scale.any(axis=1))
        batch_number = np.cumsum((hi - lo)[rows]) * self.scale.shape[1] // AT_ONCE
        batch_starts = np.flatnonzero(np.diff(batch_number, prepend=-1))
        for first, last in pairwise((*batch_starts, len(rows))):
            batch = rows[first:last]
            piece_count = hi[batch] - lo[batch]
            time_index = np.repeat(hi[batch] - np.cumsum(piece_count), piece_count)
            time_index += np.arange(len(time_index))  # which makes it run from lo to hi - 1 within each row
            event_index = time_index if every_time_wanted else index_in_all_times.take(time_index)
            yield PieceBatch(
                row=self.row[batch],
                piece_count=piece_count,
                time_index=time_index,
                factor=self.factor(batch, piece_count, event_index),
                scale=np.repeat(self.scale[batch], piece_count, axis=0),
            )

    def at_risk(self, times: Floats) -> Floats:
        """Return the total weight of the pieces that are at risk at each of these event times, shape (times, R).

        R is the number of bootstrap replicates. A piece is an interval of a row's follow-up in which its weight is
        constant. Each ends at an event time, and is at risk at that one alone.
        """
        total = np.zeros((self.scale.shape[1], len(times)))
        for batch in self.pieces(times):
            add_at(total, batch.time_index, batch.weight)
        return total.T


def add_at(total: Floats, index: Ints, values: Floats) -> None:
    """Add values[i, r] to total[r, index[i]], for every i and every replicate r."""
    replicates, size = total.shape
    flat_index = index if replicates == 1 else (index[:, None] + size * np.arange(replicates)).ravel()
    np.add.at(total.ravel(), flat_index, values.ravel())


def first_piece_starts(sample: Sample, earlier: Sequence[EarlierPieces]) -> Floats | None:
    """Return the time at which each whole row starts, or None if all start at 0.

    A row whose weight changes is cut into pieces. `sample` holds only its last piece, and `earlier` the others.
    """
    if sample.start is None:
        return None
    start = sample.start.copy()
    for part in earlier:
        start[part.row] = part.start
    return start


def piece_counts(sample: Sample, earlier: Sequence[EarlierPieces]) -> Ints:
    """Return the number of pieces in each row of `sample`, which is 1 if its weight never changes.

    A row whose weight changes over time is cut into pieces: intervals in which the weight is constant. `sample` holds
    each row's final piece, and `earlier` those before it.
    """
    counts = np.ones(len(sample.stop), dtype=np.intp)
    for part in earlier:
        counts[part.row] += part.counts
    return counts


def expand_pieces(sample: Sample, earlier: Sequence[EarlierPieces]) -> tuple[Ints, Sample]:
    """Write out every interval in which a row's weight is constant (a piece) as a (start, stop] row of its own.

    `sample` holds each original row's final piece, which keeps any event, and `earlier` the pieces before it. The new
    rows are in order of original row and then of time. Each starts where the one before it stops, except a row's first
    piece. Return the original row of each new one, and the new sample.
    """
    counts = piece_counts(sample, earlier)
    row = np.repeat(np.arange(len(counts)), counts)
    last_piece = np.cumsum(counts) - 1
    stop = sample.stop[row]
    weight = sample.weight[row]
    event = np.zeros(len(row), dtype=bool)
    event[last_piece] = sample.event
    for part in earlier:
        for batch in part.pieces():
            offset = np.repeat(last_piece[batch.row] - np.cumsum(batch.piece_count), batch.piece_count)
            piece = offset + np.arange(len(batch.time_index))
            stop[piece] = part.times[batch.time_index]
            weight[piece] = batch.weight[:, 0]

    start = first_piece_starts(sample, earlier)
    if start is not None:
        is_first_piece = np.diff(row, prepend=-1) != 0
        start = np.where(is_first_piece, start[row], np.roll(stop, 1))
    expanded = Sample(
        stop=stop,
        event=event,
        group=sample.group[row],
        weight=weight,
        stratum=sample.stratum[row],
        subject=sample.subject[row],
        start=start,
        efron=sample.efron,
    )
    return row, expanded


class _TallyRows(NamedTuple):
    """Some rows of a `RiskTally`."""

    start: Floats
    stop: Floats
    group: Flags
    piece_count: Floats
    weight: Floats
    squares: Floats


@dataclass(frozen=True, kw_only=True)
class RiskTally(Sample):
    """Rows that serve only to count those at risk.

    A row stands for `count` pieces, and has the sum of their weights.
    """

    count: Floats
    squares: Floats  # the sum of the pieces' squared weights

    @classmethod
    def of(cls, sample: Sample, earlier: Sequence[EarlierPieces]) -> "RiskTally":
        """Return a condensed set of rows, from which the number and the weight at risk can be counted at any time.

        A row whose weight changes over time is cut into pieces: intervals in which the weight is constant. `sample`
        holds each row's final piece, and `earlier` those before it. Listing them all would take subjects times events
        rows, so a group's pieces with the same interval are merged. Each resulting row has the number of pieces merged
        (`count`), and the sums of their weights and squared weights. Strata and subjects are not kept.
        """
        assert sample.start is not None
        ones = np.ones(len(sample.stop))
        parts = [_TallyRows(sample.start, sample.stop, sample.group, ones, sample.weight, sample.weight**2)]
        for part in earlier:
            parts += _tally_earlier_pieces(part, len(sample.stop))
        rows = _TallyRows(*map(np.concatenate, zip(*parts, strict=True)))
        unused = np.zeros(len(rows.stop), dtype=np.intp)
        return cls(
            stop=rows.stop,
            event=np.pad(sample.event, (0, len(rows.stop) - len(sample.stop))),
            group=rows.group,
            weight=rows.weight,
            stratum=unused,
            subject=unused,
            start=rows.start,
            count=rows.piece_count,
            squares=rows.squares,
        )


def _tally_earlier_pieces(part: EarlierPieces, sample_rows: int) -> list[_TallyRows]:
    """Condense the constant-weight pieces in `part` into two sets of rows, for counting those at risk.

    A row's first piece has a start of its own, and is kept as it is. Every other piece runs from one event time to the
    next, so those with the same interval are added up. `sample_rows` is the number of rows in the whole sample.

    A piece is an interval of a row's follow-up in which its weight is constant. The result is [the rows' first pieces,
    the merged other pieces]. Each gives start, stop, group, number of pieces, sum of weights and sum of squared
    weights.
    """
    times = part.times
    first_weight = np.zeros(sample_rows)
    sums = np.zeros((3, len(times) + 1))  # count, weight and squared weight; the spare column takes the first pieces
    for batch in part.pieces():
        weight = batch.weight[:, 0]
        first_piece = np.cumsum(batch.piece_count) - batch.piece_count
        first_weight[batch.row] = weight[first_piece]
        batch.time_index[first_piece] = len(times)
        terms = (np.ones(len(weight)), weight, weight**2)
        sums += [sum_by_index(batch.time_index, term, len(times) + 1) for term in terms]

    first_stop = times[np.searchsorted(times, part.start, "right")]
    weight = first_weight[part.row]
    first_pieces = _TallyRows(
        part.start, first_stop, np.full(len(weight), part.group), np.ones(len(weight)), weight, weight**2
    )
    used = np.flatnonzero(sums[0, :-1])
    other_pieces = _TallyRows(times[used - 1], times[used], np.full(len(used), part.group), *sums[:, used])
    return [first_pieces, other_pieces]
