"""The rows of a two-group comparison, and their risk sets under several sets of counterfactual times."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.survival.risk_index import cumsum_in_place


class Randomised(Protocol):
    """Subjects randomised to two arms, as a `Trial` holds them."""

    @property
    def time(self) -> Floats:
        """Return each subject's time of event or censoring."""

    @property
    def event(self) -> Flags:
        """Return whether each subject's follow-up ended in the event."""

    @property
    def arm(self) -> Flags:
        """Return whether each subject was randomised to the experimental arm."""

    @property
    def weight(self) -> Floats:
        """Return each subject's case weight."""

    @property
    def stratum(self) -> Ints:
        """Return the number of each subject's stratum."""

    @property
    def efron(self) -> bool:
        """Return whether Cox models handle ties by Efron's method, and not Breslow's."""


@dataclass(frozen=True)
class Sample:
    """Rows in two groups, each at risk on (start, stop]. Without `start`, they are at risk from time 0 itself."""

    stop: Floats
    event: Flags
    group: Flags  # true for the experimental arm or treatment
    weight: Floats
    stratum: Ints
    subject: Ints
    start: Floats | None = None
    efron: bool = True  # for ties in its Cox model; else Breslow's method

    @classmethod
    def by_arm(cls, trial: Randomised) -> "Sample":
        """Return the intention-to-treat sample: one row for each subject, grouped by randomised arm."""
        return cls(
            stop=trial.time,
            event=trial.event,
            group=trial.arm,
            weight=trial.weight,
            stratum=trial.stratum,
            subject=np.arange(len(trial.time)),
            efron=trial.efron,
        )

    @property
    def weighted(self) -> bool:
        """Return whether the rows' weights are unequal."""
        return bool((self.weight != self.weight[:1]).any())

    def take(self, keep: Flags) -> "Sample":
        """Return the sample with only the rows for which `keep` is true."""
        arrays: dict[str, Any] = {
            name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def _sort_keys(stop: Floats, event: Flags) -> NDArray[np.uint64]:
    """Return integers that sort rows by time, with events before the censorings that they tie with.

    A non-negative float sorts as its bits do. The key is those bits, followed by one that is 1 for a censoring.
    """
    return stop.astype(float, copy=False).view(np.uint64) << np.uint64(1) | ~event


def ranking_digest(stop: Floats, event: Flags) -> bytes:
    """Return a hash of the order, ties and event flags of one set of survival times.

    Two sets of times with the same hash give the same rank tests and Cox models, so it serves as a key for caching
    those.
    """
    keys = _sort_keys(stop, event).ravel()
    order = keys.argsort()
    sorted_keys = keys[order]
    ties = sorted_keys[1:] == sorted_keys[:-1]
    return sha256(order.tobytes() + ties.tobytes() + event.tobytes()).digest()


@dataclass(frozen=True)
class RiskSets:
    """The risk sets of rows at risk from time 0, with a column for each set of times.

    The sets are numbered backwards, from the last stratum's last event time. So a row is at risk from its `place` to
    the end of its stratum's sets, and a cumulative sum gives the number at risk. Its event, if any, falls in set
    `place`.
    """

    place: Ints  # (rows, columns)
    event: Flags  # (rows, columns)
    sizes: Ints  # (strata,) how many sets each has. Those that a column does not need are empty

    @classmethod
    def of(cls, stop: Floats, event: Flags, stratum: Ints) -> "RiskSets":
        """Return the risk sets, within `stratum`, for each column of `stop` and `event` (rows, columns).

        Each column is one version of the survival times, with every row at risk from time 0. The result has each row's
        `place` (the number of the latest risk set that it is in), its event flag, and each stratum's number of sets.
        The sets are numbered backwards, from the last stratum's last event time, so that a cumulative sum over places
        gives the number at risk. A stratum has as many sets as the column that needs most.

        The rows are sorted by keys that order them by time, and whose lowest bit is 0 for an event. Counting the
        distinct event times up to a row, and subtracting that from its stratum's highest set number, gives its place.
        """
        keys = np.ascontiguousarray(_sort_keys(stop, event).T)
        columns, rows = keys.shape
        reversed_stratum = stratum.max() - stratum
        stratum_rows = np.bincount(reversed_stratum)
        stratum_ends = stratum_rows.cumsum()
        order = _flat_order(keys, reversed_stratum)
        keys = keys.take(order)

        # A new risk set starts at the first of each run of tied events.
        starts_run = np.ones(keys.shape, dtype=bool)
        np.not_equal(keys[:, 1:], keys[:, :-1], out=starts_run[:, 1:])
        starts_run[:, stratum_ends[stratum_ends < rows]] = True
        is_event = keys & 1 == 0
        sets_so_far = np.zeros((columns, rows + 1), dtype=np.intp)
        (starts_run & is_event).cumsum(axis=1, out=sets_so_far[:, 1:])

        sets_before_stratum = sets_so_far[:, stratum_ends - stratum_rows]
        # Each stratum has one more set, for the rows that leave before any event.
        sizes = (sets_so_far[:, stratum_ends] - sets_before_stratum).max(axis=0) + 1
        last_set = sizes.cumsum() - 1
        place = np.empty(keys.size, dtype=np.intp)
        place[order] = (sets_before_stratum + last_set).repeat(stratum_rows, axis=1) - sets_so_far[:, 1:]
        return cls(np.ascontiguousarray(place.reshape(keys.shape).T), event, sizes)

    @property
    def count(self) -> int:
        """Return the number of risk sets, over all strata."""
        return int(self.sizes.sum())

    @cached_property
    def cell(self) -> Ints:
        """Return each row's last risk set, as an index into a flattened array of shape (risk sets, columns).

        A column is one version of the survival times, and `place` is the number of the row's last risk set in it.
        """
        columns = self.place.shape[1]
        return self.place * columns + np.arange(columns)

    def select_columns(self, index: Ints) -> "RiskSets":
        """Return the risk sets for only these columns of times."""
        return RiskSets(self.place.take(index, axis=1), self.event.take(index, axis=1), self.sizes)

    def cumsum_within_strata(self, values: Floats) -> Floats:
        """Replace `values` (risk sets, columns) by their cumulative sums within each stratum, and return them."""
        cumsum_in_place(values)
        if len(self.sizes) > 1:
            total_before_stratum = values[self.sizes.cumsum()[:-1] - 1]
            values[self.sizes[0] :] -= total_before_stratum.repeat(self.sizes[1:], axis=0)
        return values

    def sum_while_at_risk(self, values: Floats) -> Floats:
        """Return each row's sum of `values` (risk sets, columns) over the sets that it is in. `values` is overwritten.

        The sets are stored backwards in time. So they are reversed, accumulated within each stratum, reversed again,
        and read at each row's last risk set (`cell`).
        """
        forwards_in_time = replace(self, sizes=self.sizes[::-1])
        return forwards_in_time.cumsum_within_strata(values[::-1])[::-1].take(self.cell)


def _flat_order(keys: NDArray[np.uint64], stratum: Ints) -> Ints:
    """Return the indexes into the flattened `keys` (columns, rows) that sort each column by stratum and then by key.

    It sorts by key first. A stable sort by stratum then keeps that order within each stratum.
    """
    columns, rows = keys.shape
    offset = np.arange(columns)[:, None] * rows
    order = keys.argsort(axis=1)
    if stratum.any():
        small_integers = stratum.astype(np.min_scalar_type(stratum.max() + 1))  # which NumPy sorts in linear time
        order = order.take(small_integers.take(order).argsort(axis=1, kind="stable") + offset)
    order += offset
    return order
