"""Rows of a CDISC table that usually should not count. `init` filters them out, and `check` warns if they are used."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsw_cli.common.text import as_yaml, count_of
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.evidence import READERS
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.numerics.arrays import Flags

DOSES = ("EXDOSE", "ECDOSE", "ADOSE", "DOSE", "EXDOSTOT", "EXDOSTXT", "CMDOSE")
DRUGS = ("EXTRT", "ECTRT", "CMDECOD", "CMTRT")
NOT_GIVEN = {
    **dict.fromkeys(("EXOCCUR", "ECOCCUR", "CMOCCUR"), "N"),
    **dict.fromkeys(("EXSTAT", "CMSTAT"), "NOT DONE"),
    "ECMOOD": "SCHEDULED",
}
NO_DOSE = r"(?i)^(0+([.,]0*)?( ?[a-z\u00b5].*)?|(with)?held|not (given|done|taken)|omitted|missed|skipped|none)$"
KINDS = ("PARCAT1", "PARCAT2", "PARAM")  # within one endpoint of an ADTTE, these too can only tell readers apart
EVIDENCE = (*DOSES, *DRUGS, *NOT_GIVEN, *READERS, *KINDS, "DTYPE", "AVAL")


@dataclass(frozen=True)
class Suspect:
    rows: Flags
    what: str  # completes "3 rows ..."
    column: str = ""
    condition: Any = None  # on that column, which leaves them out; None if the user must choose
    remedy: str = ""  # if there is no condition; {key} stands for the rule's key
    settled_by_any_filter: bool = True  # on that column; if not, only by one that lists the values to keep


def suspects_in(source: Selection, of_dates: bool, cells: Cells) -> list[Suspect]:
    """`of_dates` says that the rows' dates are taken, and not their values. Evidence that cannot be read is none."""
    quiet, suspects = Cells(cells.spec, Problems()), list[Suspect]()
    for find in (_doses, _not_given, _imputed, _readers) if of_dates else (_imputed, _readers):
        with suppress(DataError):
            suspects += [suspect for suspect in find(source, quiet) if suspect.rows.any()]
    return suspects


def _first_of(names: tuple[str, ...], source: Selection) -> Column | None:
    return next(filter(None, map(source.find, names)), None)


def _doses(source: Selection, cells: Cells) -> Iterator[Suspect]:
    column, parameter = _first_of(DOSES, source), source.find("PARAMCD")
    if not column and parameter and all("dos" in code for code in cells.labels(parameter).keys):
        column = source.find("AVAL")
    if not column:
        return
    text, empty = cells.text(column), cells.is_empty(column)
    zero = text.str.contains(NO_DOSE).fill_null(False).to_numpy()
    # A placebo's dose is always 0 or empty, so only a drug that has some positive dose can be withheld.
    drugs = _first_of(DRUGS, source)
    drug = cells.labels(drugs).codes if drugs else np.zeros(len(text))
    active = np.isin(drug, drug[~zero & ~empty])
    zero, empty = zero & active, empty & active
    without_zeros = {"not": text.filter(zero).unique().sort().to_list()}
    numeric = cells.numeric_share(column) == 1
    only_given = {"above": 0} if numeric else {"not": [*without_zeros["not"], None]}

    # A dose that is a range stands in another column, so a comparison would leave out doses that were given.
    others = [cells.is_empty(other) for other in filter(None, map(source.find, DOSES))]
    if (empty & ~np.all([empty, *others], axis=0)).any():
        only_given, empty = without_zeros, np.zeros(len(empty), dtype=bool)

    name, what = column.name, f"with no dose in {column.name}, as when one is held"
    if not empty.any():
        yield Suspect(zero, what, name, only_given if numeric else without_zeros, settled_by_any_filter=False)
    elif zero.any():
        remedy = (
            f"The table has {count_of(int(zero.sum()), 'such row')}, and {int(empty.sum()):,} with an empty dose. If "
            "those were "
            f"held too, add {name}: {as_yaml(only_given)} to {{key}}.where; if they were given, add {name}: "
            f"{as_yaml(without_zeros)}."
        )
        yield Suspect(zero, what, name, remedy=remedy, settled_by_any_filter=False)
    if name_key(name) != "cmdose":  # which is often not collected
        remedy = (
            f"If nothing was given then, add {name}: {as_yaml(only_given)} to {{key}}.where. If the dose is only "
            "unknown, fill it in or accept this warning."
        )
        yield Suspect(empty, f"with an empty {name}, though other rows of that drug have one", name, remedy=remedy)


def _not_given(source: Selection, cells: Cells) -> Iterator[Suspect]:
    for name, value in NOT_GIVEN.items():
        if column := source.find(name):
            what = f"with {column.name} {value}, so nothing was given"
            yield Suspect(cells.labels(column).among((value,)), what, column.name, {"not": [value]})


def _imputed(source: Selection, cells: Cells) -> Iterator[Suspect]:
    if column := source.find("DTYPE"):
        what = f"that {column.name} marks as imputed or computed, and not observed"
        yield Suspect(~cells.is_empty(column), what, column.name, {"empty": True})


def _readers(source: Selection, cells: Cells) -> Iterator[Suspect]:
    parameter, ids = source.find("PARAMCD"), source.find(cells.spec.columns.id or "id")
    one_endpoint = bool(source.has("CNSR") and parameter and len(cells.labels(parameter).keys) == 1)
    repeated = cells.ids(ids).is_duplicated().to_numpy() if one_endpoint and ids else np.zeros(len(source), dtype=bool)
    for column in filter(None, map(source.find, (*READERS, *KINDS) if repeated.any() else READERS)):
        readers = cells.labels(column)
        if len(np.unique(readers.codes)) > 1:
            blank = f", and empty in {int(np.sum(readers.codes < 0)):,}" if readers.codes.min() < 0 else ""
            what = f"from among several readers ({column.name} is {readers.tally}{blank})"
            remedy = f"Choose the prespecified one in {{key}}.where.{column.name}."
            yield Suspect(np.ones(len(source), dtype=bool), what, column.name, remedy=remedy)
            return
    remedy = "If they are by several readers, choose the prespecified one in {key}.where."
    yield Suspect(repeated, "of subjects who have more than one row for that endpoint", remedy=remedy)
