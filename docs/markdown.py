"""Put generated tables into a page, each between `<!-- NAME -->` and `<!-- end -->`."""

from collections.abc import Mapping, Sequence
from typing import Any


def table(rows: Sequence[Sequence[Any]]) -> str:
    header, *body = rows
    lines = ([str(cell).replace("|", "\\|") for cell in row] for row in (header, ["---"] * len(header), *body))
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def fill(page: str, tables: Mapping[str, Sequence[Sequence[Any]]]) -> str:
    for name, rows in tables.items():
        before, marker, rest = page.partition(f"<!-- {name} -->\n")
        page = before + marker + table(rows) + rest[rest.index("<!-- end -->") :]
    return page
