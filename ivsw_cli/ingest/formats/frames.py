"""Polars, pandas and Arrow frames in memory."""

from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from ivsw_cli.errors import IvswError
from ivsw_cli.ingest.formats.table import Request, Table, check_size

FRAME = "the data frame"


def as_category(values: pl.Series) -> pl.Series:
    return values.cast(pl.String).cast(pl.Categorical)


def read_frame(frame: Any, request: Request) -> Table:
    """pandas and Arrow are recognised by their methods, so that neither is imported."""
    column: Callable[[Any, int], pl.Series]
    if isinstance(frame, pl.DataFrame):
        names, column = frame.columns, pl.DataFrame.to_series
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        index = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(index) if index else frame
        names, column = [str(name) for name in frame.columns], _from_pandas
    elif hasattr(frame, "column_names") and hasattr(frame, "__arrow_c_stream__"):
        names, column = list(frame.column_names), _from_arrow
    elif hasattr(frame, "__arrow_c_stream__"):
        return read_frame(pl.DataFrame(frame), request)
    else:
        raise IvswError(
            f"data must be a path, a polars DataFrame, a pandas DataFrame or an Arrow table, not "
            f"{type(frame).__name__}. Convert it with polars.DataFrame or LazyFrame.collect."
        )
    check_size(FRAME, len(frame), len(names))
    return Table.of(FRAME, names, {i: column(frame, i) for i in request.positions(names)}, len(frame))


def _from_arrow(table: Any, i: int) -> pl.Series:
    values = pl.DataFrame(table.select([i])).to_series()
    return as_category(values) if str(table.schema.types[i]).startswith("dictionary") else values


def _from_pandas(frame: Any, i: int) -> pl.Series:
    column = frame.iloc[:, i]
    if getattr(column.dtype, "tz", None):  # the date is the one on the wall
        column = column.dt.tz_localize(None)
    values = column.to_numpy()
    if column.dtype.name == "category":
        return text_series([None if absent else x for x, absent in zip(values, column.isna(), strict=True)]).cast(
            pl.Categorical
        )
    if values.dtype.kind in "biuf" and values.dtype.itemsize != 2:
        return pl.Series(values, nan_to_null=True)
    if values.dtype.kind in "mM":
        return pl.Series(values.astype(f"{values.dtype.kind}8[ms]"))
    return text_series(
        [None if absent else value for value, absent in zip(column.tolist(), column.isna(), strict=True)]
    )


def text_series(values: Sequence[object]) -> pl.Series:
    """Values of mixed types, each as it prints."""
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
