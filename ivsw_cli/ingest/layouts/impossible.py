"""Times that cannot be true stop the run. Those that are only unlikely are warned of."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ivsw_cli.common.text import count_of, format_exact, quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.derivation import Derived, positions
from ivsw_cli.ingest.columns.derived_evidence import is_study_day
from ivsw_cli.ingest.columns.evidence import ORIGINS, dates_beside, dates_in, unit_named
from ivsw_cli.ingest.columns.placeholders import (
    APART,
    LONGEST_FOLLOW_UP,
    YEAR,
    as_missing,
    centre_of,
    impossible_dates,
    in_another_era,
    likely_cause,
)
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.ingest.layouts.clock import DAYS_IN, FIRST_SERIAL, Clock
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.results.account import Note

OPEN_ENDED = ("switch_time", "progression_time", "other_therapy_time")  # these may never come
NINES = (999, 9_999, 99_999, 999_999, 888, 8_888, 88_888)
FEW = 0.1  # of the subjects
YEAR_2400 = 430 * YEAR


class TimeChecks:
    """`used` has every column that is read, since a remedy for one must not change another."""

    def __init__(
        self, clock: Clock, used: Sequence[Column], subjects: Subjects, cells: Cells, notes: list[Note]
    ) -> None:
        self._clock, self._used, self._subjects, self._cells, self._notes = clock, used, subjects, cells, notes
        self._origin = np.full(subjects.n, np.nan) if clock.origin is None else clock.origin + cells.spec.add_one_day
        self._last_exit, self._told_of_far_exits = np.inf, False
        self._centre = centre_of(self._origin[~subjects.ignored])

    def origin(self, column: Column) -> None:
        dates = self._origin[self._subjects.of_row]
        self._refuse_dates(column, dates, impossible_dates(dates, self._centre, 20 * YEAR), may_mean_never=False)
        if self._centre > YEAR_2400:
            self._warn(
                self._subjects.n,
                f"The dates in {quote(column.name)} lie after the year 2400. If the years are of the Buddhist era, "
                "subtract 543 from each: as they stand, the leap days fall in the wrong years.",
            )

    def behind_aval(self, time: Values, event: Values, rows: Selection) -> None:
        """An ADTTE's AVAL is computed from STARTDT and ADT, so a placeholder in either makes it as wrong."""
        if name_key(time.column.name) != "aval":
            return
        subjects, cells = self._subjects, self._cells
        since, until = dates_in(rows, "STARTDT", cells), dates_in(rows, "ADT", cells)
        since = dates_in(rows, cells.spec.columns.origin, cells) if since is None else since
        if since is None or until is None:
            return
        read = ~subjects.aside[subjects.of_row] & ((event.values != 0) | (not cells.spec.cutoff_at))
        centre = centre_of(since)
        far = {"STARTDT": impossible_dates(since, centre, 20 * YEAR), "ADT": impossible_dates(until, centre)}
        days_per_unit = (until - since + 1) / np.where(time.values == 0, np.nan, time.values)
        of_the_rest = days_per_unit[~far["STARTDT"] & ~far["ADT"] & np.isfinite(days_per_unit)]
        usual = np.median(of_the_rest) if len(of_the_rest) else 1.0
        follows = np.abs(days_per_unit - usual) < 0.15 * usual  # if not, AVAL may be right, and `times_disagree` warns
        for name, dates in (("STARTDT", since), ("ADT", until)):
            impossible = far[name] & follows & read
            if not rows.has(name) or not impossible.any():
                continue
            what = f"a date cannot be true, and AVAL follows from it: it is {likely_cause(dates[impossible], centre)}"
            subjects.complain(rows.copies(name)[0], impossible, what, "Correct those dates, and AVAL with them.")
            subjects.aside |= subjects.any(impossible)
        self._far_exits("ADT", until - since, read & follows & ~subjects.aside[subjects.of_row])

    def time(self, role: str, time: Values, event: Values, flag: Values | None, ignored: Flags | bool = False) -> None:
        """Check a time, on the trial's clock, in the rows in which it counts. A `flag` says whether it came."""
        subjects, flagged = self._subjects, flag is not None
        read = ~(subjects.aside[subjects.of_row] | ignored)
        if flag:
            read &= (subjects.greatest(flag.values) == 1)[subjects.of_row]
        if self._cells.spec.cutoff_at and role in ("time", "cutoff"):  # a censoring far ahead is cut off there
            read &= (time.values < 0) | ((event.values != 0) & (role == "time"))
        if role == "time":
            self._last_exit = np.nanmax(time.values[read & np.isfinite(time.values)], initial=0)
        if not time.dated:
            if role in OPEN_ENDED and (self._clock.origin is not None or self._cells.spec.says_days):
                self._far_after_follow_up(time, read & (time.values > FIRST_SERIAL) & ~np.isin(time.values, NINES))
            if role == "time" or flagged:
                self._numbers(time, read, is_exit=role == "time")
            return
        dates = time.values + (self._origin - self._cells.spec.add_one_day)[self._subjects.of_row]
        impossible = read & impossible_dates(dates, self._centre)
        may_mean_never = role in OPEN_ENDED and not flagged and bool(np.all(dates[impossible] > self._centre))
        rule = self._cells.spec.derive.get(time.column.name)
        no_other_never = not (time.missing & read).any() or bool(rule and rule.last)
        if (
            impossible.any()
            and may_mean_never
            and no_other_never
            and not in_another_era(dates[impossible], self._centre)
        ):
            n = int(self._subjects.any(impossible).sum())
            message = (
                f"For {count_of(n, 'subject')}, {quote(time.column.name)} is a date far in the future, which was read "
                "as never. If it stands for an unknown date, correct it. If it means never, empty those cells."
            )
            self._warn(n, message)
        elif role == "cutoff" and impossible.any() and np.all(dates[read & ~time.missing] > self._centre + 40 * YEAR):
            message = f"For everyone, {quote(time.column.name)} is far in the future, so it cuts off no follow-up."
            self._warn(subjects.n, message)
        else:
            self._refuse_dates(time.column, dates, impossible, may_mean_never)
        if role == "time":
            self._far_exits(time.column.name, time.values, read & ~impossible)
        elif role in OPEN_ENDED:
            self._far_after_follow_up(time, read & ~impossible)

    def _refuse_dates(self, column: Column, dates: Floats, impossible: Flags, may_mean_never: bool) -> None:
        impossible = impossible & ~self._subjects.aside[self._subjects.of_row]
        if not impossible.any():
            return
        if in_another_era(dates[impossible], self._centre):
            remedy = "Write every year in one era."
        else:
            codes = self._cells.text(column).filter(impossible).drop_nulls().unique().sort().to_list()
            emptied = as_missing(codes, column.name, self._used, self._cells)
            remedy = (
                f"Correct those dates. If they are not known, {emptied}, and decide what to do with those subjects."
            )
            if may_mean_never:
                remedy = f"Correct those dates. Only if they mean never, {emptied}."
        what = f"a date cannot be true: it is {likely_cause(dates[impossible], self._centre)}"
        self._subjects.complain(column, impossible, what, remedy)
        self._subjects.aside |= self._subjects.any(impossible)

    def _numbers(self, time: Values, read: Flags, is_exit: bool) -> None:
        """A duration is doubted only if it also stands apart from the rest, since its unit is just a label."""
        spec, values = self._cells.spec, np.where(read & np.isfinite(time.values), time.values, np.nan)
        unit = "days" if spec.rescale_to or self._clock.origin is not None else unit_named(spec.time_unit)
        too_long = values * DAYS_IN.get(unit or "", 0) > LONGEST_FOLLOW_UP
        coded = np.isin(values, NINES)
        rest = values[~np.isnan(values) & ~too_long & ~coded]
        if len(rest) <= np.sum(too_long | coded):
            return
        if is_exit and unit and not (too_long | coded).any():
            self._far_exits(time.column.name, values * DAYS_IN[unit], read, least_gap=20 * YEAR)
        apart = values > APART * rest.max()
        if (too_long & apart).any() and not (too_long & ~apart).any():
            codes = [f"{value:.15g}" for value in np.unique(values[too_long])]
            emptied = as_missing(codes, time.column.name, self._used, self._cells)
            what = f"a time cannot be true: in {unit} it is over 100 years, so it may be a code for an unknown time"
            self._subjects.complain(time.column, too_long, what, f"Correct those times or, if it is a code, {emptied}.")
            self._subjects.aside |= self._subjects.any(too_long)
        elif (suspect := coded & apart).any():
            codes, n = (
                [format_exact(value) for value in np.unique(values[suspect])],
                int(self._subjects.any(suspect).sum()),
            )
            self._warn(
                n,
                f"For {count_of(n, 'subject')}, {quote(time.column.name)} is {' or '.join(codes)}, while no other time "
                f"passes {format_exact(rest.max())}. It was read as a time. If it is a code for an unknown one, "
                f"{as_missing(codes, time.column.name, self._used, self._cells)}.",
            )

    def _far_after_follow_up(self, time: Values, read: Flags) -> None:
        """Such a time changes nothing, so a slip in it would lose a switch or a progression without a sign."""
        far = (
            read & np.isfinite(time.values) & (time.values > max(APART * self._last_exit, self._last_exit + 10 * YEAR))
        )
        if n := int(self._subjects.any(far).sum()):
            cause = "a mistyped year" if time.dated else "dates that were stored as day numbers"
            self._warn(
                n,
                f"For {count_of(n, 'subject')}, {quote(time.column.name)} is over ten years after all follow-up ends, "
                "so "
                "it "
                f"has no effect. Look for {cause}.",
            )

    def _far_exits(self, name: str, days: Floats, read: Flags, least_gap: float = 5 * YEAR) -> None:
        """A mistyped year leaves a few subjects followed for many times as long as anyone else."""
        exits = self._subjects.greatest(np.where(read, days, np.nan))
        exits = np.sort(exits[~np.isnan(exits)])
        gaps = np.flatnonzero((exits[1:] > APART * exits[:-1]) & (np.diff(exits) > least_gap)) + 1
        share_beyond, width = 1 - gaps / max(len(exits), 1), exits[gaps] - exits[gaps - 1]
        unlikely = (share_beyond <= FEW) | ((share_beyond < 0.5) & (width > 20 * YEAR)) | (width > 45 * YEAR)
        if len(gaps := gaps[unlikely]) and not self._told_of_far_exits:
            self._told_of_far_exits = True
            n = len(exits) - int(gaps[0])
            self._warn(
                n,
                f"By {quote(name)}, {count_of(n, 'subject')} had {exits[gaps[0]] / YEAR:.0f} years of "
                f"follow-up or more, while nobody else had over {exits[gaps[0] - 1] / YEAR:.1f}. Look for a mistyped "
                "year or a placeholder, there and in the date of randomisation.",
            )

    def _warn(self, n: int, message: str) -> None:
        self._notes.append(Note("suspect_values", n, message))


def check_study_days(
    times: Mapping[str, Sequence[Values]],
    derived: Iterable[Derived],
    rows: Selection,
    subjects: Subjects,
    cells: Cells,
    notes: list[Note],
) -> None:
    """Hold each study day against the date beside it. ADaM usually counts them from the first dose.

    `times` has the main table's columns as they were read, by role.
    """
    end = times["time"][0].column.name
    names = ["STARTDT"] * (name_key(end) == "aval") + [cells.spec.columns.origin or ""]
    names += [] if dates_beside(end) else ORIGINS.split()  # study days alone may all count from another day
    start = next((name for name in names if dates_in(rows, name, cells) is not None), None)
    origins = dates_in(rows, start, cells)
    if origins is None:
        return
    origin = np.append(np.where(subjects.aside, np.nan, subjects.least(origins)), np.nan)

    days: list[tuple[Values, Floats | None, str, Floats]] = []  # with their dates, those dates' name, and the origins
    for time in (time for own in times.values() for time in own if not time.column.table.ids_at):
        name = next(filter(rows.has, dates_beside(time.column.name)), "")
        days.append((time, dates_in(rows, name, cells), name, origin[subjects.of_row]))
    for column in derived:
        if column.times:
            dates = column.study_dates
            since = np.where(column.counted, origin[positions(column.ids, subjects.ids)], np.nan)
            days.append((column.times, dates.values if dates else None, dates.column.name if dates else "", since))

    for day, beside, name, since in days:
        if day.dated or not dates_beside(day.column.name):
            continue
        if beside is not None:
            elapsed = beside - since
            agrees = (day.values == elapsed + 1) | ((day.values == elapsed) & (elapsed < 0))
            counts_from_zero = not cells.spec.add_one_day or not is_study_day(day.column)
            if counts_from_zero and not np.any(np.abs(day.values - elapsed) > 0):
                continue
            what = (
                f"the study day is not the day of {quote(name)} counted from {quote(start)}, so it may count from the "
                "first dose"
            )
            remedy = f"Use {name} in its place, with the date of randomisation in data.columns.origin."
            cells.problems.in_rows(
                day.column, np.isfinite(day.values + elapsed) & ~agrees, what, remedy, cells.ids_beside(day.column)
            )
        elif is_study_day(day.column) and (dosed := dates_in(rows, "TRTSDT", cells)) is not None:
            n = int(np.sum(np.abs(subjects.least(dosed) - origin[:-1]) > 0))
            message = (
                f"{quote(day.column.name)} was read as days from {quote(start)}, but study days usually count from "
                f"the first dose, which came on another day for {count_of(n, 'subject')}. Use its date instead."
            )
            if n:
                notes.append(Note("suspect_values", n, message))
