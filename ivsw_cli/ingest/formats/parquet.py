"""Read Parquet files, each in a child process, since a damaged one can make Polars panic or abort."""

import base64
import io
import json
import os
import pickle
import re
import subprocess
import sys

import polars as pl

from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.frames import as_category
from ivsw_cli.ingest.formats.table import Request, Table, check_size

_FRACTIONAL_HOUR_ZONE = re.compile(rb"\x06\0\0\0(?P<offset>[+-]\d\d:(?!00)\d\d)\0")
"""In an Arrow schema, a time zone given as an offset that is not whole hours, such as +05:30, after its length (6)."""


def read_parquet(content: bytes, source: str, request: Request) -> Table:
    """Return the requested columns of the Parquet file named `source`.

    The file is read in a child process, since a damaged one can abort the process that reads it. Raises DataError if
    the child dies, and raises any error that the child sends back. The child runs this module as a script. It is given
    this process's import path, and -P keeps the working folder from being added to it.
    """
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((content, source, request)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    if child.returncode:
        raise DataError(
            f"{source}: the file cannot be read as Parquet. It is damaged, or too large for this machine's memory. "
            "Export it again, with only the rows and columns that the analysis uses."
        )
    table_or_error = pickle.loads(child.stdout)  # safe: `_run_child` writes this pickle, and the data file does not
    if isinstance(table_or_error, Exception):
        raise table_or_error
    check_size(source, len(table_or_error.rows), len(table_or_error.names))
    return table_or_error


def _read_with_polars(content: bytes, source: str, request: Request) -> Table:
    """Return the requested columns of the Parquet file named `source`, read in the current process.

    A column that pandas saved as categorical stays categorical. Raises DataError if the table is too large, or if a
    time zone is an offset that is not a whole number of hours.
    """
    metadata = pl.read_parquet_metadata(io.BytesIO(content))
    arrow_schema = base64.b64decode(metadata.get("ARROW:schema", ""))
    if zone := _FRACTIONAL_HOUR_ZONE.search(arrow_schema):
        raise _time_zone_error(source, f"the time zone {zone['offset'].decode()}")
    scan = pl.scan_parquet(io.BytesIO(content))
    names = scan.collect_schema().names()
    row_count = scan.select(pl.len()).collect().item()
    check_size(source, row_count, len(names))
    pandas_columns = json.loads(metadata.get("pandas", "{}")).get("columns", ())
    categorical = {column.get("field_name") for column in pandas_columns if column.get("pandas_type") == "categorical"}
    values = {}
    for position in request.positions(names):
        series = scan.select(pl.nth(position)).collect()[:, 0]
        values[position] = as_category(series) if names[position] in categorical else series
    return Table.of(source, names, values, row_count)


def _time_zone_error(source: str, zone_phrase: str) -> DataError:
    """Return the error for a Parquet file with an unsupported time zone, which `zone_phrase` describes."""
    return DataError(
        f"{source}: a date-time column has {zone_phrase}, which the Parquet reader does not support. Save the column "
        "with a named time zone, such as Asia/Kolkata, or as dates."
    )


def _run_child() -> None:
    """Act as the child process: read a Parquet file and request from standard input, and write the table or the error.

    Both the input and the output are pickled.
    """
    content, source, request = pickle.load(sys.stdin.buffer)
    table_or_error: Table | Exception
    try:
        table_or_error = _read_with_polars(content, source, request)
    except (DataError, MemoryError) as error:
        table_or_error = error
    except (Exception, pl.exceptions.PanicException) as cause:
        if re.search("(?i)time.?zone", str(cause)):
            table_or_error = _time_zone_error(source, "a non-standard time zone")
        else:
            table_or_error = ValueError(str(cause))
    pickle.dump(table_or_error, sys.stdout.buffer)


if __name__ == "__main__":
    _run_child()
