"""Recensoring of counterfactual survival times (White and others 1999).

Rescaling a subject's time also rescales their censoring time, which then depends on whether they switched. Recensoring
removes that dependence: everyone in an arm with switches is censored at the earliest counterfactual time to which their
administrative cut-off could have been rescaled.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import FollowUpLost
from ivsw_cli.results.record import Record
from ivsw_cli.spec.needs import Needs, Use
from ivsw_cli.trial import Trial

Recensor = Annotated[
    bool,
    Field(description="Whether to recensor the counterfactual times, using each subject's cut-off: true or false."),
]
RECENSORED_CURVE_END = "recensoring shortens follow-up"
"""Completes the sentence "Its curve ends at ..., because"."""
ROUNDING_TOLERANCE = 1e-12
"""A time that exceeds its censoring time by less than this proportion is not censored."""


class AdjustedTimes(NamedTuple):
    """Counterfactual follow-up, with a row for each subject and a column for each value of the treatment effect."""

    time: Floats
    event: Flags


@dataclass(frozen=True)
class EventsLost(Record):
    """The number of observed events in each arm that recensoring turned into censored times."""

    control: int
    experimental: int

    @classmethod
    def of(cls, trial: Trial, event_after_recensoring: Flags) -> "EventsLost":
        """Count, in each arm, the subjects who have an event in the trial but none after recensoring."""
        lost = trial.event & ~event_after_recensoring
        return cls(control=int(np.sum(lost & ~trial.arm)), experimental=int(np.sum(lost & trial.arm)))


def cutoff_needs(method: str, section: str, recensor: bool) -> Needs:
    """Return the data that a method needs in order to recensor: the cut-off of everyone in an arm with switches.

    `method` is the method's name, and `section` the key of its options in the spec. Both are for the error message.
    """
    if not recensor:
        return Needs()
    if_missing = (
        f"The {method} method needs each subject's administrative cut-off for recensoring. Name that column in "
        f"data.columns.cutoff, give a common cut-off in data.cutoff_at, or set {section}.recensor to false."
    )
    return Needs(roles={"cutoff": if_missing}, role_uses=(Use(method, ("cutoff",), in_switching_arm),))


def in_switching_arm(trial: Trial) -> Flags:
    """Return, for each subject, whether anyone in their randomised arm switched treatment."""
    return np.where(trial.arm, trial.switched[trial.arm].any(), trial.switched[~trial.arm].any())


def recensoring_cutoffs(trial: Trial, recensor: bool) -> Floats:
    """Return the administrative cut-off from which each subject is recensored, shape (subjects, 1).

    It is infinite, so that nothing is recensored, in an arm where nobody switched or if `recensor` is false.
    """
    cutoff = trial.cutoff if recensor and trial.cutoff is not None else np.inf
    return np.where(in_switching_arm(trial), cutoff, np.inf)[:, None]


def censor_at(time: Floats, event: Flags, censoring_time: Floats) -> AdjustedTimes:
    """Return min(time, censoring_time), and the events that remain after that censoring.

    `time` is (subjects, columns), `event` is (subjects,), and `censoring_time` broadcasts against `time`.

    A time that passes its censoring time only by rounding (the proportion ROUNDING_TOLERANCE) is left as it is.
    """
    unchanged = time <= censoring_time * (1 + ROUNDING_TOLERANCE)
    return AdjustedTimes(time=np.where(unchanged, time, censoring_time), event=event[:, None] & unchanged)


def follow_up_lost(trial: Trial, before: Floats, after: Floats) -> ByArm[FollowUpLost]:
    """Return how much follow-up recensoring removed from each arm, given each subject's time before and after it."""

    def lost_by(in_arm: Flags) -> FollowUpLost:
        """Return the proportion of one arm's total follow-up that recensoring removed, and its longest times."""
        return FollowUpLost(
            share_lost=1 - after[in_arm].sum() / before[in_arm].sum(),
            longest_before=before[in_arm].max(),
            longest_after=after[in_arm].max(),
        )

    return ByArm(experimental=lost_by(trial.arm), control=lost_by(~trial.arm))
