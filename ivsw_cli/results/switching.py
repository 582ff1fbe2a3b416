"""The switching that was seen, whatever the method."""

from dataclasses import dataclass

from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.record import Number, Record


@dataclass(frozen=True)
class Contrast(Record):
    """A term's mean in the switchers, and in those who could switch and did not."""

    term: str
    switchers: Number
    others: Number
    standardised_difference: Number


@dataclass(frozen=True)
class ArmSwitching(Record):
    """How many in one arm switched, when, and how they differed from those who did not."""

    could_switch: int
    switched: int
    from_randomisation: Quartiles
    from_progression: Quartiles | None  # of those with one recorded by the switch; None if the column was not read
    on_new_treatment: Quartiles
    covariates: tuple[Contrast, ...]


@dataclass(frozen=True)
class Recorded(Record):
    """How completely a covariate is recorded and, if it changes over time, how often it is measured."""

    name: str
    at_baseline: int
    share_of_follow_up: float
    values_each: Number
    median_gap: Number


@dataclass(frozen=True)
class SwitchingSummary(Record):
    """The switching that was observed in each arm."""

    after_progression: bool  # most switches follow one, so only those who progressed are taken to have had the chance
    arms: ByArm[ArmSwitching]
    recorded: tuple[Recorded, ...]
