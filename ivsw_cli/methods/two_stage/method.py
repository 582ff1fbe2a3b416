"""The second stage: shrink each switcher's time, recensor, and compare the arms."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ivsw_cli.common.files import sha256
from ivsw_cli.common.text import count_of, format_limits
from ivsw_cli.methods import acceleration, diagnostics, references
from ivsw_cli.methods.acceleration import EventsLost, Times
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.diagnostics import arm_name
from ivsw_cli.methods.fit import Diagnosis, Fit, Replicates
from ivsw_cli.methods.outcome import OutcomeModel, with_times
from ivsw_cli.methods.shape import FitContext, NamedChanges
from ivsw_cli.methods.standard import (
    alternative_recensoring,
    alternative_splines,
    alternative_values,
    without_each_covariate,
)
from ivsw_cli.methods.switching import (
    Switching,
    progression_needs,
    window_problems,
    with_progression,
)
from ivsw_cli.methods.two_stage import report
from ivsw_cli.methods.two_stage.first_stage import AftStage, GStage
from ivsw_cli.methods.two_stage.options import TwoStageGOptions, TwoStageOptions, TwoStageRecord
from ivsw_cli.methods.weighting.misfit import misfits
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.blocks import MethodReport
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import HazardRatio, Interval
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.spec.needs import Needs
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial, Visits

LONG_WAIT = 0.1  # of the switchers' follow-up after progression
Stage = AftStage | GStage
Drawn = dict[str, Floats]
"""Each batch's psi, by the hash of its counts, so that a sensitivity analysis need not repeat the first stage."""


class _Adjusted:
    def __init__(
        self, switching: Switching, stages: Mapping[bool, Stage], cutoff: Floats, context: FitContext, drawn: Drawn
    ) -> None:
        trial = self._trial = switching.trial
        self.switching, self._share, self.drawn = switching, context.assumed.switch_benefit, drawn
        self._whole = switching.drawn_whole
        self.stages, self._cutoff, self._since = stages, cutoff, trial.time
        for arm, stage in stages.items():
            self._since = np.where(switching.switched & (trial.arm == arm), stage.since, self._since)
        psi = np.array([[stages[arm].psi.estimate if arm in stages else 0.0] for arm in (False, True)])
        self._psi, sample = psi, with_times(Sample.by_arm(trial), *self._times(psi))
        self.outcome = OutcomeModel.by_subject(trial, sample, context.spec.analysis.adjust_for, context.level)

    def _times(self, psi: Floats, cut: bool = True) -> Times:
        """`psi` is (arms, R)."""
        trial, since = self._trial, self._since[:, None]
        factor = np.exp(self._share * psi)[trial.arm.astype(np.intp)]
        return acceleration.recensored(
            np.where(factor == 1, trial.time[:, None], since + factor * (trial.time[:, None] - since)),
            trial.event,
            self._cutoff * np.minimum(factor, 1) if cut else np.array(np.inf),
        )

    def diagnose(self, recensor: bool) -> Diagnosis:
        whole, stages = self._times(self._psi, cut=False)[0][:, 0], [self.stages.get(arm) for arm in (True, False)]
        found = Diagnostics(
            follow_up=acceleration.follow_up_lost(self._trial, whole, self.outcome.rows.sample.stop)
            if recensor
            else None,
            visits_every=self.switching.every,
        )
        fitted = {arm_name(arm): stage for arm, stage in self.stages.items() if isinstance(stage, AftStage)}
        if not fitted:
            roots = [stage.psi.roots if stage else None for stage in stages]
            return replace(found, roots=ByArm(*roots)), {}
        residuals = diagnostics.by_arm(
            {arm: x.residuals() for arm, x in fitted.items()}, "residual", "cumulative_hazard"
        )
        aic = ByArm[Mapping[str, float | None] | None](*(x.aic() if isinstance(x, AftStage) else None for x in stages))
        return replace(found, aic=aic), {"two_stage_residuals": residuals}

    def replicate(self, counts: Floats) -> Replicates:
        if (psi := self.drawn.get(key := sha256(counts.tobytes()))) is None:
            psi = self.drawn[key] = np.zeros((2, counts.shape[1]))
            for arm, stage in self.stages.items():
                psi[int(arm)] = stage.replicates(counts)
        return self.outcome.replicate_with_times(
            counts, *self._times(np.nan_to_num(psi)), psi[0], np.isnan(psi[0] + psi[1]), self._whole
        )


Options = TypeVar("Options", TwoStageOptions, TwoStageGOptions)


class _TwoStage(Comparator[Options]):
    section: str
    record_type, sensitivity_parameters, assumption_family = (
        TwoStageRecord,
        ("switch_benefit",),
        "measured causes of switching",
    )
    resamples_whole_strata = True

    def needs(self, options: Options) -> Needs:
        needs = progression_needs(f"The {self.name} comparator") | acceleration.cutoff_needs(
            self.name, self.section, options.recensor
        )
        return needs | Needs.of_covariates(
            f"{self.section}.covariates", options.covariates, partial(self._modelled, options)
        )

    @abstractmethod
    def _modelled(self, options: Options, trial: Trial) -> Visits:
        """The rows whose covariates the first stage reads."""

    def has_stratum_terms(self, options: Options) -> bool:
        return True

    def _offset(self, options: Options, context: FitContext) -> float:
        return context.spec.data.one_day if options.offset == "auto" else options.offset

    def _second_stage(
        self, switching: Switching, stages: Mapping[bool, Stage], options: Options, context: FitContext, drawn: Drawn
    ) -> Fit:
        trial = switching.trial
        adjusted = _Adjusted(switching, stages, acceleration.cutoffs(trial, options.recensor), context, drawn)
        outcome, found = adjusted.outcome, {arm: stage.psi for arm, stage in stages.items()}
        intervals = {arm: Interval(psi.estimate, psi.lower, psi.upper) for arm, psi in found.items()}
        record: TwoStageRecord = TwoStageRecord(
            **vars(self.hazard_ratio_record(outcome.log_ratio, conditional_on=context.spec.analysis.adjust_for)),
            psi=found[False].estimate if False in found else None,
            psi_by_arm=ByArm(intervals.get(True), intervals.get(False)),
            offset=self._offset(options, context),
            switching=switching.summary(),
            models=(*(stage.fitted for stage in stages.values()), outcome.fitted_model),
            recensored=options.recensor,
            events_lost_to_recensoring=EventsLost.of(trial, outcome.rows.sample.event),
        )
        return Fit(
            record,
            (*diagnostics.separation(self.label, record.models), *switching.cautions(self.label)),
            survival=outcome.survival(acceleration.RECENSORED if options.recensor else "the shrunk times end there"),
            replicate=adjusted.replicate,
            rows=outcome.rows,
            internals=adjusted,
        )

    def diagnose(self, fit: Fit, options: Options) -> Diagnosis:
        return fit.internals.diagnose(options.recensor)

    def refit_under_assumption(self, trial: Trial, context: FitContext, until: float) -> Fit:
        """Another benefit of switching needs only the second stage again."""
        if context.assumed.switch_benefit == 1:
            return super().refit_under_assumption(trial, context, until)
        main, options = context.fits[self.name].internals, self.options_in(context.spec)
        return self.finished(self._second_stage(main.switching, main.stages, options, context, main.drawn), options)

    def without_recensoring(self, options: Options) -> Options | None:
        return options.model_copy(update={"recensor": False}) if options.recensor else None

    def suggested_options(self, roles: Collection[str], covariates: list[str]) -> Mapping[str, object]:
        window = {"switch_within": None} if self.options is TwoStageGOptions else {}
        return {"covariates": covariates, "recensor": "cutoff" in roles, **window}

    def alternative_options(self, trial: Trial, options: Options) -> NamedChanges:
        yield from alternative_recensoring(options.recensor, trial)
        if isinstance(options, TwoStageGOptions):
            yield from alternative_splines(options.spline_terms)
        else:
            yield from alternative_values(options, "distribution", "distribution")
        yield from without_each_covariate(list(options.covariates), options.covariates)

    def methods_text(self, options: Options, record: HazardRatio, tell: ReportContext) -> Iterable[str]:
        return report.methods_text(options, record, tell)

    def report(self, record: HazardRatio, options: Options, tell: ReportContext) -> MethodReport:
        if not isinstance(record, TwoStageRecord):
            return MethodReport(self.label, references=self.references)
        blocks, models = report.shown(record, options, tell), report.fitted(record, tell)
        return MethodReport(self.label, tuple(blocks), models=tuple(models), references=self.references)


class TwoStage(_TwoStage[TwoStageOptions]):
    name, section, label = "two-stage", "two_stage", "Two-stage"
    options = TwoStageOptions
    references = (references.LATIMER_2017, references.WHITE, references.COX)
    assumption = (
        "Switching comes at progression, where the covariates hold everything that drives both it and later survival."
    )

    def _modelled(self, options: TwoStageOptions, trial: Trial) -> Visits:
        switching = Switching(trial, after_progression=True)
        who = np.flatnonzero(switching.adjusted & switching.could)
        return trial.covariate_rows.take(trial.covariate_rows.row_at(who, switching.progression[who]))

    def fit(self, trial: Trial, options: TwoStageOptions, context: FitContext) -> Fit:
        switching, offset = Switching(trial, after_progression=True), self._offset(options, context)
        stages = {
            arm: AftStage(switching, arm, options.covariates, options.distribution, offset, context.level)
            for arm in switching.arms
        }
        fit = self._second_stage(switching, stages, options, context, {})
        return replace(fit, cautions=(*fit.cautions, *self._waits(switching)))

    def _waits(self, switching: Switching) -> Iterator[Caution]:
        for arm in switching.arms:
            own = switching.switched & (switching.trial.arm == arm)
            waited, lived = (
                np.sum(end[own] - switching.progression[own]) for end in (switching.time, switching.trial.time)
            )
            if waited > LONG_WAIT * lived:
                yield Caution(
                    "long_wait_to_switch",
                    f"{self.label}: in the {arm_name(arm)} arm, switchers spent {waited / lived:.0%} of their "
                    "follow-up after progression waiting to switch. They had to survive that wait, yet it counts as "
                    "treated time, so the effect of switching is overstated. Prefer two-stage-g.",
                )


class TwoStageG(_TwoStage[TwoStageGOptions]):
    name, section, label = "two-stage-g", "two_stage_g", "Two-stage, g-estimation"
    options = TwoStageGOptions
    references = (references.LATIMER_2020, references.WHITE, references.COX)
    assumption = (
        "After progression the covariates hold everything that drives both switching and survival, and a switch "
        "stretches the time that is left by one factor."
    )

    def _modelled(self, options: TwoStageGOptions, trial: Trial) -> Visits:
        return Switching(trial, True, options, options.covariates).deciding()

    def contradictions(self, trial: Trial, options: TwoStageGOptions) -> Iterable[str]:
        return window_problems(trial, options.switch_within, f"{self.section}.switch_within")

    def fit(self, trial: Trial, options: TwoStageGOptions, context: FitContext) -> Fit:
        switching, offset = Switching(trial, True, options, options.covariates), self._offset(options, context)
        cutoff = acceleration.cutoffs(trial, options.recensor)
        covariates = with_progression(options.covariates, options.at_progression)
        stages = {
            arm: GStage(switching, arm, covariates, cutoff, offset, options.psi_range, context.level)
            for arm in switching.arms
        }
        fit = self._second_stage(switching, stages, options, context, {})
        cautions, tables = [*fit.cautions, *switching.irregular(self.label, self.section, context.unit)], {}
        cautions += misfits(switching, covariates, False, self.label, self.section, context)
        for arm, stage in stages.items():
            name, psi = arm_name(arm), stage.psi
            tables[f"two_stage_g_z_{name}"] = frame_from_columns({"psi": stage.grid, "z": stage.z})
            if psi.lower is None or psi.upper is None or max(psi.roots) - min(psi.roots) > (psi.upper - psi.lower) / 2:
                cautions.append(
                    Caution(
                        "two_stage_g_irregular",
                        f"{self.label}: in the {name} arm z(psi) has {count_of(len(psi.roots), 'root')}, and its "
                        f"interval is {format_limits((psi.lower, psi.upper), 3)}. The data say little about the "
                        "effect of "
                        "switching.",
                    )
                )
        return replace(fit, cautions=tuple(cautions), tables=tables)
