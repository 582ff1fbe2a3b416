"""A scenario: how trials are generated, and how each is analysed."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ivsw_cli.common.resources import bundled
from ivsw_cli.common.text import quote
from ivsw_cli.errors import SpecError
from ivsw_cli.methods.table import COMPARATORS, ITT, SIMULATED_COMPARATORS, load_spec, needs_of
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.simulation.disease import IllnessDeath, Rate, Time
from ivsw_cli.spec.analysis import ALWAYS_RUN, AnalysisSpec, override
from ivsw_cli.spec.documents import Section, read_yaml, validate
from ivsw_cli.spec.fields import Several, Text, Whole, conflict
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.versions import with_defaults

Shift = Annotated[float, Field(ge=-1e6, le=1e6)]
COVARIATE = "risk"
MOST_VISITS = 1000
DRAWS = 1000
VISIT_COLUMNS = (COVARIATE, "marker", "has_progressed")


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


class Scenario(Section):
    scenario_version: Annotated[Literal[1, 2, 3], Whole] = Field(
        1, description="The spec version whose defaults the analysis takes."
    )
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
    illness_death: IllnessDeath | None = Field(
        None, description="A model of progression and death, in place of the additive one."
    )
    analysis: AnalysisSpec = Field(
        AnalysisSpec.model_validate({}),
        description="As in a spec, but with 1,000 draws; in version 1, also tau 3 and times [1, 2, 3].",
    )
    comparators: Several[MethodName] = Field((), description="As in a spec.")
    spec: dict[str, Any] = Field(
        {}, description="Any further sections of a spec, such as dropout or a method's options."
    )
    compare_with_paper: bool = Field(False, description="Show the paper's Table 1 beside the results.")

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(analysis := given.get("analysis", {}), dict):
            return given
        version = given.get("scenario_version", 1)
        fixed = {"tau": 3, "times": [1, 2, 3]} if "tau" not in analysis and str(version) == "1" else {}
        if (other := analysis.get("cross_check")) and isinstance(
            listed := given.get("comparators") or [], list | tuple
        ):
            pair = (x for x in (analysis.get("primary"), other) if isinstance(x, str) and x in COMPARATORS)
            given = given | {"comparators": [*listed, *(x for x in pair if x not in listed)]}
        return given | {
            "analysis": with_defaults({"spec_version": version, "analysis": {"draws": DRAWS, **fixed, **analysis}})[
                "analysis"
            ]
        }

    def analysis_spec(self, **settings: Any) -> Spec:
        """Return the spec under which a simulated trial is analysed, with these keys of its analysis replaced."""
        methods, has_cutoff = (COMPARATORS[name] for name in self.comparators), bool(self.censoring.follow_up)
        defaults = {method.section: method.simulation_defaults(has_cutoff) for method in methods if method.section}
        settings |= {"restricted_mean_until": self.horizon} if self.horizon else {}
        fixed = {
            "spec_version": self.scenario_version,
            "data": {"synthetic": True, "switch_time_zero": "from-start"},
            "analysis": self.analysis.model_copy(update=settings),
            "comparators": self.comparators or (ITT.name,),
        }
        return load_spec({**defaults, **self.spec, **fixed})

    @property
    def horizon(self) -> float | None:
        """Of the restricted means: as specified or, for illness and death, the shortest follow-up."""
        if self.analysis.restricted_mean_until != "auto":
            return self.analysis.restricted_mean_until
        return self.censoring.follow_up[0] if self.illness_death and self.censoring.follow_up else None

    @model_validator(mode="after")
    def _analysable(self) -> Self:
        if taken := self.spec.keys() & {"spec_version", "data", "analysis", "comparators"}:
            raise conflict(f"spec.{min(taken)} belongs to the scenario itself. Remove it.")
        if self.spec.get("alternatives"):
            raise conflict("spec.alternatives would not be scored. Make a scenario of each.")
        pair = (self.analysis.primary, self.analysis.cross_check) if self.analysis.cross_check else ()
        if not self.horizon and (no_ratio := [name for name in pair if name in ALWAYS_RUN and name not in COMPARATORS]):
            raise conflict(
                f"A cross-check with {no_ratio[0]} is of the time gained. Set analysis.restricted_mean_until."
            )
        if self.illness_death:
            if (
                not self.censoring.follow_up
                or self.censoring.follow_up[1] > MOST_VISITS * self.illness_death.visits_every
            ):
                raise conflict(f"illness_death needs censoring.follow_up, of at most {MOST_VISITS:,} visits.")
            unused = [
                key
                for key in ("hazard", "switching", "progression")
                if getattr(self, key) != Scenario.model_fields[key].default
            ]
            if unused or self.records_per_unit or self.covariate.hazard:
                raise conflict(
                    "illness_death replaces hazard, switching, progression, covariate.hazard and records_per_unit. "
                    "Remove those."
                )
            if (self.horizon or 0) > self.censoring.follow_up[1]:
                raise conflict("analysis.restricted_mean_until is past the longest follow-up. Shorten it.")
        try:
            needs = needs_of(self.analysis_spec())
        except SpecError as refusal:
            raise conflict(str(refusal)) from None
        columns = VISIT_COLUMNS if self.illness_death else (COVARIATE,)
        for key, names in needs.covariates.items():
            if not set(names) <= set(columns if key in needs.varying else columns[:1]):
                raise conflict(
                    f"{key}: simulated trials have the columns {', '.join(columns)}, of which only {COVARIATE} is a "
                    "baseline one."
                )
        if not self.illness_death and needs.roles.keys() - {"cutoff"}:
            raise conflict("Only illness_death records progression and other therapies, which this analysis needs.")
        return self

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
    comparators = tuple(
        dict.fromkeys((*(method.name for method in SIMULATED_COMPARATORS if all_comparators), *scenario.comparators))
    )
    scenario = scenario.model_copy(update={"analysis": analysis, "comparators": comparators})
    scenario.analysis_spec()  # the overrides may conflict with it
    return scenario
