"""The one shape that every method has. The analysis, report and simulation work on this, and name no method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import polars as pl

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import HazardRatio, exponential
from ivsw_cli.results.exhibits import Exhibits
from ivsw_cli.results.record import Record
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial

Options = TypeVar("Options", bound=Section)
Found = TypeVar("Found", bound=Record, covariant=True)


@dataclass(frozen=True)
class Context:
    """What all the methods of one analysis share."""

    spec: Spec
    progress: Progress = silent

    @property
    def level(self) -> float:
        return self.spec.analysis.level

    @property
    def unit(self) -> str | None:
        return self.spec.data.time_unit


@dataclass(frozen=True)
class Fit(Generic[Found]):
    record: Found  # its part of results.json
    cautions: tuple[Caution, ...] = ()
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    exhibits: Exhibits = field(default_factory=Exhibits)


class Method(ABC, Generic[Options, Found]):
    name: str  # as a spec and results.json spell it
    label: str
    assumption: str  # the key one, in a sentence
    section: str | None = None  # the spec's key for its options
    options: type[Section] = Section
    codes: tuple[str, ...] = ()  # the warning codes that only it raises

    def needs(self, options: Options) -> Needs:
        return Needs()

    def suited(self, trial: Trial) -> Mapping[str, object]:
        """The options to change from their defaults for a simulated trial, which may record too little for them."""
        return {}

    @abstractmethod
    def fit(self, trial: Trial, options: Options, context: Context) -> Fit[Found]:
        """Raises FitError, with the reason, if the data cannot support it."""


class Comparator(Method[Options, HazardRatio]):
    """A method that gives a hazard ratio, and that a spec lists under `comparators`."""

    record: type[HazardRatio] = HazardRatio
    selection_bias = False  # it compares patients who were not randomised to differ

    def ratio(self, log_ratio: Wald | None, reason: str | None = None) -> HazardRatio:
        if log_ratio is None:
            return HazardRatio(self.label, self.selection_bias, reason, None, None, None, None)
        estimate, lower, upper = map(exponential, (log_ratio.estimate, log_ratio.lower, log_ratio.upper))
        return HazardRatio(self.label, self.selection_bias, reason, estimate, lower, upper, log_ratio.p_value)
