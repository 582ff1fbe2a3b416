"""Reading a user's file: its bytes, within a limit, and its text, in whichever encoding it has."""

import codecs
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ivsw_cli.errors import IvswError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FALLBACK_ENCODING = "cp1252"


@dataclass(frozen=True)
class Input:
    """A file as it was when it was read."""

    path: Path
    sha256: str
    unix_sha256: str | None = None  # if it is text, and has CR LF anywhere

    @classmethod
    def of(cls, path: Path, content: bytes) -> "Input":
        convertible = b"\0" not in content[:8000] and b"\r\n" in content  # git's own test for text
        return cls(path.absolute(), sha256(content), sha256(content.replace(b"\r\n", b"\n")) if convertible else None)


def read_bytes(path: Path, limit: int, error: type[IvswError]) -> bytes:
    too_large = error(
        f"{path}: the file is larger than the limit of {limit:,} bytes. Check that it is the right file, "
        "and remove what the analysis does not use."
    )
    try:
        size = path.stat().st_size
        if size > limit:
            raise too_large
        with path.open("rb") as stream:
            content = stream.read(size or limit + 1)  # a pipe reports no size
    except FileNotFoundError:
        raise error(f"{path}: there is no such file. Check the path and the working folder.") from None
    except (OSError, ValueError) as cause:
        reason = getattr(cause, "strerror", None) or cause
        raise error(f"{path}: cannot be read ({reason}). Give the path of a readable file.") from None
    if len(content) > limit:
        raise too_large
    return content


def evident_encoding(content: bytes, stated: str | None = None) -> str | None:
    """By byte-order mark, else as stated, else UTF-16 if every other byte is zero."""
    encoding, head = next((name for mark, name in _MARKS if content.startswith(mark)), stated), content[:200]
    if encoding is None and head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if encoding is None and head[::2].count(0) > len(head) / 4 else encoding


def decode(content: bytes) -> str:
    """By its evident encoding, else as UTF-8, else as Windows-1252. Raises UnicodeError if it is none of these."""
    try:
        return content.decode(evident_encoding(content) or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return content.decode(evident_encoding(content) or FALLBACK_ENCODING)


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def only_line_ends_differ(content: bytes, digest: str, unix_digest: str | None = None) -> bool:
    """Whether `content` is the hashed file after git, or an editor, converted its line ends."""
    unix = content.replace(b"\r\n", b"\n")
    if b"\0" in content[:8000] or sha256(content) == digest:
        return False
    return sha256(unix) in (digest, unix_digest) or digest in map(sha256, _with_returns(unix))


def _with_returns(unix: bytes) -> Iterator[bytes]:
    """Everywhere; or only outside quotes, as Excel writes a CSV file; or only inside them."""
    yield unix.replace(b"\n", b"\r\n")
    pieces = unix.split(b'"')
    for side in (0, 1):
        yield b'"'.join(x.replace(b"\n", b"\r\n") if i % 2 == side else x for i, x in enumerate(pieces))
