"""What a reviewer asks to see behind an estimate: fitted models, waits and weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.arms import Arm, ByArm
from ivsw_cli.results.record import Number, Record, Sentence, unless_absent


@dataclass(frozen=True)
class Term(Record):
    name: str
    coefficient: Number  # None if it repeats other terms, or is separated
    se: Number
    separated: bool


@dataclass(frozen=True)
class FittedModel(Record):
    of: Sentence  # what it explains
    kind: str
    arm: Arm | None
    subjects: int
    events: int
    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Quartiles(Record):
    subjects: int
    first: Number
    median: Number
    third: Number

    @classmethod
    def of(cls, values: Floats) -> Self:
        return cls(len(values), *(np.quantile(values, (0.25, 0.5, 0.75)) if len(values) else (None,) * 3))


@dataclass(frozen=True)
class WeightSpread(Record):
    """Over one arm's rows, without the case weights."""

    rows: int
    minimum: float
    first_quartile: float
    median: float
    mean: float
    third_quartile: float
    maximum: float
    coefficient_of_variation: float
    # At the worst event time with enough at risk:
    largest_share: Number  # of the arm's weight, held by one subject
    largest_to_mean: Number
    effective_share: Number  # the effective number at risk over the actual one


@dataclass(frozen=True)
class Leaving(Record):
    """One way of leaving follow-up that weights make up for."""

    definition: Sentence
    subjects: ByArm[int]
    covariates: tuple[str, ...]
    models: tuple[FittedModel, ...]  # none in an arm with too few


@dataclass(frozen=True)
class CensoringWeights(Record):
    dropout: Leaving | None
    other_therapy: Leaving | None
    weights: ByArm[WeightSpread | None] | None

    @property
    def models(self) -> tuple[FittedModel, ...]:
        return tuple(model for cause in (self.dropout, self.other_therapy) if cause for model in cause.models)


@dataclass(frozen=True)
class ProportionalHazards(Record):
    """The test for the treatment's term, and for every term at once."""

    chi_square: Number
    p_value: Number
    global_chi_square: Number
    global_df: int
    global_p_value: Number


@dataclass(frozen=True)
class FollowUpLost(Record):
    share_lost: float
    longest_before: float
    longest_after: float


@dataclass(frozen=True)
class WeightSet(Record):
    used_for: Sentence
    arm: Arm
    stage: Sentence  # before or after any cap
    minimum: float
    median: float
    mean: float
    maximum: float


@dataclass(frozen=True)
class Diagnostics(Record):
    """Each is given by the methods that it concerns."""

    proportional_hazards: ProportionalHazards | None = unless_absent()
    untreated_hazard_ratio: Number = unless_absent()
    follow_up: ByArm[FollowUpLost] | None = unless_absent()  # what recensoring took from the Cox model
    aic: ByArm[Mapping[str, Number] | None] | None = unless_absent()  # of the first stage, by distribution
    roots: ByArm[tuple[float, ...] | None] | None = unless_absent()
    weight_sets: tuple[WeightSet, ...] | None = unless_absent()
    visits_every: Number = unless_absent()  # as it was used
