"""What every result type has in common, and its conversion to plain JSON values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

Number = float | None  # None where a value does not exist


@dataclass(frozen=True)
class Record:
    """A number that is not finite is stored as None, so that nothing downstream can print one."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _scalar(value))


def unless_absent() -> Any:
    """A field that the JSON leaves out while it is None."""
    return field(default=None, kw_only=True, metadata={"optional": True})


def added(default: Any = None) -> Any:
    """A field that bundles of an earlier release lack, so that the schema does not require it."""
    return field(default=default, kw_only=True)


def _scalar(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plain(value: Any) -> Any:
    """Dicts, lists and scalars, with keys in the order of the fields."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if is_dataclass(value):
        items = ((item, getattr(value, item.name)) for item in fields(value))
        return {item.name: plain(x) for item, x in items if x is not None or not item.metadata.get("optional")}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else _scalar(value)
