"""The options and the record of both weighting methods."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from ivsw_cli.methods.switching import (
    AtProgression,
    VisitsEvery,
    WhoSwitched,
)
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import FittedModel, WeightSpread
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Several, Text


class MsmOptions(Section):
    covariates: Several[Text] = Field((), description="What switching depends on. These may change from row to row.")
    stabilise: Several[Text] = Field(
        (), description="Baseline covariates of the weights' numerator. They join both other models."
    )
    truncate: Annotated[float, Field(ge=0, lt=0.5)] = Field(
        0.0, description="Cap this share of each arm's weights, the largest, at the next: such as 0.01."
    )
    after_progression: bool = Field(False, description="Only those who have progressed can switch: true or false.")
    at_progression: AtProgression = False
    visits_every: VisitsEvery = None


class IpcwOptions(MsmOptions):
    model: Literal["cox", "logistic"] = Field("cox", description="The model of switching: cox or logistic.")


@dataclass(frozen=True)
class WeightedRecord(HazardRatio):
    switching: ByArm[WhoSwitched | None]  # None in an arm where nobody switched
    models: tuple[FittedModel, ...]
    weights: ByArm[WeightSpread | None]


def by_cox(options: MsmOptions) -> bool:
    return isinstance(options, IpcwOptions) and options.model == "cox"
