"""Suggest data.derive from an ADTTE's other endpoints and the tables beside it. Nothing here is taken as settled."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ivsw_cli.common.text import count_of, first_few, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.below_limit import beyond_limit
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.columns.suspect_rows import SUSPECT_ROW_COLUMNS, suspects_in
from ivsw_cli.ingest.draft.drafter import Drafter
from ivsw_cli.ingest.formats.read import read_table
from ivsw_cli.ingest.formats.table import Request, name_key
from ivsw_cli.spec.model import TODO

Suggestion = tuple[str, dict[str, Any], str]  # the new column, its rule and a comment
DRUGS = {"adex": ("EXTRT",), "adcm": ("CMDECOD", "CMTRT")}
FINDINGS, MOST_PARAMETERS = ("adlb", "advs", "adqs"), 8
PROGRESSION = r"(?!.*\b(no|not|without|free|death|died)\b).*(progress|relapse|recurrence|\bpd\b).*"
SECOND = r"\b(second|2nd|next.line|subsequent) .*progress|(progress|survival).* (2|next.line)\b"
DEATH = r"\b(death|died|dead)\b"


def suggest(draft: Drafter, endpoints: Selection, data: Path) -> tuple[set[str], list[str]]:
    """The roles that derived columns could fill, and the covariates among them. A column named as a role plays it."""
    given, ids = draft.spec.data.derive, draft.named("id")
    found: list[Suggestion] = []
    if endpoints.has("PARAMCD") and ids and not given:
        found += _progression(draft, endpoints)
        for path in sorted(data.parent.iterdir()):
            try:
                found += _from_table(draft, path, ids[0], data)
            except DataError as cause:
                found.append((path.name.partition(".")[0], {"from": path.name}, f"not drafted: {cause}"))
    found = list({name: (name, rule, comment) for name, rule, comment in reversed(found)}.values())[::-1]
    for name, rule, comment in found:
        draft.sheet.suggest(f"data.derive.{name}", rule, comment)
    if found and not draft.named("origin") and (origins := draft.candidates("origin")):
        draft.sheet.suggest("data.columns.origin", origins[0], "the date of randomisation, which derived dates need")
    covariates = [name for name, rule, _ in found if "at" in rule] + [name for name, rule in given.items() if rule.at]
    return {name for name, _, _ in found} | set(given), covariates


def _shown(draft: Drafter, rows: Selection, name: str) -> list[str]:
    with suppress(DataError):
        if column := rows.find(name):
            return draft.cells.labels(column).shown
    return []


def _rows_with(draft: Drafter, rows: Selection, name: str, value: str) -> Selection:
    return rows.keep(draft.cells.labels(rows.copies(name)[0]).among((value,)))


def _progression(draft: Drafter, endpoints: Selection) -> Iterator[Suggestion]:
    codes = [code for code in _shown(draft, endpoints, "PARAMCD") if re.match("pfs|ttp", label_key(code))]
    codes = [code for code in codes if not _is_second_progression(draft, endpoints, code)]
    if not codes or draft.named("progression_time"):
        return
    events = _shown(draft, _rows_with(draft, endpoints, "PARAMCD", codes[0]), "EVNTDESC")
    likely = [event for event in events if re.fullmatch(PROGRESSION, label_key(event))]
    happened = _rows_with(draft, endpoints, "PARAMCD", codes[0])
    happened = _rows_with(draft, happened, "CNSR", "0") if happened.has("CNSR") else happened
    if any(x not in likely and not re.search(DEATH, label_key(x)) for x in _shown(draft, happened, "EVNTDESC")):
        likely = []  # an event that is neither may be either
    where: dict[str, Any] = {"PARAMCD": codes[0]} | ({"EVNTDESC": likely or TODO} if events else {"CNSR": 0})
    others = [f"other endpoints: {first_few(codes[1:])}"] * (len(codes) > 1)
    hint = f"choose from {first_few([quote(x) for x in events])}" if events else "also set data.progression_at_exit"
    more, reasons = _filters(draft, happened, of_dates=True)
    rule = {"where": where | more, "first": "ADT" if endpoints.has("ADT") else "AVAL"}
    yield "progression_time", rule, "; ".join([f"progression, and not death: {hint}", *others, *reasons])


def _is_second_progression(draft: Drafter, endpoints: Selection, code: str) -> bool:
    """PFS2 runs to the progression on the next therapy. PFS12 and PFS24 are landmarks, and no better."""
    described = " ".join(_shown(draft, _rows_with(draft, endpoints, "PARAMCD", code), "PARAM"))
    return bool(re.match(r"(pfs|ttp)_?(2|12)", label_key(code)) or re.search(SECOND, label_key(described)))


def _filters(draft: Drafter, rows: Selection, of_dates: bool) -> tuple[dict[str, Any], list[str]]:
    """Return the filters that leave out the rows that usually should not count, and the reason for each."""
    suspects = suspects_in(rows, of_dates, draft.cells)
    reasons = [f"{count_of(int(x.rows.sum()), 'row')} {x.reason}" for x in suspects]
    return {suspect.column: suspect.condition or TODO for suspect in suspects if suspect.column}, reasons


def _series(draft: Drafter, rows: Selection, rule: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return a covariate's rule with what its own rows call for, and the reasons."""
    more, reasons = _filters(draft, rows, of_dates=False)
    rule = rule | {"where": rule["where"] | more}
    with suppress(DataError):
        if (timed := rows.find("ADTM")) and not draft.cells.is_empty(timed).any():
            rule["at"] = timed.name
        if beyond := beyond_limit(rows.copies(rule["value"])[0], rows, False, draft.cells):
            rule["below_limit"] = TODO
            reasons.append(f"{count_of(int(beyond.rows.sum()), 'result')} beyond a limit: take half, limit or ignore")
    return rule, reasons


def _from_table(draft: Drafter, path: Path, id_name: str, data: Path) -> Iterator[Suggestion]:
    name, _, suffix = path.name.casefold().partition(".")
    if name not in (*DRUGS, *FINDINGS) or not path.is_file():
        return
    own = data.name.casefold().partition(".")[2]
    if suffix != own and any(other.name.casefold() == f"{name}.{own}" for other in path.parent.iterdir()):
        return  # the same table, in the ADTTE's format, serves
    names = frozenset(map(name_key, (id_name, *SUSPECT_ROW_COLUMNS, "PARAMCD", "AVALC", "LBSTRESC", "ADTM")))
    table = read_table(path, Request(names, draft.spec.data.encoding))[0]
    rows = Selection(((table, np.arange(len(table.rows))),))
    if not rows.has(id_name):
        return
    if name in DRUGS:
        yield from _switch(draft, rows, path.name, DRUGS[name])
    elif (value := next(filter(rows.has, ("AVAL", "AVALC")), None)) and (
        at := next(filter(rows.has, ("ADT", "ADY")), None)
    ):
        codes = _shown(draft, rows, "PARAMCD")
        for code in codes[:MOST_PARAMETERS]:
            column = re.sub(r"\W", "_", code)
            more = f"; {path.name} also has {first_few(codes[MOST_PARAMETERS:], most=12)}" * (
                code in codes[MOST_PARAMETERS - 1 : -1][:1]
            )
            rule = {"from": path.name, "where": {"PARAMCD": code}, "value": value, "at": at}
            rule, reasons = _series(draft, _rows_with(draft, rows, "PARAMCD", code), rule)
            yield (
                column + f"_{name.upper()}" * draft.rows.has(column),
                rule,
                "; ".join([f"a covariate that changes{more}", *reasons]),
            )


def _switch(draft: Drafter, rows: Selection, source: str, columns: tuple[str, ...]) -> Iterator[Suggestion]:
    column = next(filter(rows.has, columns), None)
    start = next(filter(rows.has, ("ASTDT", "EXSTDTC", "CMSTDTC")), None)
    if not column or not start:
        return
    drugs, arm = _shown(draft, rows, column), label_key(str(draft.sheet.get("data.experimental_arm")))
    alike = [x for x in drugs if arm in label_key(x)]  # an open-label period may spell it otherwise
    drug = alike[0] if [label_key(x) for x in alike] == [arm] else TODO
    choices = first_few([quote(x) for x in drugs], most=8)
    prior = {} if column == "EXTRT" else {"after_origin": True}  # ADCM also holds prior therapy
    more, reasons = _filters(draft, rows if drug == TODO else _rows_with(draft, rows, column, drug), of_dates=True)
    rule = {"from": source, "where": {column: drug} | more, "first": start} | prior
    if not draft.named("switch_time") and (drug != TODO or column == "EXTRT"):
        yield (
            "switch_time",
            rule,
            f"control's first dose of the experimental drug, of {choices}; then set columns.switch_time to switch_time"
            + "".join(f"; {reason}" for reason in reasons),
        )
    if column != "EXTRT" and not draft.named("other_therapy_time"):
        yield (
            "other_therapy_time",
            rule | {"where": {column: TODO} | _filters(draft, rows, of_dates=True)[0]},
            f"a therapy outside the trial: choose from {choices}",
        )
