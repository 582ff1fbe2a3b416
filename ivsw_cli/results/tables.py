"""Arrays and records as tables, each of which becomes a CSV file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.results.record import to_plain


def frame_from_columns(columns: Mapping[str, Any]) -> pl.DataFrame:
    """Numbers that are not finite become empty cells."""
    return pl.DataFrame(
        [
            pl.Series(name, np.where(np.isfinite(x), x, np.nan), nan_to_null=True)
            if isinstance(x, np.ndarray) and x.dtype.kind == "f"
            else pl.Series(name, x)
            for name, x in columns.items()
        ]
    )


def frame_from_records(rows: Iterable[object]) -> pl.DataFrame:
    return pl.DataFrame([to_plain(row) for row in rows], infer_schema_length=None)
