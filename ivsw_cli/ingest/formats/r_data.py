"""R's .rds, .rda and .RData: the data frame in one, and what its columns' classes declare."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from itertools import islice
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.decoding import Decoder, known_encoding
from ivsw_cli.ingest.formats.r_stream import INTEGER, LATIN_1, LIST, LOGICAL, REAL, STRINGS, UTF_8, Node, Stream
from ivsw_cli.ingest.formats.stored_dates import as_dates
from ivsw_cli.ingest.formats.table import UNKNOWN, Request, Table, check_size

UNITS = {
    spelling: unit
    for unit, short in {
        **{"seconds": "s sec secs", "minutes": "min mins", "hours": "h hr", "days": "d"},
        **{"weeks": "wk", "months": "mo", "years": "yr"},
    }.items()
    for spelling in (unit, unit[:-1], *short.split())
}
NO_ZONE = "a date-time saved with no zone, whose date depends on one: set data.time_zone, such as Europe/Berlin"
UNKNOWN_ZONE = "a date-time in the zone {}, which is not known: set data.time_zone to its name, such as Europe/Berlin"
SURV_PARTS = {
    "right": {"time": "time", "event": "status"},
    "counting": {"start": "start", "time": "stop", "event": "status"},
}
"""By the type of a Surv matrix: each of its columns' role, and R's name for it."""


def read_r_data(content: bytes, source: str, request: Request) -> Table:
    reader = _Reader(Stream(content), source, request)
    top = reader.stream.top
    frames = dict(
        found
        for pair in (top.named if reader.stream.workspace else {"": top}).items()
        for found in reader.frames(*pair)
    )
    if not frames:
        raise DataError(f"{source}: holds no data frame. Save one, with saveRDS or save.")
    if "" in frames:
        return reader.table(frames[""])
    if request.sheet is None and len({tuple(reader.attribute(x, "names")) for x in frames.values()}) == 1:
        first, *others = map(reader.table, frames.values())
        if all(x.equals(first.values[i]) for other in others for i, x in other.values.items()):
            return first  # whichever is meant, the answer is the same
    return reader.table(list(frames.values())[request.choose(source, list(frames), "data frame")])


class _Reader:
    def __init__(self, stream: Stream, source: str, request: Request) -> None:
        self.stream, self._source, self._request, native = stream, source, request, None
        with suppress(DataError):
            native = known_encoding(stream.native or "utf-8")
        self._decoder = Decoder(request.encoding or (None if native in ("utf-8", "ascii") else native))
        self._marked = {UTF_8: Decoder("utf-8"), LATIN_1: Decoder("cp1252")}  # R reads latin1 so

    def _text(self, node: Node, column: str) -> Iterator[str | None]:
        """A string may be marked with its own encoding."""
        for flags, raw in self.stream.strings(node):
            if raw is None or raw.isascii():
                yield None if raw is None else raw.decode()
            else:
                yield self._marked.get(flags & (UTF_8 | LATIN_1), self._decoder)(raw, column)

    def attribute(self, owner: Node, name: str, column: str = "") -> list[str]:
        found = owner.attributes.get(name)
        return [text or "" for text in self._text(found, column)] if found and found.kind == STRINGS else []

    def frames(self, name: str, node: Node) -> Iterator[tuple[str, Node]]:
        """The object itself, or those in a plain list. A fitted model's own frame is not the user's."""
        classes = self.attribute(node, "class")
        if "data.frame" in classes:
            yield name, node
        elif node.kind == LIST and set(classes) <= {"list"}:
            names = self.attribute(node, "names")
            for i, item in enumerate(node.items):
                own = names[i] if names and names[i] else str(i + 1)
                yield from self.frames(f"{name}${own}" if name else own, item)

    def table(self, frame: Node) -> Table:
        check_size(self._source, 0, frame.length)
        names, numbers = self.attribute(frame, "names"), frame.attributes["row.names"]
        length = numbers.length
        if length == 2 and numbers.kind != STRINGS and np.isnan((compact := self.stream.numbers(numbers))[0]):
            length = abs(int(compact[1]))  # c(NA, -n)
        check_size(self._source, length, len(names))
        values, labels, instants, units = {}, {}, {}, dict[str, str]()
        for i in self._request.positions(names):
            name, vector = names[i], frame.items[i]
            if "POSIXct" in self.attribute(vector, "class"):
                instants[name] = self.stream.numbers(vector)
            values[i] = self._without_declared_missing(self._column(vector, name, length), vector, name)
            if coded := vector.attributes.get("labels"):  # haven's
                codes = self._column(coded, name, coded.length)
                labels[name] = dict(zip(codes, self.attribute(coded, "names"), strict=True))
            units |= {name: unit} if (unit := self._unit(vector)) else {}
        factors = frozenset(names[i] for i in values if "factor" in self.attribute(frame.items[i], "class"))
        outcomes = {}
        for name, vector in list(zip(names, frame.items, strict=False)):
            if parts := self._surv_parts(vector, length):
                outcomes[name] = {role: f"{name}.{part}" for role, part in parts.items()}
                matrix = self.stream.numbers(vector).reshape(len(parts), length)
                values |= {len(names) + k: pl.Series(own, nan_to_null=True) for k, own in enumerate(matrix)}
                names += outcomes[name].values()
        table = Table.of(self._source, names, values, length)
        return replace(
            table,
            value_labels=labels,
            units={**table.units, **units},
            factors=factors,
            instants=instants,
            outcomes=outcomes,
            guessed=frozenset(self._decoder.guessed),
        )

    def _surv_parts(self, vector: Node, length: int) -> dict[str, str]:
        """Return the parts of a right-censored Surv column, and nothing for any other column."""
        parts = SURV_PARTS.get("".join(self.attribute(vector, "type")), {})
        return parts if "Surv" in self.attribute(vector, "class") and vector.length == len(parts) * length else {}

    def _unit(self, vector: Node) -> str | None:
        """Of time, as difftime and Hmisc keep it, or the package units."""
        said, own = self.attribute(vector, "units"), vector.attributes.get("units")
        if own and own.kind == LIST and len(own.items) == 2 and not own.items[1].length:
            said = [text or "" for text in self._text(own.items[0], "")]
        return UNITS.get(said[0].casefold()) if len(said) == 1 else None

    def _without_declared_missing(self, values: pl.Series, vector: Node, name: str) -> pl.Series:
        """SPSS's user-defined missing values, as haven keeps them."""
        if codes := vector.attributes.get("na_values"):
            values = values.set(values.is_in(self._column(codes, name, codes.length).to_list()).fill_null(False), None)
        if ends := vector.attributes.get("na_range"):
            values = values.set(values.is_between(*self.stream.numbers(ends).tolist()).fill_null(False), None)
        return values

    def _column(self, vector: Node, name: str, length: int) -> pl.Series:
        classes = self.attribute(vector, "class")
        if "POSIXlt" in classes:
            parts = dict(zip(self.attribute(vector, "names"), vector.items, strict=True))
            year, month, day = (np.resize(self.stream.numbers(parts[key]), length) for key in ("year", "mon", "mday"))
            months = np.nan_to_num((year - 70) * 12 + month).astype(np.int64).astype("datetime64[M]")
            return as_dates(months.astype("datetime64[D]").astype(float) + day - 1)
        if "Surv" in classes:
            why = "part of a Surv column, which must be right-censored, and named in data.columns.time or event"
            return pl.repeat(UNKNOWN + why, length, eager=True)
        if vector.kind not in (STRINGS, REAL, INTEGER, LOGICAL) or vector.length != length:
            return pl.repeat(f"{UNKNOWN}an R list, matrix or raw vector: convert it to a plain one", length, eager=True)
        if vector.kind == STRINGS:
            cells = self._text(vector, name)
            return pl.concat(
                [pl.Series(list(islice(cells, 50_000)), dtype=pl.String) for _ in range(length // 50_000 + 1)]
            )
        numbers = self.stream.numbers(vector)
        if "integer64" in classes:  # its bits are stored as a double's
            whole = pl.Series(numbers.view(np.int64))
            return whole.set(whole == np.iinfo(np.int64).min, None)
        if "factor" in classes:
            levels = pl.Series(self.attribute(vector, "levels", name), dtype=pl.String)
            return levels.gather(pl.Series(numbers - 1, nan_to_null=True).cast(pl.Int64))
        if "POSIXct" in classes:
            return self._dates_on_the_wall(numbers, "".join(self.attribute(vector, "tzone")[:1]))
        if "Period" in classes:  # lubridate keeps only the seconds in the vector itself
            return pl.repeat(f"{UNKNOWN}a lubridate period: convert it to a number of days", length, eager=True)
        if "Duration" in classes:
            return pl.Series(numbers * 1000, nan_to_null=True).cast(pl.Int64).cast(pl.Duration("ms"))
        return as_dates(numbers) if "Date" in classes else pl.Series(numbers, nan_to_null=True)

    def _dates_on_the_wall(self, seconds: np.ndarray, own: str) -> pl.Series:
        """In the column's own zone. With none, only midnights in UTC speak for themselves."""
        known, zone = np.isfinite(seconds), _zone(own) or _zone(self._request.time_zone or "")
        if not zone and np.any(seconds[known] % 86_400):
            why = UNKNOWN_ZONE.format(quote(own)) if own else NO_ZONE
            return pl.Series([UNKNOWN + why if x else None for x in known.tolist()], dtype=pl.String)
        return pl.Series(
            [datetime.fromtimestamp(x, zone or UTC).date() if np.isfinite(x) else None for x in seconds.tolist()],
            dtype=pl.Date,
        )


def _zone(name: str) -> tzinfo | None:
    if name.upper() in ("UTC", "GMT"):
        return UTC
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None
