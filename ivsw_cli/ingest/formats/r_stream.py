"""R's serialisation, versions 2 and 3 ("R Internals", section 1.8).

One pass finds every object and passes over the vectors' contents, which are decoded only on request. So a column that
is not used costs no memory, and a sequence that is stored by its ends is not expanded before its length is known.
"""

import codecs
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ivsw_cli.numerics.arrays import Floats

SYMBOL, ENVIRONMENT, CHARACTERS, LOGICAL, INTEGER, REAL, COMPLEX, STRINGS, LIST = 1, 4, 9, 10, 13, 14, 15, 16, 19
EXPRESSIONS, BYTE_CODE, POINTER, WEAK_REFERENCE, RAW, S4, ALTREP, REFERENCE = 20, 21, 22, 23, 24, 25, 238, 255
PAIRS = (2, 3, 5, 6, 17)  # pairlists, closures, promises, calls and dots
BUILT_IN, NAMED_ENVIRONMENTS, BARE = (7, 8), (247, 248, 249), (241, 242, 250, 251, 252, 253, 254)
CODE_CELLS, CODE_SHARED, CODE_REPEATED = (2, 6, 239, 240), 244, 243
HAS_ATTRIBUTES, HAS_TAG, LATIN_1, UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
NA_INTEGER, RUN = -(2**31), 256


@dataclass
class Node:
    kind: int
    length: int = 0
    start: int = 0  # where a vector's contents begin
    items: "list[Node]" = field(default_factory=list)
    tags: list[str] = field(default_factory=list)  # of a pairlist's items, or a symbol's own name
    attributes: "dict[str, Node]" = field(default_factory=dict)
    sequence: tuple[float, float] | None = None  # the first value and the step
    numbers_of: "Node | None" = None  # strings that are stored as the numbers that they print

    @property
    def named(self) -> "dict[str, Node]":
        return dict(zip(self.tags, self.items, strict=True))


@cache
def _run_of_short_strings() -> re.Pattern[bytes]:
    bodies = b"|".join(b"\\x%02x.{%d}" % (size, size) for size in range(256))
    return re.compile(rb"(?:...\x09(?>\0\0\0(?:%s)|\xff{4})){%d}+" % (bodies, RUN), re.DOTALL)


class _Binary:
    def __init__(self, content: bytes, at: int) -> None:
        self.content, self.at = content, at

    def integer(self) -> int:
        self.at += 4
        return struct.unpack_from(">i", self.content, self.at - 4)[0]

    def text(self, size: int) -> bytes:
        self.skip(size, 1)
        return self.content[self.at - size : self.at]

    def skip(self, count: int, width: int) -> None:
        self.at += count * width
        if count < 0 or self.at > len(self.content):
            raise EOFError("it is cut short")

    def skip_strings(self, count: int) -> None:
        while count:
            if count >= RUN and (run := _run_of_short_strings().match(self.content, self.at)):
                self.at, count = run.end(), count - RUN
            else:
                count -= sum(1 for _ in self.strings(min(count, RUN)))

    def strings(self, count: int) -> Iterator[tuple[int, bytes | None]]:
        """Each with its flags."""
        content, header = self.content, struct.Struct(">ii").unpack_from
        for _ in range(count):
            flags, size = header(content, self.at)
            self.at += 8 + (size > 0) * size
            yield flags, None if size < 0 else content[self.at - size : self.at]

    def numbers(self, count: int, real: bool) -> Floats:
        values = np.frombuffer(self.content, ">f8" if real else ">i4", count, self.at)
        return values.astype(float) if real else np.where(values == NA_INTEGER, np.nan, values)


class _Ascii(_Binary):
    """Each value has a line."""

    def _line(self) -> bytes:
        begin, self.at = self.at, self.content.index(b"\n", self.at) + 1
        return self.content[begin : self.at].strip()

    def integer(self) -> int:
        return int(self._line())

    def text(self, size: int) -> bytes:
        return codecs.decode(self._line().replace(b"\\?", b"?"), "unicode_escape").encode("latin-1")

    def skip(self, count: int, width: int) -> None:
        for _ in range(count):
            self._line()

    def skip_strings(self, count: int) -> None:
        for _ in self.strings(count):
            pass

    def strings(self, count: int) -> Iterator[tuple[int, bytes | None]]:
        for _ in range(count):
            flags, size = self.integer(), self.integer()
            yield flags, None if size < 0 else self.text(size)

    def numbers(self, count: int, real: bool) -> Floats:
        lines = (self._line().decode().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(line) if "x" in line else float(line) for line in lines])


class Stream:
    def __init__(self, content: bytes) -> None:
        self.workspace = content.startswith(b"RD")
        begin = content.index(b"\n") + 1 if self.workspace else 0
        kind = _Ascii if content[begin : begin + 1] == b"A" else _Binary
        self._in, self._seen = kind(content, content.index(b"\n", begin) + 1), list[Node]()
        version, *_ = (self._in.integer() for _ in range(3))
        self.native = self._in.text(self._in.integer()).decode() if version == 3 else None  # its encoding
        self.top = self._item()

    def numbers(self, node: Node) -> Floats:
        if node.sequence:
            return node.sequence[0] + node.sequence[1] * np.arange(node.length)
        return type(self._in)(self._in.content, node.start).numbers(node.length, node.kind == REAL)

    def strings(self, node: Node) -> Iterator[tuple[int, bytes | None]]:
        if node.numbers_of:
            return ((0, None if np.isnan(x) else b"%.15g" % x) for x in self.numbers(node.numbers_of).tolist())
        return type(self._in)(self._in.content, node.start).strings(node.length)

    def _item(self, flags: int | None = None) -> Node:
        read = self._in
        flags = read.integer() if flags is None else flags
        node = Node(kind := flags & 255)
        if kind == REFERENCE:
            return self._seen[(flags >> 8 or read.integer()) - 1]
        if kind in PAIRS:
            return self._pairs(flags)
        if kind == ALTREP:
            return self._alternative()
        if kind in (SYMBOL, ENVIRONMENT, POINTER, WEAK_REFERENCE, *NAMED_ENVIRONMENTS):
            self._seen.append(node)
        if kind in (SYMBOL, CHARACTERS, *BUILT_IN):
            if kind == SYMBOL:
                read.integer()
            size = read.integer()
            node.tags = [read.text(size).decode("utf-8", "replace") if size >= 0 else ""]
        elif kind in NAMED_ENVIRONMENTS:
            read.integer()
            read.skip_strings(read.integer())
        elif kind in (ENVIRONMENT, POINTER):
            read.skip(kind == ENVIRONMENT, 4)
            for _ in range(4 if kind == ENVIRONMENT else 2):
                self._item()
        elif kind == BYTE_CODE:
            read.integer()
            self._code()
        elif kind not in (*BARE, WEAK_REFERENCE, S4):
            self._vector(node)
        if flags & HAS_ATTRIBUTES:
            node.attributes = self._item().named
        return node

    def _vector(self, node: Node) -> None:
        read, kind = self._in, node.kind
        if (length := read.integer()) == -1:
            length = read.integer() << 32 | read.integer() % 2**32
        node.length, node.start = length, read.at
        if length < 0 or kind not in (LOGICAL, INTEGER, REAL, COMPLEX, STRINGS, LIST, EXPRESSIONS, RAW):
            raise ValueError(f"an object of type {kind} and length {length}")
        if kind == STRINGS:
            read.skip_strings(length)
        elif kind in (LIST, EXPRESSIONS):
            items = (self._item() for _ in range(length))
            node.items = [item for i, item in enumerate(items) if i < 10_000]  # a longer list is no table
        else:
            read.skip(length * (1 + (kind == COMPLEX)), {RAW: 1, LOGICAL: 4, INTEGER: 4}.get(kind, 8))

    def _pairs(self, flags: int) -> Node:
        node = Node(flags & 255)
        while flags & 255 in PAIRS:
            if flags & HAS_ATTRIBUTES:
                self._item()
            node.tags.append("".join(self._item().tags[:1]) if flags & HAS_TAG else "")
            node.items.append(self._item())
            flags = self._in.integer()
        node.tags.append("")
        node.items.append(self._item(flags))
        return node

    def _alternative(self) -> Node:
        """A vector that R holds in a compact or wrapped form."""
        name, state, attributes = self._item().items[0].tags[0], self._item(), self._item().named
        if name in ("compact_intseq", "compact_realseq"):
            length, first, step = self.numbers(state).tolist()
            return Node(REAL, int(length), attributes=attributes, sequence=(first, step))
        if name == "deferred_string":
            return Node(STRINGS, state.items[0].length, attributes=attributes, numbers_of=state.items[0])
        if name.startswith("wrap_"):
            return replace(state.items[0], attributes=attributes)
        return Node(ALTREP, attributes=attributes)

    def _code(self) -> None:
        """A compiled function, as a fitted model holds. Nothing of it is kept."""
        self._item()
        for _ in range(self._in.integer()):
            if (kind := self._in.integer()) == BYTE_CODE:
                self._code()
            else:
                self._code_cells(kind)

    def _code_cells(self, kind: int) -> None:
        read = self._in
        while kind in (*CODE_CELLS, CODE_SHARED):
            if kind == CODE_SHARED:
                _, kind = read.integer(), read.integer()
            for _ in range(1 + (kind > 200)):  # any attributes, and the tag
                self._item()
            self._code_cells(read.integer())
            kind = read.integer()
        if kind == CODE_REPEATED:
            read.integer()
        else:
            self._item()
