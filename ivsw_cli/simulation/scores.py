"""Hold one replicate's analysis against the truth."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ivsw_cli.analysis.pipeline import Analysis
from ivsw_cli.common.text import format_exact
from ivsw_cli.errors import FitError
from ivsw_cli.methods.assumptions import SensitivityAssumption
from ivsw_cli.methods.comparator import intention_to_treat_cox
from ivsw_cli.methods.scsm.method import FittedCurve
from ivsw_cli.methods.table import COMPARATORS, MODEL_ESTIMATORS
from ivsw_cli.numerics.inversion import Inversion
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.results.estimates import Bounded, Interval
from ivsw_cli.simulation.generate import Subjects
from ivsw_cli.simulation.scenario import COVARIATE, Hazard, Scenario
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample

SCSM, ROBUST = MODEL_ESTIMATORS
LOG_HR, MEANS = "log_hr_", "restricted_mean_difference_"
EITHER = "either"  # the cross-check's interval, about the primary's estimate
Record = dict[str, Any]
"""n, replicate, failure, and keys `QUANTITY.estimate`, `.se`, `.lower`, `.upper`, `.truth`, `.covered`, `.warned`,
`.unswitched`, `p.TEST` and `rate.NAME`."""


def scored_methods(scenario: Scenario) -> tuple[str, ...]:
    return SCSM.name, *scenario.comparators


def quantities(scenario: Scenario) -> list[str]:
    hazard = scenario.hazard
    names = [f"B({format_exact(time)})" for time in scenario.analysis.times] + ["beta", "robust_beta"]
    if hazard.direct_effect or hazard.switcher_effect != 1:
        names.append("robust_beta_corrected")
    if scenario.analysis_spec().sensitivity.estimate_direct_effect:
        names += ["joint_beta", "joint_direct_effect"]
    names += [f"{LOG_HR}{name}" for name in scenario.comparators]
    if scenario.horizon:
        names += [f"{MEANS}{name}" for name in scored_methods(scenario)]
    if other := scenario.analysis.cross_check:
        names += [LOG_HR + EITHER] * (SCSM.name not in (scenario.analysis.primary, other))
        names += [MEANS + EITHER] * bool(scenario.horizon)
    return list(dict.fromkeys(names))


def _additive_truth(scenario: Scenario) -> Hazard | None:
    """The effect as an added hazard, where it is one."""
    if (design := scenario.illness_death) is None:
        return scenario.hazard
    effect = design.effect
    if effect.changes or effect.starts_after or (effect.kind != "additive" and effect.size != 1):
        return None
    return Hazard.model_validate({"effect": effect.size if effect.kind == "additive" else 0.0})


def _logs(interval: Interval) -> Interval:
    return Interval(*(math.log(x) if x else None for x in (interval.estimate, interval.lower, interval.upper)))


class Scores:
    """One row of replicates.csv, and the reason for each quantity that it lacks."""

    def __init__(self, scenario: Scenario, analysis: Analysis) -> None:
        self._scenario, self._analysis, self._level = scenario, analysis, analysis.context.level
        trial, warnings = analysis.trial, analysis.cautions.warnings
        self.failures: list[str] = []
        self.record: Record = {
            "rate.switching": trial.switched.mean(),
            "rate.censoring": 1 - trial.event.mean(),
            "p.logrank": logrank_test(Sample.by_arm(trial))[1],
            "warnings": " ".join(sorted({f"{x.method}:{x.code}" if x.method else x.code for x in warnings})) or None,
        }
        if (curve := analysis.methods[SCSM.name].fit).internals:
            self._curve(curve.internals)
        else:
            self.failures.append(f"curve: {curve.estimate.reason}")
        self._robust()

    def _put(self, name: str, interval: Bounded, **more: Any) -> None:
        """Without a standard error of its own, the interval's half-width gives one. An open limit is None."""
        lower, upper = interval.lower, interval.upper
        se = None if lower is None or upper is None else (upper - lower) / (2 * critical_value(self._level))
        values = {"estimate": interval.estimate, "se": se, "lower": lower, "upper": upper, **more}
        if "truth" in more and "covered" not in more:
            truth = more["truth"]
            values["covered"] = (
                None if truth is None else (lower is None or lower <= truth) and (upper is None or truth <= upper)
            )
        self.record |= {f"{name}.{key}": value for key, value in values.items()}

    def _curve(self, fitted: FittedCurve) -> None:
        trial, effect, settings, hazard = fitted.trial, fitted.effect, fitted.settings, _additive_truth(self._scenario)
        curve, strength = effect.curve, effect.strength
        self.record["rate.weak_instrument"] = not strength.supported[strength.time <= effect.tau].all()
        self.record["rate.unstable_denominator"] = effect.unstable_from is not None
        for time in settings.times:
            if (point := effect.at(trial.snap_to_exit_time(time), self._level)) is not None:
                truth = float(hazard.cumulative_effect(np.array(time))) if hazard else None
                self._put(f"B({format_exact(time)})", point, se=point.se, truth=truth)
            elif effect.diverged_at is None:
                self.failures.append(f"B({format_exact(time)}): The supported horizon ends earlier.")
        if effect.diverged_at is not None:
            self.failures.append("curve: The estimate of B(t) ran away before tau.")
            return
        average = hazard.effect if hazard else None
        if hazard and hazard.changes:  # beta averages the effect over this trial's person-time
            followed = np.minimum(trial.time, effect.tau)
            average = float(hazard.cumulative_effect(followed).sum() / followed.sum())
        self._put("beta", curve.constant_effect, se=curve.constant_effect.se, truth=average)
        if hazard and curve.band_critical is not None:
            inside = np.abs(curve.estimate - hazard.cumulative_effect(curve.time)) <= curve.band_critical * curve.se
            self.record["rate.band_coverage"] = inside[curve.in_band].all()
        tests = {
            "no_effect": effect.no_effect(settings.statistic),
            "no_effect_standardised": effect.no_effect("standardised"),
            "constant_effect": effect.constancy(settings),
        }
        self.record |= {f"p.{name}": test and test.p_value for name, test in tests.items()}

    def _robust(self) -> None:
        analysis, hazard, design = self._analysis, _additive_truth(self._scenario), self._scenario.hazard
        fit, truth = analysis.methods[ROBUST.name].fit, hazard.effect if hazard and not hazard.changes else None
        if not fit.internals.robust:
            self.failures.append(f"robust_beta: {fit.estimate.reason}")
            return
        self._confidence_set("robust_beta", fit.internals.robust.inversion, truth)
        self.record["p.robust"] = fit.record.p_value
        if (assumed := SensitivityAssumption(design.direct_effect, design.switcher_effect)) != SensitivityAssumption():
            try:
                corrected = ROBUST.refit_under_assumption(
                    analysis.trial, replace(analysis.context, assumed=assumed), math.inf
                )
                self._confidence_set("robust_beta_corrected", corrected.internals.robust.inversion, truth)
            except FitError as failure:
                self.failures.append(f"robust_beta_corrected: {failure}")
        if (joint := fit.internals.joint) and joint.effect.estimate is None:
            self.failures.append(f"joint_beta: {joint.sentence}")
        elif joint:
            self._put("joint_beta", joint.effect, truth=truth)
            self._put("joint_direct_effect", joint.direct_effect, truth=design.direct_effect)

    def _confidence_set(self, name: str, found: Inversion, truth: float | None) -> None:
        if found.estimate is None:
            self.failures.append(f"{name}: z(beta) has {'several roots' if found.roots else 'no root'}.")
        self._put(name, found, truth=truth, covered=None if truth is None else found.contains(truth))

    def compare_with(self, unswitched: Subjects) -> None:
        """Score each row of the comparison. Over the replicates, the same subjects unswitched average to the truth."""
        scenario, analysis = self._scenario, self._analysis
        assert analysis.comparison
        self._truths(unswitched)
        curve = [SCSM.name] if analysis.methods[SCSM.name].fit.internals else []
        for name in dict.fromkeys((*curve, *scenario.comparators)):
            row, ratio = analysis.comparison.methods[name], analysis.methods[name].hazard_ratio
            # Two methods' disagreement is no warning about either alone.
            warned = any(x.method in (None, name) and x.code != "methods_disagree" for x in analysis.cautions.warnings)
            scored = [(LOG_HR + name, _logs(row.hazard_ratio), ratio.reason)] if ratio else []
            if scenario.horizon:  # a reason's numbers vary, so its first words stand for it
                scored.append(
                    (MEANS + name, row.restricted_mean.difference, re.sub(r" at [\d.]+", " early", row.reason or ""))
                )
                self.record[f"restricted_mean_control_{name}.estimate"] = row.restricted_mean.control.estimate
            for quantity, interval, reason in scored:
                if interval.estimate is None:
                    self.failures.append(f"{quantity}: {reason or 'The interval has no finite limit.'}")
                else:
                    self._put(quantity, interval, warned=warned)
        if (checked := analysis.cross_check) and (primary := analysis.context.spec.analysis.primary):
            row = analysis.comparison.methods[primary]
            warned = any(x.method in (None, primary, checked.method) for x in analysis.cautions.warnings)
            self.record["p.cross_check"] = checked.leading and checked.leading.difference.p_value
            if paired := checked.hazard_ratio:
                either = _logs(Interval(row.hazard_ratio.estimate, **vars(paired.either)))
                self._put(LOG_HR + EITHER, either, warned=warned, p=paired.difference.p_value)
            if paired := checked.restricted_mean:
                either = Interval(row.restricted_mean.difference.estimate, **vars(paired.either))
                self._put(MEANS + EITHER, either, warned=warned, p=paired.difference.p_value)

    def _truths(self, unswitched: Subjects) -> None:
        """A ratio that is conditional on covariates, or stops at tau, has a truth of its own that does the same."""
        spec, horizon = self._analysis.context.spec, self._scenario.horizon
        estimands = {name: COMPARATORS[name].estimand(spec) for name in self._scenario.comparators}
        if spec.analysis.cross_check and spec.analysis.primary in estimands:
            estimands[EITHER] = estimands[spec.analysis.primary]
        marginal = (None, ())
        trial = unswitched.trial(spec.analysis, [COVARIATE] if any(given for _, given in estimands.values()) else None)
        for estimand in {marginal, *estimands.values()}:
            if log_ratio := intention_to_treat_cox(trial, *estimand, self._level):
                keys = [f"{LOG_HR}{name}.unswitched" for name, own in estimands.items() if own == estimand]
                self.record |= dict.fromkeys(
                    [f"{LOG_HR}unswitched"] if estimand == marginal else keys, log_ratio.estimate
                )
        if horizon and unswitched.arm.any() and not unswitched.arm.all():
            lived = np.minimum(unswitched.lifetime, horizon)
            control, experimental = (float(lived[own].mean()) for own in (~unswitched.arm, unswitched.arm))
            self.record["restricted_mean_control_unswitched"] = control
            self.record["restricted_mean_experimental_unswitched"] = experimental
            self.record[f"{MEANS}unswitched"] = experimental - control
