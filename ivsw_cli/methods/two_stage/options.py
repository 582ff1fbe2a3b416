"""The options and the record of both two-stage methods."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from ivsw_cli.methods.acceleration import EventsLost, PsiRange, Recensor
from ivsw_cli.methods.switching import DecisionOptions, WhoSwitched
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.estimates import HazardRatio, Interval
from ivsw_cli.results.record import Number
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Auto, Several, Text
from ivsw_cli.survival.regression import Distribution


class StageOptions(Section):
    covariates: Several[Text] = Field((), description="What switching depends on, at and after progression.")
    recensor: Recensor = True
    offset: Annotated[float, Field(ge=0, le=1e15)] | Auto = Field(
        "auto",
        description="Added to times from progression. auto is one day if times are days or come from them, else 0.",
    )
    interval: Literal["bootstrap"] = Field("bootstrap", description="The hazard ratio has no interval but bootstrap.")


class TwoStageOptions(StageOptions):
    distribution: Distribution = Field("weibull", description="weibull, exponential, log-normal or log-logistic.")


class TwoStageGOptions(DecisionOptions, StageOptions):
    psi_range: PsiRange = (-2.0, 2.0)


@dataclass(frozen=True)
class TwoStageRecord(HazardRatio):
    psi: Number  # control's
    psi_by_arm: ByArm[Interval | None]  # None in an arm where nobody switched
    offset: float
    switching: ByArm[WhoSwitched | None]
    models: tuple[FittedModel, ...]
    recensored: bool
    events_lost_to_recensoring: EventsLost
