"""CDISC Dataset-JSON 1.1: one JSON object, or its metadata and then a row on each line."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import Decoder, as_utf8
from ivsw_cli.ingest.formats.frames import text_series
from ivsw_cli.ingest.formats.stored_dates import duration_unit, from_sas
from ivsw_cli.ingest.formats.table import Request, Table, check_count, check_size

WINDOW, LONGEST_HEAD = 1 << 18, 1 << 24  # bytes
GROUPED = r"^\s*[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?\s*$"  # in this format, a comma groups thousands
_ROWS, _BETWEEN_ROWS = re.compile(rb'"rows"\s*:\s*\['), re.compile(rb"\]\s*(,)\s*\[")


def _text(content: bytes) -> str:
    return content.decode("utf-8", "surrogateescape")


def _size(text: str) -> int:
    return len(text.encode("utf-8", "surrogateescape"))


class _Document:
    """Its rows are parsed a few at a time."""

    def __init__(self, content: bytes) -> None:
        self._content, self._array = content, _ROWS.search(content)
        self.head: dict[str, Any] = {}
        if self._array:
            self._opening = _text(content[: self._array.end()])
            self.head = json.loads(self._opening + "]}")
            if not {"columns", "datasetJSONVersion"} <= self.head.keys():  # they follow the rows
                for _ in self.batches():
                    pass
        else:
            text = _text(content[:LONGEST_HEAD])
            self.head, end = json.JSONDecoder().raw_decode(text, text.index("{"))
            self._after_head = _size(text[:end])

    def batches(self) -> Iterator[list[Any]]:
        return self._from_array(self._array.end()) if self._array else self._from_lines(self._after_head)

    def _from_lines(self, at: int) -> Iterator[list[Any]]:
        while at < len(self._content):
            end = self._content.find(b"\n", at + WINDOW) + 1 or len(self._content)
            yield json.loads(f"[{','.join(filter(str.strip, _text(self._content[at:end]).split(chr(10))))}]")
            at = end

    def _from_array(self, at: int) -> Iterator[list[Any]]:
        reach = WINDOW
        while True:
            cut = _BETWEEN_ROWS.search(self._content, at + reach)
            text = f"[{_text(self._content[at : cut and cut.start(1)])}{']' if cut else ''}"
            try:
                rows, end = json.JSONDecoder().raw_decode(text)
            except ValueError:
                if not cut or reach > LONGEST_HEAD:
                    raise
                reach += reach // 8  # the cut fell inside a string
                continue
            yield rows
            if not cut or end < len(text):
                self.head = json.loads(f"{self._opening}]{_text(self._content[at + _size(text[1:end]) :])}")
                return
            at, reach = cut.end(1), WINDOW


def read_dataset_json(content: bytes, source: str, request: Request) -> Table:
    content, decoder = as_utf8(content, request.encoding)
    older = b'"clinicalData"' in content or b'"referenceData"' in content
    document = _Document(content) if b'"datasetJSONVersion"' in content and not older else None
    if not document or "columns" not in document.head:
        what = "Dataset-JSON 1.0" if older else "JSON, but not CDISC Dataset-JSON"
        raise DataError(f"{source}: this is {what}. Export it as Dataset-JSON 1.1, XPT or CSV.")
    columns = document.head["columns"]
    names = [decoder.cell(str(column["name"])) for column in columns]
    check_size(source, document.head.get("records", 0), len(names))
    parts, length = {i: [pl.Series(dtype=pl.String)] for i in request.positions(names)}, 0
    for rows in document.batches():
        check_size(source, length + len(rows), len(names))
        if odd := [k for k, row in enumerate(rows, length + 1) if type(row) is not list or len(row) != len(names)]:
            raise DataError(f"{source}, row {odd[0]}: not a list of {len(names)} values. Export the file again.")
        length += len(rows)
        for i, part in parts.items():
            part.append(_series([row[i] for row in rows], names[i], decoder))
    check_count(source, document.head.get("records", length), length)
    # Dates and decimals are stored as text, and are read as a CSV file's are. A number may have SAS's format.
    values = {i: pl.concat(part, rechunk=True) for i, part in parts.items()}
    units, instants, point_decimal = dict[str, str](), {}, set()
    for i, text in values.items():
        if columns[i].get("dataType") in ("integer", "float", "double", "decimal"):
            numbers, display = text.cast(pl.Float64, strict=False), str(columns[i].get("displayFormat"))
            if numbers.null_count() == text.null_count():
                units |= duration_unit(names[i], display)
                if (dates := from_sas(numbers.to_numpy(), display)) is not None:
                    values[i], instants[names[i]] = dates, numbers.to_numpy()
            elif text.filter(text.str.contains(",")).str.contains(GROUPED).all():
                point_decimal.add(names[i])
    table = replace(Table.of(source, names, values, length), units=units, instants=instants)
    return replace(table, point_decimal=frozenset(point_decimal), guessed=frozenset(decoder.guessed))


def _series(cells: list[Any], name: str, decoder: Decoder) -> pl.Series:
    return text_series([decoder.cell(x, name) if type(x) is str and not x.isascii() else x for x in cells])
