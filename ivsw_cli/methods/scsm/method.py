"""The model as a method: the curve B(t), its constant effect and tests, and survival had nobody switched."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import weighted_sample
from ivsw_cli.methods.fit import Fit, Survival
from ivsw_cli.methods.references import YING
from ivsw_cli.methods.scsm import report, sections, tables
from ivsw_cli.methods.scsm.adjusted import AdjustedSurvival, adjusted_survival
from ivsw_cli.methods.scsm.cautions import curve_cautions, survival_cautions
from ivsw_cli.methods.scsm.curves import Resampler, gain_influence, monotone_curves, restricted_means, under_assumptions
from ivsw_cli.methods.scsm.effect import Effect, estimate_effect, fit_until, informative, instrument_for
from ivsw_cli.methods.shape import Changes, Context, Method
from ivsw_cli.results.blocks import MethodReport
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import MethodEstimate, TestedEstimate, TestedInterval
from ivsw_cli.results.scsm import ScsmRecord
from ivsw_cli.results.telling import Telling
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
    references, rests_on = (YING,), "randomisation"
    varies = ("direct_effect", "switcher_effect")
    own_horizon = True

    def check(self, trial: Trial, spec: Spec) -> None:
        """E(Z|L) shows whether the covariates separate the arms."""
        instrument_for(informative(trial, spec.analysis), spec.analysis)

    def fit(self, trial: Trial, options: AnalysisSpec, context: Context) -> Fit:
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
        fit = Fit(record, cautions, working=FittedCurve(trial, used, options, effect, adjusted))
        if adjusted is None:
            return fit
        survival = Survival(
            monotone_curves(effect, adjusted),
            at_risk=weighted_sample(used),
            ends_because="that is tau" + ", where the instrument stops supporting it" * (options.tau == "auto"),
            means=partial(restricted_means, adjusted),
            influence=partial(gain_influence, adjusted, trial.source, used.source),
        )
        replicate = Resampler(weighted, options, effect.tau, context.weights.of(self.name))
        return replace(fit, survival=survival, replicate=replicate)

    def not_fitted(self, reason: str, spec: Spec) -> Fit:
        failed = Caution("scsm_failed", f"The SCSM could not be fitted. {reason}")
        return Fit(MethodEstimate(reason=reason), (failed,))

    def is_essential(self, spec: Spec) -> bool:
        """It is the primary or, with none named, the only adjustment that the spec asks for."""
        primary = spec.analysis.primary
        return primary == self.name or (primary is None and set(spec.comparators) <= {"itt"})

    def detailed(self, fit: Fit, options: AnalysisSpec, context: Context) -> Fit:
        if fit.working is None:
            return fit
        effect, adjusted = fit.working.effect, fit.working.adjusted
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

    def as_randomised(self, trial: Trial, fit: Fit, context: Context) -> TestedInterval:
        return fit.working.as_randomised.tested

    def assuming(self, trial: Trial, context: Context, until: float) -> Fit:
        main, settings = context.fits[self.name].estimate, context.spec.analysis
        tau = context.assumed.tau or main.tau
        if tau is None:
            raise FitError(str(main.reason))
        used = informative(context.reweighted(trial, self.name), settings)
        return under_assumptions(used, settings, context.assumed, tau, until)

    def standard_alternatives(self, trial: Trial, spec: Spec) -> Changes:
        yield ROBUST_LABEL, {"method": ROBUST}
        centring = "baseline" if spec.analysis.centring == "risk-set" else "risk-set"
        yield f"{centring.capitalize()} centring", {"analysis": {"centring": centring}}
        if spec.analysis.covariates:
            yield "Without baseline covariates", {"analysis": {"covariates": []}}

    def described(self, options: AnalysisSpec, record: Any, tell: Telling) -> Iterable[str]:
        return report.described(options, tell)

    def report(self, record: Any, options: AnalysisSpec, tell: Telling) -> MethodReport:
        leads = isinstance(record, ScsmRecord) and options.primary in (None, self.name)
        lead = None
        if leads:
            primary = tell.results.primary
            lead = report.lead(record, primary, tell) if primary else report.constant_view(tell)
        return MethodReport(
            f"{ROBUST_LABEL}, and the SCSM" if options.primary == ROBUST else self.label,
            tuple(report.shown(record if isinstance(record, ScsmRecord) else None, tell, leads)),
            leads=leads or options.primary == ROBUST,
            first=True,
            references=self.references,
            lead=lead,
            lead_figure=report.EFFECT if leads else None,
            sensitivity=tuple(report.sensitivity(tell)),
        )
