"""The one shape that every method has. The analysis, report and simulation work on this, and name no method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, Self, TypeVar

import numpy as np
import polars as pl

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.censoring.weights import Reweightings
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.blocks import MethodReport, Reference
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import HazardRatio, exponential
from ivsw_cli.results.record import Record
from ivsw_cli.results.telling import Telling
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.survival.cox import GroupCox
from ivsw_cli.survival.curves import Curve, Falls
from ivsw_cli.survival.information import Information
from ivsw_cli.survival.pieces import Earlier, piece_counts, written_out
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

Options = TypeVar("Options", bound=Section)
Found = TypeVar("Found", bound=Record, covariant=True)
LEAST_WEIGHT = 1e-300  # a weight may underflow, and its row is in the curves all the same


@dataclass(frozen=True)
class Assumed:
    """What a sensitivity analysis varies."""

    direct_effect: float = 0.0  # the hazard that assignment itself adds
    switcher_effect: float = 1.0  # in control patients who switch, as a multiple of the effect
    switch_benefit: float = 1.0  # the share of the estimated effect of switching that is real


@dataclass(frozen=True)
class Context:
    """What all the methods of one analysis share."""

    spec: Spec
    weights: Reweightings  # for dropout and other therapies
    progress: Progress = silent
    assumed: Assumed = field(default_factory=Assumed)

    @property
    def level(self) -> float:
        return self.spec.analysis.level

    @property
    def unit(self) -> str | None:
        return self.spec.data.time_unit

    def reweighted(self, trial: Trial, method: str = "scsm") -> Trial:
        """Censored and weighted as the spec asks of this method."""
        return own.trial if (own := self.weights.of(method)) else trial

    def seen_by(self, trial: Trial, method: str) -> Trial:
        return seen_by(trial, method, self.spec)


def seen_by(trial: Trial, method: str, spec: Spec) -> Trial:
    return trial.with_other_therapy_as_switch() if spec.switches_at_other_therapy(method) else trial


@dataclass(frozen=True)
class Replicates:
    """Estimates from a batch of R resamples."""

    curves: tuple[Falls, Falls]  # control, experimental
    failed: Flags  # (R,) the other values mean nothing there
    log_ratio: Floats | None = None
    psi: Floats | None = None


def joined(parts: Sequence[Replicates]) -> Replicates:
    """Batches whose curves share their times, side by side."""
    control, experimental = (
        Falls(parts[0].curves[z].time, np.hstack([x.curves[z].size for x in parts])) for z in (0, 1)
    )
    ratios = [part.log_ratio for part in parts if part.log_ratio is not None]
    return Replicates((control, experimental), np.concatenate([part.failed for part in parts]), np.concatenate(ratios))


@dataclass(frozen=True)
class Rows:
    """The rows of a method's Cox model, for its diagnostics and `ivsw export`."""

    sample: Sample
    covariates: Mapping[str, Floats]
    curve_weight: Floats  # what the curves were weighted by; 0 for a row that is not in them
    cox: GroupCox
    earlier: Sequence[Earlier] = ()  # where a weight changes within a row, `sample` has only the last piece
    earlier_in_curves: Sequence[Earlier] = ()

    @property
    def pieces(self) -> int:
        return int(piece_counts(self.sample, self.earlier).sum())

    def written_out(self) -> "Rows":
        """With a row for every piece."""
        row, sample = written_out(self.sample, self.earlier)
        weight = written_out(replace(self.sample, weight=self.curve_weight), self.earlier_in_curves)[1].weight
        covariates = {name: x[row] for name, x in self.covariates.items()}
        return Rows(sample, covariates, np.maximum(weight, LEAST_WEIGHT) * (self.curve_weight[row] > 0), self.cox)


Diagnosis = tuple[Diagnostics, Mapping[str, pl.DataFrame]]


@dataclass(frozen=True)
class Fit(Generic[Found]):
    record: Found  # its part of results.json
    cautions: tuple[Caution, ...] = ()
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    diagnose: Callable[[], Diagnosis] | None = None  # for what only a report needs
    curves: tuple[Curve, Curve] | None = None  # control's and the experimental arm's survival
    ends_because: str = "follow-up ends there"
    failure: str | None = None  # why it has no curves
    means: Callable[[float], Means] | None = None  # to a horizon, if it has intervals of its own; raises FitError
    replicate: Callable[[Floats], Replicates] | None = None  # from counts (subjects, R); it must pickle
    influence: Callable[[float], Floats] | None = None  # each subject's, on the time gained by a horizon
    assuming: "Callable[[Assumed], Fit[Found]] | None" = None  # if that is cheaper than a new fit
    whole_strata: bool = False  # `replicate` takes many small strata drawn whole, as its hazard ratio needs
    by_bootstrap: bool = False  # the replicates give its hazard ratio's interval
    psi_by_bootstrap: bool = False  # and psi's
    model_se: float | None = None  # of the log ratio, if its interval keeps a p-value instead
    rows: Rows | None = None
    followed: Sample | None = None  # the weighted rows behind its curves
    psi: float | None = None
    information: Information | None = None

    def awaiting_bootstrap(self) -> Self:
        record: Any = self.record
        return replace(self, record=replace(record, lower=None, upper=None, p_value=None), by_bootstrap=True)


class Method(ABC, Generic[Options, Found]):
    name: str  # as a spec and results.json spell it
    label: str
    assumption: str  # the key one, in a sentence
    section: str | None = None  # the spec's key for its options
    options: type[Section] = Section
    rests_on: Literal["randomisation", "measured causes of switching"] | None = None
    published = True  # if not, it is this project's own
    varies: tuple[str, ...] = ()  # the members of `Context.assumed` that it honours
    codes: tuple[str, ...] = ()  # the warning codes that only it raises

    references: tuple[Reference, ...] = ()

    @property
    def warned_as(self) -> tuple[str, ...]:
        return (self.name,)

    def needs(self, options: Options) -> Needs:
        return Needs()

    @abstractmethod
    def described(self, options: Options, record: Any, tell: Telling) -> Iterable[str]:
        """Its paragraph of methods, in whole sentences. Every option must show in it. `record` may be a failure's."""

    def report(self, record: Any, options: Options, tell: Telling) -> MethodReport:
        """What it shows beyond the results, curves and warnings that every method has."""
        return MethodReport(self.label, references=self.references)

    def cuts_at_every_event(self, options: Options) -> bool:
        """If so, its time grows as subjects times events."""
        return False

    def suited(self, trial: Trial) -> Mapping[str, object]:
        """The options to change from their defaults for a simulated trial, which may record too little for them."""
        return {}

    @abstractmethod
    def fit(self, trial: Trial, options: Options, context: Context) -> Fit[Found]:
        """Raises FitError, with the reason, if the data cannot support it."""


def by_bootstrap(options: Section) -> bool:
    return getattr(options, "interval", None) == "bootstrap"


class Comparator(Method[Options, HazardRatio]):
    """A method that gives a hazard ratio, and that a spec lists under `comparators`."""

    record: type[HazardRatio] = HazardRatio
    selection_bias = False  # it compares patients who were not randomised to differ

    def conditional_on(self, options: Options, spec: Spec) -> tuple[str, ...]:
        """The covariates of its hazard ratio."""
        return spec.analysis.adjust_for

    def has_stratum_terms(self, options: Options) -> bool:
        """The strata are covariates of one of its models."""
        return False

    def contradictions(self, trial: Trial, options: Options) -> Iterable[str]:
        """Whatever its options say of the trial that the data deny."""
        return ()

    def run(self, trial: Trial, options: Options, context: Context) -> Fit[HazardRatio]:
        """`fit`, on the switches that the spec gives it, and without any interval that the bootstrap is to give."""
        fit = self.fit(context.seen_by(trial, self.name), options, context)
        return fit.awaiting_bootstrap() if by_bootstrap(options) else fit

    def drafted(self, roles: Collection[str], covariates: list[str]) -> Mapping[str, object] | None:
        """The section that `ivsw init` suggests for a file with these roles; None if that cannot serve it."""
        model: Any = self.options
        fields, after = model.model_fields, "progression_time" in roles
        section: dict[str, object] = {"covariates": covariates, "recensor": "cutoff" in roles}
        section |= {"after_progression": after, **({"switch_within": None} if after else {})}
        section |= {"interval": "bootstrap"} if "itt-p" in vars(model.model_validate({})).values() else {}
        section = {key: value for key, value in section.items() if key in fields}
        return section if self.section and set(self.needs(model.model_validate(section)).roles) <= set(roles) else None

    def without_recensoring(self, options: Options) -> Options | None:
        """The options under which to show it a second time, if it recensors."""
        return options.model_copy(update={"recensor": False}) if getattr(options, "recensor", False) else None

    def ratio(
        self, log_ratio: Wald | None, reason: str | None = None, conditional_on: tuple[str, ...] = ()
    ) -> HazardRatio:
        found: tuple[float | None, ...] = (None,) * 4
        if log_ratio:
            found = *map(exponential, (log_ratio.estimate, log_ratio.lower, log_ratio.upper)), log_ratio.p_value
        return HazardRatio(self.label, self.selection_bias, reason, *found, conditional_on=conditional_on)
