"""Parse R's serialisation, versions 2 and 3 ("R Internals", section 1.8), into a tree of objects.

One pass finds every object and skips the vectors' contents, which are decoded only on request. So a column that is not
used costs no memory, and a sequence that is stored compactly is not expanded before its length is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ivsw_cli.ingest.formats.r_cursors import INTEGER_BYTES, AsciiCursor, BinaryCursor, FlaggedString
from ivsw_cli.numerics.arrays import Floats

# Each object starts with an integer of flags, whose lowest byte is the object's type.
TYPE_BITS = 8
TYPE_MASK = 0xFF
HAS_ATTRIBUTES = 1 << 9
HAS_TAG = 1 << 10
IS_LATIN_1 = 1 << 14
IS_UTF_8 = 1 << 15

# The types of object.
SYMBOL = 1
ENVIRONMENT = 4
SINGLE_STRING = 9
LOGICAL = 10
INTEGER = 13
REAL = 14
COMPLEX = 15
STRINGS = 16
LIST = 19
EXPRESSIONS = 20
BYTE_CODE = 21
EXTERNAL_POINTER = 22
WEAK_REFERENCE = 23
RAW = 24
S4 = 25
ALTREP = 238  # a vector in an alternative representation
BACK_REFERENCE = 255  # to an object that came earlier in the file
PAIRLISTS = (2, 3, 5, 6, 17)  # pairlists proper, closures, promises, calls and dots
BUILT_IN_FUNCTIONS = (7, 8)
NAMED_ENVIRONMENTS = (247, 248, 249)  # stored by name only, as a package's is
SINGLETONS = (241, 242, 250, 251, 252, 253, 254)  # such as NULL and the global environment
VECTORS = (LOGICAL, INTEGER, REAL, COMPLEX, STRINGS, LIST, EXPRESSIONS, RAW)
REFERABLE = (SYMBOL, ENVIRONMENT, EXTERNAL_POINTER, WEAK_REFERENCE, *NAMED_ENVIRONMENTS)  # by a back reference
WITHOUT_CONTENTS = (*SINGLETONS, WEAK_REFERENCE, S4)

# The types of the constants in byte code.
CODE_CELLS_WITH_ATTRIBUTES = (239, 240)
CODE_CELLS = (2, 6, *CODE_CELLS_WITH_ATTRIBUTES)  # of a pairlist or a call
SHARED_CELL_REFERENCE = 243
SHARED_CELL_DEFINITION = 244

BYTES_PER_VALUE = {RAW: 1, LOGICAL: 4, INTEGER: 4, REAL: 8, COMPLEX: 8}  # a complex number is two values
LONG_VECTOR = -1  # in place of a length, it means that a 64-bit length follows
MAX_LIST_ITEMS_KEPT = 10_000  # a longer list is not a table


class ArithmeticSequence(NamedTuple):
    """The compact form in which R stores a vector such as 1:n."""

    first: float
    step: float


@dataclass
class Node:
    """One R object. The contents of a vector of numbers or strings stay in the file until they are asked for."""

    kind: int  # R's code for its type
    length: int = 0  # of a vector
    start: int = 0  # the offset in the file of a vector's contents
    items: "list[Node]" = field(default_factory=list)  # of a list or pairlist
    tags: list[str] = field(default_factory=list)  # the names of a pairlist's items, or a symbol's own name
    attributes: "dict[str, Node]" = field(default_factory=dict)
    sequence: ArithmeticSequence | None = None  # if the vector is stored as one
    unformatted_numbers: "Node | None" = None  # if a vector of strings is stored as the numbers that they spell

    @property
    def items_by_name(self) -> "dict[str, Node]":
        """Return the items of an R pairlist, such as an object's attributes, by their names (R's tags)."""
        return dict(zip(self.tags, self.items, strict=True))


class Stream:
    """A parsed R file: its tree of objects, and access to the contents of their vectors."""

    def __init__(self, content: bytes) -> None:
        """Parse the decompressed content of an .rds file or an R workspace (.RData) into a tree of objects, `root`.

        A workspace starts with a line that begins RD. The next line, or an .rds file's first, gives the format, with A
        for ASCII. Only version 3 of the format records the writer's native encoding.
        """
        self.is_workspace = content.startswith(b"RD")
        format_line_start = content.index(b"\n") + 1 if self.is_workspace else 0
        self._cursor_class = AsciiCursor if content.startswith(b"A", format_line_start) else BinaryCursor
        self._cursor = self._cursor_class(content, content.index(b"\n", format_line_start) + 1)
        self._referable_objects: list[Node] = []
        format_version = self._cursor.integer()
        self._cursor.integer()  # the version of R that wrote the file
        self._cursor.integer()  # the oldest version of R that can read it
        self.native_encoding = self._cursor.text(self._cursor.integer()).decode() if format_version == 3 else None
        self.root = self._read_object()

    def numbers(self, vector: Node) -> Floats:
        """Return the values of an R logical, integer or double vector as floats, with NaN for NA."""
        if vector.sequence:
            return vector.sequence.first + vector.sequence.step * np.arange(vector.length)
        cursor = self._cursor_class(self._cursor.content, vector.start)
        return cursor.numbers(vector.length, are_doubles=vector.kind == REAL)

    def strings(self, vector: Node) -> Iterator[FlaggedString]:
        """Return an iterator over the flags and the bytes (None for NA) of each string in an R character vector.

        The flags may mark a string's encoding. R can store such a vector as numbers that it has yet to format; those
        are written here to 15 significant digits.
        """
        if vector.unformatted_numbers:
            numbers = self.numbers(vector.unformatted_numbers).tolist()
            no_flags = 0
            return ((no_flags, None if np.isnan(number) else b"%.15g" % number) for number in numbers)
        return self._cursor_class(self._cursor.content, vector.start).strings(vector.length)

    def _read_object(self, flags: int | None = None) -> Node:
        """Return the next R object in the file, with its attributes. Pass its `flags` if they have already been read.

        The contents of an object that cannot be part of a data frame, such as an environment, are skipped. The flags
        are the integer that starts each object: its low byte is the type, and other bits say what follows. A symbol or
        an environment is stored once and later cited by number, so each is remembered in order.
        """
        cursor = self._cursor
        if flags is None:
            flags = cursor.integer()
        kind = flags & TYPE_MASK
        if kind == BACK_REFERENCE:
            number = (flags >> TYPE_BITS) or cursor.integer()  # from 1; it follows the flags if it does not fit in them
            return self._referable_objects[number - 1]
        if kind in PAIRLISTS:
            return self._read_pairlist(flags)
        if kind == ALTREP:
            return self._read_altrep_vector()
        node = Node(kind)
        if kind in REFERABLE:
            self._referable_objects.append(node)
        if kind == SYMBOL:
            cursor.integer()  # the flags of the string that names it
            node.tags = [self._read_name()]
        elif kind == SINGLE_STRING or kind in BUILT_IN_FUNCTIONS:
            node.tags = [self._read_name()]
        elif kind in NAMED_ENVIRONMENTS:
            cursor.integer()  # a placeholder before the number of strings
            cursor.skip_strings(cursor.integer())
        elif kind == ENVIRONMENT:
            cursor.skip(1, INTEGER_BYTES)  # whether it is locked
            for _part in ("enclosure", "frame", "hash table", "attributes"):
                self._read_object()
        elif kind == EXTERNAL_POINTER:
            for _part in ("protected value", "tag"):
                self._read_object()
        elif kind == BYTE_CODE:
            cursor.integer()  # the size of its table of shared cells
            self._skip_byte_code()
        elif kind not in WITHOUT_CONTENTS:
            node = self._read_vector(kind)
        if flags & HAS_ATTRIBUTES:
            node.attributes = self._read_object().items_by_name
        return node

    def _read_name(self) -> str:
        """Return the next string in the file, which is stored as its length and then its bytes. R's NA gives ""."""
        length = self._cursor.integer()
        return self._cursor.text(length).decode("utf-8", "replace") if length >= 0 else ""

    def _read_vector(self, kind: int) -> Node:
        """Return the next R vector, whose type code is `kind`, without its attributes.

        A list's items are parsed. The contents of any other vector are skipped, and only their offset is recorded.
        Raises ValueError if the type or the length is not that of a vector.
        """
        cursor = self._cursor
        length = cursor.integer()
        if length == LONG_VECTOR:
            high_word = cursor.integer()
            low_word = cursor.integer() % 2**32  # as an unsigned integer
            length = (high_word << 32) | low_word
        if length < 0 or kind not in VECTORS:
            raise ValueError(f"an object of type {kind} and length {length}")
        vector = Node(kind, length=length, start=cursor.position)
        if kind == STRINGS:
            cursor.skip_strings(length)
        elif kind in (LIST, EXPRESSIONS):
            for position in range(length):
                item = self._read_object()
                if position < MAX_LIST_ITEMS_KEPT:
                    vector.items.append(item)
        else:
            value_count = 2 * length if kind == COMPLEX else length
            cursor.skip(value_count, BYTES_PER_VALUE[kind])
        return vector

    def _read_pairlist(self, flags: int) -> Node:
        """Return the next R pairlist (a linked list) as flat lists of items and names. `flags` are its first cell's.

        The object that ends the chain, usually NULL, is kept as a last item with no name.
        """
        pairlist = Node(flags & TYPE_MASK)
        while (flags & TYPE_MASK) in PAIRLISTS:
            if flags & HAS_ATTRIBUTES:
                self._read_object()  # a cell's own attributes are not needed
            tags = self._read_object().tags if flags & HAS_TAG else []
            pairlist.tags.append(tags[0] if tags else "")
            pairlist.items.append(self._read_object())
            flags = self._cursor.integer()
        pairlist.tags.append("")
        pairlist.items.append(self._read_object(flags))
        return pairlist

    def _read_altrep_vector(self) -> Node:
        """Return the next vector, which R stored in an alternative representation (ALTREP).

        Arithmetic sequences, numbers not yet converted to strings, and wrappers of ordinary vectors are understood.
        Any other representation gives a node with attributes but no contents.
        """
        class_symbol = self._read_object().items[0]
        class_name = class_symbol.tags[0]
        state = self._read_object()
        attributes = self._read_object().items_by_name
        if class_name in ("compact_intseq", "compact_realseq"):
            length, first, step = self.numbers(state).tolist()
            return Node(REAL, length=int(length), attributes=attributes, sequence=ArithmeticSequence(first, step))
        if class_name == "deferred_string":
            numbers = state.items[0]
            return Node(STRINGS, length=numbers.length, attributes=attributes, unformatted_numbers=numbers)
        if class_name.startswith("wrap_"):
            wrapped_vector = state.items[0]
            return replace(wrapped_vector, attributes=attributes)
        return Node(ALTREP, attributes=attributes)

    def _skip_byte_code(self) -> None:
        """Move past a compiled R function, such as a fitted model may hold: its instructions and then its constants."""
        self._read_object()  # the instructions
        constant_count = self._cursor.integer()
        for _ in range(constant_count):
            kind = self._cursor.integer()
            if kind == BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_code_constant(kind)

    def _skip_code_constant(self, kind: int) -> None:
        """Move past one constant of a compiled R function, whose type code, `kind`, has already been read.

        A call or pairlist is a chain of cells, any of which may be shared with other constants and so stored only once.
        """
        cursor = self._cursor
        while kind in CODE_CELLS or kind == SHARED_CELL_DEFINITION:
            if kind == SHARED_CELL_DEFINITION:
                cursor.integer()  # its position in the table of shared cells
                kind = cursor.integer()
            if kind in CODE_CELLS_WITH_ATTRIBUTES:
                self._read_object()  # the cell's attributes
            self._read_object()  # the cell's tag
            self._skip_code_constant(cursor.integer())  # the cell's value
            kind = cursor.integer()  # of the rest of the chain
        if kind == SHARED_CELL_REFERENCE:
            cursor.integer()  # its position in the table of shared cells
        else:
            self._read_object()
