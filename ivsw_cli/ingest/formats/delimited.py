"""Read CSV and other delimited text files: find the encoding and the separator, and split the cells."""

import csv
import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ivsw_cli import limits
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import as_utf8
from ivsw_cli.ingest.formats.grid import (
    HEADER_SEARCH_ROWS,
    MIN_NAMES_IN_HEADER,
    Row,
    count_requested_names,
    non_blank_rows,
    table_from_rows,
)
from ivsw_cli.ingest.formats.table import Request, Table

DELIMITERS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier one
DOS_END_OF_FILE = b"\x1a"  # Ctrl-Z
MIN_TABLE_COLUMNS = 3  # a row split into fewer cells is no evidence for a delimiter


class _DelimiterScore(NamedTuple):
    """The evidence that a character is a file's delimiter. Scores are compared field by field; higher is better."""

    names_in_header: int  # `names_in_best_row`, or 0 if those are too few to identify a header
    splits_consistently: bool  # it is not a space, and it splits several rows into the same number of cells
    rows_of_equal_width: int
    names_in_best_row: int  # the most requested column names in any one row


def read_delimited(content: bytes, source: str, request: Request) -> Table:
    """Return the requested columns of the delimited text file named `source`, detecting its encoding and delimiter.

    Raises DataError if the content is not text, or cannot be split into a table.
    """
    content, decoder = as_utf8(content, request.encoding)
    content = content.rstrip(DOS_END_OF_FILE)
    csv.field_size_limit(max(csv.field_size_limit(), limits.FILE_BYTES))
    scores = {candidate: _score_delimiter(content, source, candidate, request.names) for candidate in DELIMITERS}
    delimiter = max(DELIMITERS, key=lambda candidate: scores[candidate])
    if not scores[delimiter].names_in_header and b"\0" in content:
        raise DataError(
            f"{source}: the file is not text in {request.encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor is it XPT, "
            "sas7bdat, Stata, SPSS, xlsx, Parquet, Dataset-JSON or R data. Export it in one of those formats, or name "
            "its encoding in data.encoding."
        )
    line_count = max(content.count(b"\n"), content.count(b"\r"))
    rows = _split_rows(content, source, delimiter)
    return table_from_rows(rows, source, request, delimiter=delimiter, decoder=decoder, line_count=line_count)


def _split_rows(content: bytes, source: str, delimiter: str) -> Iterator[Row]:
    """Yield each row of the delimited file `source` as the number of its first line and its cells.

    The cells are read as UTF-8, with invalid bytes kept as surrogates. Raises DataError if the quoting is malformed.
    """
    # Every line ending becomes LF, inside a cell too, so that converting a file's line endings changes no label.
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="surrogateescape", newline=None)
    # A quotation mark that never closes would swallow the rows after it, so the reader is strict.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line_number = 1
    try:
        for cells in reader:
            yield line_number, cells
            line_number = reader.line_num + 1
    except csv.Error as cause:
        raise DataError(
            f"{source}, line {line_number}: the line cannot be split into cells ({cause}). Look for a stray or "
            "unclosed quotation mark in it."
        ) from None


def _score_delimiter(content: bytes, source: str, delimiter: str, requested_names: frozenset[str]) -> _DelimiterScore:
    """Return a score for how well `delimiter` splits the first rows of the file `source`; higher is better.

    What counts most is how many requested column names it reveals, and then how many rows it splits to equal width. The
    score is a tuple, compared field by field. Names count first only if there are enough to identify a header. A space
    is never credited with splitting consistently, since ordinary text holds spaces too.
    """
    first_rows = []
    with suppress(DataError):  # a wrong delimiter can make the quoting look malformed; score the rows before that
        for _, cells in islice(non_blank_rows(_split_rows(content, source, delimiter)), HEADER_SEARCH_ROWS):
            first_rows.append(cells)
    name_count = max((count_requested_names(cells, requested_names) for cells in first_rows), default=0)
    rows_by_width = Counter(len(cells) for cells in first_rows if len(cells) >= MIN_TABLE_COLUMNS)
    rows_of_equal_width = max(rows_by_width.values(), default=0)
    return _DelimiterScore(
        names_in_header=name_count if name_count >= MIN_NAMES_IN_HEADER else 0,
        splits_consistently=rows_of_equal_width > 1 and delimiter != " ",
        rows_of_equal_width=rows_of_equal_width,
        names_in_best_row=name_count,
    )
