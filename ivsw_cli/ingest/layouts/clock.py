"""Put every time column on one scale: dates become days from the origin, and near-ties become ties."""

from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from ivsw_cli import limits
from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.evidence import check_end, dates_in, numeric_origin, unit_named, unit_of
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.results.account import Note
from ivsw_cli.spec.data import DAYS_PER
from ivsw_cli.trial import TIE_TOLERANCE, snap_to_recorded

DAYS_IN = DAYS_PER | {"hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86_400}
FIRST_SERIAL = 10_000  # as a day number, 1987 in SAS and Stata; as a time, 27 years


@dataclass(frozen=True)
class Clock:
    origin: Floats | None  # by subject: the date that is time 0
    unit: str | None  # into which lengths of time with a declared unit are converted
    recorded: Floats = field(default_factory=lambda: np.empty(0))  # every time in the main table

    def snapped(self, times: Floats) -> Floats:
        """Return times from elsewhere, tied to any recorded time from which only rounding separates them."""
        return snap_to_recorded(times, self.recorded)

    def times(self, found: Values, who: Ints) -> Floats:
        if found.dated:
            return found.values - (np.nan if self.origin is None else self.origin[who])
        own = _declared_unit(found)
        return (
            found.values * DAYS_IN[own] / DAYS_IN[self.unit] if own and self.unit and own != self.unit else found.values
        )


def _declared_unit(found: Values) -> str | None:
    return found.column.table.units.get(found.column.name)


def _common_unit(times: list[Values], dated: bool, rows: Selection, cells: Cells, notes: list[Note]) -> str | None:
    """The spec's unit or, with none, the one that the end of follow-up or all the times show; failing that, days."""
    spec, declared = cells.spec, {x.column.name: own for x in times if (own := _declared_unit(x))}
    if not declared:
        return None
    units, plain = set(declared.values()), [x for x in times if not _declared_unit(x) and np.isfinite(x.values).any()]
    unit: str | None = "days"
    if mixed := [name for name, own in declared.items() if own not in DAYS_IN]:
        cells.problems.add(f"{quote(mixed[0])} is in {declared[mixed[0]]}. Derive it from a date, or use one unit.")
        return None
    if dated or spec.rescale_to:
        pass
    elif spec.time_unit:
        short = {"sec": "seconds", "min": "minutes"}
        unit = short.get(spec.time_unit.casefold()[:3]) or unit_named(spec.time_unit)
    elif (shown := unit_of(times[0], rows, cells)) and shown.name in DAYS_IN:
        unit = shown.name
    elif units != {"days"} or any(x.column.table.ids_at for x in times if _declared_unit(x)):
        unit = None if plain else min(units) if len(units) == 1 and units <= DAYS_PER.keys() else "days"
    said = ", ".join(f"{quote(name)} in {own}" for name, own in declared.items())
    if unit is None:
        cells.problems.add(
            f"{times[0].column.table.source}: the file gives {said}. Set data.time_unit to the unit of the analysis, "
            "and of any times that are plain numbers: days, weeks, months or years."
        )
    elif units != {unit}:
        notes.append(Note("units_converted", len(declared), f"The file gives {said}. All times were read in {unit}."))
    return unit


def align(
    times: list[Values], measured: list[Values], rows: Selection, subjects: Subjects, cells: Cells, notes: list[Note]
) -> tuple[list[Values], Clock]:
    """times[0] is the end of follow-up. `measured` are the times of other tables, which the clock will also serve."""
    spec, end, origin = cells.spec, times[0], None
    if isinstance(spec.cutoff_at, date) or any(found.dated for found in (*times, *measured)):
        origin = _origin([*times, *measured], rows, subjects, cells)
        if not spec.rescale_to and unit_named(spec.time_unit) not in (None, "days"):
            cells.problems.add(
                f"data.time_unit is {quote(spec.time_unit)}, but dates give days, and time_unit is only a label. "
                "Convert with data.rescale_to, or set time_unit to days."
            )
    else:
        named = spec.columns.origin and cells.numeric_share(rows.copies(spec.columns.origin)[0]) > 0.5
        if name := spec.columns.origin if named else numeric_origin(times, rows, cells):
            cells.problems.add(
                f"{rows.copies(name)[0]}: holds numbers, so the times may be day numbers from SAS, Stata or Excel and "
                "not durations. Export them as dates, with the date of randomisation in data.columns.origin"
                + (" or, if they are durations, set that to null." if named else ".")
            )
    ends = end.values - origin[subjects.of_row] if end.dated and origin is not None else end.values
    longest = np.nanmax(ends, initial=0)
    beside_dates = origin is not None or dates_in(rows, spec.columns.origin, cells) is not None
    for found in (*times[1:], *measured):
        finite = found.values[np.isfinite(found.values)]
        plain = not found.dated and not _declared_unit(found)
        # One value for all may be a code for never. Several, beside dates or from another table, are dates.
        could_be_dates = found.column.table.ids_at or (beside_dates and len(np.unique(finite)) > 1)
        if plain and could_be_dates and len(finite) and finite.min() > max(longest, FIRST_SERIAL):
            cells.problems.add(f"{found.column}: holds day numbers from SAS, Stata or Excel. Export them as dates.")
    unit = _common_unit([*times, *measured], origin is not None, rows, cells, notes)
    clock = Clock(None if origin is None else origin - spec.add_one_day, unit)
    if not end.dated and not _declared_unit(end):
        check_end(end, None if origin is None else origin[subjects.of_row], rows, cells, notes)
    pooled = _merge_ties(np.array([clock.times(found, subjects.of_row) for found in times]))
    return [replace(found, values=values) for found, values in zip(times, pooled, strict=True)], replace(
        clock, recorded=pooled.ravel()
    )


def _origin(times: list[Values], rows: Selection, subjects: Subjects, cells: Cells) -> Floats:
    name = cells.spec.columns.origin
    if column := rows.find(name) if name else None:
        origin = cells.times(column)
        if origin.dated:
            return subjects.constant(origin)
        cells.problems.add(f"{column}: the origin must hold dates, such as 2021-04-03 or 03APR2021.")
    else:
        dated = next((found.column for found in times if found.dated), "data.cutoff_at")
        cells.problems.add(f"{dated}: holds dates. Name the date of randomisation in data.columns.origin.")
    subjects.aside[:] = True
    return np.full(subjects.n, np.nan)


def _merge_ties(times: Floats) -> Floats:
    """Give one value to times that differ only by rounding error."""
    times = np.where(np.abs(times) < 1 / limits.LARGEST_NUMBER, 0.0, times)
    finite = np.isfinite(times)
    distinct, index = np.unique(times[finite], return_inverse=True)
    close = np.diff(distinct, prepend=-np.inf) <= TIE_TOLERANCE * np.abs(distinct)
    for i in np.flatnonzero(close).tolist():
        if not close[i - 1]:
            distinct[i - 1] = float(f"{distinct[i - 1]:.12g}")
        distinct[i] = distinct[i - 1]
    times[finite] = distinct[index]
    return times
