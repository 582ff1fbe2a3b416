"""SAS, Stata and SPSS files. ReadStat gives raw numbers and bytes; dates, text and row counts are settled here."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import Decoder, known_encoding
from ivsw_cli.ingest.formats.stored_dates import duration_unit, from_sas, from_spss, from_stata
from ivsw_cli.ingest.formats.table import Request, Table, check_count, check_size
from ivsw_cli.numerics.arrays import Floats

BYTES = "ISO-8859-1"  # every byte is a character, so that nothing fails to decode
RECORD = 80


def _read(reader: str, content: bytes, **options: Any) -> Any:
    import pyreadstat

    return getattr(pyreadstat, reader)(
        io.BytesIO(content), output_format="dict", disable_datetime_conversion=True, **options
    )


def read_stata(content: bytes, source: str, request: Request) -> Table:
    return _table("read_dta", content, source, request, from_stata, lambda meta: meta.number_rows)


def read_sas7bdat(content: bytes, source: str, request: Request) -> Table:
    request = _with_declared_encoding("read_sas7bdat", content, request)
    return _table("read_sas7bdat", content, source, request, from_sas, lambda meta: meta.number_rows)


def read_spss(content: bytes, source: str, request: Request) -> Table:
    """ReadStat gives the values that the file declares to be missing as empty cells."""

    def rows(meta: Any) -> int:
        """Some writers do not store the count."""
        if meta.number_rows and meta.number_rows > 0:
            return meta.number_rows
        first = meta.column_names[0]
        return len(_read("read_sav", content, encoding=BYTES, usecols=[first])[0][first])

    return _table("read_sav", content, source, _with_declared_encoding("read_sav", content, request), from_spss, rows)


def _with_declared_encoding(reader: str, content: bytes, request: Request) -> Request:
    if request.encoding is None:
        with suppress(UnicodeError, DataError):
            declared = known_encoding(_read(reader, content, metadataonly=True)[1].file_encoding or "utf-8")
            return replace(request, encoding=None if declared in ("utf-8", "ascii") else declared)
    return request


def read_transport(content: bytes, source: str, request: Request) -> Table:
    cut_short = DataError(f"{source}: this SAS transport file is cut short or damaged. Copy it again, as binary.")
    header = re.search(rb"HEADER RECORD\*{7}OBS(V8|  ) {3}HEADER RECORD!{7}(.{15}).{17}", content, re.DOTALL)
    if len(content) % RECORD or not header:
        raise cut_short
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError(f"{source}: this SAS transport file holds several data sets. Export each on its own.")

    def rows(meta: Any) -> int:
        """The last record is padded with blanks or, by some writers, with zero bytes."""
        width, start = sum(meta.variable_storage_width.values()), header.end()
        last = content[-1:]
        used = len(content.rstrip(last) if last in b" \0" else content) - start
        room, filled = (len(content) - start) // width, -(-used // width)
        if header[1] == b"V8" and header[2].strip().isdigit() and (stored := int(header[2])):
            check_count(source, stored, min(room, max(filled, stored)))
            return stored
        if filled > room:
            raise cut_short
        return filled

    return _table("read_xport", content, source, request, from_sas, rows)


def _table(
    reader: str,
    content: bytes,
    source: str,
    request: Request,
    dates: Callable[[Floats, str], pl.Series | None],
    count_rows: Callable[[Any], int],
) -> Table:
    decoder, meta = Decoder(request.encoding), _read(reader, content, metadataonly=True, encoding=BYTES)[1]

    def text(raw: str, column: str = "") -> str:
        return raw if raw.isascii() else decoder(raw.encode(BYTES), column)

    names, length = [text(name) for name in meta.column_names], count_rows(meta)
    check_size(source, length, len(names))
    wanted = {i: meta.column_names[i] for i in request.positions(names)}
    if not wanted or not length:
        return Table.of(source, names, {}, length)
    columns, meta = _read(reader, content, encoding=BYTES, usecols=list(wanted.values()), row_limit=length)
    values, labels, instants, units = {}, {}, {}, dict[str, str]()
    for i, raw in wanted.items():
        check_count(source, length, len(columns[raw]))
        kind = meta.readstat_variable_types[raw]
        if coded := meta.variable_value_labels.get(raw):
            labels[names[i]] = {text(code) if isinstance(code, str) else code: text(x) for code, x in coded.items()}
        if kind == "string":
            values[i] = pl.Series([cell and text(cell, names[i]) for cell in columns[raw]], dtype=pl.String)
            continue
        numbers = np.array(columns[raw], dtype=float)
        display = meta.original_variable_types.get(raw) or ""
        dated = dates(numbers, display)
        units |= duration_unit(names[i], display)
        if dated is not None:
            values[i], instants[names[i]] = dated, numbers
        elif kind == "double":
            values[i] = pl.Series(_as_typed(numbers, meta.variable_storage_width[raw]), nan_to_null=True)
        else:  # single precision stays single, so that 12.1 is read as 12.1
            values[i] = pl.Series(numbers, nan_to_null=True).cast(pl.Float32 if kind == "float" else pl.Int64)
    table = Table.of(source, names, values, length)
    return replace(table, value_labels=labels, units=units, instants=instants, guessed=frozenset(decoder.guessed))


def _as_typed(values: Floats, width: int) -> Floats:
    """SAS may keep only a number's first bytes. Give the shortest decimal that would be cut to them."""
    if not 0 < width < 8:
        return values

    def shortest(x: float) -> float:
        decimals = (float(f"{x:.{digits}g}") for digits in range(1, 18))
        return next((y for y in decimals if 0 <= abs(y) - abs(x) <= abs(x) * 2.0 ** (12 - 8 * width)), x)

    return np.array([shortest(x) if np.isfinite(x) and x % 1 else x for x in values.tolist()])
