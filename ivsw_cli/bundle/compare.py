"""Name each difference between a stored file of numbers and its rerun."""

import csv
import io
import json
import math
from collections.abc import Iterator
from typing import Any

from ivsw_cli.common.text import quote

PROSE = ("message", "reason", "sentence", "label")


def parse(name: str, content: bytes) -> Any:
    """JSON as it is, and CSV as a list of cells for each column. Raises ValueError if it is neither."""
    try:
        if name.endswith(".json"):
            return json.loads(content)
        header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig")))
        return {column: [_cell(row[i]) for row in rows] for i, column in enumerate(header)}
    except (csv.Error, IndexError, RecursionError) as cause:
        raise ValueError(name) from cause


def _cell(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def differences(
    stored: Any, rerun: Any, tolerance: float, same_code: bool, path: str = "", scale: float = 0.0
) -> Iterator[str]:
    """Numbers agree within `tolerance`, relative to their own size or to the largest in their list.

    Other code may add keys and reword sentences, so these count only under `same_code`.
    """
    if isinstance(stored, dict) and isinstance(rerun, dict):
        for key in dict.fromkeys([*stored, *rerun]):
            place = f"{path}.{key}" if path else key
            if key not in rerun:
                yield f"{place}: stored, but the rerun does not give it"
            elif key not in stored:
                if same_code:
                    yield f"{place}: the rerun gives it, but it is not stored"
            elif same_code or key not in PROSE:
                yield from differences(stored[key], rerun[key], tolerance, same_code, place)
    elif isinstance(stored, list) and isinstance(rerun, list):
        if len(stored) != len(rerun):
            yield f"{path}: {len(stored)} entries stored, {len(rerun)} in the rerun"
        else:
            # A curve passes through zero, where only a share of its overall size can be asked for.
            scale = 1e-4 * max((abs(x) for x in rerun if isinstance(x, float)), default=0.0)
            for i, (old, new) in enumerate(zip(stored, rerun, strict=True)):
                yield from differences(old, new, tolerance, same_code, f"{path}[{i}]", scale)
    elif type(stored) is float and type(rerun) is float:
        if not math.isclose(stored, rerun, rel_tol=tolerance, abs_tol=max(tolerance * scale, 1e-14)):
            yield f"{path}: stored {stored!r}, rerun {rerun!r}"
    elif stored != rerun:
        yield f"{path}: stored {quote(stored)}, rerun {quote(rerun)}"
