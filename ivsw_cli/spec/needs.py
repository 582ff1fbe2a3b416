"""What the requested methods need from the file, beyond times, events, arms and switches."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Needs:
    roles: Mapping[str, str] = field(default_factory=dict)  # each with what to say if no column plays it

    def __or__(self, other: "Needs") -> "Needs":
        return Needs({**other.roles, **self.roles})
