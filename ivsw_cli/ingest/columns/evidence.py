"""What a file itself says about the unit and the origin of its times, held against the spec."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.text import count_of, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.account import Note
from ivsw_cli.spec.data import DAYS_PER

ORIGINS = "randdt randdtc rand_date randomisation_date randomization_date startdt"
READERS = (
    "PARQUAL",
    "RSEVAL",
    "TREVAL",
    "AEVAL",
    "EVAL",
    "RSEVALID",
    "TREVALID",
)  # the columns that say who made an assessment
FAR_FROM_ZERO = 2_000


def witnesses(time: str | None) -> set[str]:
    """The columns that are read as evidence, whether or not the spec names them."""
    return {"paramcd", "param", "adt", "trtsdt", *ORIGINS.split(), *map(name_key, (*READERS, f"{time}U"))}


def dates_beside(name: str) -> list[str]:
    """Return the names under which CDISC would keep the date of this study day: ASTDT for ASTDY, LBDTC for LBDY."""
    return [f"{name[:-2]}DT", f"{name[:-2]}DTC"] if name_key(name).endswith("dy") else []


def unit_named(text: str | None) -> str | None:
    found = re.match(r"(?i)\s*(d|w|mo|mth|y|h)", text or "")
    return found and {"d": "days", "w": "weeks", "m": "months", "y": "years", "h": "hours"}[found[1][0].lower()]


def _witness(rows: Selection, name: str, cells: Cells) -> Values | None:
    """A column of evidence that cannot be read says nothing."""
    with suppress(DataError):
        if column := rows.find(name):
            return Cells(cells.spec, Problems()).times(column)
    return None


def dates_in(rows: Selection, name: str | None, cells: Cells) -> Floats | None:
    found = _witness(rows, name, cells) if name else None
    return found.values if found and found.dated else None


@dataclass(frozen=True)
class Unit:
    name: str
    because: str


def unit_of(end: Values, rows: Selection, cells: Cells) -> Unit | None:
    """The unit of a numeric end of follow-up: by arithmetic on ADaM's dates, else by its labels."""
    adam = name_key(end.column.name) == "aval"
    until = dates_in(rows, "ADT", cells) if adam else None
    for name in ("STARTDT", cells.spec.columns.origin):
        since = dates_in(rows, name, cells)
        if until is not None and since is not None:
            known = (end.values > 0) & (until > since)
            per = float(np.median((until - since + 0.5)[known] / end.values[known])) if known.any() else 0.0
            for unit, days in DAYS_PER.items():
                if 0.85 < per / days < 1.15:
                    return Unit(unit, f"by ADT - {name} + 1")
    for name, pattern in (
        (end.column.name + "U", r"(\w+).*"),
        ("PARAM" * adam, r".*(?:\(|\[|\bin )(day|week|month|year)s?\b.*"),
    ):
        with suppress(DataError):
            if name and (column := rows.find(name)):
                said = {
                    found and unit_named(found[1])
                    for found in (re.fullmatch(pattern, key) for key in cells.labels(column).keys)
                }
                if units := sorted(filter(None, said)):
                    return Unit(" and ".join(units), f"as {quote(column.name)} says")
    return None


def check_end(end: Values, origin: Floats | None, rows: Selection, cells: Cells, notes: list[Note]) -> None:
    """For a numeric end of follow-up. `origin` holds, by row, the dates from which the other times count."""
    spec, unit = cells.spec, unit_of(end, rows, cells)
    by_date = "Use the end date, such as ADT, as data.columns.time"
    if origin is not None or spec.rescale_to:
        why = "other times are dates, which give days" if origin is not None else "data.rescale_to converts days"
        fractional = origin is not None and np.any(np.abs(end.values - np.round(end.values)) > 1e-6)
        if unit and unit.name != "days":
            cells.problems.add(f"{end.column}: is in {unit.name}, {unit.because}, but {why}. {by_date}.")
            return
        if fractional and not unit and not (spec.says_days if spec.rescale_to else spec.time_unit):
            cells.problems.add(
                f"{end.column}: does not look like days, but {why}. {by_date}, or set data.time_unit to days if "
                "these are days."
            )
    elif unit and unit_named(spec.time_unit) not in (None, unit.name):
        cells.problems.add(
            f"{end.column}: is in {unit.name}, {unit.because}, but data.time_unit is {quote(spec.time_unit)}. "
            "Correct data.time_unit, which is only a label."
        )
    if name_key(end.column.name) == "aval":
        _check_adam(end, origin, unit, rows, cells, notes)


def _check_adam(
    end: Values, origin: Floats | None, unit: Unit | None, rows: Selection, cells: Cells, notes: list[Note]
) -> None:
    since, until = dates_in(rows, "STARTDT", cells), dates_in(rows, "ADT", cells)
    if origin is not None and since is not None:
        moved = np.abs(since - origin) > 0
        if until is not None:  # unless AVAL counts from the origin after all
            moved &= ~(end.values == until - origin + cells.spec.add_one_day)
        what = (
            f"counts from STARTDT, which is not the date in {quote(cells.spec.columns.origin)} that other times count "
            "from"
        )
        cells.problems.in_rows(
            end.column, moved, what, "Use ADT as data.columns.time, so that all count from the origin."
        )
    since = origin if origin is not None else since
    if until is None or since is None or unit is None or unit.name not in DAYS_PER:
        return
    days, elapsed = DAYS_PER[unit.name], until - since + cells.spec.add_one_day
    # Alone, AVAL may be rounded, and may or may not count the first day. Beside dates it must agree with them.
    allowed = 0.999 if origin is not None else days + 0.02 * (days > 1) * elapsed
    if n := int(np.sum(np.abs(end.values * days - elapsed) > allowed)):
        message = (
            f"In {count_of(n, 'row')}, AVAL is not the time from the start date to ADT, counted as data.add_one_day "
            "says. "
            "Find out which is right. To go by the dates, use ADT as data.columns.time."
        )
        notes.append(Note("times_disagree", n, message))


def far_from_zero(times: Floats) -> bool:
    times = times[np.isfinite(times)]
    return bool(len(times) and times.min() >= FAR_FROM_ZERO and times.max() < 3 * times.min())


def numeric_origin(times: list[Values], rows: Selection, cells: Cells) -> str | None:
    """The name of a column that shows the times to be day numbers, from SAS, Stata or Excel."""
    suspect = any(not found.dated and far_from_zero(found.values) for found in times)
    for name in ("origin", *ORIGINS.split()) if suspect else ():
        if (found := _witness(rows, name, cells)) and not found.dated and far_from_zero(found.values):
            return found.column.name
    return None
