"""What each command reports. `Results` is results.json."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import polars as pl

from ivsw_cli.results.blocks import MethodReport
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Comparison, Primary
from ivsw_cli.results.diagnostics import CensoringWeights
from ivsw_cli.results.estimates import HazardRatio, LogRank, TestedEstimate
from ivsw_cli.results.record import Record, added
from ivsw_cli.results.robustness import Alternative, CrossCheck
from ivsw_cli.results.scsm import (
    AdjustedSummary,
    CurveSummary,
    Horizon,
    MultiplierTests,
    RobustEffect,
    ScsmRecord,
    Sensitivity,
)
from ivsw_cli.results.switching import SwitchingSummary
from ivsw_cli.results.trial import TrialSummary
from ivsw_cli.spec.analysis import AnalysisSpec


@dataclass(frozen=True)
class Description(Record):
    """From `ivsw check`."""

    format_version: int
    trial: TrialSummary
    warnings: tuple[Caution, ...]
    columns: Mapping[str, Any]


@dataclass(frozen=True)
class NullTests(Record):
    """From `ivsw test-null`."""

    format_version: int
    tau: float
    settings: AnalysisSpec
    trial: TrialSummary
    horizon: Horizon
    curve: CurveSummary
    tests: MultiplierTests
    censoring: LogRank
    warnings: tuple[Caution, ...]


@dataclass(frozen=True)
class IntentionToTreat(HazardRatio):
    logrank: LogRank
    hazard_difference: TestedEstimate | None = added()  # the constant effect up to tau, with switching ignored


@dataclass(frozen=True)
class Results(Record):
    """results.json. Later releases may add keys within a format version. The SCSM's are null if it was not fitted."""

    format_version: int
    tau: float | None
    settings: AnalysisSpec
    trial: TrialSummary
    horizon: Horizon | None
    curve: CurveSummary | None
    tests: MultiplierTests | None
    censoring: LogRank | None
    constant_effect: TestedEstimate | None
    robust_constant_effect: RobustEffect | None
    adjusted_survival: AdjustedSummary | None
    intention_to_treat: IntentionToTreat
    comparators: Mapping[str, HazardRatio]
    sensitivity: Sensitivity
    _: KW_ONLY
    comparison: Comparison = added()
    primary: Primary | None = added()
    cross_check: CrossCheck | None = added()
    alternatives: tuple[Alternative, ...] = added(())
    censoring_weights: CensoringWeights | None = added()
    switching: SwitchingSummary | None = added()
    warnings: tuple[Caution, ...]

    @property
    def scsm(self) -> ScsmRecord | None:
        return ScsmRecord(**{key.name: getattr(self, key.name) for key in fields(ScsmRecord)}) if self.curve else None


@dataclass(frozen=True)
class Findings:
    """All that an analysis hands to the presenters."""

    results: Results
    tables: Mapping[str, pl.DataFrame]  # each becomes a CSV file
    reports: Mapping[str, MethodReport]  # by method, in the order of the comparison
    weights: MethodReport | None = None  # for dropout and other therapies
    unused: tuple[str, ...] = ()  # what to say of settings that no method read
