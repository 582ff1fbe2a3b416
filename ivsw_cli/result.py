"""What an analysis returns."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from ivsw_cli.results.documents import Findings
from ivsw_cli.results.record import plain


@dataclass(frozen=True, eq=False)
class Result:
    """A finished analysis. Everything that it hands out is a copy."""

    _findings: Findings = field(repr=False)

    @property
    def curve(self) -> pl.DataFrame:
        """B(t) with its interval and band: the content of curve.csv."""
        return self._findings.tables["curve"].clone()

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every CSV table of the bundle, by its name without the suffix."""
        return {name: table.clone() for name, table in self._findings.tables.items()}

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        return plain(self._findings.results)
