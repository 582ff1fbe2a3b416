"""data.derive: a column for each subject, from the matching rows of a table."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.derivation import Derived, Deriver, positions
from ivsw_cli.ingest.columns.derived_evidence import lists_values
from ivsw_cli.ingest.columns.filters import apply_filters
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Table, name_key
from ivsw_cli.numerics.arrays import Ints
from ivsw_cli.results.account import AppliedFilter
from ivsw_cli.spec.data import Derivation, derive_role


def derive(
    rows: Selection, tables: Mapping[str, Table], used: Collection[str], varying: Collection[str], cells: Cells
) -> tuple[Selection, dict[str, Derived], list[AppliedFilter]]:
    """Return `rows` with the new columns, the rows behind each, and what each filter kept.

    A column that changes holds its baseline value. `used` has the keys of the columns that anything reads, and
    `varying` of those that a model reads during follow-up.
    """
    spec, derived, applied = cells.spec, dict[str, Derived](), list[AppliedFilter]()
    if not spec.derive:
        return rows, derived, applied
    if not (own_ids := rows.find(spec.columns.id or "id")):
        raise DataError(rows.lacks(spec.columns.id or "id", "data.columns.id, which data.derive matches on"))
    ids = cells.ids(own_ids)
    # The origin may itself be derived, so whatever needs it comes after it.
    for name, rule in sorted(spec.derive.items(), key=lambda pair: bool(pair[1].at or pair[1].after_origin)):
        if rows.has(name):
            raise DataError(
                f"data.derive: {rows.source} already has a column {quote(name)}. Give the new one another name."
            )
        source, filters = _matching_rows(name, rule, tables[derive_role(name)], cells)
        applied += filters
        # A fault in the values of a column that nothing uses stops nothing.
        own = cells if name_key(name) in used else Cells(spec, Problems())
        column = derived[name_key(name)] = Deriver(name, rule, source, ids, rows, own).run(name_key(name) in varying)
        rows = replace(rows, derived=(*rows.derived, _beside(column, ids)))
    cells.problems.raise_any()
    return rows, derived, applied


def _matching_rows(name: str, rule: Derivation, table: Table, cells: Cells) -> tuple[Selection, list[AppliedFilter]]:
    def ids_at(numbers: Ints) -> pl.Series:
        ids = table.find(cells.spec.columns.id or "id")
        return cells.ids(ids.take(np.searchsorted(table.rows, numbers))) if ids else pl.Series()

    key = f"data.derive.{name}"
    source = Selection(((replace(table, derive_key=key, ids_at=ids_at), np.arange(len(table.rows))),))
    for column, role in ((cells.spec.columns.id or "id", "data.columns.id"), *((x, key) for x in rule.names)):
        if not source.has(column):
            cells.problems.add(source.lacks(column, role))
    cells.problems.raise_any()
    keep, applied = apply_filters(source, rule.filters, f"{key}.where", cells)
    source = source.keep(keep)
    parameter = None if lists_values(rule, "PARAMCD") else source.find("PARAMCD")
    if parameter and rule.at and len((labels := cells.labels(parameter)).keys) > 1:
        cells.problems.add(f"{parameter}: {key} would mix several parameters ({labels}). Choose in its `where`.")
    cells.problems.raise_any()
    return source, applied


def _beside(derived: Derived, ids: pl.Series) -> tuple[Table, Ints]:
    """Return a table of one column, which keeps all that its source declares, and each row's place in it."""
    source, own, name = derived.column.table, derived.column.name, derived.name
    table = replace(
        source,
        names=[name],
        values={0: derived.values},
        rows=np.append(derived.column.rows[derived.picked], 0),  # a subject with no row has none to name
        value_labels={name: source.value_labels.get(own, {})},
        factors=frozenset([name] * (own in source.factors)),
        point_decimal=frozenset([name] * (own in source.point_decimal)),
        units={name: source.units[own]} if own in source.units else {},
    )
    return table, positions(ids, derived.ids.gather(derived.picked))
