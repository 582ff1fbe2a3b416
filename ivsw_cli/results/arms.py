"""A value for each arm."""

from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from ivsw_cli.results.record import Record

Arm = Literal["experimental", "control"]
ARMS: tuple[Arm, Arm] = ("experimental", "control")
Value = TypeVar("Value")


@dataclass(frozen=True)
class ByArm(Record, Generic[Value]):
    """A value for the experimental arm, and one for control."""

    experimental: Value
    control: Value

    def __getitem__(self, arm: Arm) -> Value:
        """Return the value for the arm with this name."""
        return self.experimental if arm == "experimental" else self.control
