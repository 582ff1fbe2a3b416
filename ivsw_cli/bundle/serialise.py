"""Results as bytes that do not depend on the machine's locale or line ends."""

import json
import re
from typing import Any

import polars as pl

from ivsw_cli.common.text import CONTROL
from ivsw_cli.results.record import to_plain

_FORMULA = re.compile(r'(^|;)([\s"]*[=+\-@])')  # where the list separator is a semicolon, a cell can begin after one


def json_text(content: Any) -> str:
    return json.dumps(to_plain(content), indent=2, allow_nan=False) + "\n"


def csv_bytes(table: pl.DataFrame) -> bytes:
    texts = [column for column in table if column.dtype == pl.String]
    safe = (column.replace({text: _cell(text) for text in column.drop_nulls().unique()}) for column in texts)
    return table.with_columns(safe).write_csv(quote_style="never").encode()


def _cell(text: str) -> str:
    """A control character is spelt out, and what a spreadsheet would run as a formula gets a leading apostrophe."""
    text = _FORMULA.sub(r"\1'\2", CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text))
    return '"' + text.replace('"', '""') + '"' if not text or re.search('[,;"]', text) else text
