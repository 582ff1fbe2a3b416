"""CSV and its relatives: find the encoding and the separator, and split the cells."""

import csv
import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from operator import itemgetter

from ivsw_cli import limits
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import as_utf8
from ivsw_cli.ingest.formats.grid import HEAD, Row, filled, matches, to_table
from ivsw_cli.ingest.formats.table import Request, Table

DELIMITERS = ("\t", ";", ",", "|", " ")


def read_delimited(content: bytes, source: str, request: Request) -> Table:
    content, decoder = as_utf8(content, request.encoding)
    content = content.rstrip(b"\x1a")  # DOS ends a file with Ctrl-Z
    csv.field_size_limit(max(csv.field_size_limit(), limits.FILE_BYTES))
    fit, delimiter = max(((_fit(content, source, mark, request.names), mark) for mark in DELIMITERS), key=itemgetter(0))
    if not fit[0] and b"\0" in content:
        raise DataError(
            f"{source}: not text in {request.encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor XPT, sas7bdat, Stata, "
            "SPSS, "
            "xlsx, Parquet, Dataset-JSON or R data. Export it in one of those, or name its encoding in data.encoding."
        )
    lines = max(content.count(b"\n"), content.count(b"\r"))
    return to_table(_split(content, source, delimiter), source, request, delimiter, decoder, lines)


def _split(data: bytes, source: str, delimiter: str) -> Iterator[Row]:
    # Every line end becomes LF, inside a cell too, so that converting them changes no label.
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", errors="surrogateescape", newline=None)
    # A quote that never closes would swallow the rows after it, so it has to be an error.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as cause:
        raise DataError(
            f"{source}, line {line}: the cells cannot be split ({cause}). Look for a stray or unclosed "
            "quotation mark there."
        ) from None


def _fit(data: bytes, source: str, delimiter: str, wanted: frozenset[str]) -> tuple[int, bool, int, int]:
    """Rank a separator: by the known names it uncovers, then by how many rows it splits alike."""
    head = []
    with suppress(DataError):
        for _, cells in islice(filled(_split(data, source, delimiter)), HEAD):
            head.append(cells)
    known = max((matches(cells, wanted) for cells in head), default=0)
    alike = max(Counter(len(cells) for cells in head if len(cells) > 2).values(), default=0)
    return (known if known >= 2 else 0), alike > 1 and delimiter != " ", alike, known
