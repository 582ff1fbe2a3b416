"""The robust constant effect as a method. It needs no curve, so it can be the primary where the SCSM fails."""

from dataclasses import dataclass, replace

from ivsw_cli.common.text import RateScale
from ivsw_cli.errors import FitError
from ivsw_cli.methods.diagnostics import extrapolation
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.scsm import sections, sensitivity, tables
from ivsw_cli.methods.scsm.cautions import robust_cautions
from ivsw_cli.methods.scsm.effect import Robust, estimate_robust, informative, instrument_for, robust_score
from ivsw_cli.methods.scsm.joint import JointScore
from ivsw_cli.methods.scsm.method import ROBUST, ROBUST_LABEL, FittedCurve, Scsm
from ivsw_cli.methods.shape import FitContext, Method, NamedChanges
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import MethodEstimate, TestedInterval
from ivsw_cli.results.scsm import JointEstimate, Sensitivity
from ivsw_cli.results.tables import frame_from_columns, frame_from_records
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial


@dataclass(frozen=True)
class FittedRobust:
    robust: Robust | None
    reported: bool  # results.json has it only beside the curve, or as the primary
    joint: JointEstimate | None = None  # with a direct effect of assignment, if the spec asks
    joint_score: JointScore | None = None
    sensitivity: Sensitivity = Sensitivity()  # noqa: RUF009 (it is frozen)


class RobustConstantEffect(Method[AnalysisSpec]):
    name, label, measure = ROBUST, ROBUST_LABEL, "hazard_difference"
    assumption = Scsm.assumption + " That added hazard is constant."
    section, options = "analysis", AnalysisSpec
    published, sensitivity_parameters = False, Scsm.sensitivity_parameters

    @property
    def model(self) -> str:
        return Scsm.name

    def fit(self, trial: Trial, options: AnalysisSpec, context: FitContext) -> Fit:
        curve: FittedCurve | None = context.fits[self.model].internals
        trial = curve.trial if curve else informative(context.reweighted(trial, self.model), options)
        try:
            instrument = curve.effect.instrument if curve else instrument_for(trial, options)
            robust, reason = estimate_robust(trial, options, instrument), None
        except FitError as failure:
            if not curve:
                remedy = "Check the arms and the switch times, or choose another analysis.primary."
                raise FitError(f"{failure} {remedy}") from None
            robust, reason = None, str(failure)
        record = sections.robust_section(robust, reason)
        working = FittedRobust(robust, reported=bool(curve) or self.is_essential(context.spec))
        cautions = list(robust_cautions(record, RateScale.of(context.unit, trial.time[-1])))
        if robust:
            extrapolated = extrapolation(self.label, robust.score.information, context.unit)
            cautions += [replace(caution, case="robust") for caution in extrapolated]
        if context.spec.sensitivity.estimate_direct_effect:
            joint, score = sensitivity.joint_section(trial, context.spec, instrument, robust)
            working = replace(working, joint=joint, joint_score=score)
            if curve and not joint.separable:
                cautions.append(Caution("direct_effect_inseparable", joint.sentence, method=self.model))
        return Fit(record, tuple(cautions) if working.reported else (), internals=working)

    def failed_fit(self, reason: str, spec: Spec) -> Fit:
        """The SCSM has failed too, and its warning stands for both."""
        return Fit(MethodEstimate(reason=reason), internals=FittedRobust(None, reported=False))

    def is_essential(self, spec: Spec) -> bool:
        return spec.analysis.primary == self.name

    def with_diagnostics(self, fit: Fit, options: AnalysisSpec, context: FitContext) -> Fit:
        working: FittedRobust = fit.internals
        frames = {"robust_z": tables.robust_table(working.robust)} if working.robust and working.reported else {}
        if curve := context.fits[self.model].internals:
            varied = sensitivity.sensitivity_section(
                curve.trial, context.spec, curve.effect, working.robust, working.joint, context.progress
            )
            working = replace(working, sensitivity=varied)
            frames |= {
                f"sensitivity_{name}": frame_from_records(analysis.rows) for name, analysis in varied.analyses.items()
            }
            if working.joint_score:
                effect, direct_effect = working.joint_score.region(options.level).T
                frames["direct_effect_region"] = frame_from_columns({"effect": effect, "direct_effect": direct_effect})
        return replace(fit, tables=frames, internals=working)

    def intention_to_treat(self, trial: Trial, fit: Fit, context: FitContext) -> TestedInterval:
        settings = context.spec.analysis
        trial = informative(trial.without_switches(), settings)
        try:
            robust = estimate_robust(trial, settings, instrument_for(trial, settings))
        except FitError:
            return TestedInterval()
        return sections.robust_section(robust, None).as_estimate.tested

    def refit_under_assumption(self, trial: Trial, context: FitContext, until: float) -> Fit:
        settings, assumed = context.spec.analysis, context.assumed
        trial = informative(context.reweighted(trial, self.model), settings)
        instrument = instrument_for(trial, settings)
        score = robust_score(trial, settings, instrument, assumed.switcher_effect, bool(assumed.direct_effect))
        robust = Robust(score, score.solve(settings.level, assumed.direct_effect))
        return Fit(sections.robust_section(robust, None), internals=FittedRobust(robust, reported=False))

    def standard_alternatives(self, trial: Trial, spec: Spec) -> NamedChanges:
        yield f"The {Scsm.label}'s constant effect", {"method": Scsm.name}
        if spec.analysis.covariates:
            yield "Without baseline covariates", {"analysis": {"covariates": []}}
