"""The options and the record of both weighting methods."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ivsw_cli.methods.switching import DecisionOptions, WhoSwitched
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import FittedModel, Leaving, WeightSpread
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.record import unless_absent
from ivsw_cli.spec.fields import Several, Text, conflict


class MsmOptions(DecisionOptions):
    covariates: Several[Text] = Field((), description="What switching depends on. These may change from row to row.")
    stabilise: Several[Text] = Field(
        (), description="Baseline covariates of the weights' numerator. They join both other models."
    )
    truncate: Annotated[float, Field(ge=0, lt=0.5)] = Field(
        0.0, description="Cap this share of each arm's weights, the largest, at the next: such as 0.01."
    )
    after_progression: bool = Field(False, description="Only those who have progressed can switch: true or false.")
    interval: Literal["robust", "bootstrap"] = Field(
        "robust", description="The hazard ratio's interval: robust, which takes the weights as known, or bootstrap."
    )

    @property
    def from_progression(self) -> bool:
        return self.after_progression or self.switch_within is not None


class IpcwOptions(MsmOptions):
    model: Literal["cox", "logistic"] = Field("cox", description="The model of switching: cox or logistic.")

    @model_validator(mode="after")
    def _all_apply(self) -> Self:
        for key in ("spline_terms", "firth") if self.model == "cox" else ():
            if getattr(self, key) != DecisionOptions.model_fields[key].default:
                raise conflict(f"ipcw.{key} would be ignored by a Cox model. Set ipcw.model to logistic, or remove it.")
        return self


@dataclass(frozen=True)
class WeightedRecord(HazardRatio):
    switching: ByArm[WhoSwitched | None]  # None in an arm where nobody switched
    models: tuple[FittedModel, ...]
    weights: ByArm[WeightSpread | None]
    dropout: Leaving | None = unless_absent()  # if its weights are multiplied by those for dropout


def by_cox(options: MsmOptions) -> bool:
    return isinstance(options, IpcwOptions) and options.model == "cox"
