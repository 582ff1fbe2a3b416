"""The rows that a spec's filters keep."""

import operator
import re
from collections.abc import Callable, Sequence

import numpy as np

from ivsw_cli.common.text import count_of, format_exact, quote
from ivsw_cli.ingest.columns.cells import NUMBER, Cells
from ivsw_cli.ingest.columns.dates import day_number
from ivsw_cli.ingest.columns.evidence import READERS
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.columns.placeholders import likely_codes
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.results.account import AppliedFilter, Note
from ivsw_cli.spec.filters import Filter, is_date

STRAY = ".,;:'\" \0"
COMPARE: dict[str, Callable[..., Flags]] = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}


def apply_filters(
    rows: Selection, filters: Sequence[Filter], key: str, cells: Cells, among: Flags | None = None
) -> tuple[Flags, list[AppliedFilter]]:
    """Return the rows, of those in `among`, that meet every filter, and how many were left after each.

    `key` is where the filters stand in the spec.
    """
    keep, applied = np.ones(len(rows), dtype=bool) if among is None else among, []
    for one in filters:
        column, before = rows.copies(one.column)[0], keep
        keep = _meeting(column, one, before, key, cells)
        lacked_value = int(np.sum(before & cells.is_empty(column))) if one.bounds else 0
        applied.append(AppliedFilter(key, one.words, int(before.sum()), int(keep.sum()), lacked_value))
    return keep, applied


def _meeting(column: Column, one: Filter, among: Flags, key: str, cells: Cells) -> Flags:
    keep = among.copy()
    if one.one_of is not None:
        keep &= _holding(column, one.one_of, key, cells)
    if one.none_of:
        keep &= ~_holding(column, one.none_of, key, cells)
    if one.empty is not None:
        keep &= cells.is_empty(column) == one.empty
    if one.bounds and keep.any():
        keep[keep] = _within_bounds(column.take(np.flatnonzero(keep)), one, key, cells)
    return keep


def _holding(column: Column, values: tuple[str | None, ...], key: str, cells: Cells) -> Flags:
    """Return the rows with one of these values. A value that no row has is taken for a slip."""
    labels, wanted = cells.labels(column), tuple(filter(None, values))
    for value in wanted:
        if labels.find(value) is None:
            remedy = f"Choose from {labels} in {key}."
            if value[0] in "<>!":
                remedy = f"In {key}, write a comparison as {{above: 0}}, {{at_most: 65}} or {{not: [VALUE]}}."
            cells.problems.add(f"{column}: no row has {quote(value)}. {remedy}")
    meant = labels.among(wanted)
    bare = {label_key(value).strip(STRAY) for value in wanted if not re.fullmatch(NUMBER, value)}
    nearly = np.isin(labels.codes, [code for code, own in enumerate(labels.keys) if own.strip(STRAY) in bare]) & ~meant
    if n := int(nearly.sum()):
        message = (
            f"In {count_of(n, 'row')}, {quote(column.name)} differs from a value of {key} only by stray punctuation, "
            "so "
            "it did not match. If the same is meant, correct those cells, or list that spelling too."
        )
        cells.problems.doubts.append(Note("suspect_rows", n, message))
    return meant | (None in values and cells.is_empty(column))


def _within_bounds(column: Column, one: Filter, key: str, cells: Cells) -> Flags:
    """An empty cell is within no bound."""
    found = cells.times(column)
    keep = ~found.missing
    if not found.dated and (codes := likely_codes(found.values)):
        n = int(np.isin(found.values, codes).sum())
        message = (
            f"{key} compares {quote(column.name)} as a number, but in {count_of(n, 'row')} it is "
            f"{' or '.join(map(format_exact, codes))}. If that is a code for a missing value, add it to that filter "
            "under "
            "`not`."
        )
        cells.problems.doubts.append(Note("suspect_values", n, message))
    for comparison, bound in one.bounds.items():
        if is_date(bound) == found.dated or found.missing.all():
            keep &= COMPARE[comparison](found.values, day_number(bound, True) if is_date(bound) else float(bound))
        else:
            holds, write = ("dates", "a date, as YYYY-MM-DD") if found.dated else ("numbers", "a number")
            cells.problems.add(f"{column}: holds {holds}, but {key} compares it with {quote(bound)}. Write {write}.")
    return keep


def apply_where(rows: Selection, cells: Cells) -> tuple[Flags, list[AppliedFilter]]:
    """Apply data.where, and check that what it leaves is one endpoint, with a match in any joined table."""
    spec, problems = cells.spec, cells.problems
    filters = [one for one in spec.filters if rows.has(one.column)]
    for one in spec.filters:
        if one not in filters:
            problems.add(rows.lacks(one.column, "data.where"))
        elif name_key(one.column) == name_key(spec.columns.id or ""):
            problems.add("data.where cannot filter on ids, which would enter the bundle. Filter on a flag column.")
    keep, applied = apply_filters(rows, filters, "data.where", cells)

    if len(rows.parts) > 1 and (ids := rows.find(spec.columns.id or "id")):
        (main, _), (other, match) = rows.parts
        if (match < 0).any():  # the joined table's own filters can say nothing of a row that it lacks
            of_main = [one for one in filters if main.has(one.column)]
            unmatched = apply_filters(rows, of_main, "data.where", cells, match < 0)[0]
            remedy = "Add these subjects to the joined table, or correct their ids."
            problems.in_rows(ids, unmatched, f"an id is missing from {other.source}", remedy)
    _check_one_endpoint(rows.keep(keep), cells)
    return keep, applied


def _check_one_endpoint(rows: Selection, cells: Cells) -> None:
    """In an ADTTE, rows of several parameters, or of several readers, are not one subject's course."""
    if not (parameter := rows.find("PARAMCD")):
        return
    if len((labels := cells.labels(parameter)).keys) > 1:
        cells.problems.add(
            f"{parameter}: holds several endpoints ({labels}). Choose one with data.where, "
            f"such as where: {{PARAMCD: {quote(labels.shown[0])}}}."
        )
        return
    ids, time = (rows.find(name or "") for name in (cells.spec.columns.id, cells.spec.columns.time))
    reader = next(filter(None, map(rows.find, READERS)), None)
    if not (ids and time and reader) or len(cells.labels(reader).keys) < 2:
        return
    frame = cells.ids(ids).to_frame("id").with_columns(reader=cells.text(reader), time=cells.text(time))
    distinct = frame.group_by("id").n_unique()
    if ((distinct["reader"] > 1) & (distinct["time"] > 1)).any():
        cells.problems.add(
            f"{reader}: the endpoint was assessed by several readers ({cells.labels(reader).tally}), who give "
            f"different times. Choose the prespecified one in data.where.{reader.name}."
        )
