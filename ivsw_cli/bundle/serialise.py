"""Results as bytes that do not depend on the machine's locale or line ends."""

import json
import re
from typing import Any

import polars as pl

from ivsw_cli.common.text import CONTROL
from ivsw_cli.results.record import to_plain

_FORMULA = re.compile(r'(^|;)([\s"]*[=+\-@])')  # where the list separator is a semicolon, a cell can begin after one


def json_text(content: Any) -> str:
    """Return results as indented JSON text with a final newline."""
    return json.dumps(to_plain(content), indent=2, allow_nan=False) + "\n"


def csv_bytes(table: pl.DataFrame) -> bytes:
    """Return a table as UTF-8 CSV, in which no text can be run as a formula by a spreadsheet."""
    escaped_columns = [
        column.replace({text: _escaped_cell(text) for text in column.drop_nulls().unique()})
        for column in table
        if column.dtype == pl.String
    ]
    return table.with_columns(escaped_columns).write_csv(quote_style="never").encode()


def _escaped_cell(text: str) -> str:
    """Return text as a safe CSV cell, quoted if it is empty or holds a separator or a quotation mark.

    A control character is written as its escape sequence. What a spreadsheet would run as a formula gets a leading
    apostrophe.
    """
    text = CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
    text = _FORMULA.sub(r"\1'\2", text)
    if not text or re.search('[,;"]', text):
        return '"' + text.replace('"', '""') + '"'
    return text
