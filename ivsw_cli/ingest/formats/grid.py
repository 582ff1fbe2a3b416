"""Turn rows of text cells, from a delimited file or a worksheet, into a Table."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import polars as pl

from ivsw_cli.common.text import count_of, first_few
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import Decoder
from ivsw_cli.ingest.formats.table import Request, Table, check_size, name_key

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells. It is a plain tuple for speed, since a file may have millions."""
HEADER_SEARCH_ROWS = 60
ROWS_PER_CHUNK = 500  # only this many rows are held as Python strings at one time
MIN_NAMES_IN_HEADER = 2  # a row with this many of the requested column names can be recognised as the header
MIN_HEADER_FULLNESS = 0.75  # otherwise the header must have this share of the non-blank cells of the fullest row
NAME_LENGTH_LIMIT = 500  # a cell of this many characters is not a column name


class UnknownCell(str):
    """A worksheet cell whose value the file does not hold. Its text is the marker UNKNOWN, its reference and why."""

    first_row: int  # of the merged range or formula that covers the cell


class _Header(NamedTuple):
    """A table's header, and the rows below it that were read in the search for it."""

    row_number: int
    names: list[str]
    rows_below: list[Row]


def non_blank_rows(rows: Iterator[Row]) -> Iterator[Row]:
    """Return an iterator over the rows in which some cell holds more than white space."""
    return ((number, cells) for number, cells in rows if any(cells) and "".join(cells).strip())


def count_requested_names(cells: Sequence[str], requested_names: frozenset[str]) -> int:
    """Return how many of the requested column names occur among a row's cells, ignoring case and spacing."""
    return len(requested_names.intersection(name_key(cell) for cell in cells if len(cell) < NAME_LENGTH_LIMIT))


def table_from_rows(
    rows: Iterator[Row],
    source: str,
    request: Request,
    delimiter: str | None = None,
    decoder: Decoder | None = None,
    line_count: int = 0,
) -> Table:
    """Return the requested columns of the file `source` as text, skipping blank rows and any titles above the header.

    Each of `rows` is a row's number and its cells. With no `delimiter`, they are a worksheet's and may differ in
    length. `decoder`, if given, converts cells that were read provisionally as UTF-8 from the file's true encoding.
    `line_count` is the file's length, if known, so that too long a file is refused at once.

    Raises DataError if a line of a delimited file stops before the last named column, or has text beyond the header's
    width.
    """
    rows = non_blank_rows(rows)
    header = _read_header(rows, source, request.names, decoder)
    names = header.names
    if delimiter and _has_r_row_names(header):
        names = ["", *names]
    width = len(names)
    check_size(source, line_count - header.row_number, width)
    last_named_column = max((number for number, name in enumerate(names, 1) if name), default=0)

    row_numbers: list[int] = []
    ragged_lines: list[int] = []
    chunks_by_position = {position: [pl.Series(dtype=pl.String)] for position in request.positions(names)}
    data_rows = chain(header.rows_below, rows)
    while chunk := list(islice(data_rows, ROWS_PER_CHUNK)):
        check_size(source, len(row_numbers) + len(chunk), width)
        for number, cells in chunk:
            row_numbers.append(number)
            if len(cells) != width:
                if delimiter and (len(cells) < last_named_column or "".join(cells[width:]).strip()):
                    ragged_lines.append(number)
                cells[:] = cells[:width] + [""] * (width - len(cells))
        for position, column_chunks in chunks_by_position.items():
            column_chunks.append(_decoded_series([cells[position] for _, cells in chunk], names[position], decoder))
    if ragged_lines:
        raise DataError(
            f"{source}: the file has {count_of(len(ragged_lines), 'line')} without the header's {width} cells "
            f"(line {first_few(ragged_lines)}). It may be cut short, end in a footer, or hold an unquoted "
            "separator. Correct each such line, or export the file again."
        )
    return Table(
        source=source,
        names=names,
        values={position: pl.concat(chunks, rechunk=True) for position, chunks in chunks_by_position.items()},
        rows=np.array(row_numbers, dtype=np.intp),
        row_word="line" if delimiter else "row",
        delimiter=delimiter,
        guessed_encoding_columns=frozenset(decoder.guessed_columns if decoder else ()),
    )


def _read_header(rows: Iterator[Row], source: str, requested_names: frozenset[str], decoder: Decoder | None) -> _Header:
    """Consume the first rows of the file `source`, and return the header among them with the rows read below it.

    Raises DataError if the file has no rows, or too many columns. The result has the header's row number, its column
    names and those rows. `decoder` converts text from the file's character encoding. An `UnknownCell` is a worksheet
    cell with no value of its own, such as part of a merged range.
    """
    first_rows = list(islice(rows, HEADER_SEARCH_ROWS))
    if not first_rows:
        raise DataError(f"{source}: the file is empty. Export the trial's data again.")
    check_size(source, rows=0, columns=max(len(cells) for _, cells in first_rows))
    candidates = [[_as_heading(cell, decoder) for cell in cells] for _, cells in first_rows]
    position = _header_position(candidates, requested_names)
    row_number, _ = first_rows[position]
    rows_below = first_rows[position + 1 :]
    for _, cells in rows_below:  # a heading that is merged with the cells below it hides no data
        cells[:] = ["" if isinstance(cell, UnknownCell) and cell.first_row <= row_number else cell for cell in cells]
    return _Header(row_number=row_number, names=[name.strip() for name in candidates[position]], rows_below=rows_below)


def _as_heading(cell: str, decoder: Decoder | None) -> str:
    """Return a cell's text as a possible column name.

    `decoder` converts text from the file's character encoding, and is None for a worksheet. An `UnknownCell` is a
    worksheet cell whose value the file does not hold, such as part of a merged range, so it gives no name.
    """
    if isinstance(cell, UnknownCell):
        return ""
    return decoder.decode_escaped(cell) if decoder else cell


def _header_position(rows: Sequence[Sequence[str]], requested_names: frozenset[str]) -> int:
    """Return the position of the header among a file's first rows: the row with most of the requested column names.

    If no row has enough of those names, the header is the first row with nearly as many non-blank cells as any other.
    """
    name_counts = [count_requested_names(cells, requested_names) for cells in rows]
    if max(name_counts) >= MIN_NAMES_IN_HEADER:
        return name_counts.index(max(name_counts))
    cell_counts = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    enough_cells = MIN_HEADER_FULLNESS * max(cell_counts)
    return next(position for position, count in enumerate(cell_counts) if count >= enough_cells)


def _has_r_row_names(header: _Header) -> bool:
    """Return whether the rows below the header start with a row name, which R writes with no heading above it.

    Every row then has one cell more than the header. A trailing separator does that too, but leaves the last one blank.
    """
    one_cell_longer = all(len(cells) == len(header.names) + 1 for _, cells in header.rows_below)
    return one_cell_longer and any(cells[-1].strip() for _, cells in header.rows_below)


def _decoded_series(cells: list[str], column_name: str, decoder: Decoder | None) -> pl.Series:
    """Return cells of one column as a series of text.

    The cells were read provisionally as UTF-8, and `decoder`, if given, converts them from the file's true encoding.
    ASCII needs no conversion, so it is skipped for speed if all the cells are ASCII.
    """
    if decoder and not "".join(cells).isascii():
        cells = [decoder.decode_escaped(cell, column_name) for cell in cells]
    return pl.Series(cells, dtype=pl.String)
