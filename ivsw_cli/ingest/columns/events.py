"""The event indicator, from an event column or a censoring column."""

import re

import numpy as np

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.ingest.columns.cells import FLAGS, NO, YES, Cells, Values
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.results.account import Note

HAPPENED = "dead|died|death|deceased|event|fail(ed|ure)|progress(ed|ion)|uncensored|not censored"
NOT_HAPPENED = "alive|living|survived|censor(ed|ing)?|no event|event.free"
FEW_BLANKS = 0.05


def read_event(column: Column, cells: Cells, notes: list[Note]) -> Values:
    wanted, name = cells.spec.event_value, name_key(column.name)
    stated = [label_key(value) for value in wanted]
    if ("cnsr" in name and stated != ["0"]) or (re.match(r"(is_?)?cens", name) and not stated):
        cells.problems.add(
            f"{column}: this name marks censoring, so reading it as the event would invert the result. Give it as "
            "data.columns.censored."
            if "cnsr" in name
            else f"{column}: under this name, 1 marks the event in some files and censoring in others, and the wrong "
            "choice would invert the result. Find the trial's number of events, and set data.event_value to the "
            "value that means the event."
        )
        return Values(column, np.full(len(column.rows), np.nan), np.zeros(len(column.rows), dtype=bool))
    if not wanted:
        cells.labels(column).contradict({"0": HAPPENED, "1": NOT_HAPPENED}, "the labels say that 0 is the event")
        return _not_blank(cells.flags(column, "Say which value means the event in data.event_value."), 1, cells)

    labels = cells.labels(column)
    for value in wanted:
        if labels.find(value) is None:
            cells.problems.add(f"{column}: no row has {quote(value)}. Choose data.event_value from {labels.tally}.")
    event, missing = labels.among(wanted), labels.codes < 0
    others = [quote(labels.shown[code]) for code in np.unique(labels.codes[~event & ~missing])]
    if len(others) > 1:
        message = f"These values of the event column all count as censoring: {first_few(others)}."
        notes.append(Note("censoring_values", len(others), message))
    return _not_blank(Values(column, np.where(missing, np.nan, event), missing), 1, cells)


def read_censored(column: Column, cells: Cells) -> Values:
    labels = cells.labels(column)
    words = {"0": f"{NOT_HAPPENED}|{YES}", "1": f"{HAPPENED}|{NO}"}
    labels.contradict(words, "the labels say that 0 is not the event")
    codes = [1.0 if re.fullmatch(r"[1-9]\d*", key) else FLAGS.get(key, np.nan) for key in labels.keys]
    censored, missing = np.array([*codes, np.nan])[labels.codes], labels.codes < 0
    remedy = "Use 0 for the event and 1, 2, ... for censoring, or use data.columns.event with data.event_value."
    cells.problems.in_rows(column, np.isnan(censored) & ~missing, "not a censoring code", remedy)
    return _not_blank(Values(column, 1 - censored, missing), 0, cells)


def _not_blank(found: Values, marked: int, cells: Cells) -> Values:
    """In a flag that is only ever yes or empty, leaving out the empty rows would drop one outcome altogether."""
    if found.missing.sum() > max(1, FEW_BLANKS * len(found.missing)) and set(found.values[~found.missing]) == {marked}:
        remedy = (
            f"If empty means no, as in ADaM's flags, set data.blank_means_no to [{found.column.name}]. Otherwise "
            "fill in the cells."
        )
        cells.problems.in_rows(found.column, found.missing, "the flag is either yes or empty", remedy)
        return Values(found.column, found.values, np.zeros(len(found.missing), dtype=bool))
    return found
