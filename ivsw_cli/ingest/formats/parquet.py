"""Parquet files. Each is read in a process of its own, since a damaged one can make Polars panic or abort."""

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


def read_parquet(content: bytes, source: str, request: Request) -> Table:
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((content, source, request)),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    if done.returncode:
        raise DataError(
            f"{source}: cannot be read as Parquet. It is damaged, or too large for this machine's memory. Export it "
            "again, with only the rows and columns that the analysis uses."
        )
    answer = pickle.loads(done.stdout)  # written below, and never by the file
    if isinstance(answer, Exception):
        raise answer
    check_size(source, len(answer.rows), len(answer.names))
    return answer


def _read(content: bytes, source: str, request: Request) -> Table:
    about = pl.read_parquet_metadata(io.BytesIO(content))
    if offset := re.search(rb"\x06\0\0\0([+-]\d\d:(?!00)\d\d)\0", base64.b64decode(about.get("ARROW:schema", ""))):
        raise _unknown_zone(source, f"the zone {offset[1].decode()}")
    scan = pl.scan_parquet(io.BytesIO(content))
    names, length = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
    check_size(source, length, len(names))
    values = {i: scan.select(pl.nth(i)).collect()[:, 0] for i in request.positions(names)}
    columns = json.loads(about.get("pandas", "{}")).get("columns", ())
    coded = {column.get("field_name") for column in columns if column.get("pandas_type") == "categorical"}
    return Table.of(source, names, {i: as_category(x) if names[i] in coded else x for i, x in values.items()}, length)


def _unknown_zone(source: str, zone: str) -> DataError:
    return DataError(
        f"{source}: a date-time column has {zone}, which the Parquet reader cannot take. Save it with a named zone, "
        "such as Asia/Kolkata, or as dates."
    )


def _serve() -> None:
    """Read one request from standard input, and write its table or its error."""
    content, source, request = pickle.load(sys.stdin.buffer)
    answer: Table | Exception
    try:
        answer = _read(content, source, request)
    except (DataError, MemoryError) as refusal:
        answer = refusal
    except (Exception, pl.exceptions.PanicException) as cause:
        about_zone = re.search("(?i)time.?zone", str(cause))
        answer = _unknown_zone(source, "a zone of its own") if about_zone else ValueError(str(cause))
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
