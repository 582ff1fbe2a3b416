"""One pass through the event times, which gives the risk-set sums of the structural hazard ratio in linear time.

For a hazard ratio h, each subject at risk has the weight e = w exp(sum of D dB over their past), which undoes the
effect of the treatment that they have taken. Here w is their case and censoring weight, D their dose of treatment, and
B the cumulative hazard difference, which grows by dB = (h - 1) dLambda at each event time.

Within a spell of constant dose d, e = w exp(a + d B) with the offset a fixed. A subject's first spell has a = 0, so the
first spells are summed in advance, for every h. The pass tends only the spells that a switch opened (later_spells.py).
Its cost is proportional to the number of spells plus the number of event times.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ivsw_cli.methods.structural.later_spells import GROUPS, Arithmetic, Changes, LaterSpells, SwitcherSums, Value
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.survival.risk_index import cumsum_in_place
from ivsw_cli.trial import Trial


@dataclass(frozen=True, kw_only=True)
class RiskSetSums:
    """Sums over each arm's risk set, at each event time of each stratum, just before that time's increment of B.

    The sums have shape (arms, times, R), with control first, for R values of the hazard ratio.
    """

    time: Floats  # (times,)
    effect: Floats  # (times, R) the cumulative hazard difference B
    at_risk: Floats  # r, the sum of w
    total: Floats  # the sum of e
    treated: Floats  # the sum of e D
    events: Floats  # the sum of e dN, less the events that a direct effect explains
    squares: Floats  # the sum of e^2 (1 + (h - 1) D)
    direct_hazard: Floats  # (times, 1) what an assumed direct effect of assignment has added since the time before


class _LoopInputs(NamedTuple):
    """The sums of weights in the form that the pass reads. All but the last have an item for each event time."""

    at_risk: Any  # by arm
    both_arms: Any
    first_total: Any  # by group
    first_events: Any  # by group
    later_weight: Any  # by step and spell


def _for_loop(values: Floats) -> Any:
    """Return an array in the form that a Python loop reads fastest: as nested lists if its last axis has length 1."""
    return values[..., 0].tolist() if values.shape[-1] == 1 else np.ascontiguousarray(values)


@dataclass(frozen=True, kw_only=True)
class WeightSums:
    """All that a sweep needs of the weights w. The last axis has R bootstrap replicates, or one column for all."""

    at_risk: Floats  # (arms, times, R) the sum of w over everyone at risk
    # These are (groups, times, R), over the subjects who are still in their first spell.
    first_total: Floats  # the sum of w
    first_squares: Floats  # the sum of w^2
    first_events: Floats  # the sum of w dN
    later_weight: Floats  # (steps, spells that a switch opened, R)

    def for_replicates(self, index: Ints) -> "WeightSums":
        """Return the sums of weights of the bootstrap replicates in `index` alone.

        The `first_` sums are over subjects who have not yet switched. `later_weight` has the weight of each interval of
        treatment that began with a switch. The replicates are on the last axis of every array.
        """
        return WeightSums(
            at_risk=self.at_risk[..., index],
            first_total=self.first_total[..., index],
            first_squares=self.first_squares[..., index],
            first_events=self.first_events[..., index],
            later_weight=self.later_weight[..., index],
        )

    @cached_property
    def loop_inputs(self) -> _LoopInputs:
        """Return the sums of weights with event time as their first axis, for a Python loop over the times.

        `at_risk` is the weight at risk in each arm, and `both_arms` its total. `first_total` and `first_events` are the
        weight at risk, and of events, among subjects who have not yet switched, by group. The four groups are control
        untreated, control treated, experimental untreated and experimental treated. `later_weight` is not by time: it
        has the weight of each interval of treatment that began with a switch, in each period of constant censoring
        weights.

        The loop divides by each arm's total, and by `both_arms`. Where nobody is at risk, 1 is added to that divisor,
        so that the quotient is 0 / 1 and not 0 / 0.
        """
        first_total = self.first_total.copy()
        first_total[::2] += self.at_risk == 0  # each arm's untreated group
        both_arms = self.at_risk.sum(axis=0)
        return _LoopInputs(
            at_risk=_for_loop(self.at_risk.swapaxes(0, 1)),
            both_arms=_for_loop(both_arms + (both_arms == 0)),
            first_total=_for_loop(first_total.swapaxes(0, 1)),
            first_events=_for_loop(self.first_events.swapaxes(0, 1)),
            later_weight=_for_loop(self.later_weight),
        )


class _Stratum(NamedTuple):
    """A stratum's subjects, and its range [begin, end) on the axis of event times."""

    subjects: Ints
    begin: int
    end: int


class _Recursion(NamedTuple):
    """What one pass through the event times records."""

    effect: list[Value]  # B just before each time
    later_sums: list[Value]  # after each change: the four groups' sums of w exp(a), and then of its square
    later_events: list[Value]  # w exp(a) of each later spell that ends in an event, in order of time


def _by_arm(by_group: Floats) -> Floats:
    """Return sums by arm from sums by group of arm and treatment, adding each arm's untreated and treated groups.

    The four groups are control untreated, control treated, experimental untreated and experimental treated.
    """
    return by_group[::2] + by_group[1::2]


class Sweep:
    """A trial's spells, indexed by event time. The strata follow each other on one axis of times."""

    def __init__(self, trial: Trial, tau: float, event_on_new_treatment: bool, every_time: bool = False) -> None:
        """Index the trial's spells of constant treatment by its event times up to `tau`.

        With `event_on_new_treatment`, an event at the time of a switch belongs to the treatment switched to. With
        `every_time`, each stratum is summed at the event times of all strata, as the survival curves need.

        A spell is an interval of one subject's follow-up on one treatment. Its group is 2 * arm + treated. A subject's
        first spell is the first that is at risk at an event time, and their later spells are those that follow it, each
        begun by a switch. The two kinds are stored apart. First spells carry no earlier treatment, so they can be
        summed once for all hazard ratios. Later spells must be updated one event time after another.
        """
        has_event = trial.event & (trial.time <= tau)
        self.event_times = trial.time[has_event]
        self._arm = trial.arm
        entry = self._lay_out_times(trial, has_event, event_on_new_treatment, every_time)

        # A spell is at risk at the times with index entry <= k < end. One that is never at risk is dropped.
        spells = trial.spells
        end = np.where(spells.last, self._exit[spells.subject], np.roll(entry, -1))
        kept = entry < end
        subject = spells.subject[kept]
        group = (2 * trial.arm[spells.subject] + spells.treated)[kept]
        entry = entry[kept]
        end = end[kept]
        ends_in_event = has_event[subject] & (end == self._exit[subject])

        # These two are by subject, with -1 for anyone who is never at risk.
        is_first = np.diff(subject, prepend=-1) > 0
        self._first_group = np.full(trial.n, -1)
        self._first_group[subject[is_first]] = group[is_first]
        self._first_end = np.full(trial.n, -1)
        self._first_end[subject[is_first]] = end[is_first]
        self._subjects_with_first_event = subject[is_first & ends_in_event]

        later = np.flatnonzero(~is_first)
        self._later = LaterSpells(
            subject=subject[later],
            group=group[later],
            previous_group=group[later - 1],
            previous=np.where(is_first[later - 1], -1, np.arange(len(later)) - 1),
        )
        self._schedule_changes(entry[later], end[later], ends_in_event[later])

    def _lay_out_times(self, trial: Trial, has_event: Flags, event_on_new_treatment: bool, every_time: bool) -> Ints:
        """Lay each stratum's event times end to end on one axis, and return the index at which each spell enters it.

        A spell is an interval of one subject's follow-up on one treatment. It enters at the first event time after its
        start or, with `event_on_new_treatment`, at or after its start. With `every_time`, each stratum is given the
        event times of all strata.

        This also records the index just past each subject's last time at risk (`_exit`), each stratum's range on the
        axis, and which period of constant censoring weights each time falls in (`_weight_step`).
        """
        spells = trial.spells
        entry = np.empty_like(spells.subject)
        self._exit = np.empty(trial.n, dtype=np.intp)
        self._strata: list[_Stratum] = []
        times_by_stratum = []
        begin = 0
        for stratum in np.unique(trial.stratum):
            members = trial.stratum == stratum
            times = np.unique(trial.time[has_event if every_time else has_event & members])
            self._exit[members] = begin + np.searchsorted(times, trial.time[members], "right")
            rows = members[spells.subject]
            starts = spells.start[rows]
            entry[rows] = begin + np.searchsorted(times, starts, "left" if event_on_new_treatment else "right")
            if len(times):
                self._strata.append(_Stratum(np.flatnonzero(members), begin, begin + len(times)))
            times_by_stratum.append(times)
            begin += len(times)
        self._time = np.concatenate(times_by_stratum)
        self._time_since_previous = np.concatenate([np.diff(times, prepend=0.0) for times in times_by_stratum])
        weight_cuts = np.empty(0) if trial.weight_steps is None else trial.weight_steps.cuts
        self._weight_step = np.searchsorted(weight_cuts, self._time)
        return entry

    def _schedule_changes(self, entry: Ints, end: Ints, ends_in_event: Flags) -> None:
        """List, for each event time, the spells begun by a switch that join or leave the risk set, or have an event.

        A spell is an interval of one subject's follow-up on one treatment. The arguments have an entry for each spell
        that began with a switch (a later spell). It is at risk at the times with index entry <= k < end. The start of
        each stratum is listed too, as is each time at which a new period of constant censoring weights (a weight step)
        begins.

        `_changes` is None at a time when nothing happens. `_latest_change` gives, for each time, the position of the
        most recent entry among those that are not None, so that sums recorded only at changes can be spread over all
        times.
        """
        changes: defaultdict[int, Changes] = defaultdict(Changes)
        stratum_starts = [stratum.begin for stratum in self._strata]
        for k in stratum_starts:
            changes[k].starts_stratum = True
        for k in (*stratum_starts, *(np.flatnonzero(np.diff(self._weight_step)) + 1).tolist()):
            changes[k].weight_step = int(self._weight_step[k])
        for spell, k in enumerate(entry.tolist()):
            changes[k].opening.append(spell)
        for spell, k in enumerate(end.tolist()):
            changes[k].closing.append(spell)
        with_event = np.flatnonzero(ends_in_event)
        with_event = with_event[np.argsort(end[with_event], kind="stable")]
        self._later_event_group = self._later.group[with_event]
        self._later_event_time = end[with_event] - 1
        for spell, k in zip(with_event.tolist(), self._later_event_time.tolist(), strict=True):
            changes[k].events.append(spell)
        self._changes = [changes.get(k) for k in range(len(self._time))]
        self._latest_change = np.cumsum([change is not None for change in self._changes], dtype=np.intp) - 1

    def _sum_at_risk(
        self, weight: Floats, group: Ints | Flags, groups: int, end: Ints, squared: bool = False
    ) -> Floats:
        """Return the sum of the weights at risk, or of their squares, by group: shape (groups, event times, R).

        `weight` is (subjects, periods, R): each subject's weight in each period between changes of the censoring
        weights, in each of R replicates. `group` is each subject's category, such as their arm, from 0 to `groups` - 1.
        Any other value leaves them out.

        A subject is at risk from the start of their stratum until just before time index `end`. Subjects are sorted
        with the longest stay first, so those at risk at any time are the first few. Their sum is then one entry of a
        cumulative sum, and nothing has to be subtracted.
        """
        sums = np.zeros((groups, len(self._time), weight.shape[2]))
        for stratum in self._strata:
            for code in range(groups):
                subjects = stratum.subjects[group[stratum.subjects] == code]
                subjects = subjects[np.argsort(-end[subjects], kind="stable")]
                at_risk_count = np.searchsorted(-end[subjects], -np.arange(stratum.begin, stratum.end))
                occupied = np.flatnonzero(at_risk_count)
                if len(occupied):
                    k = stratum.begin + occupied
                    cumulative = cumsum_in_place(weight[subjects] ** 2 if squared else weight[subjects])
                    sums[code, k] = cumulative[at_risk_count[occupied] - 1, self._weight_step[k]]
        return sums

    def sum_weights(self, weight: Floats) -> WeightSums:
        """Return the risk-set sums that do not depend on the hazard ratio, so that they are computed only once.

        `weight` is (subjects, periods, R): each subject's weight in each period between changes of the censoring
        weights, in each of R replicates.

        `at_risk` is the weight at risk in each arm. The `first_` sums (of weights, squared weights and weighted events)
        are over subjects who have not yet switched, in each of the GROUPS = 4 combinations of arm and treatment.
        `later_weight` is not summed: it has the weights of each interval of treatment that began with a switch.
        """
        first_events = np.zeros((GROUPS, len(self._time), weight.shape[2]))
        subjects = self._subjects_with_first_event
        k = self._first_end[subjects] - 1
        np.add.at(first_events, (self._first_group[subjects], k), weight[subjects, self._weight_step[k]])
        return WeightSums(
            at_risk=self._sum_at_risk(weight, self._arm, 2, self._exit),
            first_total=self._sum_at_risk(weight, self._first_group, GROUPS, self._first_end),
            first_squares=self._sum_at_risk(weight, self._first_group, GROUPS, self._first_end, squared=True),
            first_events=first_events,
            later_weight=weight[self._later.subject].swapaxes(0, 1),
        )

    def sums(self, h: Floats, weights: WeightSums, kappa: float = 1.0, alpha: float = 0.0) -> RiskSetSums:
        """Return each arm's risk-set sums at each event time, for R values `h` of the structural hazard ratio.

        A subject's weight in them is e = w exp(a + d B), where d is their dose, B is the cumulative hazard difference,
        and the offset a carries their earlier treatment (docs/methods.md). Two sensitivity parameters apply: `kappa` is
        the dose of a treated subject in the control arm, and `alpha` is a hazard that assignment to the experimental
        arm adds directly. Where the recursion diverges, the sums are not finite.

        w is the case and censoring weight. The result has B and, by arm, the sums of w (`at_risk`), e (`total`), e d
        (`treated`), e over events, and e^2 (1 + (h - 1) d) (`squares`).

        The sums are first made by group. The four groups are control untreated, control treated, experimental untreated
        and experimental treated. In each, the `first` sums are over subjects who have not yet switched, and the `later`
        sums over those who have. The recursion records the later sums only when they change, so they are spread over
        all times here. A single h is tried in plain floats, which are faster than arrays.
        """
        doses = np.array([0.0, kappa, 0.0, 1.0])  # by group
        direct_hazard = alpha * self._time_since_previous
        columns = len(h)
        recursion = None
        if columns == 1:
            with suppress(OverflowError, ZeroDivisionError):  # arrays carry on, with values that are not finite
                recursion = self._recurse(float(h[0] - 1), weights, doses, direct_hazard, Arithmetic.of_floats())
        with np.errstate(all="ignore"):
            if recursion is None:
                recursion = self._recurse(h - 1, weights, doses, direct_hazard, Arithmetic.of_arrays(h))
            effect = np.array(recursion.effect).reshape(-1, columns)
            after_each_change = np.array(recursion.later_sums).reshape(-1, 2, GROUPS, columns)
            later_total, later_squares = after_each_change[self._latest_change].transpose(1, 2, 0, 3)
            group_events = np.broadcast_to(weights.first_events, later_total.shape).copy()
            later_events = np.array(recursion.later_events).reshape(-1, columns)
            np.add.at(group_events, (self._later_event_group, self._later_event_time), later_events)

            dose = doses[:, None, None]
            growth = np.exp(dose * effect)
            e = (weights.first_total + later_total) * growth
            squares = (weights.first_squares + later_squares) * growth**2 * (1 + (h - 1) * dose)
            total = _by_arm(e)
            events = _by_arm(group_events * growth)
            if alpha:
                events[1] -= direct_hazard[:, None] * total[1]  # in the experimental arm
            return RiskSetSums(
                time=self._time,
                effect=effect,
                at_risk=np.broadcast_to(weights.at_risk, total.shape),
                total=total,
                treated=_by_arm(e * dose),
                events=events,
                squares=_by_arm(squares),
                direct_hazard=direct_hazard[:, None],
            )

    def _recurse(
        self, h_minus_1: Value, weights: WeightSums, doses: Floats, direct_hazard: Floats, arithmetic: Arithmetic
    ) -> _Recursion:
        """Compute the cumulative hazard difference B, one event time after another, for a structural hazard ratio h.

        Over the risk set of arm z (0 is control), with w the weights, D the doses, and e = w exp(a + D B),

            r_z = sum w       p_z = sum e D / sum e       m_z = r_z sum e dN / sum e
            dB = (h - 1) (m_0 + m_1 - direct_hazard r_1) / (r_0 + r_1 + (h - 1) (r_0 p_0 + r_1 p_1))

        as in docs/methods.md. B restarts at 0 in each stratum. `doses` is by group of arm and treatment. In the names
        below, "off" and "on" are the untreated and treated groups, and the digit is the arm.

        "first" sums are over subjects who have not yet switched, for whom the offset a is 0. "later" sums are over
        those who have, for whom a carries their earlier treatment. dN marks the events. The result has B just before
        each time; the later sums of w exp(a), and of its square, at each time when they may change; and w exp(a) for
        each event after a switch.
        """
        inputs = weights.loop_inputs
        kappa = float(doses[1])
        exp = arithmetic.exp
        switchers = SwitcherSums(self._later, doses, inputs.later_weight, arithmetic)
        later_off0, later_on0, later_off1, later_on1 = switchers.by_group
        B = arithmetic.zero
        effect: list[Value] = []
        later_sums: list[Value] = []
        for changes, direct, (r0, r1), both_arms, (first_off0, first_on0, first_off1, first_on1), events in zip(
            self._changes,
            direct_hazard.tolist(),
            inputs.at_risk,
            inputs.both_arms,
            inputs.first_total,
            inputs.first_events,
            strict=True,
        ):
            if changes is not None:
                if changes.starts_stratum:
                    B = arithmetic.zero
                switchers.update(changes, B)
                if changes.events:
                    events = switchers.add_events(changes.events, events)
                later_sums += later_off0.total, later_on0.total, later_off1.total, later_on1.total
                later_sums += later_off0.squares, later_on0.squares, later_off1.squares, later_on1.squares
            effect.append(B)
            events_off0, events_on0, events_off1, events_on1 = events
            growth1 = exp(B)
            growth0 = growth1 if kappa == 1 else exp(kappa * B)
            treated0 = growth0 * (first_on0 + later_on0.total)  # the sum of e over the treated
            treated1 = growth1 * (first_on1 + later_on1.total)
            scale0 = r0 / (first_off0 + later_off0.total + treated0)  # r_z / sum e
            scale1 = r1 / (first_off1 + later_off1.total + treated1)
            expected = both_arms + h_minus_1 * (kappa * scale0 * treated0 + scale1 * treated1)
            observed = scale0 * (events_off0 + growth0 * events_on0) + scale1 * (events_off1 + growth1 * events_on1)
            if direct:
                observed = observed - direct * r1
            B = B + h_minus_1 * observed / expected
        return _Recursion(effect=effect, later_sums=later_sums, later_events=switchers.event_values)
