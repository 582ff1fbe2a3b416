"""R's .rds, .rda and .RData. `rdata` parses the file; only the requested columns are then converted."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import Decoder
from ivsw_cli.ingest.formats.stored_dates import as_dates
from ivsw_cli.ingest.formats.table import UNKNOWN, Request, Table, check_size


def read_r_data(content: bytes, source: str, request: Request) -> Table:
    try:
        from rdata.parser import parse_data
    except ImportError:
        raise DataError(
            f'{source}: this is R data, which needs the extra `r`. In the project\'s folder, run: pip install ".[r]"'
        ) from None
    workspace, decoder = content.startswith(b"RD"), Decoder(request.encoding)
    top = parse_data(content, extension=".rda" if workspace else ".rds").object
    objects = dict(_pairs(top)) if workspace else {source: top}
    frames = {name: found for name, found in objects.items() if "data.frame" in _strings(found, "class", decoder)}
    if not frames:
        raise DataError(f"{source}: holds no data frame. Save one, with saveRDS or save.")
    frame = list(frames.values())[request.choose(source, list(frames), "data frame") if workspace else 0]
    names, numbers = _strings(frame, "names", decoder), dict(_pairs(frame.attributes))["row.names"].value
    compact = isinstance(numbers, np.ma.MaskedArray) and len(numbers) == 2  # c(NA, -n)
    length = abs(int(numbers[1])) if compact else len(numbers)
    check_size(source, length, len(names))
    values = {i: _column(frame.value[i], names[i], length, decoder) for i in request.positions(names)}
    labels = {}
    for i in values:
        if coded := dict(_pairs(frame.value[i].attributes)).get("labels"):  # haven's
            codes = _column(coded, names[i], len(coded.value), decoder)
            labels[names[i]] = dict(zip(codes, _strings(coded, "names", decoder), strict=True))
    return replace(Table.of(source, names, values, length), value_labels=labels, guessed=frozenset(decoder.guessed))


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The entries of a pairlist, such as an object's attributes."""
    while node is not None and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        value, node = node.value
        yield symbol.value.value.decode("utf-8", "replace"), value


def _strings(owner: Any, attribute: str, decoder: Decoder, column: str = "") -> list[str]:
    found = dict(_pairs(owner.attributes)).get(attribute)
    return [decoder(item.value or b"", column) for item in found.value] if found else []


def _column(vector: Any, name: str, length: int, decoder: Decoder) -> pl.Series:
    kind, classes = vector.info.type.name, _strings(vector, "class", decoder)
    if kind not in ("STR", "REAL", "INT", "LGL") or len(vector.value) != length or "integer64" in classes:
        return pl.Series([f"{UNKNOWN}an R list, matrix or 64-bit integer: convert it to a plain vector"] * length)
    if kind == "STR":
        return pl.Series([None if x.value is None else decoder(x.value, name) for x in vector.value], dtype=pl.String)
    numbers = np.ma.filled(np.ma.asarray(vector.value).astype(float), np.nan)
    if "factor" in classes:
        levels = _strings(vector, "levels", decoder, name)
        return pl.Series([None if np.isnan(code) else levels[int(code) - 1] for code in numbers], dtype=pl.String)
    if "POSIXct" in classes:  # the date is the one on the wall, in the column's own zone
        zone = next((ZoneInfo(x) for x in _strings(vector, "tzone", decoder)[:1] if x not in ("", "UTC")), UTC)
        return pl.Series(
            [datetime.fromtimestamp(x, zone).date() if np.isfinite(x) else None for x in numbers], dtype=pl.Date
        )
    return as_dates(numbers) if "Date" in classes else pl.Series(numbers, nan_to_null=True)
