"""Check a rule of data.derive against what its source table shows about units, censoring and the spelling of ids."""

import re

import polars as pl

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.ingest.columns.below_limit import text_result_names
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.evidence import date_names_for, supporting_column_names, unit_of
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.columns.suspect_rows import SUSPECT_ROW_COLUMNS
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.spec.data import Derivation

STUDY_DAY_NAME = r"a(st|en)?dy|(lb|vs|qs|rs|tr|eg)dy|(ex|cm|ds|pr)(st|en)dy"
EVENT_OF_ROLE = {
    "other_therapy_time": "the start of another therapy",
    "progression_time": "a progression",
    "switch_time": "a switch",
}


def source_column_name(rule: Derivation) -> str:
    """Return the name of the column that a rule of data.derive takes its result from: `first`, `last` or `value`."""
    return rule.first or rule.last or rule.value or ""


def supporting_names(rule: Derivation) -> set[str]:
    """Return the CDISC columns that are read to check a rule of data.derive, besides the columns that it names.

    They can show rows that should not count (such as held doses), the date behind a study day, a result such as <9, a
    start date, a unit, or a censored row (CNSR).
    """
    name = source_column_name(rule)
    names = {*SUSPECT_ROW_COLUMNS, *date_names_for(rule.at or name)}
    if rule.value:
        names.update(text_result_names(name))
    else:
        names.add(start_date_name(name))
    if rule.at:
        names |= {f"{name}U", "ABLFL"}  # the unit, and the flag for the baseline record
    else:
        names.add("CNSR")
        if name_key(name) == "aval":
            names |= supporting_column_names(name)
    return names


def start_date_name(end_name: str) -> str:
    """Return CDISC's name for the start date that goes with an end date or day: ASTDT for AENDT, EXSTDTC for EXENDTC.

    Any other name is returned unchanged.
    """
    name = re.sub(r"(?i)ENDTC$", "STDTC", end_name)
    return re.sub(r"(?i)EN(DT|DTM|DY)$", "STDT", name)


def lists_values(rule: Derivation, name: str) -> bool:
    """Return whether the filters of a rule of data.derive list the values to keep in the column `name`."""
    return any(
        name_key(row_filter.column) == name_key(name) and row_filter.one_of is not None for row_filter in rule.filters
    )


def is_study_day(column: Column) -> bool:
    """Return whether a column has the name of a CDISC study day, such as ADY, which counts the first day as day 1."""
    return bool(re.fullmatch(STUDY_DAY_NAME, name_key(column.name)))


def with_time_unit(column: Column, source: Selection, cells: Cells) -> Column:
    """Return the column with its unit of time declared, if its name or its table `source` shows one.

    A study day is in days, and the unit of a numeric AVAL is inferred. The unit matters only if the column is a time.
    """
    if is_study_day(column):
        return column.with_default_unit("days")
    if name_key(column.name) == "aval" and cells.numeric_share(column) > 0.5:
        unit = unit_of(cells.quiet().numbers(column), source, cells)
        return column.with_default_unit(unit.name) if unit else column
    return column


def check_one_unit(name: str, rule: Derivation, source: Selection, cells: Cells) -> None:
    """Record a problem if the derived column `name` would mix measurements in several units, as AVALU shows for AVAL.

    Several units are accepted if the rule's filters list them.
    """
    unit_column = source.find(f"{rule.value}U")
    if not unit_column:
        return
    units = cells.labels(unit_column)
    if len(units.keys) > 1 and not lists_values(rule, unit_column.name):
        cells.problems.add(
            f"{unit_column}: data.derive.{name} would mix values in several units ({units}). Convert the values to one "
            f"unit. If these are only spellings of one unit, list them all in data.derive.{name}.where."
        )


def check_uncensored(name: str, rule: Derivation, source: Selection, has_progression_flag: bool, cells: Cells) -> None:
    """Record a problem if the derived column `name` would take a censoring time as the time that something happened.

    That concerns a time of switching, of another therapy or of progression that comes from ADT, ADY or AVAL in rows of
    `source` with CNSR above 0. Progression is exempt if a separate flag says who progressed (`has_progression_flag`).
    In ADaM, CNSR above 0 marks a censored row, whose time says only when observation ended.
    """
    roles = {role for role, column_name in cells.spec.columns.named() if name_key(column_name) == name_key(name)}
    if has_progression_flag:
        roles.discard("progression_time")
    event = next((event for role, event in EVENT_OF_ROLE.items() if role in roles), None)
    if not event or name_key(source_column_name(rule)) not in ("adt", "ady", "aval"):
        return
    if column := source.find("CNSR"):
        censored = cells.quiet().numbers(column).values > 0
        fault = f"the time in a censored row would count as {event}"
        cells.problems.add_rows(column, censored, fault, f"Add CNSR: 0 to data.derive.{name}.where.")


def check_id_spelling(column: Column, unmatched_ids: pl.Series, subject_ids: pl.Series, cells: Cells) -> None:
    """Record a problem if an id in `column` matches none of `subject_ids` only because it is spelt differently.

    `unmatched_ids` are the ids that match no subject exactly. They are compared again without regard to case,
    punctuation or leading zeros. One that then matches is probably that subject's, whose rows would silently be lost.
    """
    unpadded_subjects = _without_leading_zeros(subject_ids).drop_nulls().to_list()
    unpunctuated_subjects = _without_punctuation(subject_ids).drop_nulls().to_list()
    nearly_matches = _without_leading_zeros(unmatched_ids).is_in(unpadded_subjects)
    nearly_matches |= _without_punctuation(unmatched_ids).is_in(unpunctuated_subjects)
    misspelt = unmatched_ids.filter(nearly_matches)
    if len(misspelt):
        cells.problems.add(
            f"{column}: some ids differ from a subject's id only in case, punctuation or leading zeros "
            f"({first_few([quote(subject_id) for subject_id in misspelt])}), so their rows would be lost. Spell the "
            "ids alike in both tables."
        )


def _without_leading_zeros(ids: pl.Series) -> pl.Series:
    """Return ids in lower case, with no leading zeros in their numbers, and each run of punctuation as one hyphen."""
    return ids.str.to_lowercase().str.replace_all(r"(^|\D)0+(\d)", "${1}${2}").str.replace_all(r"[\W_]+", "-")


def _without_punctuation(ids: pl.Series) -> pl.Series:
    """Return ids in lower case, with only their letters and digits."""
    return ids.str.to_lowercase().str.replace_all(r"[\W_]", "")
