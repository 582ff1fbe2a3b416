"""Parse a bundle's JSON and CSV files strictly, so that an edit cannot hide behind a repeated key or a ragged row."""

import csv
import io
import json
from collections.abc import Iterable
from typing import Any

from ivsw_cli.common.text import quote


def parse(name: str, content: bytes) -> Any:
    """Return the content of the file `name`: JSON as Python values, and CSV as a list of cells for each column.

    Raise ValueError, with the reason, if the file is malformed.
    """
    try:
        if name.endswith(".json"):
            return json.loads(content, object_pairs_hook=_dict_without_repeats)
        return _csv_columns(content)
    except (csv.Error, RecursionError) as cause:
        raise ValueError(cause) from cause


def _csv_columns(content: bytes) -> dict[str, list[float | str]]:
    """Return the cells of a CSV file by column name. Raise ValueError if a row is ragged or a name is repeated."""
    header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    if any(len(row) != len(header) for row in rows):
        raise ValueError("a row is not as long as the header")
    columns = [(name, [_number_or_text(row[position]) for row in rows]) for position, name in enumerate(header)]
    return _dict_without_repeats(columns)


def _dict_without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return (key, value) pairs as a dictionary. Raise ValueError if a key occurs more than once."""
    values = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"{quote(key)} appears twice")
        values[key] = value
    return values


def _number_or_text(cell: str) -> float | str:
    """Return a CSV cell as a float if it holds a number, and otherwise unchanged."""
    try:
        return float(cell)
    except ValueError:
        return cell
