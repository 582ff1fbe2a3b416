"""CDISC Dataset-JSON 1.1: one JSON object, or its metadata and then a row on each line."""

import json
from typing import Any

from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.frames import text_series
from ivsw_cli.ingest.formats.table import Request, Table, check_count, check_size


def read_dataset_json(content: bytes, source: str, request: Request) -> Table:
    text = content.decode("utf-8-sig", "replace").lstrip()
    head, end = json.JSONDecoder().raw_decode(text)
    if not isinstance(head, dict) or "columns" not in head or "datasetJSONVersion" not in head:
        older = isinstance(head, dict) and ("clinicalData" in head or "referenceData" in head)
        what = "Dataset-JSON 1.0" if older else "JSON, but not CDISC Dataset-JSON"
        raise DataError(f"{source}: this is {what}. Export it as Dataset-JSON 1.1, XPT or CSV.")
    names = [str(column["name"]) for column in head["columns"]]
    check_size(source, head.get("records", 0), len(names))
    cells: dict[int, list[Any]] = {i: [] for i in request.positions(names)}
    rows = head.get("rows") or (json.loads(line) for line in text[end:].split("\n") if line.strip())
    length = 0
    for length, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(names):
            raise DataError(f"{source}, row {length}: not a list of {len(names)} values. Export the file again.")
        for i, column in cells.items():
            column.append(row[i])
    check_size(source, length, len(names))
    check_count(source, head.get("records", length), length)
    # Dates and decimals are stored as text, and are read as a CSV file's are.
    return Table.of(source, names, {i: text_series(column) for i, column in cells.items()}, length)
