"""Results as bytes that do not depend on the machine's locale or line ends."""

import json
from typing import Any

import polars as pl

from ivsw_cli.results.record import plain


def json_text(content: Any) -> str:
    return json.dumps(plain(content), indent=2, allow_nan=False) + "\n"


def csv_bytes(table: pl.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'$1")).write_csv().encode()
