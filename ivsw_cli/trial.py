"""The validated arrays that every method takes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints

TIE_TOLERANCE = 1e-9
"""Times whose relative difference is below this are one time."""
AT_BASELINE = " at baseline"


@dataclass(frozen=True)
class Spells:
    """Follow-up cut into (start, stop] spells of constant treatment, by subject and then time.

    A switch at time 0 or at the exit time leaves a spell of no length.
    """

    subject: Ints
    start: Floats
    stop: Floats
    treated: Flags
    last: Flags
    weight: Floats  # the case weight, times any weight for dropout
    opened_by_weight_step: Flags  # a step in that weight opened the spell, and not a switch


@dataclass(frozen=True)
class Visits:
    """Follow-up cut into (start, stop] rows of constant covariates, by subject and then time."""

    subject: Ints
    start: Floats
    stop: Floats
    values: Floats  # (rows, p), categories already coded as indicators. NaN only where no model reads it
    sources: tuple[str, ...] = ()  # (p,) the file's column behind each
    terms: tuple[str, ...] = ()  # (p,) its name in a table of coefficients
    # Covariates from other tables have dates of their own. Bit 0 marks a row of the main table, and bit k + 1 one that
    # a measurement of series[k] opens.
    opened_by: Ints | None = None
    series: tuple[str, ...] = ()

    def columns(self, names: Iterable[str]) -> list[int]:
        return [j for name in dict.fromkeys(names) for j, source in enumerate(self.sources) if source == name]

    def with_covariates(self, names: Iterable[str]) -> "Visits":
        kept = self.columns(names)
        sources, terms = (tuple(labels[j] for j in kept) for labels in (self.sources, self.terms))
        return replace(self, values=self.values[:, kept], sources=sources, terms=terms)

    def take(self, rows: Ints | Flags) -> "Visits":
        by_row = ("subject", "start", "stop", "values", "opened_by")
        return replace(self, **{name: x[rows] for name in by_row if (x := getattr(self, name)) is not None})

    def merged_for(self, names: Iterable[str]) -> "Visits":
        """The rows that there would be with these covariates alone, so that no other cuts a model's rows."""
        if self.opened_by is None:
            return self
        own = 1 + sum(2 << k for k, name in enumerate(self.series) if name in names)
        first = np.flatnonzero(self.opened_by & own)
        return replace(self.take(first), stop=self.stop[np.append(first[1:], len(self.stop)) - 1], opened_by=None)

    def at_baseline(self, names: Iterable[str]) -> tuple[str, ...]:
        """The sources that hold these covariates' baseline values."""
        return tuple(name + AT_BASELINE * (name + AT_BASELINE in self.sources) for name in names)

    def split_at(self, at: Floats) -> "Visits":
        """Split the row that holds each subject's time in `at`."""
        when = at[self.subject]
        split = (self.start < when) & (when < self.stop)
        rows = np.repeat(np.arange(len(split)), 1 + split)
        second, both = np.diff(rows, prepend=-1) == 0, self.take(rows)
        start, stop = np.where(second, when[rows], both.start), np.where(np.roll(second, -1), when[rows], both.stop)
        return replace(both, start=start, stop=stop)

    def truncated_at(self, end: Floats) -> "Visits":
        """Each subject's rows up to their time in `end`."""
        kept = self.take(self.start < end[self.subject])
        return replace(kept, stop=np.minimum(kept.stop, end[kept.subject]))

    def row_at(self, subject: Ints, time: Floats) -> Ints:
        """The last row of each subject that starts at or before their `time`."""
        starts = np.unique(self.start)
        keys = self.subject * (len(starts) + 1) + np.searchsorted(starts, self.start, "right")
        return np.searchsorted(keys, subject * (len(starts) + 1) + np.searchsorted(starts, time, "right"), "right") - 1

    def of_subjects(self, index: Ints) -> "Visits":
        """The rows of these subjects, who are numbered afresh in that order."""
        subject, rows = _rows_of(self.subject, index)
        return replace(self.take(rows), subject=subject)


@dataclass(frozen=True)
class WeightSteps:
    """Weights that multiply the case weights, and change just after each of the `cuts`."""

    cuts: Floats  # (steps - 1,) ascending
    factor: Floats  # (n, steps)


@dataclass(frozen=True)
class Trial:
    """One entry per subject, in an order that depends on the data alone. Make one with `build`.

    Everyone begins on the treatment of their arm, and each switch flips it. A switch at time 0
    means starting on the other treatment.
    """

    time: Floats  # (n,) end of follow-up, ascending
    event: Flags  # (n,)
    arm: Flags  # (n,) true in the experimental arm
    weight: Floats  # (n,) mean 1
    switch_subject: Ints  # (switches,) ascending
    switch_time: Floats  # (switches,) ascending within a subject; may lie after the exit
    stratum: Ints  # (n,) codes from 0
    covariates: Floats  # (n, p), categories already coded as indicators
    covariate_names: tuple[str, ...] = field(default=())  # (p,) the source of each column
    cutoff: Floats | None = None  # (n,) administrative censoring time; infinite if unknown and unused
    visits: Visits | None = None
    progression: Floats | None = None  # (n,) infinite unless it came by the exit
    dropout: Flags | None = None  # (n,) the censoring was a loss to follow-up
    other_therapy: Floats | None = None  # (n,) its start; infinite unless that came before the exit
    weight_steps: WeightSteps | None = None
    counts_switch_at_exit: bool = False  # in the methods that model the decision to switch
    efron: bool = True  # for ties in Cox models; else Breslow's method
    main_effects: Mapping[str, Floats] | None = None  # each term's value by stratum, if the strata are not crossed
    therapy_switches: bool = False  # whoever has an `other_therapy` switched to that, and not to the other arm's
    input_position: Ints = field(
        default_factory=lambda: np.empty(0, np.intp)
    )  # (n,) each one's place in what `build` took

    @classmethod
    def build(
        cls,
        time: Floats,
        event: Flags,
        arm: Flags,
        switch_subject: Ints,
        switch_time: Floats,
        *,
        weight: Floats | None = None,
        stratum: Ints | None = None,
        covariates: Floats | None = None,
        covariate_names: tuple[str, ...] = (),
        cutoff: Floats | None = None,
        visits: Visits | None = None,
        progression: Floats | None = None,
        dropout: Flags | None = None,
        other_therapy: Floats | None = None,
    ) -> "Trial":
        """Put subjects in canonical order, so that neither sums nor draws depend on row order or ids."""
        n = len(time)
        weight = np.ones(n) if weight is None else weight
        stratum = np.zeros(n, dtype=np.intp) if stratum is None else stratum
        covariates = np.empty((n, 0)) if covariates is None else covariates
        by_subject = np.lexsort((switch_time, switch_subject))
        who, when = switch_subject[by_subject], switch_time[by_subject]
        early = when < time[who]
        keys: list[np.ndarray] = [time, event, arm, _rank_histories(n, who[early], when[early]), weight]
        keys += [stratum, *covariates.T]
        # Not every layout records the rest, so they only order otherwise identical subjects.
        keys.append(_rank_histories(n, who[~early], when[~early]))
        if progression is not None:
            progression = np.where(progression <= time, progression, np.inf)
        if other_therapy is not None:
            other_therapy = np.where(other_therapy < time, other_therapy, np.inf)
        dropout = None if dropout is None else dropout & ~event
        keys += [known for known in (cutoff, progression, dropout, other_therapy) if known is not None]
        if visits is not None:
            cells = np.nan_to_num(np.column_stack((visits.stop, visits.values)), nan=np.inf)
            ranked, kind = np.lexsort(cells.T[::-1]), np.zeros(len(cells))
            kind[ranked[1:]] = np.cumsum((cells[ranked[1:]] != cells[ranked[:-1]]).any(axis=1))
            keys.append(_rank_histories(n, visits.subject, kind))
        order = np.lexsort(keys[::-1])
        place = np.empty(n, dtype=np.intp)
        place[order] = np.arange(n)
        by_place = np.argsort(place[who], kind="stable")
        return cls(
            time=time[order],
            event=event[order],
            arm=arm[order],
            weight=weight[order] / weight[order].mean(),
            switch_subject=place[who][by_place],
            switch_time=when[by_place],
            stratum=stratum[order],
            covariates=covariates[order],
            covariate_names=covariate_names,
            cutoff=None if cutoff is None else cutoff[order],
            visits=None if visits is None else visits.of_subjects(order),
            progression=None if progression is None else progression[order],
            dropout=None if dropout is None else dropout[order],
            other_therapy=None if other_therapy is None else other_therapy[order],
            input_position=order,
        )

    @property
    def n(self) -> int:
        return len(self.time)

    @cached_property
    def weighted(self) -> bool:
        return bool(np.ptp(self.weight) > 0)

    @cached_property
    def first_switch(self) -> Floats:
        """Each subject's first recorded switch; infinite where there is none."""
        first = np.full(self.n, np.inf)
        np.minimum.at(first, self.switch_subject, self.switch_time)
        return first

    @cached_property
    def switched(self) -> Flags:
        """Who switched before their event or censoring."""
        return self.first_switch < self.time

    @property
    def switch_or_exit(self) -> Floats:
        """The end of each subject's time on their own arm's treatment."""
        return np.minimum(self.time, self.first_switch)

    @cached_property
    def spells(self) -> Spells:
        seen = self.switch_time <= self.time[self.switch_subject]
        count = 1 + np.bincount(self.switch_subject[seen], minlength=self.n)
        subject = np.repeat(np.arange(self.n), count)
        number = np.arange(len(subject)) - (np.cumsum(count) - count)[subject]
        last = number == count[subject] - 1
        start, stop = np.zeros(len(subject)), self.time[subject]
        start[number > 0] = stop[~last] = self.switch_time[seen]
        return Spells(
            subject,
            start,
            stop,
            self.arm[subject] ^ (number % 2 == 1),
            last,
            self.weight[subject],
            np.zeros(len(last), dtype=bool),
        )

    @cached_property
    def weighted_spells(self) -> Spells:
        """`spells`, cut again wherever the weights step."""
        whole, steps = self.spells, self.weight_steps
        if steps is None:
            return whole
        first = np.searchsorted(steps.cuts, whole.start)
        count = np.maximum(np.searchsorted(steps.cuts, whole.stop) - first, 0) + 1
        spell = np.repeat(np.arange(len(count)), count)
        number = np.arange(len(spell)) - (np.cumsum(count) - count)[spell]
        step, final, subject = first[spell] + number, number == count[spell] - 1, whole.subject[spell]
        start = np.where(number > 0, np.append(0.0, steps.cuts)[step], whole.start[spell])
        stop = np.where(final, whole.stop[spell], np.roll(start, -1))
        weight = self.weight[subject] * steps.factor[subject, step]
        return Spells(subject, start, stop, whole.treated[spell], whole.last[spell] & final, weight, number > 0)

    @cached_property
    def covariate_rows(self) -> Visits:
        """`visits` or, where the trial has none, one row for each subject."""
        return self.visits or Visits(np.arange(self.n), np.zeros(self.n), self.time, np.empty((self.n, 0)))

    def baseline_terms(self, names: Iterable[str]) -> dict[str, Floats]:
        """The terms of these covariates, from each subject's first row."""
        rows = self.covariate_rows.with_covariates(self.covariate_rows.at_baseline(names))
        return dict(zip(rows.terms, rows.values[np.searchsorted(rows.subject, np.arange(self.n))].T, strict=True))

    @property
    def stratum_terms(self) -> dict[str, Floats]:
        """Indicators of the strata, against the first."""
        if self.main_effects is not None:
            return {name: values[self.stratum] for name, values in self.main_effects.items()}
        return {f"stratum {s + 1}": (self.stratum == s).astype(float) for s in np.unique(self.stratum)[1:]}

    def without_switches(self) -> "Trial":
        return replace(self, switch_subject=self.switch_subject[:0], switch_time=self.switch_time[:0])

    def with_other_therapy_as_switch(self) -> "Trial":
        """For those who began one before any crossover."""
        began = np.full(self.n, np.inf) if self.other_therapy is None else self.other_therapy
        first = began < self.first_switch
        kept = ~first[self.switch_subject]
        who = np.append(self.switch_subject[kept], np.flatnonzero(first))
        order = np.argsort(who, kind="stable")
        return replace(
            self,
            switch_subject=who[order],
            switch_time=np.append(self.switch_time[kept], began[first])[order],
            other_therapy=np.where(first, began, np.inf),
            therapy_switches=True,
        )

    def truncated_at(self, end: float) -> "Trial":
        """Had the trial been cut off at `end`."""
        time, whole = np.minimum(self.time, end), self.time <= end
        cut: dict[str, Any] = {
            name: np.where(x < end, x, np.inf)
            for name in ("progression", "other_therapy")
            if (x := getattr(self, name)) is not None
        }
        cut |= {} if self.cutoff is None else {"cutoff": np.minimum(self.cutoff, end)}
        cut |= {} if self.dropout is None else {"dropout": self.dropout & whole}
        return replace(
            self, time=time, event=self.event & whole, visits=self.visits and self.visits.truncated_at(time), **cut
        )

    def take(self, index: Ints) -> "Trial":
        """These subjects, who may repeat, in an order in which time still ascends. Weights keep their scale."""
        who, switches = _rows_of(self.switch_subject, index)
        own = (
            "time",
            "event",
            "arm",
            "stratum",
            "covariates",
            "cutoff",
            "progression",
            "dropout",
            "other_therapy",
            "input_position",
        )
        return replace(
            self,
            **{name: values[index] for name in own if (values := getattr(self, name)) is not None},
            weight=self.weight[index],
            weight_steps=self.weight_steps and replace(self.weight_steps, factor=self.weight_steps.factor[index]),
            switch_subject=who,
            switch_time=self.switch_time[switches],
            visits=self.visits and self.visits.of_subjects(index),
        )

    @cached_property
    def in_single_arm_stratum(self) -> Flags:
        """Who is in a stratum that holds only one arm."""
        share = np.bincount(self.stratum, self.arm)[self.stratum] / np.bincount(self.stratum)[self.stratum]
        return (share == 0) | (share == 1)

    def snap_to_exit_time(self, time: float) -> float:
        """Move a requested time onto the exit time from which only rounding separates it."""
        nearest = float(self.time[np.argmin(np.abs(self.time - time))])
        return nearest if abs(nearest - time) <= TIE_TOLERANCE * time else time


def snap_to_recorded(times: Floats, recorded: Floats) -> Floats:
    """Return computed times, each moved onto a recorded time from which only rounding separates it."""
    recorded = np.append(np.unique(recorded[np.isfinite(recorded)]), np.nan)
    nearest = recorded[np.searchsorted(recorded[:-1], times * (1 - TIE_TOLERANCE))]
    return np.where(nearest <= times * (1 + TIE_TOLERANCE), nearest, times)


def _rows_of(owner: Ints, index: Ints) -> tuple[Ints, Ints]:
    """For rows sorted by `owner`: each row of each subject in `index`, with that subject's place in `index`."""
    first, last = np.searchsorted(owner, index), np.searchsorted(owner, index, "right")
    place = np.repeat(np.arange(len(index)), last - first)
    return place, np.arange(len(place)) + (last - np.cumsum(last - first))[place]


def _rank_histories(n: int, who: Ints, when: Floats) -> Ints:
    """Rank subjects by their lists of switch times (sorted by subject, then time); equal lists tie."""
    rank = np.zeros(n, dtype=np.intp)
    number = np.arange(len(who)) - np.searchsorted(who, who)
    by_number = np.argsort(number, kind="stable")
    for rows in np.split(by_number, np.cumsum(np.bincount(number))[:-1])[::-1]:
        rows = rows[np.lexsort((rank[who[rows]], when[rows]))]
        differs = (np.diff(when[rows], prepend=-1) != 0) | (np.diff(rank[who[rows]], prepend=-1) != 0)
        rank[who[rows]] = np.cumsum(differs)
    return rank
