"""Recognise a data file's format by its content, and read it into a Table."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ivsw_cli import limits
from ivsw_cli.common.files import Input, read_bytes
from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats import readstat
from ivsw_cli.ingest.formats.dataset_json import read_dataset_json
from ivsw_cli.ingest.formats.delimited import read_delimited
from ivsw_cli.ingest.formats.parquet import read_parquet
from ivsw_cli.ingest.formats.r_data import read_r_data
from ivsw_cli.ingest.formats.table import Request, Table
from ivsw_cli.ingest.formats.workbook import read_workbook

JSON_SIGNATURE_BYTES = 2000  # how much of a file's start is examined for the opening of JSON
DECOMPRESSION_BLOCK_BYTES = 1 << 22


class _Format(NamedTuple):
    """A file format that is recognised by its first bytes."""

    name: str  # as messages give it
    signature: bytes  # a regular expression for the start of the file
    read: Callable[[bytes, str, Request], Table]  # takes the file's content and name


_SAS7BDAT_SIGNATURE = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_FORMATS = (
    _Format("Parquet", b"PAR1", read_parquet),
    _Format("an xlsx workbook", b"PK\x03\x04", read_workbook),
    _Format("SAS transport", rb"HEADER RECORD\*{7}LIB", readstat.read_transport),
    _Format("sas7bdat", re.escape(_SAS7BDAT_SIGNATURE), readstat.read_sas7bdat),
    _Format("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", readstat.read_stata),
    _Format("SPSS", rb"\$FL[23]", readstat.read_spss),
    _Format("R data", rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d+\r?\n", read_r_data),
)
_DATASET_JSON = _Format("Dataset-JSON", rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(\{\s*"|\[\s*[\[{])', read_dataset_json)


def read_table(path: Path, request: Request) -> tuple[Table, Input]:
    """Return the requested columns of a data file in any supported format, and the record of the file's hashes.

    The file is read only once, so the bytes that are parsed are those that were hashed. A file in no recognised format
    is read as delimited text.
    """
    source = path.name
    content = read_bytes(path, limits.FILE_BYTES, DataError)
    hashes = Input.of(path, content)
    with _failures_as_data_errors(source, "a compressed file"):
        content = _decompressed(content, source)
    _refuse_unsupported_format(content, source)
    file_format = _recognise_format(content)
    if file_format is None:
        return read_delimited(content, source, request), hashes
    with _failures_as_data_errors(source, file_format.name):
        return file_format.read(content, source, request), hashes


def _refuse_unsupported_format(content: bytes, source: str) -> None:
    """Raise DataError if the file named `source` is in an Excel, SAS or SPSS format that ivsw does not read.

    Each is recognised by the fixed bytes (its signature) at or near the start of the file.
    """
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        kind = "an old or password-protected Excel workbook"
        remedy = "Save it as plain .xlsx or CSV"
    elif content.startswith(b"**COMPRESSED**"):
        kind = "a SAS CPORT file"
        remedy = "Export it with the XPORT engine"
    elif content[40:60] == b"ASCII SPSS PORT FILE":
        kind = "an SPSS portable file"
        remedy = "Save it as .sav"
    else:
        return
    raise DataError(f"{source}: this is {kind}, which ivsw does not read. {remedy}.")


def _recognise_format(content: bytes) -> _Format | None:
    """Return the format whose signature starts a file's content, or None if there is none, as for a CSV file."""
    for file_format in _FORMATS:
        if re.match(file_format.signature, content):
            return file_format
    start_without_nulls = content[:JSON_SIGNATURE_BYTES].replace(b"\0", b"")  # so that JSON in UTF-16 matches too
    return _DATASET_JSON if re.match(_DATASET_JSON.signature, start_without_nulls) else None


def _decompressed(content: bytes, source: str) -> bytes:
    """Return the content of the file named `source` decompressed, or unchanged if it is not compressed.

    This handles gzip, the bzip2 and xz that R may use, and the bare zlib of compressed Dataset-JSON. Raises DataError
    if the result exceeds the limit on a file's size.
    """
    too_many_bytes = limits.FILE_BYTES + 1
    if content.startswith(b"\x1f\x8b"):
        content = _read_until_size(gzip.GzipFile(fileobj=io.BytesIO(content)), too_many_bytes)
    elif re.match(b"BZh[1-9]1AY&SY", content):
        content = _read_until_size(bz2.BZ2File(io.BytesIO(content)), too_many_bytes)
    elif content.startswith(b"\xfd7zXZ\0"):
        content = _read_until_size(lzma.LZMAFile(io.BytesIO(content)), too_many_bytes)  # noqa: SIM115 (opens no file)
    elif _is_zlib(content, source):
        decompressor = zlib.decompressobj()
        content = decompressor.decompress(content, too_many_bytes)
        if len(content) < too_many_bytes and not decompressor.eof:
            raise EOFError("it is cut short")
    if len(content) >= too_many_bytes:
        raise DataError(
            f"{source}: the file unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. Export only the rows "
            "and columns that the analysis uses."
        )
    return content


def _is_zlib(content: bytes, source: str) -> bool:
    """Return whether the file named `source` starts with a zlib header.

    The header "x^" could also start a text file, so it counts only in a .dsjc file (compressed Dataset-JSON). The
    header is the byte x and a second byte that depends on how hard the data were compressed.
    """
    if content.startswith(b"x^"):
        return source.lower().endswith(".dsjc")
    return content.startswith((b"x\x01", b"x\x9c", b"x\xda"))


def _read_until_size(stream: io.BufferedIOBase, size: int) -> bytes:
    """Return a stream's bytes, read block by block until it ends or at least `size` bytes have been read."""
    collected = io.BytesIO()
    while collected.tell() < size:
        block = stream.read(DECOMPRESSION_BLOCK_BYTES)
        if not block:
            break
        collected.write(block)
    return collected.getvalue()


@contextmanager
def _failures_as_data_errors(source: str, format_name: str) -> Iterator[None]:
    """Turn any failure while reading the file named `source` into a DataError, and silence warnings meanwhile.

    The readers of binary formats can raise almost any exception on a damaged file. A lack of memory is reported as
    such, and not as damage.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except DataError:
        raise
    except (Exception, pl.exceptions.PanicException) as cause:
        if isinstance(cause, MemoryError) or re.search(r"(?i)allocate|out of memory", str(cause)):
            raise DataError(
                f"{source}: there is not enough memory to read the file. Allow this process more memory, or export "
                "only the rows and columns that the analysis uses."
            ) from None
        raise DataError(
            f"{source}: the file cannot be read as {format_name} ({quote(cause)}). It may be damaged. Export it again."
        ) from None
