"""Decide whether numbers that are stored as text have a decimal point or a decimal comma, and standardise them."""

from collections.abc import Sequence

import polars as pl

from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.formats.table import Column, Table

MARKS = {"point": ".", "comma": ","}


def with_decimal_points(
    column: Column, text: pl.Series, stated: str | None, numeric_names: Sequence[str], problems: Problems
) -> pl.Series:
    """Return `text`, the trimmed cells of `column`, with a decimal point and no thousands separator in each number.

    `stated` is data.decimal: "point", "comma" or None. If it is None, the decimal mark is inferred from this column,
    and then from the table's other numeric columns, `numeric_names`. A problem is recorded if it cannot be inferred.
    """
    if column.values.dtype != pl.String:
        return text
    may_use_commas = stated == "comma" or column.table.delimiter == ";" or text.str.contains(",", literal=True).any()
    if not may_use_commas:
        return text
    if column.name in column.table.point_decimal:
        mark = "."
    elif stated:
        mark = MARKS[stated]
    else:
        mark = _infer_decimal_mark(column, text, numeric_names, problems)
    text = _without_thousands_separators(text, mark)
    return text.str.replace(",", ".", literal=True) if mark == "," else text


def _without_thousands_separators(text: pl.Series, decimal_mark: str) -> pl.Series:
    """Return numbers as text without their thousands separator, which is whichever of "." and "," is not decimal.

    A separator that does not mark off groups of three digits becomes "?", so that its cell will not parse as a number.
    """
    separator = "," if decimal_mark == "." else "."
    if not text.str.contains(separator, literal=True).any():
        return text
    well_grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+(\{decimal_mark}\d+)?$")
    text = text.str.replace_all(separator, "", literal=True).zip_with(well_grouped.fill_null(False), text)
    return text.str.replace_all(separator, "?", literal=True)


def _infer_decimal_mark(column: Column, text: pl.Series, numeric_names: Sequence[str], problems: Problems) -> str:
    """Return the decimal mark, "." or ",", of the numbers in `text`, which are the trimmed cells of `column`.

    The column's own numbers decide, and then those of the table's other numeric columns, `numeric_names`. A number such
    as 1,234 decides nothing. If the mark matters and stays in doubt, record a problem and return ".".
    """
    ambiguous = None
    for mark in MARKS.values():
        has_mark = text.str.contains(rf"^[+-]?[\d.,]*\{mark}\d*([eE][+-]?\d+)?$").fill_null(False)
        if (has_mark & ~_could_group_thousands(text, mark)).any():
            return mark
        # 1.234 is in doubt only in a semicolon-delimited file, where decimal commas are usual.
        if has_mark.any() and (mark == "," or column.table.delimiter == ";"):
            ambiguous = has_mark
    if ambiguous is None:
        return "."
    if table_mark := _decimal_mark_of_table(column.table, numeric_names):
        return table_mark
    problems.add_rows(
        column,
        ambiguous.to_numpy(),
        "the point or comma in a number could be either a decimal mark or a thousands separator",
        "Set data.decimal to point or comma, whichever is the decimal mark.",
    )
    return "."


def _decimal_mark_of_table(table: Table, names: Sequence[str]) -> str | None:
    """Return the decimal mark, "." or ",", that the named text columns show; None if they show neither or both.

    A column shows a mark to be decimal by a number such as 1,5, in which it cannot be a thousands separator.
    """
    columns = filter(None, map(table.find, names))
    texts = [column.values.str.strip_chars() for column in columns if column.values.dtype == pl.String]
    decimal_marks = set()
    for mark in MARKS.values():
        for text in texts:
            has_mark = text.str.contains(rf"^[+-]?\d*\{mark}\d+$")
            if (has_mark & ~_could_group_thousands(text, mark)).any():
                decimal_marks.add(mark)
    return decimal_marks.pop() if len(decimal_marks) == 1 else None


def _could_group_thousands(text: pl.Series, mark: str) -> pl.Series:
    """Return which cells hold a number in which `mark` could be a thousands separator, as the comma is in 1,234."""
    return text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$")
