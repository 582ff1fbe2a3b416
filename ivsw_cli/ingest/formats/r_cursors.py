"""Read the integers, numbers and strings of which R's serialisation is made, in its binary and ASCII forms."""

import codecs
import re
import struct
from collections.abc import Iterator
from functools import cache

import numpy as np

from ivsw_cli.numerics.arrays import Floats

NA_INTEGER = -(2**31)
INTEGER_BYTES = 4
STRING_HEADER_BYTES = 8  # two integers: the flags and the length
STRINGS_PER_RUN = 256  # this many short strings are skipped by one match of a regular expression

FlaggedString = tuple[int, bytes | None]
"""A string's flags, which may mark its encoding, and its bytes, or None for NA. It is a plain tuple for speed."""


@cache
def _run_of_short_strings() -> re.Pattern[bytes]:
    """Return a pattern that matches STRINGS_PER_RUN consecutive strings of R's binary format, each short or NA.

    A string is four bytes of flags that end in its type (9), a four-byte length, and that many bytes. The pattern lists
    every length below 256, and the length -1 of NA. Matching it is much faster than stepping over each string.
    """
    length_and_bytes = b"|".join(b"\\x%02x.{%d}" % (length, length) for length in range(256))
    return re.compile(rb"(?:...\x09(?>\0\0\0(?:%s)|\xff{4})){%d}+" % (length_and_bytes, STRINGS_PER_RUN), re.DOTALL)


class BinaryCursor:
    """A position in R's binary serialisation, in which values are big-endian."""

    def __init__(self, content: bytes, position: int) -> None:
        """Start reading a serialised R file's `content` at the byte offset `position`."""
        self.content = content
        self.position = position

    def integer(self) -> int:
        """Return the next big-endian 32-bit integer, and move past it."""
        (value,) = struct.unpack_from(">i", self.content, self.position)
        self.position += INTEGER_BYTES
        return value

    def text(self, length: int) -> bytes:
        """Return the next `length` bytes, and move past them."""
        start = self.position
        self.skip(length, bytes_each=1)
        return self.content[start : self.position]

    def skip(self, count: int, bytes_each: int) -> None:
        """Move past `count` values of fixed size. Raises EOFError if `count` is negative or the file ends first."""
        self.position += count * bytes_each
        if count < 0 or self.position > len(self.content):
            raise EOFError("it is cut short")

    def skip_strings(self, count: int) -> None:
        """Move past the next `count` strings. For speed, a whole run of short strings is matched at once."""
        while count:
            run = _run_of_short_strings().match(self.content, self.position) if count >= STRINGS_PER_RUN else None
            if run:
                self.position = run.end()
                count -= STRINGS_PER_RUN
            else:
                count -= sum(1 for _ in self.strings(min(count, STRINGS_PER_RUN)))

    def strings(self, count: int) -> Iterator[FlaggedString]:
        """Yield the flags and the bytes (None for R's NA) of each of the next `count` strings, moving past each.

        The flags are the integer that R stores before a string, whose bits may mark its encoding. A negative length
        means NA.
        """
        content = self.content
        unpack_header = struct.Struct(">ii").unpack_from
        for _ in range(count):
            flags, length = unpack_header(content, self.position)
            start = self.position + STRING_HEADER_BYTES
            if length < 0:
                self.position = start
                yield flags, None
            else:
                self.position = start + length
                yield flags, content[start : self.position]

    def numbers(self, count: int, are_doubles: bool) -> Floats:
        """Return the next `count` doubles, or else 32-bit integers, as floats with NaN for R's NA, without moving."""
        values = np.frombuffer(self.content, ">f8" if are_doubles else ">i4", count, self.position)
        return values.astype(float) if are_doubles else np.where(values == NA_INTEGER, np.nan, values)


class AsciiCursor(BinaryCursor):
    """A position in R's ASCII serialisation, in which each value has a line."""

    def _line(self) -> bytes:
        """Return the next line without its surrounding white space, and move past it."""
        start = self.position
        self.position = self.content.index(b"\n", start) + 1
        return self.content[start : self.position].strip()

    def integer(self) -> int:
        """Return the integer on the next line, and move past it."""
        return int(self._line())

    def text(self, length: int) -> bytes:
        """Return the string on the next line, with its C-style escapes undone. `length` is not needed."""
        line = self._line().replace(b"\\?", b"?")  # Python lacks C's escape for a question mark
        return codecs.decode(line, "unicode_escape").encode("latin-1")

    def skip(self, count: int, bytes_each: int) -> None:
        """Move past `count` values, one on each line. `bytes_each` matters only in R's binary format."""
        for _ in range(count):
            self._line()

    def skip_strings(self, count: int) -> None:
        """Move past the next `count` strings, by reading and discarding each."""
        for _ in self.strings(count):
            pass

    def strings(self, count: int) -> Iterator[FlaggedString]:
        """Yield the flags and the bytes (None for R's NA) of each of the next `count` strings, moving past each.

        The flags are the integer that R stores before a string, whose bits may mark its encoding. A negative length
        means NA.
        """
        for _ in range(count):
            flags = self.integer()
            length = self.integer()
            yield flags, None if length < 0 else self.text(length)

    def numbers(self, count: int, are_doubles: bool) -> Floats:
        """Return the decimal or hexadecimal numbers on the next `count` lines as floats, with NaN for R's NA.

        `are_doubles` matters only in R's binary format.
        """
        lines = (self._line().decode().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(line) if "x" in line else float(line) for line in lines])
