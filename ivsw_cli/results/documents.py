"""What each command reports. `Results` is results.json."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import polars as pl

from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Comparison, Primary
from ivsw_cli.results.diagnostics import CensoringWeights
from ivsw_cli.results.estimates import HazardRatio, LogRank, TestedEstimate
from ivsw_cli.results.exhibits import Exhibits
from ivsw_cli.results.record import Record, added
from ivsw_cli.results.scsm import AdjustedSummary, CurveSummary, Horizon, MultiplierTests, RobustEffect, Sensitivity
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
class Tested(Record):
    format_version: int
    tau: float
    settings: AnalysisSpec
    trial: TrialSummary
    horizon: Horizon
    curve: CurveSummary
    tests: MultiplierTests
    censoring: LogRank


@dataclass(frozen=True)
class NullTests(Tested):
    """From `ivsw test-null`."""

    warnings: tuple[Caution, ...]


@dataclass(frozen=True)
class IntentionToTreat(HazardRatio):
    logrank: LogRank
    hazard_difference: TestedEstimate | None = added()  # the constant effect up to tau, with switching ignored


@dataclass(frozen=True)
class Results(Tested):
    """results.json. Later releases may add keys within a format version."""

    constant_effect: TestedEstimate
    robust_constant_effect: RobustEffect
    adjusted_survival: AdjustedSummary | None
    intention_to_treat: IntentionToTreat
    comparators: Mapping[str, HazardRatio]
    sensitivity: Sensitivity
    _: KW_ONLY
    comparison: Comparison = added()
    primary: Primary | None = added()
    censoring_weights: CensoringWeights | None = added()
    warnings: tuple[Caution, ...]


@dataclass(frozen=True)
class Findings:
    """All that an analysis hands to the presenters."""

    results: Results
    tables: Mapping[str, pl.DataFrame]  # each becomes a CSV file
    exhibits: Mapping[str, Exhibits]  # by method
