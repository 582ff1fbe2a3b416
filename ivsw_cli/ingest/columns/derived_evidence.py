"""What the table behind a derived column says of its units, its censoring and its ids, held against the rule."""

import re

import polars as pl

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.ingest.columns.below_limit import texts_beside
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.evidence import dates_beside, unit_of, witnesses
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.columns.suspect_rows import EVIDENCE
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.spec.data import Derivation

STUDY_DAY = r"a(st|en)?dy|(lb|vs|qs|rs|tr|eg)dy|(ex|cm|ds|pr)(st|en)dy"  # CDISC's, which count the first day as 1


def evidence_for(rule: Derivation) -> set[str]:
    """The columns that are read beside those that the rule names."""
    name = rule.first or rule.last or rule.value or ""
    names = {*EVIDENCE, *dates_beside(rule.at or name), *(texts_beside(name) if rule.value else [starts_beside(name)])}
    return names | (
        {f"{name}U", "ABLFL"} if rule.at else {"CNSR", *(witnesses(name) if name_key(name) == "aval" else ())}
    )


def starts_beside(name: str) -> str:
    """Return the name of CDISC's start date for an end date: ASTDT for AENDT."""
    return re.sub(
        r"(?i)EN(DTC?|DTM|DY)$", lambda found: "STDTC" if len(found[1]) == 3 and found[1][2] in "cC" else "STDT", name
    )


def lists_values(rule: Derivation, name: str) -> bool:
    """Whether the rule's filters name each value of this column that is to be used."""
    return any(name_key(one.column) == name_key(name) and one.one_of is not None for one in rule.filters)


def is_study_day(column: Column) -> bool:
    return bool(re.fullmatch(STUDY_DAY, name_key(column.name)))


def with_unit(column: Column, source: Selection, cells: Cells) -> Column:
    """Declared to be in the unit that its name or its table shows, should it serve as a time."""
    if is_study_day(column):
        return column.declared_in("days")
    if name_key(column.name) == "aval" and cells.numeric_share(column) > 0.5:
        unit = unit_of(Cells(cells.spec, Problems()).numbers(column), source, cells)
        return column.declared_in(unit.name) if unit else column
    return column


def check_one_unit(name: str, rule: Derivation, source: Selection, cells: Cells) -> None:
    if (column := source.find(f"{rule.value}U")) and len((labels := cells.labels(column)).keys) > 1:
        remedy = "Convert them to one unit. If they are only spellings of one, list them all in its `where`."
        if not lists_values(rule, column.name):
            cells.problems.add(f"{column}: data.derive.{name} would mix several units ({labels}). {remedy}")


def check_uncensored(name: str, rule: Derivation, source: Selection, flagged: bool, cells: Cells) -> None:
    """The date of a censored row is when nothing had happened yet."""
    roles = {role for role, column in cells.spec.columns.named() if name_key(column) == name_key(name)}
    happened = roles & {"switch_time", "other_therapy_time", *["progression_time"] * (not flagged)}
    taken = name_key(rule.first or rule.last or rule.value or "")
    if happened and taken in ("adt", "ady", "aval") and (column := source.find("CNSR")):
        censored = Cells(cells.spec, Problems()).numbers(column).values > 0
        what = f"censored rows would count as a {min(happened).removesuffix('_time').replace('_', ' ')}"
        cells.problems.in_rows(column, censored, what, f"Add CNSR: 0 to data.derive.{name}.where.")


def check_spelling(column: Column, strangers: pl.Series, known: pl.Series, cells: Cells) -> None:
    """An id that matches nobody, but would without its case, punctuation and leading zeros, is taken for a slip."""

    def unpadded(ids: pl.Series) -> pl.Series:
        return ids.str.to_lowercase().str.replace_all(r"(^|\D)0+(\d)", "${1}${2}").str.replace_all(r"[\W_]+", "-")

    def unpunctuated(ids: pl.Series) -> pl.Series:
        return ids.str.to_lowercase().str.replace_all(r"[\W_]", "")

    first, second = (key(strangers).is_in(key(known).drop_nulls().to_list()) for key in (unpadded, unpunctuated))
    if len(alike := strangers.filter(first | second)):
        cells.problems.add(
            f"{column}: some ids differ from a subject's only in case, punctuation or leading zeros "
            f"({first_few([quote(x) for x in alike])}). Spell the ids alike."
        )
