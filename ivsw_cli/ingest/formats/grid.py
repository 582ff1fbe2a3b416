"""Rows of text cells, from a delimited file or a worksheet, to a Table."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import polars as pl

from ivsw_cli.common.text import count, first_few
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.table import Table, check_size, name_key

Row = tuple[int, list[str]]  # its number in the file, and its cells
HEAD = 60  # rows searched for the header
CHUNK = 500  # rows held as Python strings at one time


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if "".join(row[1]).strip())


def matches(cells: Sequence[str], wanted: frozenset[str]) -> int:
    return len(wanted.intersection(name_key(cell) for cell in cells if len(cell) < 500))


def find_header(head: Sequence[Row], wanted: frozenset[str]) -> int:
    """The row with most of the `wanted` names. Failing that, the first that is about as full as any."""
    scores = [matches(cells, wanted) for _, cells in head]
    if max(scores) >= 2:
        return scores.index(max(scores))
    widths = [sum(bool(cell.strip()) for cell in cells) for _, cells in head]
    return next(i for i, width in enumerate(widths) if width >= 0.75 * max(widths))


def to_table(rows: Iterator[Row], source: str, wanted: frozenset[str], delimiter: str | None = None) -> Table:
    """Skip titles and empty rows. With no `delimiter` the rows are a worksheet's, and may be short."""
    rows = filled(rows)
    head = list(islice(rows, HEAD))
    if not head:
        raise DataError(f"{source}: the file is empty. Export the trial's data again.")
    check_size(source, 0, max(len(cells) for _, cells in head))
    at = find_header(head, wanted)
    names, head = [name.strip() for name in head[at][1]], head[at + 1 :]
    one_longer = all(len(cells) == len(names) + 1 for _, cells in head)
    if delimiter and one_longer and any(cells[-1].strip() for _, cells in head):
        names.insert(0, "")  # R's row names, which have no header cell
    width = len(names)
    needed = max(i for i, name in enumerate(names) if name) + 1 if delimiter else 0

    numbers: list[int] = []
    ragged: list[int] = []
    parts: list[list[pl.Series]] = [[] for _ in names]
    rows = chain(head, rows)
    while chunk := list(islice(rows, CHUNK)):
        check_size(source, len(numbers) + len(chunk), width)
        for number, cells in chunk:
            numbers.append(number)
            if len(cells) != width:
                if len(cells) < needed or (delimiter and "".join(cells[width:]).strip()):
                    ragged.append(number)
                cells[:] = cells[:width] + [""] * (width - len(cells))
        for part, column in zip(parts, zip(*(cells for _, cells in chunk), strict=True), strict=True):
            part.append(pl.Series(column, dtype=pl.String))
    if ragged:
        raise DataError(
            f"{source}: {count(len(ragged), 'line')} without the header's {width} cells "
            f"(line {first_few(ragged)}). The file may be cut short, end in a footer, or hold an unquoted "
            "separator. Mend those lines, or export it again."
        )
    values = [pl.concat(part, rechunk=True) if part else pl.Series(dtype=pl.String) for part in parts]
    return Table(source, names, values, np.array(numbers, dtype=np.intp), "line" if delimiter else "row", delimiter)
