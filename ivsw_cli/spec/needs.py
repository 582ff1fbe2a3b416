"""What the requested methods need from the file, beyond times, events, arms and switches."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Needs:
    roles: Mapping[str, str] = field(default_factory=dict)  # each with what to say if no column plays it
    optional: frozenset[str] = frozenset()  # roles to read if a column plays them
    varying: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # covariates, by the spec's key for them
    baseline: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # those that may not change

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            {**other.roles, **self.roles},
            self.optional | other.optional,
            {**self.varying, **other.varying},
            {**self.baseline, **other.baseline},
        )

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        return {**self.varying, **self.baseline}
