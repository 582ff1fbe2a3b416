"""The summary of a simulation study: simulation.json."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ivsw_cli.results.record import Number, Record, unless_absent


@dataclass(frozen=True)
class Performance(Record):
    """How one quantity fared at one sample size: a row of summary.csv."""

    n: int
    quantity: str
    truth: Number
    bias: Number
    empirical_se: Number
    mean_se: Number
    coverage: Number
    failures: int
    replicates: int
    median_bias: Number
    bias_mcse: Number
    empirical_se_mcse: Number
    mean_se_mcse: Number
    coverage_mcse: Number
    published_bias: Number
    published_empirical_se: Number
    published_mean_se: Number
    published_coverage: Number
    rmse: Number
    too_low: Number  # the share of intervals that lie wholly below the truth
    too_high: Number
    misses_without_warning: Number  # of the intervals that miss


@dataclass(frozen=True)
class Rate(Record):
    """How often something happened over the simulated trials of one size, with its Monte Carlo standard error."""

    n: int
    measure: str
    rate: Number
    mcse: Number
    failures: int


@dataclass(frozen=True)
class Failure(Record):
    """How many simulated trials of one size could not be analysed, for one reason."""

    n: int
    reason: str
    replicates: int


@dataclass(frozen=True)
class StudySummary(Record):
    """The content of simulation.json."""

    format_version: int
    synthetic: bool
    scenario: Mapping[str, Any]
    replicates: int
    summary: tuple[Performance, ...]
    rates: tuple[Rate, ...]
    failures: tuple[Failure, ...]
    keep_other_therapies: tuple[str, ...] | None = unless_absent()  # these methods, though the truth is without them

    @property
    def level(self) -> float:
        """Return the confidence level of the intervals in the simulated analyses, such as 0.95."""
        return self.scenario["analysis"]["level"]
