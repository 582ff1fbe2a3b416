"""The whole spec. The table of methods completes it with their names, options and warning codes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ivsw_cli.errors import SpecError
from ivsw_cli.spec.alternatives import AlternativeSpec
from ivsw_cli.spec.analysis import (
    ALWAYS_RUN,
    CENSORING,
    AnalysisSpec,
    DropoutSpec,
    OtherTherapySpec,
    SensitivitySpec,
    override,
)
from ivsw_cli.spec.data import DataSpec
from ivsw_cli.spec.documents import Section, read_yaml, validate
from ivsw_cli.spec.fields import Auto, Several, Text, Whole, conflict
from ivsw_cli.spec.versions import LATEST, with_defaults

TODO = "TODO"


class ReportSpec(Section):
    title: Text | None = Field(None, description="The report's heading.")
    treatments: Text | None = Field(None, description="The estimand's treatments, in your words.")
    population: Text | None = Field(None, description="The estimand's population.")
    endpoint: Text | None = Field(None, description="The estimand's endpoint.")
    prespecified: Text | None = Field(None, description="Whether, and where, this analysis was prespecified.")
    rationale: Text | None = Field(None, description="Why this method was chosen.")
    switching_rule: Text | None = Field(None, description="The protocol's rule for switching, in your words.")
    covariate_rationale: Text | None = Field(None, description="Why these covariates were chosen.")
    formats: Several[Literal["html", "docx"]] = Field(
        ("html",), description="Add docx for a Word file. HTML is always written."
    )
    figure_formats: Several[Literal["png", "svg", "pdf"]] = Field((), description="Beside PNG, also write svg or pdf.")


class Spec(Section):
    spec_version: Annotated[int, Field(ge=1, le=LATEST), Whole] = Field(
        1, description=f"Which defaults apply. This release reads versions up to {LATEST}."
    )
    data: DataSpec = Field(DataSpec.model_validate({}), description="How to read the file.")
    analysis: AnalysisSpec = Field(AnalysisSpec.model_validate({}), description="How to estimate.")
    comparators: Several[str] = ("itt",)
    dropout: DropoutSpec = Field(DropoutSpec.model_validate({}), description="Weights for loss to follow-up.")
    other_therapy: OtherTherapySpec = Field(
        OtherTherapySpec.model_validate({}), description="Therapies outside the trial."
    )
    sensitivity: SensitivitySpec = Field(SensitivitySpec.model_validate({}), description="Assumptions to vary.")
    alternatives: Several[Auto | AlternativeSpec] = Field(
        (),
        description="Other choices to run beside the primary: a list of {name: , KEY: }, or auto for the standard set.",
    )
    report: ReportSpec = Field(ReportSpec.model_validate({}), description="Your text for the report, and its formats.")
    checks: Literal["original", "extended", "full"] = Field(
        "original", description="Which rules raise warnings: original, extended or full (docs/warnings.md)."
    )
    gate: Literal["all", "primary"] = Field(
        "all", description="Which warnings fail --strict: all, or only those about the data and the primary."
    )
    accept_warnings: Several[str] = ()

    @model_validator(mode="after")
    def _weights_can_apply(self) -> Self:
        censor = self.other_therapy.strategy == "censor"
        if self.analysis.centring == "baseline" and any(map(self.asks_of, ALWAYS_RUN)):
            raise conflict("Weights for dropout or other therapies need `centring: risk-set` under analysis. Set it.")
        if self.other_therapy.covariates and not censor:
            raise conflict(
                "other_therapy.covariates would be ignored. Set other_therapy.strategy to censor, or remove them."
            )
        if self.other_therapy.methods != CENSORING and not censor:
            raise conflict(
                "other_therapy.methods would be ignored. Set other_therapy.strategy to censor, or remove it."
            )
        if self.other_therapy.covariates and not set(self.other_therapy.methods) & set(CENSORING):
            raise conflict(
                "other_therapy.covariates would be ignored: the methods listed use their own. Move them there."
            )
        if set(self.dropout.methods) - set(CENSORING) and not self.dropout_covariates:
            raise conflict("dropout.methods would be ignored. Say what dropout depends on in dropout.covariates.")
        if (censor and not self.other_therapy.methods) or (
            self.dropout.covariates not in ("auto", ()) and not self.dropout.methods
        ):
            raise conflict("No method would allow for dropout or other therapies as asked. List one under `methods`.")
        if self.alternatives and self.analysis.primary is None:
            raise conflict("alternatives are set beside the primary, but no method is. Set analysis.primary.")
        if self.gate == "primary" and self.analysis.primary is None:
            raise conflict("gate is primary, but no method is. Set analysis.primary, or remove gate.")
        return self

    @property
    def methods(self) -> tuple[str, ...]:
        """Those that have a row in the comparison, in its order."""
        return tuple(dict.fromkeys((*ALWAYS_RUN, *self.comparators)))

    @property
    def dropout_covariates(self) -> tuple[str, ...]:
        """Baseline centring allows no weights, so auto then means none, unless others are to."""
        settings = self.analysis
        if self.dropout.covariates != "auto":
            return self.dropout.covariates
        wanted = settings.centring == "risk-set" or set(self.dropout.methods) - set(CENSORING)
        return tuple(dict.fromkeys((*settings.strata, *settings.covariates))) if wanted else ()

    @property
    def insists_on_dropout(self) -> bool:
        """The weights for dropout are more than a version's default."""
        return self.dropout.covariates != "auto" or not set(self.dropout.methods) <= set(CENSORING)

    def asks_of(self, method: str) -> tuple[str, ...]:
        """Which of dropout and other_therapy this method is to allow for."""
        dropout = bool(self.dropout_covariates) and method in self.dropout.methods
        other = self.other_therapy.strategy == "censor" and method in self.other_therapy.methods
        return ("dropout",) * dropout + ("other_therapy",) * other

    def weighted_for(self, method: str) -> tuple[str, ...]:
        """Those of them for which it takes weights for leaving follow-up."""
        return tuple(cause for cause in self.asks_of(method) if cause == "dropout" or method in CENSORING)

    def switches_at_other_therapy(self, method: str) -> bool:
        return self.asks_of(method) != self.weighted_for(method)

    def with_analysis(self, **keys: Any) -> Self:
        """A copy with these keys of the analysis section replaced."""
        return self.model_copy(update={"analysis": self.analysis.model_copy(update=keys)})

    def with_data(self, **keys: Any) -> Self:
        """A copy with these keys of the data section replaced."""
        return self.model_copy(update={"data": self.data.model_copy(update=keys)})


def unanswered(content: Any, key: str = "") -> list[str]:
    """The keys that a draft left open. The report's text changes no result, so it may say anything."""
    if isinstance(content, Mapping):
        inner = (unanswered(value, f"{key}.{name}".lstrip(".")) for name, value in content.items())
        return [] if key == "report" else [found for keys in inner for found in keys]
    values = content if isinstance(content, list | tuple) else [content]
    if inside := [found for value in values if isinstance(value, Mapping) for found in unanswered(value, key)]:
        return inside
    return [key] * any(isinstance(value, str) and value.partition("_")[0] == TODO for value in values)


def read_spec(model: type[Spec], source: Path | Mapping[str, Any] | None, **overrides: Any) -> Spec:
    """`overrides` that are not None replace keys of the analysis section."""
    content, name = (read_yaml(source), str(source)) if isinstance(source, Path) else (source, "spec")
    if open_keys := unanswered(content):
        raise SpecError(
            *(
                f"{name}: {key} is still {TODO}. Answer it in the spec, or with `ivsw init --set {key}=VALUE`."
                for key in open_keys
            )
        )
    spec = validate(model, with_defaults({} if content is None else content), name)
    return spec.model_copy(update={"analysis": override(spec.analysis, **overrides)})
