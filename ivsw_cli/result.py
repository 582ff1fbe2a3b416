"""What an analysis returns."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import polars as pl


@dataclass(frozen=True, eq=False)
class Result:
    """A finished analysis. Everything that it hands out is a copy."""

    _results: dict[str, Any] = field(repr=False)
    _tables: Mapping[str, pl.DataFrame] = field(repr=False)

    @property
    def curve(self) -> pl.DataFrame:
        """B(t) with its interval and band: the content of curve.csv."""
        return self._tables["curve"].clone()

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every CSV table of the bundle, by its name without the suffix."""
        return {name: table.clone() for name, table in self._tables.items()}

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        return deepcopy(self._results)
