"""Each layout's rows to one end of follow-up per subject, and to the switches that `treated` implies."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Flags, Floats, Ints

ONE_ROW = "one row per subject"
SWITCH_ROWS = "a row per switch"
INTERVALS = "intervals (start, time]"
VISITS = "a row per visit"
PERIODS = "a row per period"


@dataclass(frozen=True)
class FollowUp:
    layout: str
    time: Floats  # by subject
    event: Floats
    # For periods with a stated treatment, in order within each subject:
    rows: Ints
    since: Floats  # when that treatment took hold
    treated: Floats
    # The rows that hold covariates, and from when, in the same order; none unless the layout has them:
    spans: tuple[Ints, Floats] | None = None


def follow_up(
    time: Values,
    event: Values,
    start: Values | None,
    treated: Values | None,
    has_switch_times: bool,
    subjects: Subjects,
    cells: Cells,
) -> FollowUp:
    repeated = subjects.n < len(subjects.of_row)
    visited = bool(cells.spec.treated_holds) or not has_switch_times
    if treated is None:
        visited = bool(cells.spec.treated_holds and subjects.varies(time.values).any())
    if start is not None:
        result = _intervals(time, event, start, treated, subjects, cells)
    elif repeated and visited:
        result = _visits(time, event, treated, subjects, cells)
    else:
        result = _subject_rows(time, event, treated, SWITCH_ROWS if repeated else ONE_ROW, subjects)
    who = subjects.of_row
    remedy = "Times run from randomisation. Check the value" + (" and the origin." if time.dated else ".")
    negative = (time.values < 0) & ((result.time < 0)[who] | (result.layout != VISITS))  # screening comes first
    subjects.complain(time.column, negative, "a time is negative", remedy)
    subjects.complain(
        time.column,
        ((result.time == 0) & (result.event == 1))[who],
        "an event at time 0, when nobody is yet at risk",
        "Count the day of randomisation as day 1 (date - origin + 1): "
        + ("set data.add_one_day to true." if time.dated else "add 1 to every time in days, of switches too."),
    )
    return result


def _subject_rows(time: Values, event: Values, treated: Values | None, layout: str, subjects: Subjects) -> FollowUp:
    remedy = (
        "With a row per switch, every row repeats the subject's values. For intervals name data.columns.start; "
        "for periods, data.columns.period; for visits, data.treated_holds; for several endpoints, data.where."
    )
    end, status = subjects.constant(time, remedy), subjects.constant(event, remedy)
    if treated is None:
        return FollowUp(layout, end, status, np.empty(0, dtype=np.intp), np.empty(0), np.empty(0))
    remedy = "Beside switch_time it is the starting treatment. For visits, set data.treated_holds."
    rows = np.unique(subjects.of_row, return_index=True)[1]
    return FollowUp(layout, end, status, rows, np.zeros(subjects.n), subjects.constant(treated, remedy))


class _Sequence:
    """Rows in time order within each subject."""

    def __init__(self, time: Values, event: Values, subjects: Subjects, cells: Cells) -> None:
        self._subjects = subjects
        self.order = np.lexsort((subjects.require(time), subjects.of_row))
        self.time, self.event = time.values[self.order], subjects.require(event)[self.order]
        self.first = np.diff(subjects.of_row[self.order], prepend=-1) != 0
        self.last = np.roll(self.first, -1)
        self.previous = np.where(self.first, 0.0, np.roll(self.time, 1))
        changes = subjects.varies(event.values)[subjects.of_row]
        if cells.spec.event_on_every_row:
            what = "the status differs between a subject's rows, though event_on_every_row is true"
            subjects.complain(event.column, changes, what, "Correct the rows, or remove that key.")
            self.event = np.where(self.last, self.event, 0.0)
        remedy = (
            "Follow-up must end at the event. If the flag marks when it came, drop each subject's rows after the "
            "first flag."
        )
        if not np.any(changes & ~subjects.aside[subjects.of_row]):
            remedy = (
                "If every row repeats the subject's final status, set data.event_on_every_row to true. If each flag "
                "is an event of its own, keep each subject's rows only up to the first."
            )
        self.complain(event, (self.event == 1) & ~self.last, "an event before the last row", remedy)

    def complain(self, found: Values, ordered: Flags, what: str, remedy: str) -> None:
        rows = np.empty_like(ordered)
        rows[self.order] = ordered
        self._subjects.complain(found.column, rows, what, remedy)

    def result(
        self, layout: str, since: Floats, until: Floats, treated: Values | None, used: Flags, baseline: float = 0.0
    ) -> FollowUp:
        """Covariates that hold from `baseline` or before hold from time 0."""
        lasting = (since < until) | (self.first & self.last)
        spans = self.order[lasting], np.where(since > baseline, since, 0.0)[lasting]
        rows = self.order[used & (treated is not None)]
        since = since[used & (treated is not None)]
        values = np.empty(0)
        if treated is not None:
            needed = np.isin(np.arange(len(used)), rows)
            values = self._subjects.require(treated, treated.missing & needed)[rows]
        return FollowUp(layout, self.time[self.last], self.event[self.last], rows, since, values, spans)


def periods(period: Values, subjects: Subjects, cells: Cells) -> tuple[Values, Values]:
    """The start and the end of each row's period."""
    subjects.complain(period.column, period.values % 1 > 0, "not a whole number", "Number the periods in steps of 1.")
    start = period.values - (cells.spec.first_period or 0)
    return replace(period, values=start), replace(period, values=start + 1)


def _intervals(
    time: Values, event: Values, start: Values, treated: Values | None, subjects: Subjects, cells: Cells
) -> FollowUp:
    subjects.require(start)
    rows = _Sequence(time, event, subjects, cells)
    begin = start.values[rows.order]
    if start.dated:  # the day of randomisation opens the first interval
        begin[rows.first & (begin == cells.spec.add_one_day)] = 0.0
    never_followed = rows.first & rows.last & (rows.time == 0)
    remedy = "Each subject's intervals must run from 0, each starting where the one before ends."
    if cells.spec.columns.period:
        remedy = "Each subject needs one row for every period from data.first_period to their last."
    for broken, what in (
        (rows.first & (begin > 0), "a late start: the first interval begins after 0"),
        (begin < 0, "a time is negative"),
        ((begin >= rows.time) & ~never_followed, "an interval has no length, or ends before it starts"),
        (~rows.first & (begin > rows.previous), "a gap between intervals"),
        (~rows.first & (begin < rows.previous), "intervals overlap"),
    ):
        rows.complain(start, broken, what, remedy)
    return rows.result(
        PERIODS if cells.spec.columns.period else INTERVALS, begin, rows.time, treated, np.ones(len(begin), dtype=bool)
    )


def _visits(time: Values, event: Values, treated: Values | None, subjects: Subjects, cells: Cells) -> FollowUp:
    holds, rows = cells.spec.treated_holds, _Sequence(time, event, subjects, cells)
    counted = np.array_equal(rows.time, np.where(rows.first, 0, rows.previous + 1))
    if counted and (re.search("period|interval", name_key(time.column.name)) or np.any(rows.event[rows.first] == 1)):
        cells.problems.add(
            f"{time.column}: runs 0, 1, 2, ... for every subject, as periods do. Read as visits, follow-up would end "
            "one period short. Name it in data.columns.period, not time, and set data.first_period to 0."
        )
        subjects.aside[:] = True
    elif holds is None and treated is not None:
        cells.problems.add(
            f"{treated.column}: with a row per visit, this could hold from the visit on or up to it. Set "
            "data.treated_holds to from-visit or up-to-visit. If each row is a period, name data.columns.period."
        )
    twice = ~rows.first & (rows.time == rows.previous)
    rows.complain(time, twice, "two visits at one time", "Keep one row for each subject and time.")
    if holds == "up-to-visit":
        return rows.result(VISITS, np.maximum(rows.previous, 0), rows.time, treated, rows.time > 0)
    # Nothing follows the last visit, so its treatment may be left empty.
    until = np.where(rows.last, rows.time, np.roll(rows.time, -1))
    randomised = float(time.dated and cells.spec.add_one_day)  # the time of a visit on that day
    used = np.where(rows.last, treated is not None and ~treated.missing[rows.order], rows.time >= randomised)
    return rows.result(VISITS, rows.time, until, treated, used, randomised)
