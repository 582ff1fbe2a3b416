"""Read a Polars, pandas or Arrow data frame that is already in memory."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import polars as pl

from ivsw_cli.errors import IvswError
from ivsw_cli.ingest.formats.table import Request, Table, check_size

FRAME_NAME = "the data frame"  # takes the place of a file's name in messages
HALF_PRECISION_BYTES = 2


def as_category(values: pl.Series) -> pl.Series:
    """Return the values as a categorical series, whose levels are the values written as text."""
    return values.cast(pl.String).cast(pl.Categorical)


def text_series(values: Sequence[object]) -> pl.Series:
    """Return a series of text in which each value, of whatever type, is written as it prints. None becomes null."""
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def read_frame(frame: Any, request: Request) -> Table:
    """Return the requested columns of a Polars, pandas or Arrow data frame. Raises IvswError for any other object.

    pandas and Arrow objects are recognised by their attributes, so that neither library has to be imported.
    """
    read_column: Callable[[Any, int], pl.Series]
    if isinstance(frame, pl.DataFrame):
        names = frame.columns
        read_column = pl.DataFrame.to_series
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        frame = _with_index_as_columns(frame)
        names = [str(name) for name in frame.columns]
        read_column = _pandas_column
    elif hasattr(frame, "column_names") and hasattr(frame, "__arrow_c_stream__"):
        names = list(frame.column_names)
        read_column = _arrow_column
    elif hasattr(frame, "__arrow_c_stream__"):
        return read_frame(pl.DataFrame(frame), request)
    else:
        raise IvswError(
            "data must be a path, a polars DataFrame, a pandas DataFrame or an Arrow table, not "
            f"{type(frame).__name__}. Convert it with polars.DataFrame or LazyFrame.collect."
        )
    check_size(FRAME_NAME, len(frame), len(names))
    values = {position: read_column(frame, position) for position in request.positions(names)}
    return Table.of(FRAME_NAME, names, values, len(frame))


def _with_index_as_columns(frame: Any) -> Any:
    """Return a pandas data frame with each named level of its index as a column, unless a column has that name.

    A pandas index holds row labels, in one or more levels. A subject id may be kept there, where it would not be found
    as a column.
    """
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _arrow_column(table: Any, position: int) -> pl.Series:
    """Return one column of an Arrow table as a Polars series. A dictionary-encoded column becomes categorical."""
    values = pl.DataFrame(table.select([position])).to_series()
    return as_category(values) if str(table.schema.types[position]).startswith("dictionary") else values


def _pandas_column(frame: Any, position: int) -> pl.Series:
    """Return one column of a pandas data frame as a Polars series.

    Categories, booleans, date-times, durations and numbers (except those of 16 bits) keep their kind. Any other column
    becomes text.
    """
    column = frame.iloc[:, position]
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_localize(None)  # keeps the local time, so that the date is the local date
    values = column.to_numpy()
    if column.dtype.name == "category":
        return _text_with_nulls(values, column.isna()).cast(pl.Categorical)
    is_boolean_or_number = values.dtype.kind in "biuf"
    if is_boolean_or_number and values.dtype.itemsize != HALF_PRECISION_BYTES:
        return pl.Series(values, nan_to_null=True)
    is_duration_or_datetime = values.dtype.kind in "mM"
    if is_duration_or_datetime:
        return pl.Series(values.astype(f"{values.dtype.kind}8[ms]"))
    return _text_with_nulls(column.tolist(), column.isna())


def _text_with_nulls(values: Iterable[object], missing: Iterable[bool]) -> pl.Series:
    """Return the values as a series of text, with null wherever `missing` is true."""
    return text_series([None if is_missing else value for value, is_missing in zip(values, missing, strict=True)])
