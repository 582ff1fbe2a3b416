"""The model as a method: the curve B(t), its constant effect and tests, and survival had nobody switched."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import weighted_sample
from ivsw_cli.methods.fit import ArmSurvival, Fit
from ivsw_cli.methods.references import YING
from ivsw_cli.methods.scsm import report, sections, tables
from ivsw_cli.methods.scsm.adjusted import AdjustedSurvival, adjusted_survival
from ivsw_cli.methods.scsm.cautions import curve_cautions, survival_cautions
from ivsw_cli.methods.scsm.curves import Resampler, gain_influence, monotone_curves, restricted_means, under_assumptions
from ivsw_cli.methods.scsm.effect import Effect, estimate_effect, fit_until, informative, instrument_for
from ivsw_cli.methods.shape import FitContext, Method, NamedChanges
from ivsw_cli.results.blocks import MethodReport
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import MethodEstimate, TestedEstimate, TestedInterval
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.results.scsm import ScsmRecord
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

ROBUST, ROBUST_LABEL = "scsm-robust", "Robust constant effect"


@dataclass(frozen=True)
class FittedCurve:
    observed: Trial
    trial: Trial  # as it was fitted: weighted, and without the strata that hold one arm
    settings: AnalysisSpec
    effect: Effect
    adjusted: AdjustedSurvival | None  # None if the curve or the survival curves run away

    @cached_property
    def as_randomised(self) -> TestedEstimate:
        """The constant effect up to the same tau with switching ignored: the intention-to-treat hazard difference."""
        trial = informative(self.observed.without_switches(), self.settings)
        try:
            fit = fit_until(trial, self.settings, instrument_for(trial, self.settings), self.effect.tau)
            return TestedEstimate.of(fit.constant_effect(self.settings.level))
        except FitError:
            return TestedEstimate.of(None)


class Scsm(Method[AnalysisSpec]):
    name, label, measure = "scsm", "SCSM", "hazard_difference"
    assumption = "Assignment acts only through the treatment taken, which adds the same hazard for everyone."
    section, options = "analysis", AnalysisSpec
    references, assumption_family = (YING,), "randomisation"
    sensitivity_parameters = ("direct_effect", "switcher_effect")
    has_own_horizon = True

    def check(self, trial: Trial, spec: Spec) -> None:
        """E(Z|L) shows whether the covariates separate the arms."""
        instrument_for(informative(trial, spec.analysis), spec.analysis)

    def fit(self, trial: Trial, options: AnalysisSpec, context: FitContext) -> Fit:
        weighted = context.reweighted(trial, self.name)
        used = informative(weighted, options)
        effect = estimate_effect(used, options, context.progress)
        reaches_tau = effect.diverged_at is None
        record = ScsmRecord(
            **vars(sections.curve_tests(used, effect, options, context.unit)),
            constant_effect=TestedEstimate.of(effect.curve.constant_effect if reaches_tau else None),
            adjusted_survival=None,
        )
        cautions = curve_cautions(record, context.spec, used.time[-1])
        adjusted = None
        if reaches_tau:
            adjusted = adjusted_survival(effect.fit, effect.instrument, effect.end, options.level)
            cautions += tuple(survival_cautions(adjusted))
        fit = Fit(record, cautions, internals=FittedCurve(trial, used, options, effect, adjusted))
        if adjusted is None:
            return fit
        survival = ArmSurvival(
            monotone_curves(effect, adjusted),
            at_risk=weighted_sample(used),
            ends_because="that is tau" + ", where the instrument stops supporting it" * (options.tau == "auto"),
            means=partial(restricted_means, adjusted),
            influence=partial(gain_influence, adjusted, trial.input_position, used.input_position),
        )
        replicate = Resampler(weighted, options, effect.tau, context.weights.of(self.name))
        return replace(fit, survival=survival, replicate=replicate)

    def failed_fit(self, reason: str, spec: Spec) -> Fit:
        failed = Caution("scsm_failed", f"The SCSM could not be fitted. {reason}")
        return Fit(MethodEstimate(reason=reason), (failed,))

    def is_essential(self, spec: Spec) -> bool:
        """It is the primary or, with none named, the only adjustment that the spec asks for."""
        primary = spec.analysis.primary
        return primary == self.name or (primary is None and set(spec.comparators) <= {"itt"})

    def with_diagnostics(self, fit: Fit, options: AnalysisSpec, context: FitContext) -> Fit:
        if fit.internals is None:
            return fit
        effect, adjusted = fit.internals.effect, fit.internals.adjusted
        frames = {
            "curve": tables.curve_table(effect, options.level),
            "instrument_strength": tables.strength_table(effect),
        }
        if effect.diverged_at is None:
            frames["test_process"] = tables.process_table(effect)
        if fit.survival is None:
            return replace(fit, tables=frames)
        pointwise = adjusted.pointwise(effect.curve.index, context.progress)
        return replace(
            fit,
            record=replace(fit.record, adjusted_survival=sections.adjusted_section(adjusted)),
            tables=frames | {"adjusted_survival": tables.adjusted_table(effect, pointwise)},
            survival=replace(fit.survival, curves=monotone_curves(effect, adjusted, pointwise)),
        )

    def intention_to_treat(self, trial: Trial, fit: Fit, context: FitContext) -> TestedInterval:
        return fit.internals.as_randomised.tested

    def refit_under_assumption(self, trial: Trial, context: FitContext, until: float) -> Fit:
        main, settings = context.fits[self.name].estimate, context.spec.analysis
        tau = context.assumed.tau or main.tau
        if tau is None:
            raise FitError(str(main.reason))
        used = informative(context.reweighted(trial, self.name), settings)
        return under_assumptions(used, settings, context.assumed, tau, until)

    def standard_alternatives(self, trial: Trial, spec: Spec) -> NamedChanges:
        yield ROBUST_LABEL, {"method": ROBUST}
        centring = "baseline" if spec.analysis.centring == "risk-set" else "risk-set"
        yield f"{centring.capitalize()} centring", {"analysis": {"centring": centring}}
        if spec.analysis.covariates:
            yield "Without baseline covariates", {"analysis": {"covariates": []}}

    def methods_text(self, options: AnalysisSpec, record: Any, tell: ReportContext) -> Iterable[str]:
        return report.methods_text(options, tell)

    def report(self, record: Any, options: AnalysisSpec, tell: ReportContext) -> MethodReport:
        leads = isinstance(record, ScsmRecord) and options.primary in (None, self.name)
        lead = None
        if leads:
            primary = tell.results.primary
            lead = report.lead(record, primary, tell) if primary else report.constant_view(tell)
        return MethodReport(
            f"{ROBUST_LABEL}, and the SCSM" if options.primary == ROBUST else self.label,
            tuple(report.shown(record if isinstance(record, ScsmRecord) else None, tell, leads)),
            is_lead_method=leads or options.primary == ROBUST,
            own_blocks_first=True,
            references=self.references,
            lead_table=lead,
            lead_figure=report.EFFECT if leads else None,
            sensitivity=tuple(report.sensitivity(tell)),
        )
