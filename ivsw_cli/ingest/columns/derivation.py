"""One rule of data.derive, applied to the rows that met its filters."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivsw_cli.common.text import count_of, quote
from ivsw_cli.ingest.columns.below_limit import beyond_limit
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.dates import partial_dates, seconds_of_day
from ivsw_cli.ingest.columns.derived_evidence import (
    check_one_unit,
    check_spelling,
    check_uncensored,
    is_study_day,
    lists_values,
    starts_beside,
    with_unit,
)
from ivsw_cli.ingest.columns.evidence import dates_beside, dates_in
from ivsw_cli.ingest.columns.placeholders import centre_of, impossible_dates, likely_cause
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.columns.suspect_rows import Suspect, suspects_in
from ivsw_cli.ingest.formats.stored_dates import as_dates
from ivsw_cli.ingest.formats.table import UNKNOWN, Column, name_key
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.spec.data import Derivation

NOT_ANALYSED = "of subjects who are not analysed"
MAIN_TABLES = ("the main table", "the joined one")


@dataclass(frozen=True)
class Derived:
    """The usable rows behind one column, in order of subject and then of time."""

    name: str
    rule: Derivation
    ids: pl.Series
    column: Column
    ignored: dict[str, int]
    picked: Ints  # the row that gives each subject's one value or, if it changes, their baseline value
    values: pl.Series  # of the picked rows
    counted: Flags  # the rows on which the analysis may rest: those picked, or all if a model follows the changes
    suspects: list[Suspect]
    times: Values | None  # of `first`, `last` or `at`
    study_dates: Values | None  # beside those times, if they are study days
    beyond_limit: Flags  # the row's result was such as <9
    left_empty: tuple[
        tuple[pl.Series, str, str], ...
    ] = ()  # whose only rows were passed over, the note's code, and why
    baseline: Flags | None = None  # if the value changes: the row is on or before the origin

    @property
    def at(self) -> Values | None:
        return self.times if self.rule.at else None

    @property
    def words(self) -> str:
        rule = self.rule
        what = f"the earliest {rule.first}" if rule.first else f"the latest {rule.last}" if rule.last else rule.value
        if rule.at:
            what = f"{what} at each {rule.at}"
        if rule.after_origin:
            what = f"{what} from the day of randomisation on"
        return f"{what}, where {' and '.join(one.words for one in rule.filters)}," if rule.where else f"{what}"


class Deriver:
    """`source` has the matching rows, and `rows` those of the main table, whose ids are `ids`.

    Only a subject who is analysed must have a usable value. So a doubtful one is marked as unknown, with the reason,
    and is refused when something reads it.
    """

    def __init__(
        self, name: str, rule: Derivation, source: Selection, ids: pl.Series, rows: Selection, cells: Cells
    ) -> None:
        self._name, self._key, self._rule = name, f"data.derive.{name}", rule
        self._source, self._main, self._main_ids, self._cells = source, rows, ids, cells
        self._quiet = Cells(cells.spec, Problems())
        self._ignored: dict[str, int] = {}
        self._place = np.arange(len(source))  # of the rows that are left, among those given

        column = source.copies(cells.spec.columns.id or "id")[0]
        self._ids = cells.ids(column)
        cells.problems.in_rows(
            column, self._ids.is_null().to_numpy(), "the id is missing", "Fill it in, or remove the row."
        )
        everyone = pl.concat([cells.ids(own) for table, _ in rows.parts if (own := table.find(column.name))]).unique()
        strange = ~self._ids.is_in(everyone.drop_nulls().to_list()).fill_null(False)
        check_spelling(column, self._ids.filter(strange).drop_nulls().unique(maintain_order=True), everyone, cells)
        self._drop(strange.to_numpy(), f"with an id that is not in {' or '.join(MAIN_TABLES[: len(rows.parts)])}")
        self._drop(~self._ids.is_in(ids.drop_nulls().unique().to_list()).fill_null(False).to_numpy(), NOT_ANALYSED)
        if len(source) and not len(self._source):
            cells.problems.add(
                f"{column}: no row for {quote(name)} has an id of {rows.parts[0][0].source}. Spell the ids alike."
            )
        flag = cells.spec.columns.progressed or ""
        check_uncensored(name, rule, self._source, rows.has(flag) or flag in cells.spec.derive, cells)

    def run(self, changes_matter: bool) -> Derived:
        """`changes_matter` says that a model reads the value during follow-up, and not only at baseline."""
        return self._values(changes_matter) if self._rule.value else self._first_or_last()

    def _first_or_last(self) -> Derived:
        rule, name = self._rule, self._rule.first or self._rule.last or ""
        self._drop_harmless_partial_dates(name)
        undated = self._cells.is_empty(self._column(name))
        still_open = self._still_open(name, undated)
        doubted, with_undated = self._ids.filter(still_open), self._ids.filter(undated)
        if rule.undated != "refuse":
            self._drop(undated & ~(still_open & (rule.undated == "ongoing")), "with no date")
        dated = self._ids
        times = self._times(name)

        # A row with no date, or for `first` with an impossible one, could be the one wanted. So it is the one picked.
        impossible = impossible_dates(times.values, self._centre()) & bool(rule.first and times.dated)
        order = self._sorted(
            np.where(times.missing | impossible, np.inf, -times.values if rule.first else times.values)
        )
        times, ids = _taken(times, order), self._ids.gather(order)
        picked = ~_same_as_next(ids)
        values = as_dates(times.values) if times.dated else pl.Series(times.values, nan_to_null=True)
        column = replace(times.column, values=values)
        if rule.undated == "refuse":
            answers = "to ignore, which passes over such rows, so that a subject with no other counts as never"
            if rule.last:
                answers = f"to ongoing if they had not ended, or {answers}"
            why = f"an empty {name}, which could be the one wanted: fill it in, or set {self._key}.undated {answers}"
            column = _marked(column, times.missing, why)
        if rule.first:  # for `last`, a date far ahead can mean that it never ended
            column = self._without_impossible(column, times, order)

        suspects = []
        if rule.last and rule.undated == "ignore" and len(doubted):
            what = f"as the end, though the subject has an empty {name} that may come later"
            remedy = f"If that means still on treatment, set {self._key}.undated to ongoing."
            suspects.append(Suspect(ids.is_in(doubted.to_list()).to_numpy(), what, remedy=remedy))
        derived = self._derived(order, column, picked, picked, times, suspects)
        left_empty = []
        if rule.first and rule.undated == "ignore":
            left_empty.append(
                (_absent(with_undated, dated), "suspect_rows", f"whose only rows have no {name}. Fill in those dates.")
            )
        columns = self._cells.spec.columns
        if rule.after_origin and ("switch_time", name_key(self._name)) in (
            (x, name_key(y)) for x, y in columns.named()
        ):
            how = "whose only rows are dated before randomisation, as prior therapy or a mistyped year would be."
            left_empty.append((_absent(dated, ids), "only_before_origin", how))
        return replace(derived, column=replace(times.column, table=column.table), left_empty=tuple(left_empty))

    def _still_open(self, name: str, undated: Flags) -> Flags:
        """Return the undated rows, but for any that the table's start dates show to be followed by another row."""
        starts = dates_in(self._source, starts_beside(name), self._cells) if undated.any() else None
        return undated if starts is None else undated & ~(starts < self._greatest(starts))

    def _values(self, changes_matter: bool) -> Derived:
        rule, cells = self._rule, self._cells
        results, beyond, unreadable = self._results()
        given = self._place
        self._drop(cells.is_empty(results) & ~unreadable, "with no value")

        times, moment = None, np.zeros(len(self._source))
        if rule.at:
            undated = cells.is_empty(self._column(rule.at))
            self._drop(undated & unreadable[np.searchsorted(given, self._place)], "with no value")
            self._drop(cells.is_empty(self._column(rule.at)), "with no date")
            if not changes_matter:
                self._drop_harmless_partial_dates(rule.at)
                self._drop_idle(unreadable[np.searchsorted(given, self._place)])
            check_one_unit(self._name, rule, self._source, cells)
            times = self._times(rule.at)
            moment = self._moments(times)
        order = self._sorted(times.values, moment) if times else self._sorted(moment)
        place = np.searchsorted(given, self._place)[order]
        column, ids = results.take(place), self._ids.gather(order)

        same = _same_as_next(ids)
        picked, baseline = ~same, None
        if times:
            baseline = (times.values <= self._origin(times))[order]
            picked = baseline & ~(same & np.roll(baseline, -1))
            times = _taken(times, order)
            same &= (times.values == np.roll(times.values, -1)) & (moment[order] == np.roll(moment[order], -1))
        counted = np.ones(len(order), dtype=bool) if times and changes_matter else picked

        column = self._without_conflicts(column, same)
        column = _marked(column, unreadable[place], self._why_unreadable(int(np.sum(unreadable[place] & counted))))
        if times:
            column = self._without_impossible(column, times, order)
        derived = self._derived(order, column, picked, counted, times, [])
        return replace(derived, baseline=baseline, beyond_limit=beyond[place])

    def _results(self) -> tuple[Column, Flags, Flags]:
        """Return the values, the rows whose result is beyond a limit, and those of them that still have no number."""
        rule, name = self._rule, self._rule.value or ""
        column = self._column(name) if rule.at else with_unit(self._column(name), self._source, self._cells)
        beyond = beyond_limit(column, self._source, rule.below_limit is not None, self._cells)
        nowhere = np.zeros(len(self._source), dtype=bool)
        if beyond is None:
            return column, nowhere, nowhere
        if rule.below_limit in ("half", "limit"):
            numbers = beyond.values(rule.below_limit, self._cells)
            column = column.with_decimal_point(pl.Series(numbers, nan_to_null=True))
            return column, beyond.rows, beyond.rows & np.isnan(numbers)
        if rule.below_limit == "ignore":
            return replace(column, values=column.values.set(pl.Series(beyond.rows), None)), nowhere, nowhere
        # A cell that itself says >=3 may be a category. It is refused only if something reads it as a number.
        only_in_text = beyond.rows & self._cells.is_empty(column)
        return column, only_in_text, only_in_text

    def _why_unreadable(self, rows: int) -> str:
        if self._rule.below_limit:
            return f"beyond a limit that the table does not give: fill it in, or set {self._key}.below_limit to ignore"
        return (
            f"a result beyond the assay's limit, such as <9 ({count_of(rows, 'row')} in all): set "
            f"{self._key}.below_limit "
            "to half or limit, or to ignore, which lets an earlier value stand"
        )

    def _drop_idle(self, unreadable: Flags) -> None:
        """A result with no number does not matter if only the baseline is used, and it is not the baseline."""
        if unreadable.any():
            times = self._quiet.times(self._column(self._rule.at or ""))
            at_baseline = np.where(times.values <= self._origin(times), times.values, np.nan)
            self._drop(unreadable & ~(at_baseline == self._greatest(at_baseline)), "with no value")

    def _drop_harmless_partial_dates(self, name: str) -> None:
        """Leave out a date that lacks its day or month, if no day that it could stand for would be used."""
        column, rule = self._column(name), self._rule
        if column.values.dtype != pl.String:
            return
        earliest, latest = partial_dates(self._cells.text(column))
        if not (partial := ~np.isnan(earliest)).any():
            return
        whole = self._quiet.times(column.take(np.where(partial, -1, np.arange(len(partial)))))
        if not whole.dated:
            return
        origin = self._origin(whole) if rule.at or rule.after_origin else -np.inf
        dates = np.where(rule.after_origin & (whole.values < origin), np.nan, whole.values)
        if rule.at:
            baseline = self._greatest(np.where(dates <= origin, dates, np.nan))
            harmless = (earliest > origin) | (latest < baseline)
            if flag := self._source.find("ABLFL"):  # the table itself says that the baseline is the row already found
                flagged = self._quiet.labels(flag).among(("Y",))
                harmless |= partial & ~flagged & (self._greatest(np.where(flagged, dates, np.nan)) == baseline)
        else:
            harmless = earliest >= -self._greatest(-dates) if rule.first else latest <= self._greatest(dates)
        self._drop(harmless | (rule.after_origin & (latest < origin)), "with a partial date that cannot matter")

    def _times(self, name: str) -> Values:
        """Return the times of the rows, after leaving out any that `after_origin` excludes."""
        times = self._cells.times(with_unit(self._column(name), self._source, self._cells))
        if not self._rule.after_origin or times.missing.all():
            return times
        before = times.values < (self._origin(times) if times.dated else 0)
        if times.dated:  # a placeholder says nothing of when it was
            before &= ~impossible_dates(times.values, self._centre())
        self._drop(before, "dated before randomisation")
        return _taken(times, np.flatnonzero(~before))

    def _moments(self, times: Values) -> Floats:
        """Return what orders a subject's rows of one date: the time of day, if each of them has one."""
        column = times.column
        if column.name in column.table.instants:
            moment = column.table.instants[column.name][column.rows - 1]
        elif times.dated and column.values.dtype in (pl.String, pl.Datetime):
            moment = seconds_of_day(self._cells.text(column))
        else:
            return np.zeros(len(times.values))
        if np.isnan(moment).all():
            return np.zeros(len(moment))
        frame = pl.DataFrame({"id": self._ids, "day": times.values, "untimed": np.isnan(moment)})
        return np.where(frame.select(pl.col("untimed").any().over("id", "day"))["untimed"].to_numpy(), 0.0, moment)

    def _without_conflicts(self, column: Column, same_as_next: Flags) -> Column:
        """Mark each run of rows that should hold one value, but does not."""
        if not same_as_next.any():
            return column
        run = np.cumsum(~np.roll(same_as_next, 1))
        differs = np.isin(run, run[same_as_next & (np.diff(self._cells.labels(column).codes, append=-1) != 0)])
        why = f"one of several values that differ for one subject: choose among them in {self._key}.where"
        if self._rule.at:
            why = (
                "one of several values that differ on one date, which no time of day in `at` puts in order: choose "
                f"among them in {self._key}.where"
            )
        return _marked(column, differs, why)

    def _without_impossible(self, column: Column, times: Values, order: Ints) -> Column:
        """A row whose date cannot be true could stand anywhere, so all of its subject's rows are in doubt."""
        if not times.dated or not (impossible := impossible_dates(times.values, centre := self._centre())).any():
            return column
        subject = self._subject()[order]
        example = quote(times.column.values[int(impossible.argmax())])
        why = (
            f"of a subject whose {times.column.name} cannot be true ({count_of(int(impossible.sum()), 'row')}, such as "
            f"{example}), since it is {likely_cause(times.values[impossible], centre)}: correct the date, or empty "
            "the cell"
        )
        return _marked(column, np.isin(subject, subject[impossible]), why)

    def _derived(
        self, order: Ints, column: Column, picked: Flags, counted: Flags, times: Values | None, more: list[Suspect]
    ) -> Derived:
        filtered, rule = set(map(name_key, self._rule.where)), self._rule
        suspects = [
            replace(suspect, rows=suspect.rows[order])
            for suspect in suspects_in(self._source, not self._rule.value, self._cells)
            if not (suspect.settled_by_any_filter and name_key(suspect.column) in filtered)
            and not lists_values(rule, suspect.column)
        ]
        name = times.column.name if times else self._rule.value or ""
        beside = next(filter(None, map(self._source.find, dates_beside(name))), None)
        dates = self._quiet.times(self._quiet.without_unknown(beside.take(order))[0]) if beside else None
        if beside and not times:
            times = self._quiet.times(self._quiet.without_unknown(column)[0])
        return Derived(
            name=self._name,
            rule=self._rule,
            ids=self._ids.gather(order),
            column=column,
            ignored=self._ignored,
            picked=np.flatnonzero(picked),
            values=column.values.filter(picked),
            counted=counted,
            suspects=suspects + more,
            times=times,
            study_dates=dates if dates and dates.dated else None,
            beyond_limit=np.zeros(len(order), dtype=bool),
        )

    def _drop(self, rows: Flags, reason: str) -> None:
        if rows.any():
            self._ignored[reason] = self._ignored.get(reason, 0) + int(rows.sum())
            self._source, self._ids, self._place = self._source.keep(~rows), self._ids.filter(~rows), self._place[~rows]

    def _column(self, name: str) -> Column:
        return self._source.copies(name)[0]

    def _subject(self) -> Ints:
        return self._ids.rank("dense").to_numpy().astype(np.intp)

    def _sorted(self, *keys: Floats) -> Ints:
        """Return the order of the rows by subject, and then by each key in turn."""
        return np.lexsort((*reversed(keys), self._subject()))

    def _greatest(self, values: Floats) -> Floats:
        """Return, for each row, the greatest value among its subject's rows; NaN if they have none."""
        subject = self._subject()
        greatest = np.full(subject.max(initial=0) + 1, np.nan)
        np.fmax.at(greatest, subject, values)
        return greatest[subject]

    def _origins(self) -> Floats | None:
        """Return the date of randomisation for each row of the main table."""
        return dates_in(self._main, self._cells.spec.columns.origin, self._cells)

    def _centre(self) -> float:
        origins = self._origins()
        return np.nan if origins is None else centre_of(origins)

    def _origin(self, times: Values) -> Floats | float:
        """Return, for each row, the last moment that counts as baseline."""
        if not times.dated:
            return float(is_study_day(times.column))
        if (origins := self._origins()) is None:
            column = self._main.find(self._cells.spec.columns.origin or "")
            if column:
                self._cells.text(column)  # refuses a cell that the file does not hold
            self._cells.problems.add(
                f"{column}: the origin must hold dates, and not day numbers. Export it as dates."
                if column
                else f"{times.column}: holds dates. Name the date of randomisation in data.columns.origin."
            )
            return np.nan
        dated = np.flatnonzero(~np.isnan(origins))
        return np.append(origins[dated], np.nan)[positions(self._ids, self._main_ids.gather(dated))]


def _taken(times: Values, rows: Ints) -> Values:
    return replace(times, column=times.column.take(rows), values=times.values[rows], missing=times.missing[rows])


def _absent(ids: pl.Series, among: pl.Series) -> pl.Series:
    return ids.filter(~ids.is_in(among.to_list())).unique()


def _same_as_next(ids: pl.Series) -> Flags:
    return np.append((ids[1:] == ids[:-1]).to_numpy(), False)[: len(ids)]


def _marked(column: Column, unknown: Flags, why: str) -> Column:
    if not unknown.any():
        return column
    text = column.values.cast(pl.String).set(pl.Series(unknown), UNKNOWN + why)
    return column.with_decimal_point(text) if column.values.dtype.is_numeric() else replace(column, values=text)


def positions(ids: pl.Series, among: pl.Series) -> Ints:
    """Where each id stands; -1 if nowhere."""
    place = {key: i for i, key in enumerate(among) if key is not None}
    found = (
        ids.replace_strict(place, default=-1, return_dtype=pl.Int64) if place else pl.repeat(-1, len(ids), eager=True)
    )
    return found.fill_null(-1).to_numpy().astype(np.intp)
