"""A named change to the spec, and the arithmetic of changes."""

from collections.abc import Mapping
from typing import Any, TypeGuard

from pydantic import ConfigDict, Field

from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Text
from ivsw_cli.spec.filters import ARMS, is_condition

NAMED_BY_USERS = ("where", "switch_where", "derive")
"""In these mappings, null removes an entry."""


class AlternativeSpec(Section):
    """Its other keys are those of a spec."""

    model_config = ConfigDict(extra="allow")

    name: Text = Field(description="What the report calls this alternative. Its other keys replace the spec's.")
    method: Text | None = Field(None, description="Its method, if that is not the primary.")

    @property
    def changes(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


def merged(base: Any, changes: Any, key: str = "") -> Any:
    """Mappings merge. Lists, values and a filter's conditions replace."""
    if not _is_section(changes):
        return changes
    base = base if _is_section(base) else {}
    both = {**base, **{name: merged(base.get(name), value, _inner(key, name)) for name, value in changes.items()}}
    return {name: value for name, value in both.items() if value is not None or key not in NAMED_BY_USERS}


def _is_section(value: Any) -> TypeGuard[Mapping[str, Any]]:
    return isinstance(value, Mapping) and not is_condition(value)


def _inner(key: str, name: str) -> str:
    """One arm's filters are treated as `switch_where` itself is."""
    return key if key == "switch_where" and name in ARMS else name


def idle_removals(base: Any, changes: Mapping[str, Any], key: str = "") -> list[str]:
    """Return the columns that `changes` gives as null, to remove a filter that `base` does not have."""
    base, columns = base if _is_section(base) else {}, []
    for name, value in changes.items():
        if _is_section(value):
            columns += idle_removals(base.get(name), value, _inner(key, name))
        elif value is None and key.endswith("where") and name not in base:
            columns.append(name)
    return columns


def difference(base: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The least change that `merged` needs to turn one whole spec into another."""
    found = {}
    for key in dict.fromkeys((*other, *base)):
        old, new = base.get(key), other.get(key)
        if old != new:
            found[key] = difference(old or {}, new) if _is_section(old or {}) and _is_section(new) else new
    return {key: value for key, value in found.items() if value != {}}


def dotted(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def table_role(number: int, role: str) -> str:
    """Among a manifest's inputs, of a table that the alternative at this place in the list brings."""
    return f"alternatives.{number + 1}.{role}"
