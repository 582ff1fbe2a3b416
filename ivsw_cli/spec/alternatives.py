"""A named change to the spec, and the arithmetic of changes."""

from collections.abc import Mapping
from typing import Any

from pydantic import ConfigDict, Field

from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Text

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
    """Mappings merge, and lists and values replace."""
    if not isinstance(changes, Mapping):
        return changes
    base = base if isinstance(base, Mapping) else {}
    both = {**base, **{name: merged(base.get(name), value, name) for name, value in changes.items()}}
    return {name: value for name, value in both.items() if value is not None or key not in NAMED_BY_USERS}


def difference(base: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The least change that `merged` needs to turn one whole spec into another."""
    found = {}
    for key in dict.fromkeys((*other, *base)):
        old, new = base.get(key), other.get(key)
        if old != new:
            found[key] = (
                difference(old or {}, new) if isinstance(old or {}, Mapping) and isinstance(new, Mapping) else new
            )
    return {key: value for key, value in found.items() if value != {}}


def dotted(changes: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in changes.items():
        flat |= dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def table_role(number: int, role: str) -> str:
    """Among a manifest's inputs, of a table that the alternative at this place in the list brings."""
    return f"alternatives.{number + 1}.{role}"
