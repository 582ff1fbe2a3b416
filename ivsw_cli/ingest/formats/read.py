"""Recognise a file by its content, and read it into a Table."""

import io
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import polars as pl

from ivsw_cli import limits
from ivsw_cli.common.files import read_bytes, sha256
from ivsw_cli.common.text import first_few, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.delimited import read_delimited
from ivsw_cli.ingest.formats.grid import to_table
from ivsw_cli.ingest.formats.table import Table, check_size, name_key
from ivsw_cli.spec.data import DataSpec

_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_UNSUPPORTED = {
    b"\x1f\x8b": "a gzip archive or an R data file. Unpack it, or export it as CSV",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx or CSV",
    b"**COMPRESSED**": "a SAS CPORT file. Export it with the XPORT engine",
    b"$FL": "an SPSS file. Export it as CSV",
}


def read_table(path: Path, spec: DataSpec, wanted: frozenset[str]) -> tuple[Table, str]:
    """The table and the file's SHA-256. The `wanted` column names help to find the header."""
    content = read_bytes(path, limits.FILE_BYTES, DataError)
    for magic, what in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise DataError(f"{path.name}: this is {what}.")
    if content.startswith(b"PAR1"):
        table = _guarded(path, "Parquet", lambda: _parquet(content, path.name))
    elif content.startswith(b"PK\x03\x04"):
        table = _guarded(path, "an xlsx workbook", lambda: _workbook(content, path.name, spec.sheet, wanted))
    elif content.startswith(b"HEADER RECORD*******LIB"):
        _check_transport(content, path.name)
        table = _guarded(path, "SAS transport", lambda: _readstat("read_xport", path, spec.encoding))
    elif content.startswith(_SAS7BDAT):
        table = _guarded(path, "sas7bdat", lambda: _readstat("read_sas7bdat", path, spec.encoding))
    elif content.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in content[:100]):
        table = _guarded(path, "Stata", lambda: _readstat("read_dta", path, spec.encoding))
    else:
        table = read_delimited(content, path.name, wanted, spec.encoding)
    return table, sha256(content)


def _guarded(path: Path, kind: str, read: Callable[[], Table]) -> Table:
    """The readers of binary formats raise almost anything on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read()
    except DataError:
        raise
    except (Exception, pl.exceptions.PanicException) as cause:
        raise DataError(
            f"{path.name}: cannot be read as {kind} ({quote(cause)}). It may be damaged; export it again."
        ) from None


def _parquet(content: bytes, source: str) -> Table:
    scan = pl.scan_parquet(io.BytesIO(content))
    check_size(source, scan.select(pl.len()).collect().item(), len(scan.collect_schema()))
    return Table.of_frame(scan.collect(), source)


def _check_transport(content: bytes, source: str) -> None:
    """The format stores no row count, so the reader would take either of these in silence."""
    if len(content) % 80:
        raise DataError(f"{source}: this SAS transport file is cut short or damaged. Copy it again, as binary.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError(f"{source}: this SAS transport file holds several data sets. Export each on its own.")


def _readstat(reader: str, path: Path, encoding: str | None) -> Table:
    import pyreadstat

    def read(encoding: str | None) -> Table:
        options = {"output_format": "polars", "encoding": encoding}
        _, meta = getattr(pyreadstat, reader)(str(path), metadataonly=True, **options)
        check_size(path.name, meta.number_rows or 0, meta.number_columns)
        # Where the row count is not stored, read one row past the limit and let the Table refuse it.
        most = 0 if meta.number_rows else min(limits.ROWS, path.stat().st_size // meta.number_columns) + 1
        frame, meta = getattr(pyreadstat, reader)(str(path), row_limit=most, **options)
        return replace(Table.of_frame(frame, path.name), value_labels=meta.variable_value_labels)

    try:
        return read(encoding)
    except UnicodeDecodeError:
        return read(encoding or "WINDOWS-1252")


def _workbook(content: bytes, source: str, sheet: str | None, wanted: frozenset[str]) -> Table:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise DataError(f"{source}: unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. Use CSV.")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for page in book.worksheets:
        page.reset_dimensions()  # some writers record too small a range
    pages = [page for page in book.worksheets if any(map(any, page.iter_rows(max_row=100, values_only=True)))]
    named = [page for page in pages if sheet and name_key(page.title) == name_key(sheet)]
    if not named and (sheet or len(pages) != 1):
        titles = first_few([quote(page.title) for page in pages]) or "none"
        raise DataError(f"{source}: say which sheet holds the data in data.sheet. Sheets with content: {titles}.")
    cells = (named or pages)[0].iter_rows(values_only=True)
    rows = ((i, ["" if cell is None else str(cell) for cell in row]) for i, row in enumerate(cells, 1))
    return to_table(rows, source, wanted)
