"""Arrays and records as tables, each of which becomes a CSV file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.results.record import to_plain


def frame_from_columns(columns: Mapping[str, Any]) -> pl.DataFrame:
    """Return a table of these named columns, in which numbers that are not finite become empty cells."""
    series = []
    for name, values in columns.items():
        if isinstance(values, np.ndarray) and values.dtype.kind == "f":
            series.append(pl.Series(name, np.where(np.isfinite(values), values, np.nan), nan_to_null=True))
        else:
            series.append(pl.Series(name, values))
    return pl.DataFrame(series)


def frame_from_records(rows: Iterable[object]) -> pl.DataFrame:
    """Return a table with a row for each result, and a column for each of their fields."""
    return pl.DataFrame([to_plain(row) for row in rows], infer_schema_length=None)
