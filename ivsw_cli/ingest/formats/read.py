"""Recognise a file by its content, and read it into a Table."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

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

Read = TypeVar("Read")
Reader = Callable[[bytes, str, Request], Table]
_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_READERS: tuple[tuple[bytes, str, Reader], ...] = (  # how the file begins, as a pattern
    (b"PAR1", "Parquet", read_parquet),
    (b"PK\x03\x04", "an xlsx workbook", read_workbook),
    (rb"HEADER RECORD\*{7}LIB", "SAS transport", readstat.read_transport),
    (re.escape(_SAS7BDAT), "sas7bdat", readstat.read_sas7bdat),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", readstat.read_stata),
    (rb"\$FL[23]", "SPSS", readstat.read_spss),
    (rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d+\r?\n", "R data", read_r_data),
    (rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(\{\s*"|\[\s*[\[{])', "Dataset-JSON", read_dataset_json),
)
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx or CSV",
    b"**COMPRESSED**": "a SAS CPORT file. Export it with the XPORT engine",
}


def read_table(path: Path, request: Request) -> tuple[Table, Input]:
    """The table and the file's hashes. What is parsed is the bytes that were hashed."""
    content = read_bytes(path, limits.FILE_BYTES, DataError)
    digest = Input.of(path, content)
    content = _guarded(path, "a compressed file", lambda: _unpacked(content, path.name))
    for magic, what in _UNSUPPORTED.items():
        if content.startswith(magic):
            raise DataError(f"{path.name}: this is {what}.")
    if content[40:60] == b"ASCII SPSS PORT FILE":
        raise DataError(f"{path.name}: this is an SPSS portable file. Save it as .sav.")
    for pattern, kind, read in _READERS:
        if re.match(pattern, content[:2000].replace(b"\0", b"") if read is read_dataset_json else content):
            return _guarded(path, kind, partial(read, content, path.name, request)), digest
    return read_delimited(content, path.name, request), digest


def _unpacked(content: bytes, source: str) -> bytes:
    """gzip, the bzip2 and xz that R may use, and the bare zlib of compressed Dataset-JSON."""
    most = limits.FILE_BYTES + 1
    if content.startswith(b"\x1f\x8b"):
        content = _read_at_most(gzip.GzipFile(fileobj=io.BytesIO(content)), most)
    elif re.match(b"BZh[1-9]1AY&SY", content):
        content = _read_at_most(bz2.BZ2File(io.BytesIO(content)), most)
    elif content.startswith(b"\xfd7zXZ\0"):
        content = _read_at_most(lzma.LZMAFile(io.BytesIO(content)), most)  # noqa: SIM115 (it holds no file)
    elif re.match(b"x[\x01\x9c\xda]", content) or (content.startswith(b"x^") and source.lower().endswith(".dsjc")):
        stream = zlib.decompressobj()
        content = stream.decompress(content, most)
        if len(content) < most and not stream.eof:
            raise EOFError("it is cut short")
    if len(content) >= most:
        raise DataError(f"{source}: unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. Export less.")
    return content


def _read_at_most(stream: io.BufferedIOBase, most: int) -> bytes:
    unpacked = io.BytesIO()
    while unpacked.tell() < most and (block := stream.read(1 << 22)):
        unpacked.write(block)
    return unpacked.getvalue()


def _guarded(path: Path, kind: str, read: Callable[[], Read]) -> Read:
    """The readers of binary formats raise almost anything on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read()
    except DataError:
        raise
    except (Exception, pl.exceptions.PanicException) as cause:
        if isinstance(cause, MemoryError) or re.search(r"(?i)allocate|out of memory", str(cause)):
            raise DataError(
                f"{path.name}: there is not enough memory to read it. Allow this process more, or export only the rows "
                "and columns that the analysis uses."
            ) from None
        raise DataError(
            f"{path.name}: cannot be read as {kind} ({quote(cause)}). It may be damaged; export it again."
        ) from None
