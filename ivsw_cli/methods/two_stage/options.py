"""The options and the results of both two-stage methods."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from ivsw_cli.methods.acceleration import PsiRange
from ivsw_cli.methods.recensoring import EventsLost, Recensor
from ivsw_cli.methods.switching import DecisionOptions, WhoSwitched
from ivsw_cli.methods.wording import DISTRIBUTION_DESCRIPTION
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.estimates import HazardRatio, Interval
from ivsw_cli.results.record import Number
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Auto, Several, Text
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.aft import Distribution


class StageOptions(Section):
    """Options that both two-stage methods have."""

    covariates: Several[Text] = Field(
        (), description="The covariates that switching depends on, at and after progression."
    )
    recensor: Recensor = True
    offset: Annotated[float, Field(ge=0, le=1e15)] | Auto = Field(
        "auto",
        description="A length of time added to times from progression, so that an event on the same day counts. auto "
        "is one day if times are in days or are derived from days, and otherwise 0.",
    )
    interval: Literal["bootstrap"] = Field(
        "bootstrap", description="The confidence interval of the hazard ratio. Only bootstrap is available."
    )

    def resolved_offset(self, spec: Spec) -> float:
        """Return the length of time added to times from progression, with `auto` replaced by its value."""
        return spec.data.one_day if self.offset == "auto" else self.offset


class TwoStageOptions(StageOptions):
    """Options of the simple two-stage method."""

    distribution: Distribution = Field("weibull", description=DISTRIBUTION_DESCRIPTION)


class TwoStageGOptions(DecisionOptions, StageOptions):
    """Options of two-stage estimation with g-estimation."""

    psi_range: PsiRange = (-2.0, 2.0)


@dataclass(frozen=True)
class TwoStageRecord(HazardRatio):
    """The results of a two-stage method, in which psi is the log acceleration factor of switching."""

    psi: Number  # in the control arm
    psi_by_arm: ByArm[Interval | None]  # None in an arm where nobody switched
    offset: float
    switching: ByArm[WhoSwitched | None]
    models: tuple[FittedModel, ...]  # each adjusted arm's first stage, and then the Cox model
    recensored: bool
    events_lost_to_recensoring: EventsLost
