"""The end of follow-up, its origin and its unit."""

import re
from datetime import date

import numpy as np

from ivsw_cli.common.text import quote
from ivsw_cli.ingest.columns import evidence
from ivsw_cli.ingest.columns.cells import Values
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.draft.drafter import TIMES, Drafter
from ivsw_cli.ingest.formats.table import name_key


def clock(draft: Drafter) -> None:
    ends = draft.candidates("time")
    by_period = draft.named("period") or (draft.candidates("period") and not ends and not draft.named("time"))
    others = [found for role in TIMES if role not in ("time", "origin") for found in draft.times(role)]
    dated = any(found.dated for found in others) or isinstance(draft.spec.data.cutoff_at, date)
    dated |= any(
        re.search("dtc?$|date", name_key(x.first or x.last or x.at or "")) for x in draft.spec.data.derive.values()
    )
    if dated:
        draft.choose("origin", needed=True)
    if by_period:
        _periods(draft)
    else:
        draft.choose("start")
        draft.choose("time", needed=True, names=_without_a_repeat_of_aval(draft, ends, dated))
    end = next(iter(draft.times("time")), None)
    if end and end.dated and not dated:
        draft.choose("origin", needed=True)
    if origin := evidence.numeric_origin([*draft.times("time"), *others], draft.rows, draft.cells):
        question = f"{quote(origin)} and other times hold day numbers. Export them as dates, and draft again"
        draft.sheet.ask("data.columns.origin", question)
    _unit(draft, end, dated)
    for key, question in (
        ("date_order", "day-first or month-first"),
        ("decimal", "the decimal mark: point or comma"),
    ):
        draft.problems = Problems()
        for role in TIMES:
            draft.times(role)
        if draft.problems.any_mentions(f"data.{key}"):
            draft.sheet.ask(f"data.{key}", question)


def _periods(draft: Drafter) -> None:
    draft.choose("period", needed=True)
    column = draft.column("period")
    numbers = draft.cells.numbers(column).values if column else np.empty(0)
    if (first := min(numbers[~np.isnan(numbers)], default=None)) in (0, 1):
        draft.sheet.put("data.first_period", int(first or 0), "each subject's first row is the period (0, 1]")
    else:
        draft.sheet.ask("data.first_period", "the number of the period (0, 1]")


def _without_a_repeat_of_aval(draft: Drafter, ends: list[str], dated: bool) -> list[str]:
    """AVAL and ADT are one time, and outrank ADSL's. Beside dates AVAL serves only if it agrees with them."""
    named = {name_key(name): name for name in ends}
    aval, until = draft.readable("AVAL"), evidence.dates_in(draft.rows, "ADT", draft.cells)
    if aval is None or until is None:
        return [named["aval"]] if aval else ends
    since = evidence.dates_in(draft.rows, draft.sheet.get("data.columns.origin"), draft.cells)
    starts = [evidence.dates_in(draft.rows, name, draft.cells) for name in draft.candidates("origin")]
    known = [dates for dates in ([since] if dated else starts) if dates is not None]
    days = draft.cells.times(aval).values
    agrees = bool(known) and all(np.array_equal(days, until - dates + 1, equal_nan=True) for dates in known)
    alone = not dated and all(np.array_equal(known[0], dates, equal_nan=True) for dates in known)
    return [named["aval" if agrees or alone else "adt"]]


def _unit(draft: Drafter, end: Values | None, dated: bool) -> None:
    if draft.sheet.answered("data.rescale_to"):
        return
    numeric = [x.column.name for role in ("time", "switch_time") for x in draft.times(role) if not x.dated]
    hints = {
        found and evidence.unit_named(found[1])
        for found in (re.search(r"(day|week|month|year|yr)s?$", name_key(name)) for name in numeric)
    } - {None}
    unit = evidence.unit_of(end, draft.rows, draft.cells) if end and not end.dated else None
    own = end is not None and re.search(r"(day|week|month|year|yr)s?$", name_key(end.column.name))
    hints |= {unit.name} if unit else set()
    hints |= {"days"} if dated or (end and end.dated) else set()
    if len(hints) == 1 and (unit or own or (end and end.dated and not numeric)):
        name = hints.pop()
        draft.sheet.put(
            "data.time_unit", name, "or, in its place, rescale_to: weeks, months or years" * (name == "days")
        )
    elif len(hints) > 1:
        draft.sheet.ask(
            "data.time_unit",
            f"the times seem to mix {' and '.join(sorted(map(str, hints)))}: convert the file to one unit",
        )
    elif "days" in hints:
        draft.sheet.ask(
            "data.time_unit", "days, if every time that is a number is in days; if not, use dates throughout"
        )
    else:
        draft.sheet.ask("data.time_unit", "the one unit of all the times: days, weeks, months or years")
