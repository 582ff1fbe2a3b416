"""A table's columns to typed arrays. Every spelling of a number, flag, date or missing value is here."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivsw_cli import limits
from ivsw_cli.common.text import first_few, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.dates import (
    COMPACT_DATE,
    FIRST_DAY,
    LAST_DAY,
    LOOKS_LIKE_DATE,
    TIME_OF_DAY,
    day_number,
    half_converted,
)
from ivsw_cli.ingest.columns.labels import Labels, label_key
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.formats.table import UNKNOWN, Column, Table, name_key
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.spec.data import DataSpec

MISSING = r"^((?i:na|n/a|nan|null|#n/a|<na>)|\.[A-Za-z_]?)$"
NUMBER = r"[+-]?[\d.,]*\d\.?([eE][+-]?\d+)?"
ODDLY_SIGNED, MOST_CODES = rf"^[(\u2212\u2013]?{NUMBER}[)-]?$", 20
THOUSANDS = r"^[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+$"
"""A number in which `mark` might group thousands."""
BEYOND_LIMIT = rf"^[<>\u2264\u2265]=? ?({NUMBER})(?: ?[^\d\s.,].*)?$"  # perhaps with its unit
NO, YES = "0|n|no|f", "1|y|yes|t"
FLAGS = dict.fromkeys(YES.split("|"), 1.0) | dict.fromkeys(NO.split("|"), 0.0)


@dataclass(frozen=True)
class Values:
    """NaN where a cell is missing or unreadable. Unreadable cells have been reported already."""

    column: Column
    values: Floats
    missing: Flags
    dated: bool = False  # the values are days since 1970


class Cells:
    """`numeric` names the used columns that may settle each other's decimal mark."""

    def __init__(self, spec: DataSpec, problems: Problems, numeric: Sequence[str] = ()) -> None:
        self.spec, self.problems, self._numeric = spec, problems, numeric
        self._last: tuple[Column, Labels] | None = None  # a column's labels are often wanted twice in a row

    def text(self, column: Column) -> pl.Series:
        """Trimmed text, null where the value is missing."""
        text = self._text(column, self.spec.missing_values)
        if self.spec.value_labels == "labels" and (named := _value_labels(column)):
            labels = {code: named.get(label_key(code), code) for code in text.drop_nulls().unique()}
            text = text.replace(labels) if labels else text
        if self._blank_means_no(column):
            return text.fill_null("N" if text.str.contains("(?i)^y").any() else "0")
        return text

    def is_empty(self, column: Column) -> Flags:
        """Return the cells that are empty or hold a missing value, even in a flag whose empty cells mean no."""
        return self._text(column, self.spec.missing_values).is_null().to_numpy()

    def _blank_means_no(self, column: Column) -> bool:
        return name_key(column.name) in map(name_key, self.spec.blank_means_no)

    def _text(self, column: Column, stated: tuple[str, ...] | None) -> pl.Series:
        if column.values.dtype in (pl.Date, pl.Datetime):  # polars cannot print a date far outside the calendar
            days = column.values.cast(pl.Date).to_physical()
            if not days.is_between(FIRST_DAY, LAST_DAY).all():
                raise DataError(f"{column}: holds dates outside the years 1 to 9999. Export the file again.")
        try:
            text = column.values.cast(pl.String).str.strip_chars()
        except pl.exceptions.PolarsError:
            raise DataError(
                f"{column}: holds values of type {column.values.dtype}. Convert it to numbers, dates or text."
            ) from None
        if (unknown := text.str.starts_with(UNKNOWN)).any():
            raise _unknown(column, text, unknown.fill_null(False))
        missing = (
            text.str.contains(f"^$|{MISSING}") if stated is None or column.values.dtype != pl.String else text == ""
        )
        if stated:  # 9999 stands for 9999.0 too
            numbers = pl.Series(stated).cast(pl.Float64, strict=False).drop_nulls().to_list()
            missing |= text.is_in(list(stated)) | text.cast(pl.Float64, strict=False).is_in(numbers)
        return text.set(missing.fill_null(False), None) if missing.any() else text

    def ids(self, column: Column) -> pl.Series:
        """Ids are text: 007 is not 7. Only a trailing .0 is dropped. A code for missing values is an id here."""
        words = self.spec.missing_values and tuple(x for x in self.spec.missing_values if not re.fullmatch(NUMBER, x))
        return self._text(column, words).str.replace(r"^(\d+)\.0+$", "$1")

    def ids_beside(self, column: Column) -> pl.Series | None:
        """Return whose each cell is, for a message. A derived column's table says that itself."""
        ids = None if column.table.derive_key else column.table.find(self.spec.columns.id or "")
        return self.ids(ids.take(np.searchsorted(column.table.rows, column.rows))) if ids else None

    def labels(self, column: Column) -> Labels:
        named = {} if self.spec.value_labels == "labels" else column.table.value_labels.get(column.name, {})
        if self._last is None or self._last[0] is not column:
            self._last = column, Labels.of(self.text(column), named, str(column), self.spec.value_labels is not None)
        return self._last[1]

    def numeric_share(self, column: Column) -> float:
        """The share of the filled cells that look like numbers."""
        text = self.text(column).drop_nulls()
        return int(text.str.contains(f"^{NUMBER}$").sum()) / len(text) if len(text) else 0

    def is_category(self, column: Column) -> bool:
        """As the file declares, by a factor or by a label for every code; or else if it is mostly not numbers."""
        if column.name in column.table.factors:
            return True
        named = _value_labels(column) if self.spec.value_labels is None else {}
        if named and set(self.labels(column).keys) <= named.keys():
            return True
        if self.numeric_share(column) >= 0.5:
            return False
        distinct = self.text(column).drop_nulls().unique()  # so many are measurements, with an odd minus sign
        if distinct.str.contains(BEYOND_LIMIT).any() and distinct.str.contains(f"^{NUMBER}$").sum() > MOST_CODES / 2:
            return False  # an assay, most of whose results are below its limit
        return len(distinct) <= MOST_CODES or 2 * distinct.str.contains(ODDLY_SIGNED).sum() < len(distinct)

    def without_unknown(self, column: Column) -> tuple[Column, Flags]:
        """With the cells whose value the file does not hold made empty, and which those are."""
        if column.values.dtype != pl.String:
            return column, np.zeros(len(column.values), dtype=bool)
        unknown = column.values.str.starts_with(UNKNOWN).fill_null(False)
        return replace(column, values=column.values.set(unknown, None)), unknown.to_numpy()

    def numbers(
        self, column: Column, infinite: bool = False, what: str = "a number", text: pl.Series | None = None
    ) -> Values:
        """`text` is the column's text, if the caller has it already."""
        if labelled := _value_labels(column):
            labels = self.labels(column)
            words = dict.fromkeys(labels.keys, rf"{NUMBER}|.*(missing|unknown).*")
            labels.contradict(words, "its numbers are codes whose labels say something else")
        plain = not (labelled or self.spec.missing_values or self._blank_means_no(column))
        # Single precision goes through text, so that 0.1 is read as 0.1.
        if plain and (column.values.dtype == pl.Float64 or column.values.dtype.is_integer()):
            values = column.values.cast(pl.Float64).to_numpy().copy()
            missing = np.isnan(values)
        else:
            text = self.text(column) if text is None else text
            missing = text.is_null().to_numpy()
            values = self._plain_decimals(column, text).cast(pl.Float64, strict=False).to_numpy().copy()
        usable = (np.abs(values) <= limits.LARGEST_NUMBER) | (infinite & (values == np.inf))
        remedy = (
            f"Use plain, finite values like -1.5, of at most {limits.LARGEST_NUMBER:g}, and an empty cell for missing."
        )
        unread = ~missing & ~usable
        if text is not None and unread.any() and text.filter(unread).str.contains(BEYOND_LIMIT).all():
            what = "a number, but a result beyond a limit"
            remedy = (
                f"Add {{NEW: {{value: {quote(column.name)}, below_limit: half}}}} to data.derive, or `limit` in place "
                "of "
                "`half`, and use NEW. If it changes, also give its date as `at`."
            )
            if key := column.table.derive_key:
                remedy = f"Set {key}.below_limit to half or limit, or to ignore, which lets an earlier value stand."
        self.problems.in_rows(column, unread, f"not {what}", remedy)
        values[~usable] = np.nan
        return Values(column, values, missing)

    def _plain_decimals(self, column: Column, text: pl.Series) -> pl.Series:
        """Rewrite numbers with a decimal point and no thousands marks."""
        if column.values.dtype != pl.String:
            return text
        if (
            self.spec.decimal != "comma"
            and column.table.delimiter != ";"
            and not text.str.contains(",", literal=True).any()
        ):
            return text
        stated = "point" if column.name in column.table.point_decimal else self.spec.decimal
        mark = {"point": ".", "comma": ",", None: None}[stated] or self._decimal_mark(column, text)
        other = "," if mark == "." else "."
        if text.str.contains(other, literal=True).any():
            grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d+)?$")
            text = text.str.replace_all(other, "", literal=True).zip_with(grouped.fill_null(False), text)
            text = text.str.replace_all(other, "?", literal=True)
        return text.str.replace(",", ".", literal=True) if mark == "," else text

    def _decimal_mark(self, column: Column, text: pl.Series) -> str:
        """The column's own numbers decide, then those of the other used columns. 1,234 alone decides nothing."""
        unsettled = None
        for mark in ".,":
            marked = text.str.contains(rf"^[+-]?[\d.,]*\{mark}\d*([eE][+-]?\d+)?$").fill_null(False)
            if (marked & ~text.str.contains(THOUSANDS.format(mark=mark))).any():
                return mark
            if marked.any() and (mark == "," or column.table.delimiter == ";"):
                unsettled = marked
        if unsettled is None:
            return "."
        if (shown := _decimal_mark_of(column.table, self._numeric)) is None:
            what = "the mark could be a decimal or a thousands mark"
            self.problems.in_rows(column, unsettled.to_numpy(), what, "Set data.decimal to point or comma.")
        return shown or "."

    def measurements(self, column: Column) -> Values:
        """Return a covariate's numbers. Only one with few values may be a category that was taken for numbers."""
        few = column.values.n_unique() <= MOST_CODES
        return self.numbers(column, what="a number" + " (if it is a category, list it in analysis.categorical)" * few)

    def flags(self, column: Column, remedy: str = "Use 1/0, TRUE/FALSE, Y/N or yes/no.") -> Values:
        labels = self.labels(column)
        labels.contradict({"0": YES, "1": NO}, "the codes and their labels say opposite things")
        values = np.array([*(FLAGS.get(key, np.nan) for key in labels.keys), np.nan])[labels.codes]
        missing = labels.codes < 0
        self.problems.in_rows(
            column, np.isnan(values) & ~missing, f"not a yes/no flag: it holds {labels.tally}", remedy
        )
        return Values(column, values, missing)

    def times(self, column: Column, infinite: bool = False) -> Values:
        """Numbers, or dates if most of the filled cells look like dates. The time of day is dropped."""
        text = None
        if not column.values.dtype.is_numeric() or column.values.cast(pl.Float64).is_between(19e6, 21e6).any():
            text = self.text(column)
            never = text.str.contains(r"(?i)^\+?inf(inity)?$").fill_null(False) & infinite
            compact = text.str.contains(COMPACT_DATE)
            if compact.any():  # a code among such dates is no duration
                compact |= text.str.contains(r"^(9{8}|8{8}|0+)(\.0)?$")
            if 2 * (text.str.contains(LOOKS_LIKE_DATE) | compact).sum() > len(text) - text.null_count() - never.sum():
                dates = self._dates(column, text.set(never, None).str.replace(TIME_OF_DAY, ""))
                return Values(column, np.where(never.to_numpy(), np.inf, dates), text.is_null().to_numpy(), True)
        return self.numbers(column, infinite, "a number or a date", text)

    def _dates(self, column: Column, text: pl.Series) -> Floats:
        distinct, filled = text.drop_nulls().unique().to_list(), text.is_not_null().to_numpy()
        if (swapped := half_converted(text)) is not None:
            what = (
                "dates whose day is at most 12 are stored as dates and the rest as text, as when a spreadsheet has "
                "converted them with day and month swapped"
            )
            remedy = "Give ivsw the original text file, or import it again with this column as text."
            self.problems.in_rows(column, swapped.to_numpy(), what, remedy, self.ids_beside(column))
            return np.full(len(text), np.nan)
        readings = []
        for order in ("day-first", "month-first"):
            if self.spec.date_order in (None, order):
                days = {value: float(day_number(value, order == "day-first")) for value in distinct}
                readings.append(text.replace_strict(days, default=None, return_dtype=pl.Float64).to_numpy())
        best, *others = sorted(readings, key=lambda days: int(np.isnan(days).sum()))
        unread = np.isnan(best) & filled
        remedy = (
            "Write whole dates with four-digit years, such as 2021-04-03 or 03APR2021. List any code for no date in "
            "data.missing_values."
        )
        self.problems.in_rows(column, unread, "not a date", remedy)
        if others and np.isnan(others[0]).sum() == np.isnan(best).sum():
            differ = filled & ~unread & (best != others[0])
            remedy = "Set data.date_order to day-first or month-first."
            self.problems.in_rows(column, differ, "day and month could be either way round", remedy)
            if differ.any():
                return np.full(len(best), np.nan)
        return best


def _value_labels(column: Column) -> dict[str, str]:
    return {label_key(str(code)): label for code, label in column.table.value_labels.get(column.name, {}).items()}


def _decimal_mark_of(table: Table, names: Sequence[str]) -> str | None:
    """The mark that the numbers in these columns show to be decimal, if they show just one."""
    texts = [c.values.str.strip_chars() for c in map(table.find, names) if c and c.values.dtype == pl.String]
    seen = {
        mark
        for mark in ".,"
        for text in texts
        if (text.str.contains(rf"^[+-]?\d*\{mark}\d+$") & ~text.str.contains(THOUSANDS.format(mark=mark))).any()
    }
    return seen.pop() if len(seen) == 1 else None


def _unknown(column: Column, text: pl.Series, unknown: pl.Series) -> DataError:
    places: defaultdict[str, list[str]] = defaultdict(list)
    for cell, row in zip(text.filter(unknown), column.rows[unknown.to_numpy()], strict=True):
        place, _, why = cell.removeprefix(UNKNOWN).rpartition("\0")
        ids_at = column.table.ids_at if len(places[why]) < 10 else None
        whose = f" (id {quote(ids_at(np.array([row]))[0])})" if ids_at else ""
        places[why].append((place or f"{column.table.row_word} {row}") + whose)
    return DataError(
        *(
            f"{column}: the value is unknown, not empty, in {first_few(list(dict.fromkeys(cells)))}. Each is {why}."
            for why, cells in places.items()
        )
    )
