"""Field types for specs and scenarios, which accept values as people type them."""

import datetime
from decimal import Decimal, InvalidOperation
from pathlib import PurePath
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, WithJsonSchema
from pydantic_core import PydanticCustomError

from ivsw_cli import limits


def _as_text(value: Any) -> Any:
    """Return a number, date or path as text, for a key of the spec that takes text. Anything else is unchanged."""
    return str(value) if isinstance(value, int | float | datetime.date | PurePath) else value


def _as_whole(value: Any) -> Any:
    """Return text such as 1e4 or 10_000 as the whole number that it spells. Anything else is unchanged."""
    if isinstance(value, str):
        try:
            exact = Decimal(value)
        except InvalidOperation:
            return value
        if exact.is_finite() and exact.adjusted() < 40 and exact == exact.to_integral_value():
            return int(exact)
    return value


def _as_list(value: Any) -> Any:
    """Return the value of a key that takes a list: a lone value becomes a list of one, and null an empty list."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | float) else value


def conflict(message: str) -> PydanticCustomError:
    """Return the validation error for keys of a spec that contradict each other. Its message is shown as it is."""
    return PydanticCustomError("conflict", "{message}", {"message": message})


Auto = Literal["auto"]
Item = TypeVar("Item")
Text = Annotated[
    str,
    Field(min_length=1, max_length=20_000),
    BeforeValidator(_as_text),
    WithJsonSchema({"type": ["string", "number", "boolean"]}),
]
Whole = BeforeValidator(_as_whole)
WholeNumber = Annotated[int, Whole]
Real = Annotated[float, Field(ge=-limits.LARGEST_NUMBER, le=limits.LARGEST_NUMBER)]
Positive = Annotated[float, Field(gt=0, le=limits.LARGEST_NUMBER)]
Several = Annotated[tuple[Item, ...], Field(max_length=limits.LIST_LENGTH), BeforeValidator(_as_list)]
