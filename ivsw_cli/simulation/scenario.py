"""A scenario: how trials are generated, and how each is analysed."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ivsw_cli.common.resources import bundled
from ivsw_cli.common.text import quote
from ivsw_cli.errors import SpecError
from ivsw_cli.methods.table import COMPARATORS, USUAL
from ivsw_cli.spec.analysis import AnalysisSpec, override
from ivsw_cli.spec.documents import Section, read_yaml, validate
from ivsw_cli.spec.fields import Several, Text, Whole, conflict
from ivsw_cli.trial import Floats

Rate = Annotated[float, Field(ge=0, le=1e6)]
Shift = Annotated[float, Field(ge=-1e6, le=1e6)]
Time = Annotated[float, Field(ge=1e-6, le=1e9)]
COVARIATE = "risk"


def _known(name: str) -> str:
    if name not in COMPARATORS:
        raise ValueError(f"choose from {', '.join(COMPARATORS)}")
    return name


MethodName = Annotated[str, AfterValidator(_known), Field(json_schema_extra={"enum": list(COMPARATORS)})]


class Change(Section):
    time: Time = Field(description="When the effect changes.")
    effect: Shift = Field(description="The effect from then on.")


class Hazard(Section):
    baseline: Rate = Field(0.25, description="The hazard off treatment, before the terms below.")
    confounder: Rate = Field(0.15, description="The hazard added per unit of the unmeasured U2.")
    effect: Shift = Field(0.1, description="The hazard added while on treatment.")
    changes: Several[Change] = Field((), description="Later values of the effect, as [{time: , effect: }].")
    direct_effect: Shift = Field(0.0, description="The hazard added by assignment to the experimental arm.")
    switcher_effect: Annotated[float, Field(ge=-10, le=10)] = Field(
        1.0, description="The effect in control patients who switch, relative to 1."
    )

    def effect_at(self, time: Floats) -> Floats:
        effects = np.array([self.effect, *(change.effect for change in self.changes)])
        return effects[np.searchsorted([change.time for change in self.changes], time, "right")]

    def cumulative_effect(self, time: Floats) -> Floats:
        """The true B(t)."""
        total, previous = self.effect * time, self.effect
        for change in self.changes:
            total = total + (change.effect - previous) * np.maximum(time - change.time, 0.0)
            previous = change.effect
        return total


class Switching(Section):
    rate: Rate = Field(0.0, description="The rate of switching in both arms.")
    confounder: Rate = Field(0.0, description="The rate added per unit of the unmeasured U1.")
    at_start: Rate = Field(0.0, description="A share 1 - exp(-at_start) of the experimental arm stops at once.")
    visits_per_unit: Time | None = Field(None, description="Switches wait for the next of these evenly spaced visits.")


class Progression(Section):
    rate: Rate = Field(0.0, description="The rate of progression, which treatment does not change.")
    hazard: Rate = Field(0.0, description="The hazard added after progression.")
    crossover: float = Field(0.0, ge=0, le=1, description="The share of control patients who switch at progression.")


class Censoring(Section):
    control: Rate = Field(0.0, description="The dropout rate in the control arm.")
    experimental: Rate = Field(0.0, description="The dropout rate in the experimental arm.")
    follow_up: tuple[Time, Time] | None = Field(
        None, description="The administrative cut-off is uniform on [shortest, longest]."
    )


class Covariate(Section):
    assignment: float = Field(0.0, ge=-10, le=10, description="Its log odds ratio on the experimental arm.")
    hazard: Rate = Field(0.0, description="The hazard that it adds.")


def _with_study_defaults(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    return {"draws": 1000, **({} if "tau" in given else {"tau": 3, "times": [1, 2, 3]}), **given}


class Scenario(Section):
    scenario_version: Annotated[Literal[1], Whole] = Field(1, description="This release reads version 1.")
    description: Text | None = Field(None, description="A line for the output.")
    allocation: float = Field(0.5, gt=0, lt=1, description="The probability of the experimental arm.")
    hazard: Hazard = Field(Hazard.model_validate({}), description="The additive hazard of the event.")
    switching: Switching = Field(Switching.model_validate({}), description="Switching in either direction.")
    progression: Progression = Field(Progression.model_validate({}), description="Crossover after progression.")
    censoring: Censoring = Field(Censoring.model_validate({}), description="Dropout and the end of the study.")
    covariate: Covariate = Field(
        Covariate.model_validate({}),
        description=f"A measured 0/1 covariate named {COVARIATE}, which half have.",
    )
    records_per_unit: Time | None = Field(None, description="Round all times up, to this many steps per unit.")
    analysis: Annotated[AnalysisSpec, BeforeValidator(_with_study_defaults)] = Field(
        AnalysisSpec.model_validate(_with_study_defaults({})),
        description="As in a spec, but by default tau 3, times [1, 2, 3] and 1,000 draws. seed seeds the study.",
    )
    comparators: Several[MethodName] = Field((), description="As in a spec.")
    compare_with_paper: bool = Field(False, description="Show the paper's Table 1 beside the results.")

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        hazard, analysis = self.hazard, self.analysis
        effects = [hazard.effect, *(change.effect for change in hazard.changes)]
        lowest = min(0.0, *effects, *(hazard.switcher_effect * effect for effect in effects))
        if hazard.baseline + lowest + min(hazard.direct_effect, 0.0) < 1e-9:
            raise conflict(
                "The hazard could fall to zero or below. Raise hazard.baseline above the protective effects."
            )
        if np.any(np.diff([change.time for change in hazard.changes]) <= 0):
            raise conflict("List hazard.changes in order of time.")
        if self.censoring.follow_up and self.censoring.follow_up[0] > self.censoring.follow_up[1]:
            raise conflict("Give censoring.follow_up as [shortest, longest].")
        if not {*analysis.covariates, *analysis.strata} <= {COVARIATE}:
            raise conflict(f"Simulated trials have one column for analysis.covariates or strata: {COVARIATE}.")
        if analysis.tau != "auto" and any(time > analysis.tau for time in analysis.times):
            raise conflict("analysis.times goes past tau. Shorten it, or choose a later tau.")
        return self


def scenario_names() -> list[str]:
    return sorted(path.stem for path in (bundled("configs") / "scenarios").glob("*.yaml"))


def load_scenario(name: str, all_comparators: bool = False, **overrides: Any) -> Scenario:
    """A built-in scenario by name, or a file. `overrides` replace keys of its analysis section."""
    path = bundled("configs") / "scenarios" / f"{name}.yaml" if name in scenario_names() else Path(name)
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on an impossible name)
        raise SpecError(
            f"There is no scenario {quote(name)}. Give a YAML file, or one of {', '.join(scenario_names())}."
        )
    scenario = validate(Scenario, read_yaml(path), name)
    analysis = override(scenario.analysis, **overrides)
    if analysis.tau != "auto":
        analysis = override(analysis, times=[time for time in analysis.times if time <= analysis.tau])
    comparators = tuple(method.name for method in USUAL) if all_comparators else scenario.comparators
    return scenario.model_copy(update={"analysis": analysis, "comparators": comparators})
