"""Reduce each layout's rows to one end of follow-up and event indicator per subject, and a timeline of treatment."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.ingest.layouts.subjects import Subjects, is_first_of_subject
from ivsw_cli.numerics.arrays import Flags, Floats, Ints

# The layouts, as the results name them.
ONE_ROW = "one row per subject"
SWITCH_ROWS = "a row per switch"
INTERVALS = "intervals (start, time]"
VISITS = "a row per visit"
PERIODS = "a row per period"


class TimedRows(NamedTuple):
    """Some rows of the data, in order of subject and then of time."""

    row: Ints  # each one's index in the data
    since: Floats  # the time from which its values hold


@dataclass(frozen=True)
class FollowUp:
    """Each subject's end of follow-up and event indicator, and when the values in their rows hold."""

    layout: str
    time: Floats  # by subject
    event: Floats  # by subject
    treatment_rows: TimedRows  # the rows that state a treatment; none if there is no `treated` column
    treated: Floats  # in each of those rows: 1 on the experimental treatment, and 0 off it
    covariate_rows: TimedRows | None = None  # None if the layout cannot hold a covariate that changes


def read_follow_up(
    *,
    time: Values,
    event: Values,
    start: Values | None,
    treated: Values | None,
    has_switch_times: bool,
    subjects: Subjects,
    cells: Cells,
) -> FollowUp:
    """Return each subject's end of follow-up and event indicator, and when the values in their rows hold.

    The rows are (start, time] intervals if there is a `start`. Otherwise a subject's several rows are visits if
    data.treated_holds is set and there is either a `treated` column or a time that varies, or if `treated` alone
    records the switches. In any other case the rows repeat a subject's values, once for each switch. Record a problem
    if they are inconsistent, if a time is negative, or if an event is at time 0.
    """
    has_repeated_ids = subjects.n < len(subjects.of_row)
    if treated is None:
        could_be_visits = bool(cells.spec.treated_holds and subjects.varies(time.values).any())
    else:
        could_be_visits = bool(cells.spec.treated_holds) or not has_switch_times
    if start is not None:
        follow_up = _from_intervals(time, event, start, treated, subjects, cells)
    elif has_repeated_ids and could_be_visits:
        follow_up = _from_visits(time, event, treated, subjects, cells)
    else:
        follow_up = _from_subject_rows(time, event, treated, SWITCH_ROWS if has_repeated_ids else ONE_ROW, subjects)
    _check_time_at_risk(time, follow_up, subjects)
    return follow_up


def _check_time_at_risk(time: Values, follow_up: FollowUp, subjects: Subjects) -> None:
    """Record a problem if a row's `time` is negative, unless it is a screening visit, or if an event is at time 0."""
    negative = time.values < 0
    if follow_up.layout == VISITS:  # a screening visit precedes randomisation, but the last visit must not
        negative &= (follow_up.time < 0)[subjects.of_row]
    if time.dated:
        negative_remedy = "Times are counted from randomisation. Check this date and the date of randomisation."
        zero_remedy = "set data.add_one_day to true"
    else:
        negative_remedy = "Times are counted from randomisation. Check the value."
        zero_remedy = "add 1 to every time in days, including the switch times"
    subjects.refuse_rows(time.column, negative, "a time is negative", negative_remedy)
    subjects.refuse_rows(
        time.column,
        ((follow_up.time == 0) & (follow_up.event == 1))[subjects.of_row],
        "there is an event at time 0, when nobody is yet at risk",
        f"Count the day of randomisation as day 1 (date - origin + 1): {zero_remedy}.",
    )


def _no_rows() -> TimedRows:
    """Return an empty set of timed rows, for data that have no `treated` column."""
    return TimedRows(np.empty(0, dtype=np.intp), np.empty(0))


def _from_subject_rows(
    time: Values, event: Values, treated: Values | None, layout: str, subjects: Subjects
) -> FollowUp:
    """Return the follow-up in data with one row per subject, or with rows that repeat a subject's values per switch.

    `treated`, if given, is the treatment on which the subject started.
    """
    remedy = (
        "The data were read as a row per switch, in which every row repeats the subject's values. If the rows are "
        "intervals, name data.columns.start; if periods, name data.columns.period; if visits, set data.treated_holds; "
        "if several endpoints, choose one in data.where."
    )
    end = subjects.constant(time, remedy)
    had_event = subjects.constant(event, remedy)
    if treated is None:
        return FollowUp(layout, time=end, event=had_event, treatment_rows=_no_rows(), treated=np.empty(0))
    remedy = (
        "When there are switch times, this column gives the subject's starting treatment, so it cannot change. If the "
        "rows are visits, set data.treated_holds."
    )
    first_rows = TimedRows(subjects.first_rows, np.zeros(subjects.n))
    starting_treatment = subjects.constant(treated, remedy)
    return FollowUp(layout, time=end, event=had_event, treatment_rows=first_rows, treated=starting_treatment)


class _OrderedRows:
    """The rows of the data, sorted by subject and then by time. Every array here is in that order."""

    def __init__(self, time: Values, event: Values, subjects: Subjects, cells: Cells) -> None:
        """Sort the rows by subject and time, and record a problem if an event comes before a subject's last row.

        Each row is marked as its subject's first or last, and given the previous row's time. Under
        data.event_on_every_row, every row repeats the subject's final status, so only the last row's is kept.
        """
        self._subjects = subjects
        subjects.require(time)
        subjects.require(event)
        self.order = np.lexsort((time.values, subjects.of_row))  # each sorted row's index in the data
        self.time = time.values[self.order]
        self.event = event.values[self.order]
        self.is_first = is_first_of_subject(subjects.of_row[self.order])
        self.is_last = np.roll(self.is_first, -1)
        self.previous_time = np.where(self.is_first, 0.0, np.roll(self.time, 1))

        status_changes = subjects.varies(event.values)[subjects.of_row]
        if cells.spec.event_on_every_row:
            fault = "the event status differs between a subject's rows, though event_on_every_row is true"
            subjects.refuse_rows(
                event.column, status_changes, fault, "Correct the rows, or remove that key from the spec."
            )
            self.event = np.where(self.is_last, self.event, 0.0)
        if np.any(status_changes & subjects.active_rows):
            remedy = (
                "Follow-up must end at the event. If the flag marks when the event came, drop each subject's rows "
                "after the first flagged one."
            )
        else:
            remedy = (
                "If every row repeats the subject's final status, set data.event_on_every_row to true. If each flagged "
                "row is a separate event, drop each subject's rows after the first flagged one."
            )
        self.refuse(event, (self.event == 1) & ~self.is_last, "a subject has an event before their last row", remedy)

    def refuse(self, values: Values, sorted_rows: Flags, fault: str, remedy: str) -> None:
        """Record a problem in the column of `values`, for rows that are flagged in the order of subject and time."""
        rows = np.empty_like(sorted_rows)
        rows[self.order] = sorted_rows
        self._subjects.refuse_rows(values.column, rows, fault, remedy)

    def to_follow_up(
        self,
        layout: str,
        *,
        since: Floats,
        until: Floats,
        treated: Values | None,
        states_treatment: Flags,
        baseline_until: float = 0.0,
    ) -> FollowUp:
        """Return the follow-up that ends at each subject's last row, where each row's values hold over (since, until].

        `since`, `until` and `states_treatment` are in order of subject and time. The last flags the rows that say which
        treatment was taken, and each of those must have a value of `treated`, if that column exists. A row with `since`
        up to `baseline_until` is a baseline row, whose covariates hold from time 0. `layout` names the kind of rows.
        """
        has_length = (since < until) | (self.is_first & self.is_last)  # a subject's only row is always kept
        covariate_rows = TimedRows(self.order[has_length], np.where(since > baseline_until, since, 0.0)[has_length])
        treatment_rows = _no_rows()
        treatment = np.empty(0)
        if treated is not None:
            treatment_rows = TimedRows(self.order[states_treatment], since[states_treatment])
            is_needed = np.isin(np.arange(len(self.order)), treatment_rows.row)
            self._subjects.require(treated, treated.missing & is_needed)
            treatment = treated.values[treatment_rows.row]
        return FollowUp(
            layout=layout,
            time=self.time[self.is_last],
            event=self.event[self.is_last],
            treatment_rows=treatment_rows,
            treated=treatment,
            covariate_rows=covariate_rows,
        )


def period_bounds(period: Values, subjects: Subjects, cells: Cells) -> tuple[Values, Values]:
    """Return the start and the end of each row's period, given its number. The period data.first_period is (0, 1]."""
    fault = "a period's number is not a whole number"
    subjects.refuse_rows(period.column, period.values % 1 > 0, fault, "Number the periods in steps of 1.")
    start = period.values - (cells.spec.first_period or 0)
    return replace(period, values=start), replace(period, values=start + 1)


def _from_intervals(
    time: Values, event: Values, start: Values, treated: Values | None, subjects: Subjects, cells: Cells
) -> FollowUp:
    """Return the follow-up in data with a row for each (start, time] interval, or for each period.

    Record a problem unless each subject's intervals run from time 0, with no gap and no overlap.
    """
    subjects.require(start)
    rows = _OrderedRows(time, event, subjects, cells)
    starts = start.values[rows.order]
    if start.dated:  # the day of randomisation opens the first interval, even where it counts as day 1
        starts[rows.is_first & (starts == cells.spec.add_one_day)] = 0.0
    never_followed = rows.is_first & rows.is_last & (rows.time == 0)
    if cells.spec.columns.period:
        layout = PERIODS
        remedy = "Each subject needs one row for every period, from data.first_period to their last."
    else:
        layout = INTERVALS
        remedy = "Each subject's intervals must run from time 0, with each starting where the one before it ends."
    rows_by_fault = {
        "follow-up has a late start: the first interval begins after time 0": rows.is_first & (starts > 0),
        "a time is negative": starts < 0,
        "an interval has no length, or ends before it starts": (starts >= rows.time) & ~never_followed,
        "there is a gap between a subject's intervals": ~rows.is_first & (starts > rows.previous_time),
        "a subject's intervals overlap": ~rows.is_first & (starts < rows.previous_time),
    }
    for fault, faulty_rows in rows_by_fault.items():
        rows.refuse(start, faulty_rows, fault, remedy)
    every_row = np.ones(len(starts), dtype=bool)
    return rows.to_follow_up(layout, since=starts, until=rows.time, treated=treated, states_treatment=every_row)


def _from_visits(time: Values, event: Values, treated: Values | None, subjects: Subjects, cells: Cells) -> FollowUp:
    """Return the follow-up in data with a row for each visit. It ends at the subject's last visit.

    data.treated_holds says whether a row's values hold from its visit to the next, or from the previous visit up to it.
    Under from-visit, a screening visit before randomisation gives baseline covariates but no treatment. Record a
    problem if the key is needed and unset, if two visits share a time, or if the times look like the numbers of
    periods.
    """
    holds = cells.spec.treated_holds
    rows = _OrderedRows(time, event, subjects, cells)
    if _look_like_periods(rows, time.column.name):
        cells.problems.add(
            f"{time.column}: the times run 0, 1, 2, ... for every subject, as the numbers of periods do. If they were "
            "read as visits, follow-up would end one period too early. Name this column in data.columns.period instead "
            "of data.columns.time, and set data.first_period to 0."
        )
        subjects.set_aside[:] = True
    elif holds is None and treated is not None:
        cells.problems.add(
            f"{treated.column}: with a row per visit, a row's treatment could hold either from that visit onwards or "
            "up to that visit. Set data.treated_holds to from-visit or up-to-visit. If each row is a period, name "
            "data.columns.period instead."
        )
    repeated = ~rows.is_first & (rows.time == rows.previous_time)
    rows.refuse(time, repeated, "a subject has two visits at one time", "Keep one row for each subject and time.")
    if holds == "up-to-visit":
        since = np.maximum(rows.previous_time, 0)
        return rows.to_follow_up(VISITS, since=since, until=rows.time, treated=treated, states_treatment=rows.time > 0)

    randomisation_day = 1.0 if time.dated and cells.spec.add_one_day else 0.0  # the time of a visit on that day
    states_treatment = rows.time >= randomisation_day
    if treated is not None:  # nothing follows the last visit, so its treatment may be left empty
        states_treatment = np.where(rows.is_last, ~treated.missing[rows.order], states_treatment)
    return rows.to_follow_up(
        VISITS,
        since=rows.time,
        until=np.where(rows.is_last, rows.time, np.roll(rows.time, -1)),
        treated=treated,
        states_treatment=states_treatment,
        baseline_until=randomisation_day,
    )


def _look_like_periods(rows: _OrderedRows, time_name: str) -> bool:
    """Return whether supposed visit times are really the numbers of periods.

    They are if they run 0, 1, 2, ... for every subject, and either the column's name, `time_name`, says so, or someone
    has the event at time 0.
    """
    counts_from_zero = np.array_equal(rows.time, np.where(rows.is_first, 0, rows.previous_time + 1))
    named_as_periods = re.search("period|interval", name_key(time_name))
    return counts_from_zero and bool(named_as_periods or np.any(rows.event[rows.is_first] == 1))
