"""The model as a method: the curve, both constant effects, adjusted survival and the sensitivity analyses."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from ivsw_cli.common.text import RateScale
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import weighted_sample
from ivsw_cli.methods.diagnostics import extrapolation
from ivsw_cli.methods.references import YING
from ivsw_cli.methods.scsm import report, sections, tables
from ivsw_cli.methods.scsm.adjusted import adjusted_survival
from ivsw_cli.methods.scsm.cautions import ROBUST, cautions, curve_cautions, robust_cautions
from ivsw_cli.methods.scsm.curves import Resampler, gain_influence, monotone_curves, restricted_means, under_assumptions
from ivsw_cli.methods.scsm.effect import (
    Effect,
    Robust,
    estimate_effect,
    estimate_robust,
    fit_until,
    informative,
    instrument_for,
    robust_score,
)
from ivsw_cli.methods.scsm.sensitivity import joint_section, sensitivity_section
from ivsw_cli.methods.shape import Context, Fit, Method
from ivsw_cli.results.blocks import MethodReport
from ivsw_cli.results.cautions import Caution, about
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.estimates import Interval, TestedEstimate, TestedInterval
from ivsw_cli.results.record import Record
from ivsw_cli.results.scsm import CurveTests, RobustEffect, ScsmRecord
from ivsw_cli.results.tables import frame, rows_frame
from ivsw_cli.results.telling import Telling
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.trial import Trial


class Scsm(Method[AnalysisSpec, ScsmRecord]):
    name, label = "scsm", "SCSM"
    robust_name, robust_label = ROBUST, "Robust constant effect"
    assumption = "Assignment acts only through the treatment taken, which adds the same hazard for everyone."
    section, options = "analysis", AnalysisSpec
    varies = ("direct_effect", "switcher_effect")
    references, rests_on = (YING,), "randomisation"

    @property
    def warned_as(self) -> tuple[str, ...]:
        return self.name, self.robust_name

    def described(self, options: AnalysisSpec, record: Any, tell: Telling) -> Iterable[str]:
        return report.described(options, tell)

    def report(self, record: Any, options: AnalysisSpec, tell: Telling) -> MethodReport:
        found, primary = tell.results.scsm, tell.results.primary
        leads, lead = bool(found) and options.primary in (None, self.name), None
        if found and leads:
            lead = (
                report.lead(found, primary, tell)
                if primary
                else report.constant_view(found.robust_constant_effect, tell)
            )
        return MethodReport(
            f"{self.robust_label}, and the SCSM" if options.primary == self.robust_name else self.label,
            tuple(report.shown(tell, leads)),
            leads=leads or options.primary == self.robust_name,
            first=True,
            references=self.references,
            lead=lead,
            lead_figure=report.EFFECT if leads else None,
            sensitivity=tuple(report.sensitivity(tell)),
        )

    def tests(self, trial: Trial, options: AnalysisSpec, context: Context) -> Fit[CurveTests]:
        """Only what the two hypothesis tests need."""
        trial = informative(context.reweighted(trial), options)
        record = sections.curve_tests(trial, estimate_effect(trial, options, context.progress), options, context.unit)
        return Fit(record, curve_cautions(record, context.spec, trial.time[-1]))

    def fit(self, trial: Trial, options: AnalysisSpec, context: Context) -> Fit[ScsmRecord]:
        return self.complete(trial, self.effect(trial, options, context), options, context)

    def not_fitted(self, reason: str) -> Fit[Any]:
        return Fit(Record(), (Caution("scsm_failed", f"The SCSM could not be fitted. {reason}"),), failure=reason)

    def effect(self, trial: Trial, options: AnalysisSpec, context: Context) -> Effect:
        """The curve, its band and the tests."""
        return estimate_effect(informative(context.reweighted(trial), options), options, context.progress)

    def complete(
        self, trial: Trial, effect: Effect, options: AnalysisSpec, context: Context, robust: Robust | None = None
    ) -> Fit[ScsmRecord]:
        """`robust` is the robust effect, if the caller has it."""
        observed, everyone, level, progress = trial, context.reweighted(trial), context.level, context.progress
        trial = informative(everyone, options)
        whole, adjusted = effect.diverged_at is None, None
        if whole:
            adjusted = adjusted_survival(
                effect.fit.steps, effect.instrument, effect.curve.index, effect.end, level, progress, effect.fit.system
            )
        progress("Robust effect", 0, 1)
        try:
            robust, reason = robust or estimate_robust(trial, options, effect.instrument), None
        except FitError as failure:
            robust, reason = None, str(failure)
        joint, region = None, None
        if context.spec.sensitivity.estimate_direct_effect:
            joint, region = joint_section(trial, context.spec, effect, robust)
        record = ScsmRecord(
            **vars(sections.curve_tests(trial, effect, options, context.unit)),
            constant_effect=TestedEstimate.of(effect.curve.constant_effect if whole else None),
            robust_constant_effect=sections.robust_section(robust, reason),
            adjusted_survival=sections.adjusted_section(adjusted, effect.end),
            sensitivity=sensitivity_section(trial, context.spec, effect, robust, joint, progress),
        )
        frames = {"curve": tables.curve_table(effect, level), "instrument_strength": tables.strength_table(effect)}
        frames |= {f"sensitivity_{name}": rows_frame(found.rows) for name, found in record.sensitivity.analyses.items()}
        if whole:
            frames["test_process"] = tables.process_table(effect)
        if adjusted:
            frames["adjusted_survival"] = tables.adjusted_table(effect, adjusted)
        found = cautions(record, context.spec, trial.time[-1])
        if region is not None:
            frames["direct_effect_region"] = frame({"effect": region[:, 0], "direct_effect": region[:, 1]})
        if robust:
            frames["robust_z"] = tables.robust_table(robust)
            found += tuple(self._learnt(robust, context))
        if not adjusted:
            return Fit(record, found, frames, failure="Its estimate runs away, so it has no survival curves.")
        return Fit(
            record,
            found,
            frames,
            curves=monotone_curves(effect, adjusted),
            ends_because="that is tau" + ", where the instrument stops supporting it" * (options.tau == "auto"),
            means=partial(restricted_means, effect, adjusted, level),
            influence=partial(gain_influence, effect, adjusted, observed.source, trial.source, level),
            followed=weighted_sample(trial),
            replicate=Resampler(everyone, options, effect.tau, context.weights.of(self.name)),
        )

    def assuming(self, trial: Trial, tau: float, until: float, context: Context) -> tuple[Interval, Means, str | None]:
        """The constant effect and the restricted means under `context.assumed`, or why there are no means."""
        settings = context.spec.analysis
        return under_assumptions(
            informative(context.reweighted(trial), settings), settings, context.assumed, tau, until
        )

    def as_randomised(self, trial: Trial, options: AnalysisSpec, tau: float) -> TestedEstimate:
        """The constant effect with switching ignored: the intention-to-treat hazard difference."""
        trial = informative(trial.without_switches(), options)
        try:
            return TestedEstimate.of(
                fit_until(trial, options, instrument_for(trial, options), tau).constant_effect(options.level)
            )
        except FitError:
            return TestedEstimate.of(None)

    def robust(self, trial: Trial, context: Context) -> Fit[RobustEffect]:
        """The robust effect alone, under `context.assumed`. It needs no curve."""
        settings, assumed = context.spec.analysis, context.assumed
        trial = informative(context.reweighted(trial), settings)
        score = robust_score(
            trial, settings, instrument_for(trial, settings), assumed.switcher_effect, bool(assumed.direct_effect)
        )
        robust = Robust(score, score.solve(context.level, assumed.direct_effect))
        record = sections.robust_section(robust, None)
        found = (*robust_cautions(record, RateScale.of(context.unit, trial.time[-1])), *self._learnt(robust, context))
        return Fit(record, tuple(about(ROBUST, found)), {"robust_z": tables.robust_table(robust)})

    def _learnt(self, robust: Robust, context: Context) -> list[Caution]:
        found = extrapolation(self.robust_label, robust.score.information, context.unit)
        return [] if context.spec.checks == "original" else about(ROBUST, found)

    def robust_as_randomised(self, trial: Trial, options: AnalysisSpec) -> TestedInterval:
        trial = informative(trial.without_switches(), options)
        try:
            found = sections.robust_section(estimate_robust(trial, options, instrument_for(trial, options)), None)
        except FitError:
            return TestedInterval()
        return TestedInterval(found.estimate, found.lower, found.upper, found.p_value)
