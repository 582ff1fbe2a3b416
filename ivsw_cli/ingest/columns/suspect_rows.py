"""Find the rows of a CDISC table that usually should not count, such as held doses and imputed values.

`ivsw init` suggests filters that leave them out, and a warning is given if a derived column uses them.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.common.text import as_yaml, count_of
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.evidence import ASSESSOR_COLUMNS
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.numerics.arrays import Flags

DOSE_COLUMNS = ("EXDOSE", "ECDOSE", "ADOSE", "DOSE", "EXDOSTOT", "EXDOSTXT", "CMDOSE")
DRUG_COLUMNS = ("EXTRT", "ECTRT", "CMDECOD", "CMTRT")
NOT_GIVEN = {
    **dict.fromkeys(("EXOCCUR", "ECOCCUR", "CMOCCUR"), "N"),
    **dict.fromkeys(("EXSTAT", "CMSTAT"), "NOT DONE"),
    "ECMOOD": "SCHEDULED",
}
"""By column, the value that says that a row records no treatment actually given."""
NO_DOSE = r"(?i)^(0+([.,]0*)?( ?[a-z\u00b5].*)?|(with)?held|not (given|done|taken)|omitted|missed|skipped|none)$"
"""A dose of zero, perhaps with its unit, or a word such as "held"."""
PARAMETER_CATEGORY_COLUMNS = ("PARCAT1", "PARCAT2", "PARAM")
"""The columns that classify a parameter. Within one time-to-event endpoint, they can only tell assessors apart."""
SUSPECT_ROW_COLUMNS = (
    *DOSE_COLUMNS,
    *DRUG_COLUMNS,
    *NOT_GIVEN,
    *ASSESSOR_COLUMNS,
    *PARAMETER_CATEGORY_COLUMNS,
    "DTYPE",
    "AVAL",
)
"""The columns that must be read for `suspects_in` to find such rows."""


@dataclass(frozen=True)
class Suspect:
    """Rows of a table that, for one reason, usually should not count towards a derived column."""

    rows: Flags
    reason: str  # the reason, as a phrase that completes "3 rows ..."
    column: str = ""  # the column that shows it, if one does
    condition: Any = None  # a filter on that column that leaves the rows out; None if the user must choose
    remedy: str = ""  # what to do if there is no condition; {key} stands for the rule's key in the spec
    # Any filter on the column shows that the user has considered it. If false, only a list of values to keep does.
    settled_by_any_filter: bool = True


def suspects_in(source: Selection, of_dates: bool, cells: Cells) -> list[Suspect]:
    """Return the groups of rows in a CDISC table that usually should not count towards a derived column.

    These are imputed rows and rows from several assessors. If the column takes the rows' dates (`of_dates`) and not
    their values, rows in which no treatment was given are included too. A column that cannot be read shows nothing.
    Each `Suspect` flags some rows, gives the reason, and has either a filter that would leave them out or advice for
    the user.
    """
    finders = [_imputed_rows, _rows_of_several_assessors]
    if of_dates:
        finders = [_rows_without_dose, _rows_marked_not_given, *finders]
    quiet_cells = cells.quiet()
    suspects: list[Suspect] = []
    for find in finders:
        with suppress(DataError):
            suspects += [suspect for suspect in find(source, quiet_cells) if suspect.rows.any()]
    return suspects


def _dose_column(source: Selection, cells: Cells) -> Column | None:
    """Return a table's column of doses: one with a usual name, or AVAL if every PARAMCD names a dose; or else None.

    In ADaM, AVAL holds a row's value and PARAMCD says what was measured. A code names a dose if it contains "dos".
    """
    column = source.find_first(DOSE_COLUMNS)
    parameter = source.find("PARAMCD")
    if not column and parameter and all("dos" in code for code in cells.labels(parameter).keys):
        return source.find("AVAL")
    return column


def _rows_without_dose(source: Selection, cells: Cells) -> Iterator[Suspect]:
    """Yield the rows of a table of doses in which an active drug's dose is zero, and those in which it is empty.

    Such a row should not usually count as the start or end of a treatment. Each `Suspect` flags some rows, gives the
    reason, and has either a filter that would leave them out or advice for the user. `settled_by_any_filter=False`
    keeps the warning on zero doses unless the user's filter lists the doses to keep.
    """
    column = _dose_column(source, cells)
    if not column:
        return
    name = column.name
    text = cells.text(column)
    zero, empty = _zero_and_empty_doses(column, text, source, cells)

    # Two filters can be suggested: one that leaves out only the zero doses, and one that leaves out empty ones too.
    is_numeric = cells.numeric_share(column) == 1
    zero_spellings = text.filter(zero).unique().sort().to_list()
    not_zero = {"not": zero_spellings}
    only_given = {"above": 0} if is_numeric else {"not": [*zero_spellings, None]}
    if (empty & _has_any_dose(source, cells)).any():
        # A dose that is a range stands in another column, so leaving out empty cells would lose doses that were given.
        only_given = not_zero
        empty = np.zeros(len(empty), dtype=bool)

    zero_reason = f"with no dose in {name}, as when a dose is held"
    if not empty.any():
        condition = only_given if is_numeric else not_zero
        yield Suspect(zero, zero_reason, column=name, condition=condition, settled_by_any_filter=False)
    elif zero.any():
        remedy = (
            f"The table has {count_of(int(zero.sum()), 'such row')}, and {int(empty.sum()):,} with an empty dose. If "
            f"the empty doses were held too, add {name}: {as_yaml(only_given)} to {{key}}.where; if they were given, "
            f"add {name}: {as_yaml(not_zero)}."
        )
        yield Suspect(zero, zero_reason, column=name, remedy=remedy, settled_by_any_filter=False)
    if name_key(name) != "cmdose":  # the dose of a concomitant medication is often not collected
        remedy = (
            f"If nothing was given then, add {name}: {as_yaml(only_given)} to {{key}}.where. If the dose is only "
            "unknown, fill it in or accept this warning."
        )
        empty_reason = f"with an empty {name}, though other rows of the same drug have a dose"
        yield Suspect(empty, empty_reason, column=name, remedy=remedy)


def _zero_and_empty_doses(column: Column, text: pl.Series, source: Selection, cells: Cells) -> tuple[Flags, Flags]:
    """Return which rows of an active drug have a dose of zero or "held", and which have an empty dose.

    `text` has the cells of the dose `column` of `source`. A placebo's dose is always zero or empty, so a drug counts
    as active only if some row gives it a dose.
    """
    empty = cells.is_empty(column)
    zero = text.str.contains(NO_DOSE).fill_null(False).to_numpy()
    drug_column = source.find_first(DRUG_COLUMNS)
    drug = cells.labels(drug_column).codes if drug_column else np.zeros(len(text))
    is_active = np.isin(drug, drug[~zero & ~empty])
    return zero & is_active, empty & is_active


def _has_any_dose(source: Selection, cells: Cells) -> Flags:
    """Return which rows have a value in any of the usual CDISC dose columns, such as EXDOSE or EXDOSTXT."""
    has_dose = np.zeros(len(source), dtype=bool)
    for column in filter(None, map(source.find, DOSE_COLUMNS)):
        has_dose |= ~cells.is_empty(column)
    return has_dose


def _rows_marked_not_given(source: Selection, cells: Cells) -> Iterator[Suspect]:
    """Yield the rows that a CDISC status column, such as EXOCCUR = N, marks as a treatment that was not given."""
    for name, value in NOT_GIVEN.items():
        if column := source.find(name):
            reason = f"in which {column.name} is {value}, so no treatment was given"
            yield Suspect(cells.labels(column).among((value,)), reason, column=column.name, condition={"not": [value]})


def _imputed_rows(source: Selection, cells: Cells) -> Iterator[Suspect]:
    """Yield the rows that ADaM's DTYPE column marks as imputed or computed, and not observed."""
    if column := source.find("DTYPE"):
        reason = f"that {column.name} marks as imputed or computed, and not observed"
        yield Suspect(~cells.is_empty(column), reason, column=column.name, condition={"empty": True})


def _rows_of_several_assessors(source: Selection, cells: Cells) -> Iterator[Suspect]:
    """Yield all of a table's rows if they come from several assessors, such as investigator and central review.

    If no column shows that, yield the rows of subjects who appear more than once for one time-to-event endpoint. A
    repeat suggests several assessors, so the columns that classify a parameter, such as PARCAT1, are then searched too.
    Each `Suspect` flags the rows, and words a warning that asks the user to choose one assessor.
    """
    repeated = _repeated_within_endpoint(source, cells)
    assessor_names = (*ASSESSOR_COLUMNS, *PARAMETER_CATEGORY_COLUMNS) if repeated.any() else ASSESSOR_COLUMNS
    for column in filter(None, map(source.find, assessor_names)):
        assessors = cells.labels(column)
        if len(np.unique(assessors.codes)) > 1:
            frequencies = assessors.tally
            if n_empty := int(np.sum(assessors.codes < 0)):
                frequencies += f", and empty in {n_empty:,}"
            reason = f"from a mixture of several assessors ({column.name} is {frequencies})"
            remedy = f"Choose the prespecified assessor in {{key}}.where.{column.name}."
            yield Suspect(np.ones(len(source), dtype=bool), reason, column=column.name, remedy=remedy)
            return
    remedy = "If the rows come from several assessors, choose the prespecified one in {key}.where."
    yield Suspect(repeated, "of subjects who have more than one row for the same endpoint", remedy=remedy)


def _repeated_within_endpoint(source: Selection, cells: Cells) -> Flags:
    """Return which rows share their subject with another row, if the rows are those of one time-to-event endpoint.

    That is so if the table has a CNSR column and a single PARAMCD. In any other table, no row is flagged.
    """
    parameter = source.find("PARAMCD")
    ids = source.find(cells.id_name)
    is_one_endpoint = source.has("CNSR") and parameter and len(cells.labels(parameter).keys) == 1
    if is_one_endpoint and ids:
        return cells.ids(ids).is_duplicated().to_numpy()
    return np.zeros(len(source), dtype=bool)
