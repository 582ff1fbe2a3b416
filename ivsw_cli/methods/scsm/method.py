"""The model as a method: the curve, both constant effects, adjusted survival and the sensitivity analyses."""

from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm import sections, tables
from ivsw_cli.methods.scsm.adjusted import adjusted_survival
from ivsw_cli.methods.scsm.cautions import cautions, curve_cautions
from ivsw_cli.methods.scsm.effect import estimate_effect, estimate_robust, informative
from ivsw_cli.methods.scsm.sensitivity import sensitivity_section
from ivsw_cli.methods.shape import Context, Fit, Method
from ivsw_cli.results.estimates import TestedEstimate
from ivsw_cli.results.scsm import CurveTests, ScsmRecord
from ivsw_cli.results.tables import rows_frame
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.trial import Trial


class Scsm(Method[AnalysisSpec, ScsmRecord]):
    name, label = "scsm", "SCSM"
    assumption = "Assignment acts only through the treatment taken, which adds the same hazard for everyone."
    section, options = "analysis", AnalysisSpec

    def tests(self, trial: Trial, options: AnalysisSpec, context: Context) -> Fit[CurveTests]:
        """Only what the two hypothesis tests need."""
        trial = informative(trial, options)
        record = sections.curve_tests(trial, estimate_effect(trial, options, context.progress), options, context.unit)
        return Fit(record, curve_cautions(record, context.spec, trial.time[-1]))

    def fit(self, trial: Trial, options: AnalysisSpec, context: Context) -> Fit[ScsmRecord]:
        trial, level, progress = informative(trial, options), context.level, context.progress
        effect = estimate_effect(trial, options, progress)
        whole, adjusted = effect.diverged_at is None, None
        if whole:
            adjusted = adjusted_survival(
                effect.fit.steps, effect.instrument, effect.curve.index, effect.end, level, progress
            )
        progress("Robust effect", 0, 1)
        try:
            robust, reason = estimate_robust(trial, options, effect.instrument), None
        except FitError as failure:
            robust, reason = None, str(failure)
        record = ScsmRecord(
            **vars(sections.curve_tests(trial, effect, options, context.unit)),
            constant_effect=TestedEstimate.of(effect.curve.constant_effect if whole else None),
            robust_constant_effect=sections.robust_section(robust, reason),
            adjusted_survival=sections.adjusted_section(adjusted, effect.end),
            sensitivity=sensitivity_section(trial, context.spec, effect, robust, progress),
        )
        frames = {"curve": tables.curve_table(effect, level), "instrument_strength": tables.strength_table(effect)}
        frames |= {f"sensitivity_{name}": rows_frame(found.rows) for name, found in record.sensitivity.analyses.items()}
        if whole:
            frames["test_process"] = tables.process_table(effect)
        if adjusted:
            frames["adjusted_survival"] = tables.adjusted_table(effect, adjusted)
        if robust:
            frames["robust_z"] = tables.robust_table(robust)
        return Fit(record, cautions(record, context.spec, trial.time[-1]), frames)
