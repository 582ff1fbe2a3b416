"""The event indicator, from an event column or a censoring column."""

import re

import numpy as np

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.ingest.columns.cells import FLAGS, Cells, Values
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.results.account import Note


def read_event(column: Column, cells: Cells, notes: list[Note]) -> Values:
    wanted, name = cells.spec.event_value, name_key(column.name)
    stated = [label_key(value) for value in wanted]
    if ("cnsr" in name and stated != ["0"]) or (re.match(r"(is_?)?cens", name) and not stated):
        cells.problems.add(
            f"{column}: this name marks censoring, so reading it as the event would invert the result. Give it "
            "as data.columns.censored" + ("." if "cnsr" in name else ", or state data.event_value.")
        )
        return Values(column, np.full(len(column.rows), np.nan), np.zeros(len(column.rows), dtype=bool))
    if not wanted:
        return cells.flags(column, "Say which value means the event in data.event_value.")

    labels = cells.labels(column)
    for value in wanted:
        if labels.find(value) is None:
            cells.problems.add(f"{column}: no row has {quote(value)}. Choose data.event_value from {labels}.")
    event, missing = labels.among(wanted), labels.codes < 0
    others = [quote(labels.shown[code]) for code in np.unique(labels.codes[~event & ~missing])]
    if len(others) > 1:
        message = f"These values of the event column all count as censoring: {first_few(others)}."
        notes.append(Note("censoring_values", len(others), message))
    return Values(column, np.where(missing, np.nan, event), missing)


def read_censored(column: Column, cells: Cells) -> Values:
    labels = cells.labels(column)
    codes = [1.0 if re.fullmatch(r"[1-9]\d*", key) else FLAGS.get(key, np.nan) for key in labels.keys]
    censored, missing = np.array([*codes, np.nan])[labels.codes], labels.codes < 0
    remedy = "Use 0 for the event and 1, 2, ... for censoring, or use data.columns.event with data.event_value."
    cells.problems.in_rows(column, np.isnan(censored) & ~missing, "not a censoring code", remedy)
    return Values(column, 1 - censored, missing)
