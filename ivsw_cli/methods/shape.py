"""The one shape that every method has. The analysis, report and simulation work on this, and name no method."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.assumptions import SensitivityAssumption
from ivsw_cli.methods.censoring.weights import Reweightings
from ivsw_cli.methods.fit import Fit
from ivsw_cli.results.blocks import MethodReport, Reference
from ivsw_cli.results.estimates import Measure, TestedInterval
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial

Options = TypeVar("Options", bound=Section)
NamedChanges = Iterator[tuple[str, dict[str, Any]]]
"""Alternative analyses: each one's name, and the keys that it changes."""


@dataclass(frozen=True)
class FitContext:
    """What all the methods of one analysis share."""

    spec: Spec
    weights: Reweightings  # for dropout and other therapies
    progress: Progress = silent
    assumed: SensitivityAssumption = field(default_factory=SensitivityAssumption)
    fits: Mapping[str, Fit] = field(default_factory=dict)  # of the main analysis so far, by method

    @property
    def level(self) -> float:
        return self.spec.analysis.level

    @property
    def unit(self) -> str | None:
        return self.spec.data.unit

    def reweighted(self, trial: Trial, method: str) -> Trial:
        """Return the trial, censored and weighted as the spec asks of this method."""
        reweighting = self.weights.of(method)
        return reweighting.trial if reweighting else trial


class Method(ABC, Generic[Options]):
    name: str  # as a spec and results.json spell it
    label: str
    assumption: str  # the key one, in a sentence
    measure: Measure
    section: str | None = None  # the spec's key for its options
    options: type[Section] = Section
    references: tuple[Reference, ...] = ()
    assumption_family: Literal["randomisation", "measured causes of switching"] | None = None
    published = True  # if not, it is this project's own
    sensitivity_parameters: tuple[str, ...] = ()  # the members of `Context.assumed` that it honours
    has_own_horizon = False  # it ends where the data stop supporting it, and says nothing of later times
    resamples_whole_strata = False  # its bootstrap draws many small strata whole, as its hazard ratio needs

    @property
    def model(self) -> str:
        """The method whose weights, survival curves and section of the report serve this one. Usually itself."""
        return self.name

    def options_in(self, spec: Spec) -> Any:
        return getattr(spec, self.section) if self.section else self.options()

    def needs(self, options: Options) -> Needs:
        """Return the columns that it reads, beyond times, events, arms and switches."""
        return Needs()

    def check(self, trial: Trial, spec: Spec) -> None:
        """Raise FitError if it is plain, before anything is estimated, that the data cannot support it."""
        return

    @abstractmethod
    def fit(self, trial: Trial, options: Options, context: FitContext) -> Fit:
        """Raises FitError, with the reason, if the data cannot support it."""

    def run(self, trial: Trial, options: Options, context: FitContext) -> Fit:
        """`fit`, with any preparation that a family of methods shares."""
        return self.fit(trial, options, context)

    @abstractmethod
    def failed_fit(self, reason: str, spec: Spec) -> Fit:
        """Return what stands in the results when `fit` has raised, with the warning that says so."""

    def is_essential(self, spec: Spec) -> bool:
        """Whether its failure should stop the analysis."""
        return False

    def has_bootstrap_interval(self, options: Options) -> bool:
        """Whether the bootstrap gives its estimate's interval."""
        return False

    def without_recensoring(self, options: Options) -> Options | None:
        """Return the options under which to show it a second time, if it recensors."""
        return None

    def with_diagnostics(self, fit: Fit, options: Options, context: FitContext) -> Fit:
        """Add what only a report needs, so that alternatives and simulations do not pay for it."""
        return fit

    @abstractmethod
    def intention_to_treat(self, trial: Trial, fit: Fit, context: FitContext) -> TestedInterval:
        """Return the intention-to-treat estimate on this fit's scale, over its period and given its covariates."""

    @abstractmethod
    def refit_under_assumption(self, trial: Trial, context: FitContext, until: float) -> Fit:
        """Refit it under `context.assumed`, with restricted means to `until`. Raises FitError."""

    def standard_alternatives(self, trial: Trial, spec: Spec) -> NamedChanges:
        """Yield its own part of `alternatives: auto`. Released specs keep their numbers, so this never changes."""
        yield from ()

    def methods_text(self, options: Options, record: Any, tell: ReportContext) -> Iterable[str]:
        """Its paragraph of methods, in whole sentences. Every option must show in it. `record` may be a failure's."""
        return ()

    def report(self, record: Any, options: Options, tell: ReportContext) -> MethodReport:
        """What it shows beyond the results, curves and warnings that every method has."""
        return MethodReport(self.label, references=self.references)

    def suggested_options(self, roles: Collection[str], covariates: list[str]) -> Mapping[str, object]:
        """Return the options that `ivsw init` suggests for a file with these roles."""
        return {}

    def simulation_defaults(self, has_cutoff: bool) -> Mapping[str, object]:
        """Return the options to change for a simulated trial, which may record too little for the defaults."""
        return {}
