"""The options and the results of IPCW and the marginal structural model."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ivsw_cli.methods.switching import DecisionOptions, WhoSwitched
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.diagnostics import FittedModel, Leaving, WeightSpread
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.record import unless_absent
from ivsw_cli.spec.fields import Several, Text, conflict

# The outcome of each model of switching, as `FittedModel.of` records it.
DENOMINATOR_OUTCOME = "switching"
NUMERATOR_OUTCOME = "switching, for the numerator"


class MsmOptions(DecisionOptions):
    """Options of the marginal structural model. IPCW has all of them too."""

    covariates: Several[Text] = Field(
        (), description="The covariates that switching depends on. They may change over time."
    )
    stabilise: Several[Text] = Field(
        (),
        description="Baseline covariates for the numerator of the stabilised weights. They are also added to the "
        "denominator and to the outcome model.",
    )
    truncate: Annotated[float, Field(ge=0, lt=0.5)] = Field(
        0.0,
        description="The proportion of each arm's weights to truncate, from the largest down. 0.01 truncates them at "
        "the 99th percentile.",
    )
    after_progression: bool = Field(
        False, description="Whether only subjects who have progressed can switch: true or false."
    )
    interval: Literal["robust", "bootstrap"] = Field(
        "robust",
        description="The confidence interval of the hazard ratio: robust (a sandwich variance, which treats the "
        "weights as known) or bootstrap.",
    )

    @property
    def requires_progression(self) -> bool:
        """Return whether a switch can only follow progression, which `switch_within` implies too."""
        return self.after_progression or self.switch_within is not None

    @property
    def uses_cox(self) -> bool:
        """Return whether switching has a Cox model. In the marginal structural model it is always logistic."""
        return False


class IpcwOptions(MsmOptions):
    """Options of inverse probability of censoring weighting (IPCW)."""

    model: Literal["cox", "logistic"] = Field(
        "cox", description="The model of switching: cox, or logistic for pooled logistic regression."
    )

    @property
    def uses_cox(self) -> bool:
        """Return whether switching has a Cox model, and not a pooled logistic one."""
        return self.model == "cox"

    @model_validator(mode="after")
    def _refuse_logistic_options_with_cox(self) -> Self:
        """Raise a validation error if switching has a Cox model, but an option of the logistic model was changed."""
        if self.uses_cox:
            for key in ("spline_terms", "firth"):
                if getattr(self, key) != DecisionOptions.model_fields[key].default:
                    raise conflict(
                        f"ipcw.{key} would be ignored by a Cox model of switching. Set ipcw.model to logistic, or "
                        f"remove ipcw.{key}."
                    )
        return self


@dataclass(frozen=True)
class WeightedRecord(HazardRatio):
    """The results of IPCW or of the marginal structural model."""

    switching: ByArm[WhoSwitched | None]  # None in an arm where nobody switched
    models: tuple[FittedModel, ...]  # each adjusted arm's denominator and numerator, and then the outcome model
    weights: ByArm[WeightSpread | None]
    dropout: Leaving | None = unless_absent()  # if the weights for switching are multiplied by weights for dropout
