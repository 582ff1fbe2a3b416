"""What was done to a file on its way to a Trial. It holds counts, never ids, so it can be shared."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Exclusion:
    """Subjects left out for one reason, by randomised arm."""

    reason: str
    requested: bool  # the spec chose this population, as opposed to the data lacking something
    experimental: int
    control: int
    other: int  # in another arm, or in none that is known

    @property
    def total(self) -> int:
        return self.experimental + self.control + self.other


@dataclass(frozen=True)
class Note:
    code: str
    count: int
    message: str


@dataclass(frozen=True)
class Account:
    layout: str
    rows: int
    experimental: str  # the arms' labels
    control: str
    exclusions: tuple[Exclusion, ...] = ()
    notes: tuple[Note, ...] = ()
