"""IPCW censors at the switch, and the marginal structural model keeps the time after it. Both weight the rest."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import TypeVar

from ivsw_cli.common.text import format_percent
from ivsw_cli.errors import FitError
from ivsw_cli.methods import diagnostics, references, wording
from ivsw_cli.methods.censoring.account import leaving
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.fit import Diagnosis, Fit
from ivsw_cli.methods.shape import FitContext, NamedChanges
from ivsw_cli.methods.standard import alternative_splines, alternative_values, without_each_covariate
from ivsw_cli.methods.switching import (
    Switching,
    progression_needs,
    window_problems,
    with_progression,
)
from ivsw_cli.methods.weighting import report
from ivsw_cli.methods.weighting.arm import Design
from ivsw_cli.methods.weighting.misfit import misfits
from ivsw_cli.methods.weighting.options import IpcwOptions, MsmOptions, WeightedRecord, by_cox
from ivsw_cli.methods.weighting.rows import WeightedRows
from ivsw_cli.results.blocks import MethodReport
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial, Visits

Options = TypeVar("Options", bound=MsmOptions)


class _Weighted(Comparator[Options]):
    record_type, keep_switched, assumption_family = WeightedRecord, False, "measured causes of switching"
    assumption = (
        "The covariates hold everything that drives both switching and survival, and nobody was certain to switch."
    )

    def needs(self, options: Options) -> Needs:
        needs = Needs(
            optional=frozenset(("progression_time", "progressed")),
            baseline={f"{self.name}.stabilise": options.stabilise},
        )
        needs |= Needs.of_covariates(f"{self.name}.covariates", options.covariates, partial(self._modelled, options))
        for key in ("at_progression", "after_progression", "switch_within"):
            if getattr(options, key) is not MsmOptions.model_fields[key].default:
                needs |= progression_needs(f"{self.name}.{key}")
        return needs

    def conditional_on(self, options: Options, spec: Spec) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*spec.analysis.adjust_for, *options.stabilise)))

    def has_stratum_terms(self, options: Options) -> bool:
        return not by_cox(options)

    def cuts_at_every_event(self, options: Options) -> bool:
        return by_cox(options)

    def contradictions(self, trial: Trial, options: Options) -> Iterable[str]:
        return window_problems(trial, options.switch_within, f"{self.name}.switch_within")

    def _modelled(self, options: Options, trial: Trial) -> Visits:
        switching = Switching(trial, options.from_progression, options, options.covariates)
        if not by_cox(options):
            return switching.deciding()
        rows = switching.timed_rows()
        who, open_ = rows.subject, switching.in_window(rows) | (not options.from_progression)
        return rows.take(open_ & switching.adjusted[who] & (rows.start < switching.time[who]))

    def fit(self, trial: Trial, options: Options, context: FitContext) -> Fit:
        switching = Switching(trial, options.from_progression, options, options.covariates)
        stabilise = trial.covariate_rows.at_baseline(options.stabilise)
        if switching.arms and not options.covariates and not options.from_progression:
            raise FitError(
                "With no covariates its weights would all be 1. Say what switching depends on in "
                f"{self.name}.covariates."
            )
        design = Design(
            covariates=with_progression((*options.covariates, *stabilise), options.at_progression),
            stabilise=stabilise,
            conditional_on=self.conditional_on(options, context.spec),
            truncate=options.truncate,
            by_cox=by_cox(options),
            keep_switched=self.keep_switched,
        )
        dropout = context.weights.of(self.name)
        dropout = dropout if dropout and dropout.trial.weight_steps else None
        left = leaving(dropout.trial, dropout.causes["dropout"]) if dropout else None
        rows = WeightedRows(switching, design, context.level, dropout)
        sample, models = rows.sample, (*rows.models, rows.outcome.fitted_model)
        assert sample.start is not None
        weights = diagnostics.Weights(
            sample.start, sample.stop, rows.weight, sample.group, sample.stop[sample.event], rows.earlier
        )
        ratio = self.hazard_ratio_record(rows.outcome.log_ratio, conditional_on=design.conditional_on)
        hint = f" If switching needs progression, set {self.name}.after_progression." * (not options.from_progression)
        cautions = (
            *weights.cautions(self.label, f"Use fewer covariates, or set {self.name}.truncate, and compare."),
            *diagnostics.separation(self.label, rows.models, hint),
            *diagnostics.separation(self.label, models[-1:]),
            *switching.cautions(self.label),
            *misfits(switching, design.covariates, design.by_cox, self.label, self.name, context),
            *(() if design.by_cox else switching.irregular(self.label, self.name, context.unit)),
        )
        return Fit(
            WeightedRecord(
                **vars(ratio), switching=switching.summary(), models=models, weights=weights.spread, dropout=left
            ),
            cautions,
            survival=rows.outcome.survival("nobody is followed longer without switching"),
            replicate=rows.replicate,
            rows=rows.outcome.rows,
            internals=(switching, rows, weights),
        )

    def diagnose(self, fit: Fit, options: Options) -> Diagnosis:
        switching, rows, weights = fit.internals
        found = Diagnostics(weight_sets=tuple(rows.weight_sets()), visits_every=switching.every)
        return found, {f"{self.name}_weights": weights.table}

    def suggested_options(self, roles: Collection[str], covariates: list[str]) -> Mapping[str, object]:
        if "progression_time" in roles:
            return {"covariates": covariates, "after_progression": True, "switch_within": None}
        return {"covariates": covariates, "after_progression": False}

    def alternative_options(self, trial: Trial, options: Options) -> NamedChanges:
        if isinstance(options, IpcwOptions):
            yield from alternative_values(options, "model", "model of switching", spline_terms=3, firth=False)
        for share in (0, 0.01, 0.05):
            if share != options.truncate:
                yield (
                    f"Weights capped at {format_percent(share)}" if share else "Weights not capped",
                    {"truncate": share},
                )
        if not by_cox(options):
            yield from alternative_splines(options.spline_terms)
        if trial.progression is not None:
            after = not options.from_progression
            name = "Switching only from progression on" if after else "Switching at any time"
            yield name, {"after_progression": after, "at_progression": after, "switch_within": None}
        names = [name for name in options.covariates if name not in options.stabilise]
        if len(names) > 1 or options.from_progression:  # else the weights would all be 1
            yield from without_each_covariate(names, options.covariates)

    def methods_text(self, options: Options, record: HazardRatio, tell: ReportContext) -> Iterable[str]:
        return report.methods_text(options, record, tell)

    def report(self, record: HazardRatio, options: Options, tell: ReportContext) -> MethodReport:
        if not isinstance(record, WeightedRecord):
            return super().report(record, options, tell)
        shown = tell.results.censoring_weights
        own = record.dropout.models if record.dropout and record.dropout != (shown and shown.dropout) else ()
        others = wording.model_views((x for x in (*record.models, *own) if x.of != "switching"), tell, self.label)
        blocks = tuple(report.shown(self.name, record, options, tell))
        return MethodReport(self.label, blocks, models=tuple(others), references=self.references)


class Ipcw(_Weighted[IpcwOptions]):
    name = section = "ipcw"
    label, options = "IPCW", IpcwOptions
    references = (references.ROBINS_FINKELSTEIN, references.COX)


class Msm(_Weighted[MsmOptions]):
    name = section = "msm"
    label, options, keep_switched = "Marginal structural model", MsmOptions, True
    references = (references.HERNAN, references.COX)
    assumption = _Weighted.assumption + " A switch multiplies the hazard by a constant."
