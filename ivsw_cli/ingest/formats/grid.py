"""Rows of text cells, from a delimited file or a worksheet, to a Table."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import polars as pl

from ivsw_cli.common.text import count_of, first_few
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import Decoder
from ivsw_cli.ingest.formats.table import Request, Table, check_size, name_key

Row = tuple[int, list[str]]  # its number in the file, and its cells
HEAD = 60  # rows searched for the header
CHUNK = 500  # rows held as Python strings at one time


class Unknown(str):
    """A worksheet's cell whose value the file does not hold. `since` is the row in which the cause begins."""

    since: int


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if any(row[1]) and "".join(row[1]).strip())


def matches(cells: Sequence[str], wanted: frozenset[str]) -> int:
    return len(wanted.intersection(name_key(cell) for cell in cells if len(cell) < 500))


def find_header(head: Sequence[Row], wanted: frozenset[str]) -> int:
    """The row with most of the `wanted` names. Failing that, the first that is about as full as any."""
    scores = [matches(cells, wanted) for _, cells in head]
    if max(scores) >= 2:
        return scores.index(max(scores))
    widths = [sum(bool(cell.strip()) for cell in cells) for _, cells in head]
    return next(i for i, width in enumerate(widths) if width >= 0.75 * max(widths))


def to_table(
    rows: Iterator[Row],
    source: str,
    request: Request,
    delimiter: str | None = None,
    decoder: Decoder | None = None,
    lines: int = 0,
) -> Table:
    """Skip titles and empty rows. With no `delimiter` the rows are a worksheet's, and may be short.

    With a `decoder`, cells hold UTF-8 with any other bytes as surrogates. `lines` is the file's length, if known.
    """

    def decoded(cell: str, column: str = "") -> str:
        return decoder.cell(cell, column) if decoder else cell

    rows = filled(rows)
    head = list(islice(rows, HEAD))
    if not head:
        raise DataError(f"{source}: the file is empty. Export the trial's data again.")
    check_size(source, 0, max(len(cells) for _, cells in head))
    titles = [(n, ["" if isinstance(cell, Unknown) else decoded(cell) for cell in cells]) for n, cells in head]
    at = find_header(titles, request.names)
    header_row, names, head = head[at][0], [name.strip() for name in titles[at][1]], head[at + 1 :]
    for _, cells in head:  # a heading merged downward hides no data
        cells[:] = ["" if isinstance(cell, Unknown) and cell.since <= header_row else cell for cell in cells]
    one_longer = all(len(cells) == len(names) + 1 for _, cells in head)
    if delimiter and one_longer and any(cells[-1].strip() for _, cells in head):
        names.insert(0, "")  # R's row names, which have no header cell
    width = len(names)
    check_size(source, lines - header_row, width)
    needed = max((i for i, name in enumerate(names) if name), default=-1) + 1 if delimiter else 0

    numbers: list[int] = []
    ragged: list[int] = []
    parts: dict[int, list[pl.Series]] = {i: [pl.Series(dtype=pl.String)] for i in request.positions(names)}
    rows = chain(head, rows)
    while chunk := list(islice(rows, CHUNK)):
        check_size(source, len(numbers) + len(chunk), width)
        for number, cells in chunk:
            numbers.append(number)
            if len(cells) != width:
                if len(cells) < needed or (delimiter and "".join(cells[width:]).strip()):
                    ragged.append(number)
                cells[:] = cells[:width] + [""] * (width - len(cells))
        for i, part in parts.items():
            column = [cells[i] for _, cells in chunk]
            if decoder and not "".join(column).isascii():
                column = [decoded(cell, names[i]) for cell in column]
            part.append(pl.Series(column, dtype=pl.String))
    if ragged:
        raise DataError(
            f"{source}: {count_of(len(ragged), 'line')} without the header's {width} cells "
            f"(line {first_few(ragged)}). The file may be cut short, end in a footer, or hold an unquoted "
            "separator. Mend those lines, or export it again."
        )
    values = {i: pl.concat(part, rechunk=True) for i, part in parts.items()}
    guessed = frozenset(decoder.guessed if decoder else ())
    word = "line" if delimiter else "row"
    return Table(source, names, values, np.array(numbers, dtype=np.intp), word, delimiter, guessed=guessed)
