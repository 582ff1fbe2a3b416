"""JSON Schemas: of the spec and scenario for editors, and of results.json for those who script against it."""

from typing import Any, Literal, NotRequired

from pydantic import TypeAdapter
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from ivsw_cli.codes import WarningCode
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.spec import AnalysisSpec, Comparator, Spec

Number = float | None  # null where a value does not exist
Shape = Literal["closed", "open", "broken", "empty"] | None


class Limits(TypedDict):
    lower: Number
    upper: Number


class Estimate(Limits):
    estimate: Number
    se: Number


class TestedEstimate(Estimate):
    p_value: Number


class ByArm(TypedDict):
    experimental: int
    control: int


class Count(ByArm, Limits):
    difference: float


class Exclusion(ByArm):
    reason: str
    requested: bool
    other: int


class Note(TypedDict):
    code: str
    count: int
    message: str


class Trial(TypedDict):
    synthetic: bool
    time_unit: str | None
    layout: str
    rows: int
    arms: dict[Literal["experimental", "control"], str]
    subjects: ByArm
    counts: dict[Literal["events", "switched", "switched_before_event"], Count]
    last_follow_up: float
    weighted: bool
    exclusions: list[Exclusion]
    notes: list[Note]


class Horizon(TypedDict):
    rule: Literal["auto", "specified"]
    reason: str
    supported_until: Number
    unsupported_times: int
    first_unsupported: Number
    smallest_gap: Number
    events_used: int
    events_after: int


class Point(Estimate):
    time: float
    survival_ratio: Number
    ratio_lower: Number
    ratio_upper: Number


class Curve(TypedDict):
    at: list[Point]
    event_times: int
    reported_times: int
    band_from: Number
    band_critical_value: Number
    skipped_steps: int
    unstable_from: Number
    diverged_at: Number


class Test(TypedDict):
    statistic: Number
    p_value: Number
    monte_carlo_se: Number
    kind: NotRequired[Literal["sup", "standardised"]]


class Tests(TypedDict):
    no_effect: Test
    constant_effect: Test
    draws: int
    seed: int


class LogRank(TypedDict):
    chi_square: Number
    p_value: Number
    strata: int


class Inverted(Limits):
    estimate: Number
    p_value: Number
    interval: Shape
    reason: str | None


class Robust(Inverted):
    searched: list[float] | None
    roots: list[float]
    pieces: list[list[Number]]
    follow_up_used: Number


class RestrictedMeans(TypedDict):
    always_treated: Estimate
    never_treated: Estimate
    difference: TestedEstimate


class AdjustedSurvival(TypedDict):
    until: float
    restricted_mean: RestrictedMeans
    largest_rise: dict[Literal["always_treated", "never_treated"], float]


class HazardRatio(Limits):
    label: str
    selection_bias: bool
    reason: str | None
    hazard_ratio: Number
    p_value: Number


class IntentionToTreat(HazardRatio):
    logrank: LogRank


class ComparatorFit(HazardRatio, total=False):
    """The optional keys are RPSFTM's."""

    psi: Number
    psi_lower: Number
    psi_upper: Number
    interval: Shape
    searched: list[float]
    roots: list[float]
    pieces: list[list[Number]]
    recensored: bool
    events_lost_to_recensoring: ByArm | None
    events_lost_estimating_psi: ByArm | None


class SensitivityRow(Inverted):
    value: float
    paper_estimate: NotRequired[Number]
    paper_lower: NotRequired[Number]
    paper_upper: NotRequired[Number]
    supported: NotRequired[bool]


class Sensitivity(TypedDict):
    rows: list[SensitivityRow]
    sentence: str
    tipping_point: NotRequired[Number]
    includes_zero: NotRequired[bool]


class Caution(TypedDict):
    code: WarningCode
    message: str
    accepted: bool


class Results(TypedDict):
    """results.json. Later releases may add keys within a format version."""

    format_version: Literal[1]
    tau: float
    settings: AnalysisSpec
    trial: Trial
    horizon: Horizon
    curve: Curve
    tests: Tests
    censoring: LogRank
    constant_effect: TestedEstimate
    robust_constant_effect: Robust
    adjusted_survival: AdjustedSurvival | None
    intention_to_treat: IntentionToTreat
    comparators: dict[Comparator, ComparatorFit]
    sensitivity: dict[Literal["direct_effect", "switcher_effect", "tau"], Sensitivity]
    warnings: list[Caution]


def json_schema(document: str) -> dict[str, Any]:
    kind = {"spec": Spec, "scenario": Scenario, "results": Results}[document]
    schema = TypeAdapter(kind).json_schema()
    if document == "results":
        del schema["$defs"]["AnalysisSpec"]["additionalProperties"]  # later settings may appear
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
