"""Which tables, rows and columns: the population, each role, the arms and the events."""

import os
import re
from pathlib import Path

import numpy as np

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns import evidence
from ivsw_cli.ingest.columns.arms import CONTROL_LABELS
from ivsw_cli.ingest.columns.cells import FLAGS, Cells
from ivsw_cli.ingest.columns.filters import apply_filters
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import join
from ivsw_cli.ingest.columns.suspect_rows import PARAMETER_CATEGORY_COLUMNS
from ivsw_cli.ingest.draft.drafter import Drafter
from ivsw_cli.ingest.draft.names import POPULATION_FLAGS, SECOND_TREATMENTS, USUAL_NAMES
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.ingest.layouts.baseline import like_body_weight
from ivsw_cli.ingest.tables import find_tables, read_tables


def read(draft: Drafter, data: Path, other: Path | None, folder: Path) -> None:
    spec = draft.spec
    names = {name for names in USUAL_NAMES.values() for name in names} | {*POPULATION_FLAGS, *SECOND_TREATMENTS}
    names |= {
        "EVNTDESC",
        "DTYPE",
        *PARAMETER_CATEGORY_COLUMNS,
        *draft.named(),
        *spec.data.where,
        *evidence.supporting_column_names("AVAL"),
        *evidence.supporting_column_names(spec.data.columns.time),
    }
    other = other or find_tables(spec, folder, data).get("join")
    plain = spec.with_data(derive={}).data
    main = read_tables(data, {}, names, plain)[0]["data"]
    draft.rows = join(main, None, draft.cells)[0]
    whole = draft.candidates("arm") and draft.candidates("switch_time")
    if other is None and main.has("PARAMCD") and not whole and not draft.sheet.answered("data.join"):
        beside = "adsl" + "".join(data.suffixes[-2:] if data.suffix == ".gz" else data.suffixes[-1:]).casefold()
        other = next((path for path in sorted(data.parent.iterdir()) if path.name.casefold() == beside), None)
    draft.choose("id", needed=True, otherwise="or null if each row is a subject")
    if len(main.outcomes) == 1 and not draft.sheet.answered("data.columns.time"):
        for role, part in next(iter(main.outcomes.values())).items():
            draft.sheet.settle(f"data.columns.{role}", part, "from R's Surv column")
    if other is not None:
        joined = read_tables(data, {"join": other}, names, plain)[0]["join"]
        if not draft.named("id"):
            raise DataError(f"{data.name}: say which column links it to {other.name}, with --set data.columns.id=NAME.")
        draft.rows = join(main, joined, Cells(draft.spec.data, Problems()))[0]
        near = other.resolve().parent == data.resolve().parent
        draft.sheet.put("data.join", other.name if near else Path(os.path.relpath(other, folder)).as_posix())


def population(draft: Drafter) -> None:
    if parameter := draft.readable("PARAMCD"):
        endpoints = draft.cells.labels(parameter)
        if len(endpoints.keys) == 1:
            draft.sheet.put(f"data.where.{parameter.name}", endpoints.shown[0], "the only endpoint")
        else:
            draft.sheet.ask(f"data.where.{parameter.name}", f"which endpoint: {endpoints}")
    if flag := next(filter(None, map(draft.readable, POPULATION_FLAGS)), None):
        labels = draft.cells.labels(flag)
        if len(labels.keys) > 1:
            draft.sheet.ask(f"data.where.{flag.name}", "Y for that population alone, or [Y, N] for everyone")
        elif labels.keys == ["y"] and labels.codes.min() < 0:
            draft.sheet.ask(f"data.where.{flag.name}", "Y for that population alone; else delete this line")
    for one in draft.spec.data.filters:
        if draft.readable(one.column) and (keep := apply_filters(draft.rows, [one], "", draft.cells)[0]).any():
            draft.rows = draft.rows.keep(keep)
    if parameter and draft.sheet.get(f"data.where.{parameter.name}"):
        for reader in filter(None, map(draft.readable, evidence.ASSESSOR_COLUMNS)):
            if len((readers := draft.cells.labels(reader)).keys) > 1:
                draft.sheet.ask(f"data.where.{reader.name}", f"whose assessment was prespecified: {readers.tally}")


def roles(draft: Drafter) -> None:
    draft.choose("arm", needed=True)
    events, censored = draft.candidates("event"), draft.candidates("censored")
    if "cnsr" in map(name_key, censored) and draft.rows.has("PARAMCD") and not _endpoint_is_death(draft):
        events = [name for name in events if not re.match("d(ied|ea[dt]|th)", name_key(name))]
    if draft.sheet.answered("data.columns.event") or draft.sheet.answered("data.columns.censored"):
        if not draft.named("event") and not draft.named("censored"):
            draft.choose("censored" if draft.sheet.answered("data.columns.event") else "event", needed=True)
    elif events and censored and not _opposite(draft, events, censored):
        question = (
            f"{quote(events[0])} is not the opposite of {quote(censored[0])}. Name the event, or replace this "
            f"line by `censored: {censored[0]}`"
        )
        draft.sheet.ask("data.columns.event", question)
    elif censored and not events and "cnsr" not in map(name_key, censored) and (spare := _unknown_columns(draft)):
        question = (
            f"{quote(censored[0])} may mark dropout alone. Name the event if it is one of {first_few(spare)}, or "
            f"replace this line by `censored: {censored[0]}`"
        )
        draft.sheet.ask("data.columns.event", question)
    else:
        draft.choose("censored" if censored else "event", needed=True)
    draft.choose("treated")
    draft.choose("switch_time", not draft.named("treated"), "or null if nobody switched")
    for role in ("switched", "cutoff", "progression_time", "dropout", "other_therapy_time"):
        draft.choose(role)
    if draft.named("progression_time"):
        draft.choose("progressed")
    if weights := draft.candidates("weight"):
        column = draft.readable(weights[0])
        values = draft.cells.numbers(column).values if column else np.empty(0)
        if len(weights) == 1 and like_body_weight(values[~np.isnan(values)]):
            draft.sheet.put("data.columns.weight", None, f"{quote(weights[0])} looks like body weight")
        else:
            draft.sheet.ask("data.columns.weight", f"{quote(weights[0])} if it holds case weights, else null")


def _endpoint_is_death(draft: Drafter) -> bool:
    """Only then should an ADTTE's CNSR agree with ADSL's flag for death."""
    parameter = draft.readable("PARAMCD")
    codes = draft.cells.labels(parameter).keys if parameter else []
    return len(codes) == 1 and bool(re.fullmatch(r"os|osurv|(tt)?(death|dth)", codes[0]))


def _unknown_columns(draft: Drafter) -> list[str]:
    known = {*map(name_key, draft.named()), *(name for names in USUAL_NAMES.values() for name in names)}
    return [quote(name) for name in draft.rows.names if name_key(name) not in known]


def _opposite(draft: Drafter, events: list[str], censored: list[str]) -> bool:
    """Whether every event column says what the one censoring column does."""
    marks = draft.readable(censored[0])
    if len(censored) > 1 or marks is None:
        return False
    labels = draft.cells.labels(marks)
    happened = np.isin(labels.codes, [i for i, key in enumerate(labels.keys) if FLAGS.get(key) == 0])
    return all(
        column and np.array_equal(draft.cells.flags(column).values == 1, happened)
        for column in map(draft.readable, events)
    )


def arms(draft: Drafter) -> None:
    column = draft.column("arm")
    arms = draft.cells.labels(column) if column else None
    plain = arms and arms.keys == arms.shown == ["0", "1"]
    if plain and draft.switching_arms() != ["1"]:
        draft.sheet.put("data.experimental_arm", 1, "of arms 0 and 1, 1 is the experimental one")
    else:
        draft.sheet.ask("data.experimental_arm", f"which is the experimental arm: {arms or 'see the file'}")
    if arms and len(arms.keys) > 2:
        likely = [quote(label) for label in arms.shown if re.fullmatch(CONTROL_LABELS, label_key(label))]
        draft.sheet.ask(
            "data.control_arm", f"there are more than two arms. Which is control: {first_few(likely) or arms}"
        )


def events(draft: Drafter) -> None:
    if column := draft.column("event"):
        labels = draft.cells.labels(column)
        if labels.keys != [label_key(label) for label in labels.shown]:
            pairs = first_few([f"{key} = {quote(label)}" for key, label in zip(labels.keys, labels.shown, strict=True)])
            if any(re.fullmatch(r"\d+", label) for label in labels.shown):
                draft.sheet.ask("data.value_labels", f"read the codes or the labels? {pairs}")
            draft.sheet.ask("data.event_value", f"which value is the event: {pairs}")
        elif not set(labels.keys) <= set(FLAGS):
            draft.sheet.ask("data.event_value", f"which value is the event: {labels.tally}")
    blank = [
        column.name
        for column in map(draft.column, ("event", "censored", "dropout"))
        if column and _yes_or_blank(draft, column)
    ]
    if any(not name_key(name).endswith("fl") for name in blank):
        draft.sheet.ask("data.blank_means_no", f"[{', '.join(blank)}] if an empty cell there means no, else []")
    elif blank:
        draft.sheet.put("data.blank_means_no", blank, "in ADaM's flags, empty means no")


def _yes_or_blank(draft: Drafter, column: Column) -> bool:
    found = draft.cells.flags(column)
    return bool(found.missing.any()) and set(found.values[~found.missing]) == {1}
