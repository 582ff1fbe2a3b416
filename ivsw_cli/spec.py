"""The analysis spec as typed models."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ivsw_cli import limits
from ivsw_cli.codes import WarningCode
from ivsw_cli.documents import Section, read_yaml, validate
from ivsw_cli.fields import Positive, Real, Several, Text, Whole, conflict

Auto = Literal["auto"]
Comparator = Literal["itt", "exclude-switchers", "censor-at-switch", "as-treated", "rpsftm"]


class Columns(Section):
    id: Text | None = Field("id", description="The subject's identifier. Use null if each row is a subject.")
    time: Text = Field("time", description="End of follow-up, or of the row's interval: a number or a date.")
    event: Text | None = Field("event", description="1 for the event and 0 for censoring, or see event_value.")
    censored: Text | None = Field(
        "censored", description="In place of event: 0 for the event and 1 or more for censoring, as CNSR."
    )
    arm: Text = Field("arm", description="The randomised arm.")
    switch_time: Text | Several[Text] | None = Field(
        "switch_time", description="When treatment flipped: a column or a list. Use null if nobody switched."
    )
    switched: Text | None = Field("switched", description="A flag. Where it is false, switch times are ignored.")
    start: Text | None = Field("start", description="The start of the row's (start, time] interval.")
    treated: Text | None = Field(
        "treated",
        description="1 on the experimental treatment and 0 off it: in an interval, at a visit, or at the start.",
    )
    origin: Text | None = Field("origin", description="The date of randomisation, when times are dates.")
    weight: Text | None = Field("weight", description="A positive case weight. Use null to ignore the column.")
    cutoff: Text | None = Field("cutoff", description="The administrative censoring time, for RPSFTM.")


class DataSpec(Section):
    columns: Columns = Field(Columns.model_validate({}), description="The column that plays each role.")
    experimental_arm: Text | None = Field(
        None, description="The experimental arm's value. Required unless the arms are 0 and 1."
    )
    control_arm: Text | None = Field(None, description="The control arm's value, when there are more than two.")
    event_value: Several[Text] = Field(
        (), description="The values of the event column that mean the event. All others mean censoring."
    )
    time_unit: Text | None = Field(None, description="A label for the output, such as weeks. It converts nothing.")
    rescale_to: Literal["weeks", "months", "years"] | None = Field(
        None, description="Convert days to weeks, months or years (7, 30.4375 or 365.25 days)."
    )
    add_one_day: bool = Field(True, description="Count a date as date - origin + 1 days: true or false.")
    date_order: Literal["day-first", "month-first"] | None = Field(
        None, description="How to read 03/04/2021: day-first or month-first."
    )
    switch_time_zero: Literal["never", "from-start"] | None = Field(
        None, description="What a switch time of 0 means when there is no flag: never or from-start."
    )
    switching_arm: Literal["both", "control", "experimental"] = Field(
        "both", description="The arm whose switches count: both, control or experimental."
    )
    treated_holds: Literal["from-visit", "up-to-visit"] | None = Field(
        None, description="With a row per visit, when `treated` holds: from-visit or up-to-visit."
    )
    missing: Literal["refuse", "exclude"] = Field(
        "refuse", description="For subjects who lack a needed value: refuse the file, or exclude them."
    )
    missing_values: Several[Text] | None = Field(
        None, description="The texts that mean missing, in place of NA, N/A, NaN, NULL and SAS's dots."
    )
    where: Annotated[dict[Text, Text | Several[Text]], BeforeValidator(lambda rules: rules or {})] = Field(
        {}, description="Keep only rows with these values, as {COLUMN: value or list of values}."
    )
    join: Text | None = Field(
        None, description="A subject-level table to join on id: a path from the spec, or else from the data."
    )
    sheet: Text | None = Field(None, description="The sheet to read from a workbook that has several.")
    encoding: Text | None = Field(None, description="The text encoding, if not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark, point or comma, where 1,234 or 1.234 could be read both ways."
    )
    synthetic: bool = Field(False, description="Label every output as made from synthetic data: true or false.")

    @property
    def filters(self) -> dict[str, tuple[str, ...]]:
        """`where`, with each lone value as a list of one."""
        return {name: (values,) if isinstance(values, str) else values for name, values in self.where.items()}

    @model_validator(mode="after")
    def _one_unit(self) -> Self:
        if self.rescale_to and (self.time_unit or self.rescale_to).casefold() != self.rescale_to:
            raise conflict("data.time_unit contradicts data.rescale_to, which also sets the label. Remove it.")
        return self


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
        if not set(self.categorical) <= set(self.covariates):
            raise conflict("Each column in analysis.categorical must also be listed in analysis.covariates.")
        return self


class RpsftmSpec(Section):
    recensor: bool = Field(True, description="Recensor at the cutoff column: true or false.")
    psi_range: tuple[Annotated[float, Field(ge=-10, lt=0)], Annotated[float, Field(gt=0, le=10)]] = Field(
        (-2.0, 2.0), description="Where to search for psi, as [negative, positive], within -10 and 10."
    )


class SensitivitySpec(Section):
    direct_effect: Auto | Several[Real] = Field(
        (),
        description="Assumed direct effects of assignment on the hazard, per unit of time: a list, or auto.",
    )
    switcher_effect: Auto | Several[Annotated[float, Field(ge=-10, le=10)]] = Field(
        (), description="Assumed effects in control patients who switch, relative to 1: a list, or auto."
    )
    tau: Auto | Several[Positive] = Field((), description="Other times at which to end: a list, or auto.")


class ReportSpec(Section):
    title: Text | None = Field(None, description="The report's heading.")
    treatments: Text | None = Field(None, description="The estimand's treatments, in your words.")
    population: Text | None = Field(None, description="The estimand's population.")
    endpoint: Text | None = Field(None, description="The estimand's endpoint.")
    prespecified: Text | None = Field(None, description="Whether, and where, this analysis was prespecified.")
    rationale: Text | None = Field(None, description="Why this method was chosen.")


class Spec(Section):
    spec_version: Annotated[Literal[1], Whole] = Field(1, description="This release reads version 1.")
    data: DataSpec = Field(DataSpec.model_validate({}), description="How to read the file.")
    analysis: AnalysisSpec = Field(AnalysisSpec.model_validate({}), description="How to estimate.")
    comparators: Several[Comparator] = Field(
        ("itt",), description="Any of itt, exclude-switchers, censor-at-switch, as-treated and rpsftm."
    )
    rpsftm: RpsftmSpec = Field(RpsftmSpec.model_validate({}), description="Settings of that comparator.")
    sensitivity: SensitivitySpec = Field(SensitivitySpec.model_validate({}), description="Assumptions to vary.")
    report: ReportSpec = Field(ReportSpec.model_validate({}), description="Your text for report.html.")
    accept_warnings: Several[WarningCode] = Field((), description="Warning codes that --strict lets pass.")

    def with_data(self, **keys: Any) -> Self:
        """A copy with these keys of the data section replaced."""
        return self.model_copy(update={"data": self.data.model_copy(update=keys)})

    @property
    def needs_cutoff(self) -> bool:
        return "rpsftm" in self.comparators and self.rpsftm.recensor


def load_spec(source: Path | Mapping[str, Any] | None, **overrides: Any) -> Spec:
    """Read a spec. `overrides` that are not None replace keys of its analysis section."""
    if isinstance(source, Path):
        spec = validate(Spec, read_yaml(source), str(source))
    else:
        spec = validate(Spec, {} if source is None else source, "spec")
    return spec.model_copy(update={"analysis": override(spec.analysis, **overrides)})


def override(analysis: AnalysisSpec, **overrides: Any) -> AnalysisSpec:
    given = {key: value for key, value in overrides.items() if value is not None}
    return validate(AnalysisSpec, analysis.model_dump() | given, "command line") if given else analysis
