"""The running sums over the spells that a switch opened, which a sweep through the event times updates as it goes.

A spell is an interval of one subject's follow-up with a constant treatment. Within a spell of dose d, the subject's
weight is e = w exp(a + d B), where B is the cumulative hazard difference so far and the offset a is fixed. So the sum
of w exp(a) over a group of spells changes only when a spell opens or closes, or when the weights w step.

The same code runs on plain floats, for one value of the hazard ratio, and on arrays with an entry for each of several.
Floats are far faster than arrays of length one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ivsw_cli.numerics.arrays import Floats, Ints

GROUPS = 4
"""A spell's group is 2 * arm + treated: control untreated, control treated, experimental untreated, and treated."""
CANCELLATION = 1e-5
"""A running sum of squares that falls below this proportion of its peak has lost too many digits."""
Value = Any
"""A float, or an array with an entry for each value of the hazard ratio."""


class Arithmetic(NamedTuple):
    """The operations that differ between plain floats and arrays."""

    zero: Value
    exp: Callable[[Value], Value]
    maximum: Callable[[Value, Value], Value]
    any: Callable[[Value], Any]

    @classmethod
    def of_floats(cls) -> "Arithmetic":
        """Return the operations on plain floats, which raise an exception on overflow."""
        return cls(zero=0.0, exp=math.exp, maximum=max, any=bool)

    @classmethod
    def of_arrays(cls, like: Floats) -> "Arithmetic":
        """Return the elementwise operations on arrays of the same shape as `like`."""
        return cls(zero=0 * like, exp=np.exp, maximum=np.maximum, any=np.count_nonzero)


class LaterSpells(NamedTuple):
    """The spells that a switch opened, by subject and then time. Each array has an entry for each such spell."""

    subject: Ints
    group: Ints
    previous_group: Ints  # of the subject's spell before it
    previous: Ints  # the index of that spell among these, or -1 if it was the subject's first


@dataclass(slots=True)
class Changes:
    """What happens to the spells that a switch opened, at one event time. Spells are given by their indices."""

    starts_stratum: bool = False
    closing: list[int] = field(default_factory=list)  # no longer at risk at this time
    weight_step: int | None = None  # the step of the weights that applies from this time, if it may be new
    opening: list[int] = field(default_factory=list)  # first at risk at this time
    events: list[int] = field(default_factory=list)  # ending in an event at this time


class RunningSum:
    """The sum, and sum of squares, of the values of a changing set of spells."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        """Start a running sum with no spells in it. `arithmetic` says whether its values are floats or arrays."""
        self.values: dict[int, Value] = {}
        self._zero = arithmetic.zero
        self._maximum = arithmetic.maximum
        self._any = arithmetic.any
        self.total = arithmetic.zero
        self.squares = arithmetic.zero
        self._peak_squares = arithmetic.zero

    def add(self, spell: int, value: Value) -> None:
        """Add a spell's value to the running sum, and its square to the sum of squares.

        A spell is an interval of one subject's follow-up on one treatment. The peak of the sum of squares is kept so
        that a later subtraction can tell whether it has lost too many digits. `spell` is the key by which the value is
        removed.
        """
        self.values[spell] = value
        self.total = self.total + value  # never in place, since earlier totals are kept
        self.squares = self.squares + value * value
        self._peak_squares = self._maximum(self._peak_squares, self.squares)

    def remove(self, spell: int) -> None:
        """Subtract the value stored under the key `spell` from the running sum, and its square from the sum of squares.

        If the sum of squares falls below the proportion CANCELLATION of its peak, rounding error from the large values
        that have left could swamp it. The remaining values are then added up afresh.
        """
        value = self.values.pop(spell)
        self.total = self.total - value
        self.squares = self.squares - value * value
        if self._any(self.squares < CANCELLATION * self._peak_squares):
            self.reset(self.values)

    def reset(self, values: dict[int, Value]) -> None:
        """Replace the contents of the running sum by these values, keyed by spell, and add them up afresh."""
        self.values = values
        self.total = sum(values.values(), self._zero)
        self.squares = sum([value * value for value in values.values()], self._zero)
        self._peak_squares = self.squares


class SwitcherSums:
    """For each group of arm and treatment, the sum of w exp(a) over the spells at risk that a switch opened."""

    def __init__(self, spells: LaterSpells, doses: Floats, weight_by_step: Any, arithmetic: Arithmetic) -> None:
        """Start empty running sums of weights, over the spells of treatment that began with a switch.

        A spell is an interval of one subject's follow-up on one treatment. There is one sum for each group. The four
        groups are control untreated, control treated, experimental untreated and experimental treated. `doses` has the
        dose of treatment in each.

        A spell adds w exp(a) to its sum. w is its case and censoring weight, `weight_by_step[step][spell]`, where a
        step is a period in which censoring weights are constant. The offset a carries the effect of the subject's
        earlier treatment, and is set when the spell opens, from the drop in dose at the switch.
        """
        self.by_group = [RunningSum(arithmetic) for _ in range(GROUPS)]
        self.event_values: list[Value] = []  # w exp(a) of each spell that has ended in an event, in order of time
        self._group = spells.group.tolist()
        self._previous = spells.previous.tolist()
        self._dose_drop = (doses[spells.previous_group] - doses[spells.group]).tolist()
        self._weight_by_step = weight_by_step
        self._weight = weight_by_step[0]
        self._exp = arithmetic.exp
        self._offset = [arithmetic.zero] * (len(self._group) + 1)  # index -1 is a first spell, whose offset is 0
        self._exp_offset = [arithmetic.zero] * len(self._group)

    def update(self, changes: Changes, effect: Value) -> None:
        """Apply one event time's `changes` to the sums of w exp(a) over the spells that a switch opened.

        `effect` is the cumulative hazard difference B so far. A subject's weight w exp(a + dose * B) is continuous at a
        switch, so a new spell's offset is a = (previous offset) + (previous dose - dose) * B.

        A spell is an interval of one subject's follow-up on one treatment. w is the case and censoring weight. Spells
        that have ended are removed first. If the censoring weights change at this time, the sums are then rebuilt with
        the new w. Last, the spells that begin are added, each to the sum for its arm and treatment.
        """
        for spell in changes.closing:
            self.by_group[self._group[spell]].remove(spell)
        if changes.weight_step is not None:
            self._weight = self._weight_by_step[changes.weight_step]
            for running in self.by_group:
                running.reset({spell: self._weight[spell] * self._exp_offset[spell] for spell in running.values})
        for spell in changes.opening:
            offset = self._offset[self._previous[spell]] + self._dose_drop[spell] * effect
            self._offset[spell] = offset
            self._exp_offset[spell] = self._exp(offset)
            self.by_group[self._group[spell]].add(spell, self._weight[spell] * self._exp_offset[spell])

    def add_events(self, spells: list[int], events_by_group: Any) -> list[Value]:
        """Return `events_by_group`, with the events of subjects who have switched added to it.

        `events_by_group` has one time's weighted events among those who have not switched, for each of the four
        combinations of arm and treatment. `spells` indexes the treatment intervals that began with a switch and end in
        an event at this time. Each adds the weight that it has in its group's running sum. Those weights are also
        appended to `event_values`, from which the sums of events are rebuilt after the pass through the times.
        """
        events_by_group = list(events_by_group)
        for spell in spells:
            group = self._group[spell]
            value = self.by_group[group].values[spell]
            self.event_values.append(value)
            events_by_group[group] = events_by_group[group] + value
        return events_by_group
