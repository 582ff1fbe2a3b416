"""CSV and its relatives: find the encoding and the separator, and split the cells."""

import csv
import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from ivsw_cli.common.files import FALLBACK_ENCODING, decode
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.grid import HEAD, Row, filled, matches, to_table
from ivsw_cli.ingest.formats.table import Table, check_size
from ivsw_cli.results.account import Note

DELIMITERS = ("\t", ";", ",", "|", " ")


def read_delimited(content: bytes, source: str, wanted: frozenset[str], encoding: str | None) -> Table:
    try:
        text, used = decode(content, encoding)
        data = text.rstrip("\x1a").encode()  # DOS ends a file with Ctrl-Z
    except LookupError:
        raise DataError(f"data.encoding: {encoding!r} is unknown. Use a name such as cp1250.") from None
    except UnicodeError:
        data = b"\0"
    if b"\0" in data:
        raise DataError(
            f"{source}: not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor XPT, sas7bdat, Stata, "
            "xlsx or Parquet. Export it in one of those, or name its encoding in data.encoding."
        )
    del text
    check_size(source, max(data.count(b"\n"), data.count(b"\r")) - 1, 1)
    delimiter = max(DELIMITERS, key=lambda candidate: _fit(data, source, candidate, wanted))
    table = to_table(_split(data, source, delimiter), source, wanted, delimiter)
    if used == FALLBACK_ENCODING and encoding is None:
        message = "The text is not UTF-8 and was read as Windows-1252. If labels look wrong, set data.encoding."
        return replace(table, notes=(Note("encoding", 1, message),))
    return table


def _split(data: bytes, source: str, delimiter: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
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


def _fit(data: bytes, source: str, delimiter: str, wanted: frozenset[str]) -> tuple[int, bool, int]:
    """Rank a separator: by the known names it uncovers, then by how many rows it splits alike."""
    head = []
    with suppress(DataError):
        for _, cells in islice(filled(_split(data, source, delimiter)), HEAD):
            head.append(cells)
    known = max((matches(cells, wanted) for cells in head), default=0)
    alike = max(Counter(len(cells) for cells in head if len(cells) > 2).values(), default=0)
    return (known if known >= 2 else 0), alike > 1 and delimiter != " ", alike
