"""Text is decoded cell by cell, so that a stray byte in one cell cannot garble another."""

import codecs

from ivsw_cli.common.files import FALLBACK_ENCODING, evident_encoding
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.formats.table import UNKNOWN


def known_encoding(name: str) -> str:
    try:
        b"x".decode(name, "ignore")
    except (LookupError, ValueError):
        raise DataError(f"data.encoding: {name!r} is unknown. Use a name such as cp1250.") from None
    return codecs.lookup(name).name


class Decoder:
    """By the stated encoding; or else as UTF-8 and, failing that, as Windows-1252."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding and known_encoding(encoding)
        self.guessed: set[str] = set()  # the columns that needed Windows-1252
        self.replaced: str | None = None  # the stated encoding from which the file was converted, perhaps in vain

    def cell(self, text: str, column: str = "") -> str:
        """From UTF-8 that holds any other bytes as surrogates."""
        if text.isascii():
            return text
        if self.replaced and column and "\ufffd" in text:
            return f"{UNKNOWN}text that is not {self.replaced}: correct data.encoding"
        return self(text.encode("utf-8", "surrogateescape"), column)

    def __call__(self, raw: bytes, column: str = "") -> str:
        for encoding in (self._encoding,) if self._encoding else ("utf-8", FALLBACK_ENCODING):
            try:
                text = raw.decode(encoding)
            except UnicodeError:
                continue
            if encoding == FALLBACK_ENCODING and not self._encoding:
                self.guessed.add(column)
            return text
        if not column:
            return raw.decode("utf-8", "replace")
        tried = self._encoding or "UTF-8 or Windows-1252"
        return f"{UNKNOWN}text that is not {tried}: name its encoding in data.encoding"


def as_utf8(content: bytes, stated: str | None) -> tuple[bytes, Decoder]:
    """A text file converted from its evident encoding, if it has one, and the decoder for its cells."""
    stated = stated and known_encoding(stated)
    encoding = evident_encoding(content, stated)
    decoder = Decoder(encoding and "utf-8")
    if encoding not in (None, "utf-8"):
        content = content.decode(encoding or "", "replace").lstrip("\ufeff").encode("utf-8", "replace")
        decoder.replaced = stated if stated != "utf-8" else None
    return content, decoder
