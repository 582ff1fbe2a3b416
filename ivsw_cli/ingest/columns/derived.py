"""data.derive: a column for each subject, from the matching rows of a table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.derived_evidence import (
    check_one_unit,
    check_spelling,
    check_uncensored,
    is_study_day,
    with_unit,
)
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection, matching
from ivsw_cli.ingest.formats.stored_dates import as_dates
from ivsw_cli.ingest.formats.table import UNKNOWN, Column, Table, name_key
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.spec.data import Derivation, derive_role, listed


@dataclass(frozen=True)
class Derived:
    """The usable rows behind one column, in order of subject and then of time."""

    name: str
    rule: Derivation
    ids: pl.Series
    column: Column
    ignored: dict[str, int]
    at: Values | None = None  # if the value changes
    baseline: Flags | None = None  # the row is on or before the origin

    @property
    def words(self) -> str:
        rule = self.rule
        what = f"the earliest {rule.first}" if rule.first else f"the latest {rule.last}" if rule.last else rule.value
        rules = " and ".join(f"{name} is {' or '.join(values)}" for name, values in listed(rule.where).items())
        return f"{what}{f' at each {rule.at}' if rule.at else ''}{f', where {rules},' if rules else ''}"


def derive(
    rows: Selection, tables: Mapping[str, Table], used: Collection[str], cells: Cells
) -> tuple[Selection, dict[str, Derived]]:
    """`rows` with the new columns, of which one that changes holds its baseline value; and what is behind each."""
    spec, found = cells.spec, dict[str, Derived]()
    if not spec.derive:
        return rows, found
    if not (own_ids := rows.find(spec.columns.id or "id")):
        raise DataError(rows.lacks(spec.columns.id or "id", "data.columns.id, which data.derive matches on"))
    ids = cells.ids(own_ids)
    for name, rule in sorted(spec.derive.items(), key=lambda pair: bool(pair[1].at)):  # the origin may be derived
        if rows.has(name):
            raise DataError(
                f"data.derive: {rows.source} already has a column {quote(name)}. Give the new one another name."
            )
        source = _matching_rows(name, rule, tables[derive_role(name)], cells)
        # A fault in the values of a column that nothing uses stops nothing.
        own = cells if name_key(name) in used else Cells(spec, Problems())
        found[name_key(name)], values, picked = _Deriver(name, rule, source, ids, rows, own).run()
        rows = replace(rows, derived=(*rows.derived, _beside(found[name_key(name)], values, picked, ids)))
    cells.problems.raise_any()
    return rows, found


def _matching_rows(name: str, rule: Derivation, table: Table, cells: Cells) -> Selection:
    def ids_at(numbers: Ints) -> pl.Series:
        ids = table.find(cells.spec.columns.id or "id")
        return cells.ids(ids.take(np.searchsorted(table.rows, numbers))) if ids else pl.Series()

    source, key = Selection(((replace(table, ids_at=ids_at), np.arange(len(table.rows))),)), f"data.derive.{name}"
    for column, role in ((cells.spec.columns.id or "id", "data.columns.id"), *((x, key) for x in rule.names)):
        if not source.has(column):
            cells.problems.add(source.lacks(column, role))
    cells.problems.raise_any()
    keep = np.ones(len(source), dtype=bool)
    for column, wanted in listed(rule.where).items():
        keep &= matching(source.copies(column)[0], wanted, f"{key}.where", cells)
    source = source.keep(keep)
    parameter = None if "paramcd" in map(name_key, rule.where) else source.find("PARAMCD")
    if parameter and rule.at and len((labels := cells.labels(parameter)).keys) > 1:
        cells.problems.add(f"{parameter}: {key} would mix several parameters ({labels}). Choose in its `where`.")
    cells.problems.raise_any()
    return source


class _Deriver:
    def __init__(
        self, name: str, rule: Derivation, source: Selection, ids: pl.Series, rows: Selection, cells: Cells
    ) -> None:
        self._name, self._rule, self._rows, self._cells, self._ignored = name, rule, rows, cells, dict[str, int]()
        self._source, self._known = source, ids
        self._ids = cells.ids(column := source.copies(cells.spec.columns.id or "id")[0])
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

    def _drop(self, rows: Flags, reason: str) -> None:
        if rows.any():
            self._ignored[reason] = int(rows.sum())
            self._source, self._ids = self._source.keep(~rows), self._ids.filter(~rows)

    def _column(self, name: str | None) -> Column:
        return self._source.copies(name or "")[0]

    def _time(self, name: str | None) -> Column:
        return with_unit(self._column(name), self._source, self._cells)

    def _sorted(self, key: Floats) -> tuple[Ints, Flags]:
        """The rows by subject and then `key`, and which is each subject's last."""
        subject = self._ids.rank("dense").to_numpy().astype(np.intp)
        order = np.lexsort((key, subject))
        return order, np.diff(subject[order], append=-1) != 0

    def run(self) -> tuple[Derived, pl.Series, Ints]:
        """With each subject's value, and the row that it is from."""
        rule, cells = self._rule, self._cells
        if not rule.value:
            return self._extreme(rule.first or rule.last, -1 if rule.first else 1)
        self._drop(cells.text(self._column(rule.value)).is_null().to_numpy(), "with no value")
        at, baseline, key = None, None, np.zeros(len(self._source))
        if rule.at:
            self._drop(cells.text(self._column(rule.at)).is_null().to_numpy(), "with no date")
            check_one_unit(self._name, rule, self._source, cells)
            at = cells.times(self._time(rule.at))
            baseline = at.values <= self._origin(at)
            key = np.where(baseline, at.values, np.inf)
        order, _ = self._sorted(at.values if at else key)
        column, ids = (self._column if at else self._time)(rule.value).take(order), self._ids.gather(order)
        same = np.append((ids[1:] == ids[:-1]).to_numpy(), False)[: len(order)]
        if at and baseline is not None:
            at, baseline = replace(at, column=at.column.take(order), values=at.values[order]), baseline[order]
            picked = baseline & ~(same & np.roll(baseline, -1))
            same &= at.values == np.roll(at.values, -1)
        else:
            picked = ~same
        picked, values = np.flatnonzero(picked), column.values
        # Only a subject who is analysed must have one value, so the rest are marked and not yet refused.
        run = np.cumsum(~np.roll(same, 1))
        differs = (
            np.isin(run, run[same & (np.diff(cells.labels(column).codes, append=-1) != 0)]) if same.any() else same
        )
        why = "one of several values that differ" + (" on one date" if at else " for one subject")
        values = _marked(values, differs, f"{why}: choose among them in data.derive.{self._name}.where")
        return (
            Derived(self._name, rule, ids, replace(column, values=values), self._ignored, at, baseline),
            values.gather(picked),
            picked,
        )

    def _extreme(self, name: str | None, sign: int) -> tuple[Derived, pl.Series, Ints]:
        if self._rule.undated == "ignore":
            self._drop(self._cells.text(self._column(name)).is_null().to_numpy(), "with no date")
        found = self._cells.times(self._time(name))
        order, last = self._sorted(np.where(found.missing, np.inf, sign * found.values))
        picked, column = np.flatnonzero(last), found.column.take(order)
        values = as_dates(found.values[order]) if found.dated else pl.Series(found.values[order], nan_to_null=True)
        key = f"data.derive.{self._name}.undated"
        why = f"an empty {name}, which could be the one wanted: fill it in, or set {key} to ignore"
        values = _marked(values, found.missing[order], why)
        return (
            Derived(self._name, self._rule, self._ids.gather(order), column, self._ignored),
            values.gather(picked),
            picked,
        )

    def _origin(self, at: Values) -> Floats | float:
        """For each row, the last moment that counts as baseline."""
        if not at.dated:
            return float(is_study_day(at.column))
        name = self._cells.spec.columns.origin
        column = self._rows.find(name) if name else None
        if not column or not (origin := Cells(self._cells.spec, Problems()).times(column)).dated:
            self._cells.problems.add(
                f"{column}: the origin must hold dates, and not day numbers. Export it as dates."
                if column
                else f"{at.column}: holds dates. Name the date of randomisation in data.columns.origin."
            )
            return np.nan
        dated = np.flatnonzero(~np.isnan(origin.values))
        return np.append(origin.values[dated], np.nan)[positions(self._ids, self._known.gather(dated))]


NOT_ANALYSED = "of subjects who are not analysed"
MAIN_TABLES = ("the main table", "the joined one")


def _marked(values: pl.Series, unknown: Flags, why: str) -> pl.Series:
    return values.cast(pl.String).set(pl.Series(unknown), UNKNOWN + why) if unknown.any() else values


def positions(ids: pl.Series, among: pl.Series) -> Ints:
    """Where each id stands; -1 if nowhere."""
    place = {key: i for i, key in enumerate(among) if key is not None}
    found = (
        ids.replace_strict(place, default=-1, return_dtype=pl.Int64) if place else pl.repeat(-1, len(ids), eager=True)
    )
    return found.fill_null(-1).to_numpy().astype(np.intp)


def _beside(found: Derived, values: pl.Series, picked: Ints, ids: pl.Series) -> tuple[Table, Ints]:
    """A table of one column, which keeps all that its source declares; and each row's place in it."""
    source, own, name = found.column.table, found.column.name, found.name
    table = replace(
        source,
        names=[name],
        values={0: values},
        rows=np.append(found.column.rows[picked], 0),  # a subject with no row has none to name
        value_labels={name: source.value_labels.get(own, {})},
        factors=frozenset([name] * (own in source.factors)),
        units={name: source.units[own]} if own in source.units else {},
    )
    return table, positions(ids, found.ids.gather(picked))
