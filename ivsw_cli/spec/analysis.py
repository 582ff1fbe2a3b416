"""The sections of the spec that say how to estimate."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ivsw_cli import limits
from ivsw_cli.spec.documents import Section, validate
from ivsw_cli.spec.fields import Auto, Positive, Real, Several, Text, Whole, conflict


class AnalysisSpec(Section):
    tau: Positive | Auto = Field("auto", description="Where the analysis ends: a positive time, or auto.")
    times: Several[Positive] = Field((), description="Positive times at which to report B(t), besides tau.")
    level: float = Field(0.95, ge=0.5, le=0.9999, description="The confidence level, such as 0.95.")
    covariates: Several[Text] = Field((), description="Baseline columns for the model of E(Z|L).")
    categorical: Several[Text] = Field((), description="Those covariates whose numbers are category codes.")
    strata: Several[Text] = Field((), description="Columns that stratify E(Z|L), log-rank tests and Cox models.")
    allocation: Annotated[float, Field(gt=0, lt=1)] | Literal["estimated"] = Field(
        "estimated", description="The known probability of the experimental arm, or estimated."
    )
    centring: Literal["baseline", "risk-set"] = Field(
        "baseline", description="baseline is the paper's; risk-set allows dropout that differs by arm."
    )
    person_time: Literal["exact", "event-grid"] = Field(
        "exact", description="The constant effect's divisor: exact (the paper's) or event-grid (ivsacim's)."
    )
    switch_at_event_time: Literal["old", "new"] = Field(
        "old", description="The treatment in force at the very time of a switch: old, or new (ivsacim's)."
    )
    statistic: Literal["sup", "standardised"] = Field(
        "sup", description="For the test of no effect: sup (the paper's) or standardised."
    )
    draws: Annotated[int, Field(ge=1, le=limits.DRAWS), Whole] = Field(
        10_000, description=f"Multiplier draws for the band and the tests, up to {limits.DRAWS:,}."
    )
    seed: Annotated[int, Field(ge=0, lt=2**63), Whole] = Field(1, description="The draws' seed, a whole number.")

    @model_validator(mode="after")
    def _covariates_are_used(self) -> Self:
        if self.covariates and self.allocation != "estimated":
            raise conflict(
                "analysis.covariates would be ignored, because analysis.allocation gives E(Z|L) as known. "
                "Remove one of the two."
            )
        return self


class SensitivitySpec(Section):
    direct_effect: Auto | Several[Real] = Field(
        (),
        description="Assumed direct effects of assignment on the hazard, per unit of time: a list, or auto.",
    )
    switcher_effect: Auto | Several[Annotated[float, Field(ge=-10, le=10)]] = Field(
        (), description="Assumed effects in control patients who switch, relative to 1: a list, or auto."
    )
    tau: Auto | Several[Positive] = Field((), description="Other times at which to end: a list, or auto.")


def override(analysis: AnalysisSpec, **overrides: Any) -> AnalysisSpec:
    given = {key: value for key, value in overrides.items() if value is not None}
    return validate(AnalysisSpec, analysis.model_dump() | given, "command line") if given else analysis
