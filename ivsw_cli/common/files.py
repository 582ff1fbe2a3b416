"""Reading a user's file: its bytes, within a limit, and its text, in whichever encoding it has."""

import codecs
import hashlib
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


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text and its encoding: by byte-order mark, else as stated, else UTF-8, else Windows-1252.

    Raises UnicodeError if it is none of these, and LookupError for an unknown `encoding`.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if encoding is None:
        head = content[:200]
        if head[1::2].count(0) > len(head) / 4:
            encoding = "utf-16-le"
        elif head[::2].count(0) > len(head) / 4:
            encoding = "utf-16-be"
        else:
            try:
                return content.decode("utf-8"), "utf-8"
            except UnicodeDecodeError:
                encoding = FALLBACK_ENCODING
    return content.decode(encoding).lstrip("\ufeff"), encoding


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
