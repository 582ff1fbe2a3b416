"""Put every time column on one scale: dates become days from the origin, and near-ties become ties."""

import re
from dataclasses import replace

import numpy as np

from ivsw_cli import limits
from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.trial import TIE_TOLERANCE, Floats

DAYS_PER = {None: 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}


def align(times: list[Values], rows: Selection, subjects: Subjects, cells: Cells) -> list[Values]:
    """times[0] is the end of follow-up."""
    if any(found.dated for found in times):
        origin = _origin(times, rows, subjects, cells)[subjects.of_row] - cells.spec.add_one_day
        _check_days(times[0], rows, cells)
        times = [replace(found, values=found.values - origin) if found.dated else found for found in times]
    elif (name := cells.spec.columns.origin) and cells.numeric_share(rows.copies(name)[0]) > 0.5:
        cells.problems.add(
            f"{rows.copies(name)[0]}: holds numbers, so the times may be day numbers from SAS or Excel and not "
            "durations. Export them as dates or, if they are durations, set data.columns.origin to null."
        )
    pooled = _merge_ties(np.array([found.values for found in times]))
    return [replace(found, values=values) for found, values in zip(times, pooled, strict=True)]


def _origin(times: list[Values], rows: Selection, subjects: Subjects, cells: Cells) -> Floats:
    name = cells.spec.columns.origin
    if column := rows.find(name) if name else None:
        origin = cells.times(column)
        if origin.dated:
            return subjects.constant(origin)
        cells.problems.add(f"{column}: the origin must hold dates, such as 2021-04-03 or 03APR2021.")
    else:
        dated = next(found.column for found in times if found.dated)
        cells.problems.add(f"{dated}: holds dates. Name the date of randomisation in data.columns.origin.")
    subjects.aside[:] = True
    return np.full(subjects.n, np.nan)


def _is_days(unit: str) -> bool:
    return not re.match(r"(?i)\s*(w|mo|mth|y|h)", unit)


def _check_days(end: Values, rows: Selection, cells: Cells) -> None:
    """Dates give days, so the label and any numeric end time must be in days as well."""
    spec = cells.spec
    if spec.time_unit and not spec.rescale_to and not _is_days(spec.time_unit):
        cells.problems.add(
            f"data.time_unit is {quote(spec.time_unit)}, but dates give days, and time_unit is only a label. "
            "Convert with data.rescale_to, or set time_unit to days."
        )
    if not end.dated:
        unit = rows.find(end.column.name + "U")  # ADaM's AVALU
        stated = cells.labels(unit).keys if unit else []
        fractional = np.any(np.abs(end.values - np.round(end.values)) > 1e-6)
        vouched = bool(stated) or (spec.time_unit is not None and not spec.rescale_to)
        if not all(map(_is_days, stated)) or (fractional and not vouched):
            cells.problems.add(
                f"{end.column}: does not look like days, but other times are dates, which give days. Use the "
                "end date as data.columns.time, or set data.time_unit to days if these are days."
            )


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
