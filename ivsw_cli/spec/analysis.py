"""The sections of the spec that say how to estimate."""

from typing import Annotated, Any, Final, Literal, Self, get_args

from pydantic import Field, model_validator

from ivsw_cli import limits
from ivsw_cli.spec.documents import Section, validate
from ivsw_cli.spec.fields import Auto, Positive, Real, Several, Text, Whole, conflict

ALWAYS_RUN: Final = ("itt", "scsm")
CENSORING: Final = ("scsm", "structural-hr")
"""They censor at another therapy, where the rest take it for a switch."""


class AnalysisSpec(Section):
    tau: Positive | Auto = Field("auto", description="Where the analysis ends: a positive time, or auto.")
    times: Several[Positive] = Field((), description="Positive times at which to report survival and B(t).")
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
    tests_under: Literal["estimate", "hypothesis"] = Field(
        "estimate",
        description="Where both tests take their variance: at the estimate (the paper's), or the hypothesis.",
    )
    within_strata: bool = Field(
        False, description="Take the robust effect's gap and means within each stratum: true or false."
    )
    multipliers: Literal["normal", "signs"] = Field("normal", description="The draws' multipliers: normal, or signs.")
    primary: str | None = Field(
        None, description="The method that the summary leads with: scsm, scsm-robust, or any comparator."
    )
    cross_check: str | None = Field(
        None, description="A method that rests on the other kind of assumption, to hold the primary against."
    )
    adjust_for: Several[Text] = Field((), description="Baseline covariates of every Cox outcome model.")
    ties: Literal["efron", "breslow"] = Field(
        "efron", description="For tied times in Cox models: efron (R's default) or breslow (SAS's)."
    )
    strata_terms: Literal["crossed", "main"] = Field(
        "crossed", description="Strata in the comparators' logistic and AFT models: crossed, or main effects."
    )
    restricted_mean_until: Positive | Auto = Field(
        "auto",
        description="The comparison's horizon. auto is tau if the primary is scsm, and else the last time with 10 "
        "at risk in each arm.",
    )
    horizon_from: Literal["arms", "primary"] = Field(
        "arms",
        description="Whose 10 at risk an automatic horizon keeps: the randomised arms', or with primary also the "
        "primary method's own effective number.",
    )
    bootstrap: Annotated[int, Field(ge=0, le=limits.BOOTSTRAP), Whole] = Field(
        0,
        description=f"Replicates, up to {limits.BOOTSTRAP:,}, for whatever has no other interval. 0 is none.",
    )
    time_to_switch: Literal["kaplan-meier", "incidence"] = Field(
        "kaplan-meier", description="What the column `switched` of time_to_switch.csv holds: kaplan-meier or incidence."
    )
    draws: Annotated[int, Field(ge=1, le=limits.DRAWS), Whole] = Field(
        10_000, description=f"Multiplier draws for the band and the tests, up to {limits.DRAWS:,}."
    )
    seed: Annotated[int, Field(ge=0, lt=2**63), Whole] = Field(
        1, description="The seed of the draws and the bootstrap, a whole number."
    )

    @model_validator(mode="after")
    def _covariates_are_used(self) -> Self:
        if self.covariates and self.allocation != "estimated":
            raise conflict(
                "analysis.covariates would be ignored, because analysis.allocation gives E(Z|L) as known. "
                "Remove one of the two."
            )
        if self.strata_terms == "main" and not self.strata:
            raise conflict(
                "analysis.strata_terms would be ignored, with no strata. Give analysis.strata, or remove it."
            )
        return self


class _ForMethods(Section):
    @classmethod
    def can_list(cls, method: str) -> bool:
        return method in get_args(get_args(cls.model_fields["methods"].annotation)[0])


class DropoutSpec(_ForMethods):
    covariates: Auto | Several[Text] = Field(
        (), description="Weight for dropout that depends on these, which may change. auto is the strata and covariates."
    )
    methods: Several[Literal["scsm", "structural-hr", "ipcw", "msm"]] = Field(
        CENSORING, description="Which methods are weighted. Only scsm, structural-hr, ipcw and msm can be."
    )


class OtherTherapySpec(_ForMethods):
    strategy: Literal["ignore", "censor"] = Field(
        "ignore", description="ignore counts other therapies as part of each arm's policy; censor weights them out."
    )
    covariates: Several[Text] = Field(
        (), description="What their start depends on, for scsm and structural-hr. These may change."
    )
    methods: Several[Literal["scsm", "structural-hr", "ipcw", "msm", "two-stage", "two-stage-g"]] = Field(
        CENSORING,
        description="Which methods take them away. Only scsm, structural-hr, ipcw, msm, two-stage and two-stage-g can.",
    )


class SensitivitySpec(Section):
    direct_effect: Auto | Several[Real] = Field(
        (),
        description="Assumed direct effects of assignment on the hazard, per unit of time: a list, or auto.",
    )
    switcher_effect: Auto | Several[Annotated[float, Field(ge=-10, le=10)]] = Field(
        (), description="Assumed effects in control patients who switch, relative to 1: a list, or auto."
    )
    switch_benefit: Auto | Several[Annotated[float, Field(ge=0, le=5)]] = Field(
        (), description="Multiples of a two-stage primary's psi, where 0 is intention to treat: a list, or auto."
    )
    tau: Auto | Several[Positive] = Field((), description="Other times at which to end: a list, or auto.")
    estimate_direct_effect: bool = Field(
        False, description="Estimate the effect and a direct effect of assignment together: true or false."
    )


def override(analysis: AnalysisSpec, **overrides: Any) -> AnalysisSpec:
    given = {key: value for key, value in overrides.items() if value is not None}
    return validate(AnalysisSpec, analysis.model_dump() | given, "command line") if given else analysis
