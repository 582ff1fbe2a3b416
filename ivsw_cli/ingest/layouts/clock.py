"""Put every time column on one scale: dates become days from the origin, and near-ties become ties."""

from dataclasses import replace

import numpy as np

from ivsw_cli import limits
from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.layouts.evidence import check_end, numeric_origin, unit_named
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.results.account import Note
from ivsw_cli.trial import TIE_TOLERANCE, Floats


def align(times: list[Values], rows: Selection, subjects: Subjects, cells: Cells, notes: list[Note]) -> list[Values]:
    """times[0] is the end of follow-up."""
    spec, end, origin = cells.spec, times[0], None
    if any(found.dated for found in times):
        origin = _origin(times, rows, subjects, cells)[subjects.of_row]
        if not spec.rescale_to and unit_named(spec.time_unit) not in (None, "days"):
            cells.problems.add(
                f"data.time_unit is {quote(spec.time_unit)}, but dates give days, and time_unit is only a label. "
                "Convert with data.rescale_to, or set time_unit to days."
            )
        times = [replace(x, values=x.values - (origin - spec.add_one_day)) if x.dated else x for x in times]
    else:
        named = spec.columns.origin and cells.numeric_share(rows.copies(spec.columns.origin)[0]) > 0.5
        if name := spec.columns.origin if named else numeric_origin(times, rows, cells):
            cells.problems.add(
                f"{rows.copies(name)[0]}: holds numbers, so the times may be day numbers from SAS, Stata or Excel and "
                "not durations. Export them as dates, with the date of randomisation in data.columns.origin"
                + (" or, if they are durations, set that to null." if named else ".")
            )
    if not end.dated:
        check_end(end, origin, rows, cells, notes)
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
