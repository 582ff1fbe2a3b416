"""The keys of an illness-death scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Several, conflict

Rate = Annotated[float, Field(ge=0, le=1e6)]
Time = Annotated[float, Field(ge=1e-6, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Slope = Annotated[float, Field(ge=-10, le=10)]
Size = Annotated[float, Field(ge=-1e3, le=1e3)]
EffectKind = Literal["additive", "multiplicative", "time-ratio", "progression-only"]


class Weibull(Section):
    median: Time = Field(description="Its median, untreated and at average prognosis.")
    shape: Annotated[float, Field(ge=0.1, le=10)] = Field(1.0, description="Above 1 the hazard rises.")


class Prognosis(Section):
    risk: Slope = Field(
        0.0, description="The log hazard ratio of the measured 0/1 covariate, on progression and death."
    )
    unmeasured: Slope = Field(0.0, description="The same, per standard deviation of what nobody measured.")
    marker: Slope = Field(0.0, description="The log hazard ratio of death, per standard deviation of the marker.")


class SizeChange(Section):
    time: Time = Field(description="The time from randomisation.")
    size: Size = Field(description="The size from then on.")


class TreatmentEffect(Section):
    kind: EffectKind = Field("multiplicative", description="additive, multiplicative, time-ratio or progression-only.")
    size: Size = Field(
        1.0, description="The hazard added; the hazard ratio of death; the time ratio; or that of progression."
    )
    starts_after: Rate = Field(0.0, description="It begins at the first visit this long after treatment does.")
    changes: Several[SizeChange] = Field(
        (), description="Later sizes, as [{time: , size: }], each from the next visit."
    )

    def size_at(self, time: float) -> float:
        return max((change for change in self.changes if change.time <= time), key=lambda x: x.time, default=self).size


class Chance(Section):
    at_progression: Share = Field(0.0, description="The chance at the visit that finds progression.")
    later: Share = Field(0.0, description="The chance at each visit after it.")
    within: Rate | None = Field(None, description="The window: there is no chance later than this after progression.")
    risk: Slope = Field(0.0, description="The measured covariate's log odds ratio.")
    marker: Slope = Field(0.0, description="The marker's.")
    unmeasured: Slope = Field(0.0, description="That of unmeasured prognosis.")


class OtherTherapy(Chance):
    hazard_ratio: Annotated[float, Field(ge=0.01, le=100)] = Field(1.0, description="Its effect on death.")


class DropoutSlopes(Section):
    control: Slope = Field(0.0, description="The measured covariate's log hazard ratio on dropout in control.")
    experimental: Slope = Field(0.0, description="The same in the experimental arm.")


class IllnessDeath(Section):
    visits_every: Time = Field(1.0, description="The time between visits, at which progression is found.")
    progression: Weibull = Field(Weibull.model_validate({"median": 5}), description="From randomisation.")
    death_before_progression: Weibull = Field(Weibull.model_validate({"median": 60}), description="From randomisation.")
    death_after_progression: Weibull = Field(Weibull.model_validate({"median": 9}), description="From progression.")
    background: Rate = Field(0.0, description="A constant hazard of death besides, which an additive effect can lower.")
    prognosis: Prognosis = Field(Prognosis.model_validate({}), description="What makes some patients sicker.")
    marker_persistence: Share = Field(0.8, description="The marker's correlation from one visit to the next.")
    effect: TreatmentEffect = Field(TreatmentEffect.model_validate({}), description="What treatment does.")
    crossover: Chance = Field(Chance.model_validate({}), description="Control patients' switch to treatment.")
    other_therapy: OtherTherapy = Field(OtherTherapy.model_validate({}), description="Open to both arms.")
    dropout: DropoutSlopes = Field(
        DropoutSlopes.model_validate({}), description="Who leaves, at the rates under censoring."
    )
    stratified: bool = Field(False, description="Fill each arm's share exactly, within each level of risk.")

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        effect = self.effect
        least = min([effect.size, *(change.size for change in effect.changes)])
        if effect.kind == "additive" and self.background * min(self.other_therapy.hazard_ratio, 1) + least < -1e-12:
            raise conflict("The hazard could fall below zero. Raise illness_death.background to cover the effect.")
        if effect.kind != "additive" and least < 0.05:
            raise conflict("illness_death.effect.size is a ratio here, and must be at least 0.05.")
        if effect.kind == "time-ratio" and (effect.changes or effect.starts_after):
            raise conflict("A time-ratio effect cannot start late or change. Remove starts_after and changes.")
        return self
