"""Adjust randomised trials for treatment switching, with randomisation as the instrument.

The public API is the names in `__all__`. Submodules are internal and may change.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ivsw_cli.errors import IvswError
from ivsw_cli.version import __version__

if TYPE_CHECKING:
    import polars as pl

    from ivsw_cli.api import Result

__all__ = ["IvswError", "__version__", "estimate"]


def estimate(
    data: "str | os.PathLike[str] | pl.DataFrame | Any",
    spec: "str | os.PathLike[str] | Mapping[str, Any] | None" = None,
) -> "Result":
    """Analyse a trial, and write nothing.

    `data` is a file or a polars, pandas or Arrow frame, and `spec` a YAML file or a mapping with the same keys.
    The result has `.curve`, `.tables`, `.to_dict()` and `.write(folder)`. Bad input raises IvswError.
    """
    # Imported here so that `ivsw --help` does not pay for them.
    from ivsw_cli.analysis.findings import analyse
    from ivsw_cli.analysis.request import load_with_spec
    from ivsw_cli.api import Result

    loaded = load_with_spec(
        Path(data) if isinstance(data, str | os.PathLike) else data,
        Path(spec) if isinstance(spec, str | os.PathLike) else spec,
    )
    return Result(analyse(loaded), loaded.spec, loaded.inputs)
