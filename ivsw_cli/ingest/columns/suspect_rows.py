"""Rows of a CDISC table that usually should not count. `init` filters them out, and `check` warns if they are used."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.evidence import READERS
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.numerics.arrays import Flags

DOSES, DRUGS = ("EXDOSE", "ECDOSE", "CMDOSE"), ("EXTRT", "ECTRT", "CMDECOD", "CMTRT")
NOT_GIVEN = {"EXOCCUR": "N", "ECOCCUR": "N", "CMOCCUR": "N", "EXSTAT": "NOT DONE", "CMSTAT": "NOT DONE"}
EVIDENCE = (*DOSES, *DRUGS, *NOT_GIVEN, *READERS, "DTYPE")


@dataclass(frozen=True)
class Suspect:
    rows: Flags
    what: str  # completes "3 rows ..."
    column: str = ""
    condition: Any = None  # on that column, which leaves them out; None if the user must choose
    remedy: str = ""


def suspects_in(source: Selection, of_dates: bool, cells: Cells) -> list[Suspect]:
    """`of_dates` says that the rows' dates are taken, and not their values. Evidence that cannot be read is none."""
    quiet, suspects = Cells(cells.spec, Problems()), list[Suspect]()
    for find in (_zero_doses, _not_given, _imputed, _readers) if of_dates else (_imputed, _readers):
        with suppress(DataError):
            suspects += [suspect for suspect in find(source, quiet) if suspect.rows.any()]
    return suspects


def _first_of(names: tuple[str, ...], source: Selection) -> Column | None:
    return next(filter(None, map(source.find, names)), None)


def _zero_doses(source: Selection, cells: Cells) -> Iterator[Suspect]:
    if not (column := _first_of(DOSES, source)):
        return
    dose = cells.numbers(column).values
    # A placebo's dose is always 0, so only a drug that has some positive dose can be withheld.
    drugs = _first_of(DRUGS, source)
    drug = cells.labels(drugs).codes if drugs else np.zeros(len(dose))
    withheld = (dose == 0) & np.isin(drug, drug[dose > 0])
    # An unknown dose was still given, and a comparison would leave it out.
    condition = {"not": [0]} if np.isnan(dose).any() else {"above": 0}
    yield Suspect(withheld, f"with {column.name} 0, as when a dose is held", column.name, condition)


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
    for column in filter(None, map(source.find, READERS)):
        if len((readers := cells.labels(column)).keys) > 1:
            what = f"from among several readers ({column.name} is {readers.tally})"
            yield Suspect(np.ones(len(source), dtype=bool), what, column.name)
