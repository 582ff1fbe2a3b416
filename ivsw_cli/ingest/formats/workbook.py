"""Read xlsx workbooks. A cell whose value the file does not hold is marked, since it would otherwise read as empty."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from ivsw_cli import limits
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.grid import Row, UnknownCell, table_from_rows
from ivsw_cli.ingest.formats.table import UNKNOWN, Request, Table

# Why a cell's value is unknown. Each reason completes the sentence "Each is ...".
UNCALCULATED_FORMULA = "a formula with no stored value: open the workbook and save it again"
MERGED = "part of a merged range: unmerge it and fill each cell"
ROWS_SEARCHED_FOR_DATA = 100  # a sheet with no value in this many first rows is taken to be empty


class _CellRange(NamedTuple):
    """A rectangle of worksheet cells. Columns and rows count from 1, and both ends are included."""

    first_column: int
    first_row: int
    last_column: int
    last_row: int


class _UnknownRange(NamedTuple):
    """A range of cells whose values the file does not hold, and why."""

    cells: _CellRange
    reason: str


class _Formula(NamedTuple):
    """The cells that a formula fills, and the result that was saved with it."""

    cells: _CellRange
    stored_result: str | None  # None if no result was saved


def read_workbook(content: bytes, source: str, request: Request) -> Table:
    """Return the requested columns of the xlsx workbook named `source`, from the requested or only non-empty sheet.

    Merged cells and formulas with no stored result are marked as unknown, so that they are not taken for empty cells.
    Of a merged range, only the top left cell keeps its value. A marked cell raises an error only if the analysis reads
    it.
    """
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise DataError(
                f"{source}: the workbook unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. Save the "
                "data as CSV."
            )
        _check_is_xlsx(archive, source)
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # some programs record too small a range
        sheets = [sheet for sheet in workbook.worksheets if _has_data(sheet)]
        sheet = sheets[request.choose_table(source, [sheet.title for sheet in sheets], "sheet")]
        recalculates = _recalculates_on_opening(archive)
        unknown_ranges = _unknown_ranges(archive.read(sheet._worksheet_path), recalculates)
    return table_from_rows(_text_rows(sheet, unknown_ranges), source, request)


def _check_is_xlsx(archive: zipfile.ZipFile, source: str) -> None:
    """Raise DataError if the zip archive named `source` is evidently in a format other than ordinary xlsx."""
    members = archive.namelist()
    remedy = "In Excel, choose Save As and then 'Excel Workbook (*.xlsx)', or CSV"
    if "xl/workbook.xml" in members and b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
        kind = "a Strict Open XML workbook"
    elif "xl/workbook.bin" in members:
        kind = "a binary Excel workbook (.xlsb)"
    elif "content.xml" in members:
        kind = "an OpenDocument file"
        remedy = "Save it as .xlsx or CSV"
    elif "[Content_Types].xml" not in members:
        kind = "a zip archive"
        remedy = "Unpack it, and give ivsw the data file inside"
    else:
        return
    raise DataError(f"{source}: this is {kind}, which ivsw does not read. {remedy}.")


def _has_data(sheet: Any) -> bool:
    """Return whether the first rows of an openpyxl worksheet hold any value other than zero or false."""
    return any(any(row) for row in sheet.iter_rows(max_row=ROWS_SEARCHED_FOR_DATA, values_only=True))


def _recalculates_on_opening(archive: zipfile.ZipFile) -> bool:
    """Return whether an xlsx workbook asks Excel to calculate all of its formulas when it is opened."""
    workbook_parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', xml) for xml in workbook_parts)


def _unknown_ranges(sheet_xml: bytes, recalculates_on_opening: bool) -> list[_UnknownRange]:
    """Return a worksheet's merged ranges, and the ranges of its formulas that have no genuine stored result.

    Some programs store 0 for every formula and ask Excel to recalculate on opening. Those zeros are not results. The
    file holds no value for such cells, which would otherwise be read as empty or as 0. Each range comes with the
    reason, for an error message.
    """
    merged_ranges, formulas = _merged_ranges_and_formulas(sheet_xml)
    only_zeros = all(formula.stored_result in (None, "0") for formula in formulas)
    results_are_placeholders = recalculates_on_opening and only_zeros
    unknown_ranges = [_UnknownRange(cells, MERGED) for cells in merged_ranges]
    for formula in formulas:
        if results_are_placeholders or formula.stored_result is None:
            unknown_ranges.append(_UnknownRange(formula.cells, UNCALCULATED_FORMULA))
    return unknown_ranges


def _merged_ranges_and_formulas(sheet_xml: bytes) -> tuple[list[_CellRange], list[_Formula]]:
    """Return the merged ranges and the formulas in a worksheet's XML. When reading values, openpyxl shows neither."""
    from openpyxl.utils import range_boundaries

    if not re.search(rb"<(\w+:)?(f[ >/]|mergeCell )", sheet_xml):  # saves parsing a sheet that has neither
        return [], []
    merged_ranges = []
    formulas = []
    row = 0
    column = 0
    for event, element in iterparse(io.BytesIO(sheet_xml), ("start", "end")):
        _namespace, _, tag = element.tag.rpartition("}")
        # A row or cell ("c") with no reference ("r") follows the previous one.
        if event == "start" and tag == "row":
            row = int(element.get("r", row + 1))
            column = 0
        elif event == "end" and tag == "c":
            reference = element.get("r")
            column = _CellRange(*range_boundaries(reference)).first_column if reference else column + 1
            formula = _formula_in(element, column, row)
            if formula:
                formulas.append(formula)
        elif event == "end" and tag == "mergeCell":
            merged_ranges.append(_CellRange(*range_boundaries(element.get("ref"))))
        elif event == "end" and tag == "row":
            element.clear()  # frees the row's memory
    return merged_ranges, formulas


def _formula_in(cell: Element, column: int, row: int) -> _Formula | None:
    """Return the formula in the XML element of the worksheet cell at `column` and `row`, or None if it has none.

    The result has the cells that it fills and its saved result, if any. In the XML, `f` is the formula, `v` the saved
    value, `t` a type and `ref` a range.
    """
    from openpyxl.utils import range_boundaries

    formula = cell.find("{*}f")
    if formula is None:
        return None
    stored_result = cell.findtext("{*}v")
    if stored_result == "" and cell.get("t") != "str":  # an empty result counts only if the cell's type is text
        stored_result = None
    if formula.get("t") == "array" and formula.get("ref"):  # an array formula fills a whole range
        cells = _CellRange(*range_boundaries(formula.get("ref")))
    else:
        cells = _CellRange(first_column=column, first_row=row, last_column=column, last_row=row)
    return _Formula(cells, stored_result)


def _text_rows(sheet: Any, unknown_ranges: list[_UnknownRange]) -> Iterator[Row]:
    """Yield the number and the cells, as text, of each row of an openpyxl worksheet, without trailing blank cells.

    `unknown_ranges` are the merged ranges and the formulas with no saved result, whose values the file does not hold.
    Their cells are replaced by a marker, which raises an error if the analysis reads it.
    """
    ranges_by_first_row = defaultdict(list)
    for unknown in unknown_ranges:
        ranges_by_first_row[unknown.cells.first_row].append(unknown)
    ranges_in_row: list[_UnknownRange] = []
    for row_number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        texts = ["" if cell is None else str(cell) for cell in row]
        ranges_in_row = [unknown for unknown in ranges_in_row if unknown.cells.last_row >= row_number]
        ranges_in_row += ranges_by_first_row[row_number]
        for unknown in ranges_in_row:
            _mark_unknown_cells(texts, row_number, unknown)
        while texts and not texts[-1].strip():  # a cell that only has a style does not make a column
            texts.pop()
        yield row_number, texts


def _mark_unknown_cells(texts: list[str], row_number: int, unknown: _UnknownRange) -> None:
    """Replace each of a row's cells, `texts`, that lies in the range `unknown` by a marker, lengthening a short row.

    The range is one whose values the file does not hold: merged cells, or a formula with no saved result. The marker is
    UNKNOWN, the cell's reference (such as B7), a null character and the reason. It raises an error if the analysis
    reads it.
    """
    from openpyxl.utils import get_column_letter

    first_column = unknown.cells.first_column
    if unknown.reason == MERGED and row_number == unknown.cells.first_row:
        first_column += 1  # the top left cell of a merged range holds its value
    for column in range(first_column, min(unknown.cells.last_column, limits.COLUMNS) + 1):
        texts.extend([""] * (column - len(texts)))
        marker = UnknownCell(f"{UNKNOWN}{get_column_letter(column)}{row_number}\0{unknown.reason}")
        marker.first_row = unknown.cells.first_row
        texts[column - 1] = marker
