"""Baseline columns by subject: case weights, strata and covariates."""

import numpy as np
import polars as pl

from ivsw_cli import limits
from ivsw_cli.common.text import count_of, format_exact, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.placeholders import as_missing, likely_codes
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.results.account import Note

Covariate = tuple[str, Floats, bool]  # name, value by subject, whether the values are category codes


def like_body_weight(values: Floats) -> bool:
    """In kilograms or pounds. Quantiles decide, so that a few odd values do not."""
    if not len(values):
        return False
    low, median, high = np.quantile(values, (0.25, 0.5, 0.75))
    return bool(median <= 300 and (values.min() >= 20 or (median >= 30 and high < 2.5 * low)))


def read_weight(column: Column, subjects: Subjects, cells: Cells, notes: list[Note]) -> Floats:
    found = cells.numbers(column)
    weight = subjects.constant(found)
    remedy = (
        f"Case weights must be positive. Correct them or, to leave these subjects out, add {column.name}: "
        f"{{above: 0}} to data.where."
    )
    subjects.complain(column, found.values < 1 / limits.LARGEST_NUMBER, "a weight is zero or negative", remedy)
    notes.append(Note("case_weights", subjects.n, f"The column {quote(column.name)} is used as case weights."))
    used = weight[~subjects.aside]
    if name_key(column.name) == "weight" and like_body_weight(used):
        message = (
            "The column 'weight' is used as case weights, but it looks like body weight. If it is, set "
            "data.columns.weight to null."
        )
        notes.append(Note("unusual_weights", len(used), message))
    return weight


def read_category(column: Column, subjects: Subjects, cells: Cells) -> Floats:
    codes = cells.labels(column).codes
    return subjects.constant(Values(column, np.where(codes < 0, np.nan, codes), codes < 0))


def read_covariate(column: Column, categorical: bool, subjects: Subjects, cells: Cells) -> Covariate:
    """A column that is mostly numbers is numeric, so a stray word in it is an error, not a category."""
    if categorical or cells.is_category(column):
        return column.name, read_category(column, subjects, cells), True
    found = cells.measurements(column)
    return column.name, subjects.constant(found), False


def cross(strata: list[Floats], n: int) -> Ints:
    """One code for each combination of the stratum columns."""
    if not strata:
        return np.zeros(n, dtype=np.intp)
    return np.unique(np.column_stack(strata), axis=0, return_inverse=True)[1].ravel()


def identifies(column: Column, subjects: Subjects, cells: Cells) -> bool:
    """Whether a category's labels could name subjects, and so must stay out of the results."""
    levels = len(cells.labels(column).keys)
    if name_key(column.name) == name_key(cells.spec.columns.id or "") or (levels >= 10 and 2 * levels > subjects.n):
        return True
    if len(column.values) != len(subjects.of_row) or not cells.spec.columns.id:
        return False
    # A pair or a block may be named after its subjects. A very short id is found in labels by chance.
    rows = pl.DataFrame({"id": subjects.ids.gather(subjects.of_row), "label": cells.text(column)})
    holds_id = pl.col("label").str.contains(pl.col("id"), literal=True) & (pl.col("id").str.len_chars() >= 3)
    return 2 * rows.filter(holds_id)["label"].n_unique() > levels


def level_names(column: Column, subjects: Subjects, cells: Cells) -> list[str]:
    shown = cells.labels(column).shown
    return [f"level {k + 1}" for k in range(len(shown))] if identifies(column, subjects, cells) else shown


def named(columns: list[Column], strata: list[Floats], subjects: Subjects, cells: Cells) -> tuple[str, ...]:
    """What each code of `cross` stands for."""
    levels = [[f"{column.name}: {level}" for level in level_names(column, subjects, cells)] for column in columns]
    present = np.unique(np.column_stack(strata), axis=0).astype(int) if strata else ()
    return tuple(", ".join(own[code] for own, code in zip(levels, codes, strict=True)) for codes in present)


def main_effects(columns: list[Column], strata: list[Floats], subjects: Subjects, cells: Cells) -> dict[str, Floats]:
    """An indicator of each level but a column's first, by the codes of `cross`."""
    present = np.unique(np.column_stack(strata), axis=0).astype(int)
    levels = [level_names(column, subjects, cells) for column in columns]
    return {
        f"{column.name}: {names[code]}": (codes == code).astype(float)
        for column, names, codes in zip(columns, levels, present.T, strict=True)
        for code in np.unique(codes)[1:]
    }


def design(covariates: list[Covariate], stratum_terms: int, n: int) -> tuple[Floats, tuple[str, ...]]:
    """The covariates with categories as indicators, and the source of each column."""
    levels = [np.unique(values)[1:] if is_category else None for _, values, is_category in covariates]
    widths = [1 if level is None else len(level) for level in levels]
    terms = stratum_terms + sum(widths)
    if terms > limits.MODEL_TERMS or terms * n > limits.MODEL_CELLS:
        sizes = [f"{quote(name)} {width:,}" for (name, _, _), width in zip(covariates, widths, strict=True)]
        raise DataError(
            f"The model for E(Z|L) would have {terms:,} terms ({', '.join([*sizes, f'strata {stratum_terms:,}'])}), "
            f"past the limit of {min(limits.MODEL_TERMS, limits.MODEL_CELLS // n)} for {n:,} subjects. Merge "
            "categories in analysis.covariates or analysis.strata, or give analysis.allocation."
        )
    blocks = [
        v[:, None] if level is None else v[:, None] == level
        for (_, v, _), level in zip(covariates, levels, strict=True)
    ]
    names = tuple(name for (name, _, _), width in zip(covariates, widths, strict=True) for _ in range(width))
    return np.column_stack([np.empty((n, 0)), *blocks]), names


def coded_values(name: str, values: Floats, used: list[Column], cells: Cells) -> list[Note]:
    """Warn if a numeric covariate seems to hold codes for missing values. `used` has the other columns."""
    if not (codes := likely_codes(values)):
        return []
    n, spelt, rest = int(np.isin(values, codes).sum()), list(map(format_exact, codes)), values[~np.isin(values, codes)]
    message = (
        f"{quote(name)} has {count_of(n, 'value')} of {' or '.join(spelt)}, while the rest run from "
        f"{format_exact(np.nanmin(rest))} to {format_exact(np.nanmax(rest))}. They were read as measurements. If they "
        "are codes for "
        f"a missing value, {as_missing(spelt, name, used, cells)}."
    )
    return [Note("suspect_values", n, message)]


def withheld_labels(categories: list[Column], subjects: Subjects, cells: Cells) -> list[Note]:
    names = dict.fromkeys(column.name for column in categories if identifies(column, subjects, cells))
    message = "The values of {} could identify subjects, so the results number its levels instead."
    return [Note("labels_withheld", 1, message.format(quote(name))) for name in names]
