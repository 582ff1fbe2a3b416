"""IPCW censors at the switch, and the marginal structural model keeps the time after it. Both weight the rest."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from ivsw_cli.errors import FitError
from ivsw_cli.methods import diagnostics
from ivsw_cli.methods.shape import Comparator, Context, Fit
from ivsw_cli.methods.switching import (
    AtProgression,
    Switching,
    VisitsEvery,
    WhoSwitched,
    progression_needs,
    with_progression,
)
from ivsw_cli.methods.weighting.models import peak_at_progression
from ivsw_cli.methods.weighting.rows import Design, WeightedRows
from ivsw_cli.results.diagnostics import FittedModel, WeightSpread
from ivsw_cli.results.estimates import ByArm, HazardRatio
from ivsw_cli.results.exhibits import Exhibits, WeightsChart
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.fields import Several, Text
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial, Visits


class MsmOptions(Section):
    covariates: Several[Text] = Field((), description="What switching depends on. These may change from row to row.")
    stabilise: Several[Text] = Field(
        (), description="Baseline covariates of the weights' numerator. They join both other models."
    )
    truncate: Annotated[float, Field(ge=0, lt=0.5)] = Field(
        0.0, description="Cap this share of each arm's weights, the largest, at the next: such as 0.01."
    )
    after_progression: bool = Field(False, description="Only those who have progressed can switch: true or false.")
    at_progression: AtProgression = False
    visits_every: VisitsEvery = None


class IpcwOptions(MsmOptions):
    model: Literal["cox", "logistic"] = Field("cox", description="The model of switching: cox or logistic.")


@dataclass(frozen=True)
class WeightedRecord(HazardRatio):
    switching: ByArm[WhoSwitched | None]  # None in an arm where nobody switched
    models: tuple[FittedModel, ...]
    weights: ByArm[WeightSpread | None]


Options = TypeVar("Options", bound=MsmOptions)


def _by_cox(options: MsmOptions) -> bool:
    return isinstance(options, IpcwOptions) and options.model == "cox"


class _Weighted(Comparator[Options]):
    record, keep_switched = WeightedRecord, False
    assumption = (
        "The covariates hold everything that drives both switching and survival, and nobody was certain to switch."
    )

    def needs(self, options: Options) -> Needs:
        needs = Needs(
            optional=frozenset(("progression_time", "progressed")),
            baseline={f"{self.name}.stabilise": options.stabilise},
        )
        needs |= Needs.of_covariates(f"{self.name}.covariates", options.covariates, partial(self._modelled, options))
        for key in ("at_progression", "after_progression"):
            if getattr(options, key):
                needs |= progression_needs(f"{self.name}.{key}")
        return needs

    def _modelled(self, options: Options, trial: Trial) -> Visits:
        switching = Switching(trial, options.after_progression, options.visits_every, options.covariates)
        if not _by_cox(options):
            return switching.deciding()
        rows = switching.rows()
        who = rows.subject
        open_ = (rows.stop >= switching.progression[who]) | (not options.after_progression)
        return rows.take(open_ & switching.adjusted[who] & (rows.start < switching.time[who]))

    def fit(self, trial: Trial, options: Options, context: Context) -> Fit[HazardRatio]:
        switching = Switching(trial, options.after_progression, options.visits_every, options.covariates)
        stabilise = trial.rows.at_baseline(options.stabilise)
        if switching.arms and not options.covariates and not options.after_progression:
            raise FitError(
                "With no covariates its weights would all be 1. Say what switching depends on in "
                f"{self.name}.covariates."
            )
        design = Design(
            covariates=with_progression((*options.covariates, *stabilise), options.at_progression),
            stabilise=stabilise,
            conditional_on=tuple(dict.fromkeys((*context.spec.analysis.adjust_for, *options.stabilise))),
            truncate=options.truncate,
            by_cox=_by_cox(options),
            keep_switched=self.keep_switched,
        )
        rows = WeightedRows(switching, design, context.level)
        sample, models = rows.sample, (*rows.models, rows.outcome.model)
        assert sample.start is not None
        weights = diagnostics.Weights(sample.start, sample.stop, rows.weight, sample.group, sample.stop[sample.event])
        ratio = self.ratio(rows.outcome.log_ratio, conditional_on=design.conditional_on)
        hint = f" If switching needs progression, set {self.name}.after_progression." * (not options.after_progression)
        cautions = (
            *weights.cautions(self.label, f"Use fewer covariates, or set {self.name}.truncate, and compare."),
            *diagnostics.separation(self.label, rows.models, hint),
            *diagnostics.separation(self.label, models[-1:]),
            *switching.cautions(self.label),
            *peak_at_progression(switching, design.covariates, self.label, self.name, context.spec.checks),
            *(() if design.by_cox else switching.irregular(self.label, self.name)),
        )
        chart = WeightsChart(
            f"{self.name}_weights",
            f"{self.label}: weights over time",
            f"The stabilised weights of {self.label}, among those at risk.",
        )
        views = (
            switching.view(self.label, context.unit),
            *diagnostics.model_views(models),
            weights.view(f"{self.label}: weights"),
        )
        return Fit(
            WeightedRecord(**vars(ratio), switching=switching.summary(), models=models, weights=weights.spread),
            cautions,
            {chart.name: weights.table},
            Exhibits(views=views, charts=(chart,)),
            curves=rows.curves,
            ends_because="nobody is followed longer without switching",
            replicate=rows.replicate,
            rows=rows.outcome.rows,
        )


class Ipcw(_Weighted[IpcwOptions]):
    name = section = "ipcw"
    label, options = "IPCW", IpcwOptions


class Msm(_Weighted[MsmOptions]):
    name = section = "msm"
    label, options, keep_switched = "Marginal structural model", MsmOptions, True
    assumption = _Weighted.assumption + " A switch multiplies the hazard by a constant."
