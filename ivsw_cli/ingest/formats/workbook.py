"""xlsx workbooks. A cell whose value the file does not hold is marked, since it would otherwise read as empty."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import iterparse

from ivsw_cli import limits
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.grid import Row, Unknown, to_table
from ivsw_cli.ingest.formats.table import UNKNOWN, Request, Table

Range = tuple[int, int, int, int]  # first column and row, last column and row; from 1
FORMULA = "a formula with no stored value: open the workbook and save it again"
MERGED = "part of a merged range: unmerge it and fill each cell"


def read_workbook(content: bytes, source: str, request: Request) -> Table:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise DataError(f"{source}: unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. Use CSV.")
        _check_kind(archive, source)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some writers record too small a range
        pages = [page for page in book.worksheets if any(map(any, page.iter_rows(max_row=100, values_only=True)))]
        page = pages[request.choose(source, [page.title for page in pages], "sheet")]
        books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        uncalculated = any(re.search(rb'fullCalcOnLoad="(1|true)"', xml) for xml in books)
        hidden = _hidden(archive.read(page._worksheet_path), uncalculated)
    return to_table(_rows(page, hidden), source, request)


def _check_kind(archive: zipfile.ZipFile, source: str) -> None:
    """Other formats are zip archives too."""
    names, remedy = archive.namelist(), "In Excel, choose Save As and then 'Excel Workbook (*.xlsx)', or CSV"
    if "xl/workbook.xml" in names and b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
        kind = "a Strict Open XML workbook"
    elif "xl/workbook.bin" in names:
        kind = "a binary Excel workbook (.xlsb)"
    elif "content.xml" in names:
        kind, remedy = "an OpenDocument file", "Save it as .xlsx or CSV"
    elif "[Content_Types].xml" not in names:
        kind, remedy = "a zip archive", "Unpack it, and give the table inside"
    else:
        return
    raise DataError(f"{source}: this is {kind}, which ivsw does not read. {remedy}.")


def _hidden(xml: bytes, uncalculated: bool) -> list[tuple[Range, str]]:
    """The ranges without values, and why. Read-only openpyxl shows neither kind."""
    from openpyxl.utils import range_boundaries

    if not re.search(rb"<(\w+:)?(f[ >/]|mergeCell )", xml):
        return []
    merged, formulas, row, column = [], [], 0, 0
    for event, element in iterparse(io.BytesIO(xml), ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if (event, tag) == ("start", "row"):
            row, column = int(element.get("r", row + 1)), 0
        elif (event, tag) == ("end", "c"):
            column = range_boundaries(element.get("r"))[0] if element.get("r") else column + 1
            if (formula := element.find("{*}f")) is not None:
                value = element.findtext("{*}v")
                stored = bool(value) or (value == "" and element.get("t") == "str")  # the empty text is a value
                spills = formula.get("t") == "array" and formula.get("ref")
                formulas.append((range_boundaries(spills) if spills else (column, row, column, row), stored, value))
        elif (event, tag) == ("end", "mergeCell"):
            merged.append((range_boundaries(element.get("ref")), MERGED))
        elif (event, tag) == ("end", "row"):
            element.clear()
    # Some writers store 0 for every formula, and ask Excel to work them out on opening.
    placeholders = uncalculated and all(value == "0" for _, stored, value in formulas if stored)
    return merged + [(cells, FORMULA) for cells, stored, _ in formulas if placeholders or not stored]


def _rows(page: Any, hidden: list[tuple[Range, str]]) -> Iterator[Row]:
    from openpyxl.utils import get_column_letter

    starting = defaultdict(list)
    for cells, why in hidden:
        starting[cells[1]].append((cells, why))
    active: list[tuple[Range, str]] = []
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        texts = ["" if cell is None else str(cell) for cell in row]
        active = [entry for entry in active if entry[0][3] >= number] + starting[number]
        for (first, top, last, _), why in active:
            for column in range(first + (why == MERGED and number == top), min(last, limits.COLUMNS) + 1):
                texts += [""] * (column - len(texts))
                texts[column - 1] = cell = Unknown(f"{UNKNOWN}{get_column_letter(column)}{number}\0{why}")
                cell.since = top
        while texts and not texts[-1].strip():  # a styled cell is no column
            texts.pop()
        yield number, texts
