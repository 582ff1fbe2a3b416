"""One replicate: generate a trial, analyse it as `estimate` would, and hold it against the truth."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy

from ivsw_cli.analysis.comparison import Entry, bootstrapped, compared
from ivsw_cli.analysis.cross_check import cross_check, disagreement
from ivsw_cli.analysis.doubts import interval_cautions
from ivsw_cli.analysis.run import censoring_account, context_for, fit_comparators
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.common.text import exact
from ivsw_cli.errors import FitError, IvswError
from ivsw_cli.methods.scsm.effect import Effect, Robust, estimate_robust, informative, instrument_for, robust_score
from ivsw_cli.methods.scsm.joint import JointScore
from ivsw_cli.methods.shape import Context
from ivsw_cli.methods.table import COMPARATORS, SCSM, needs_of
from ivsw_cli.numerics.normal import Wald, critical_value, two_sided_p
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.cautions import about
from ivsw_cli.results.comparison import Compared
from ivsw_cli.results.estimates import Interval
from ivsw_cli.results.record import plain
from ivsw_cli.results.robustness import CrossCheck
from ivsw_cli.simulation.generate import Subjects, generate
from ivsw_cli.simulation.scenario import Hazard, Scenario
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

LOG_HR, MEANS = "log_hr_", "restricted_mean_difference_"
EITHER = "either"  # the cross-check's interval, about the primary's estimate
Record = dict[str, Any]
"""n, replicate, failure, and keys `QUANTITY.estimate`, `.se`, `.lower`, `.upper`, `.truth`, `.covered`, `.warned`,
`p.TEST` and `rate.NAME`."""


def quantities(scenario: Scenario) -> list[str]:
    hazard = scenario.hazard
    names = [f"B({exact(time)})" for time in scenario.analysis.times] + ["beta", "robust_beta"]
    if hazard.direct_effect or hazard.switcher_effect != 1:
        names.append("robust_beta_corrected")
    if _jointly(scenario):
        names += ["joint_beta", "joint_direct_effect"]
    names += [f"{LOG_HR}{name}" for name in scenario.comparators]
    if scenario.horizon:
        names += [f"{MEANS}{name}" for name in (SCSM.name, *scenario.comparators)]
    if other := scenario.analysis.cross_check:
        names += [LOG_HR + EITHER] * (SCSM.name not in (scenario.analysis.primary, other))
        names += [MEANS + EITHER] * bool(scenario.horizon)
    return list(dict.fromkeys(names))


def _jointly(scenario: Scenario) -> bool:
    return bool(scenario.spec) and scenario.analysis_spec(scenario.analysis, {}).sensitivity.estimate_direct_effect


def _additive_truth(scenario: Scenario) -> Hazard | None:
    """The effect as an added hazard, where it is one."""
    if (design := scenario.illness_death) is None:
        return scenario.hazard
    effect = design.effect
    if effect.changes or effect.starts_after or (effect.kind != "additive" and effect.size != 1):
        return None
    return Hazard.model_validate({"effect": effect.size if effect.kind == "additive" else 0.0})


def seeds(scenario: Scenario, n: int, replicate: int) -> tuple[np.random.SeedSequence, AnalysisSpec]:
    """The replicate's own seed for its data, and the settings with its own seed for the draws."""
    data, draws = np.random.SeedSequence(scenario.analysis.seed, spawn_key=(n, replicate)).spawn(2)
    seed = int(draws.generate_state(1, np.uint64)[0]) // 2
    return data, scenario.analysis.model_copy(update={"seed": seed})


def simulated_trial(scenario: Scenario, subjects: Subjects, settings: AnalysisSpec) -> Trial:
    return subjects.trial(settings, with_visits=bool(needs_of(scenario.analysis_spec(settings, {})).covariates))


def spec_for(scenario: Scenario, trial: Trial, settings: AnalysisSpec) -> Spec:
    """The spec under which one simulated trial is analysed."""
    methods = (COMPARATORS[name] for name in scenario.comparators)
    return scenario.analysis_spec(
        settings, {method.section: method.suited(trial) for method in methods if method.section}
    )


def software() -> dict[str, str]:
    """All that could change a replicate, besides its scenario."""
    return {"ivsw's code": code_fingerprint(), "numpy": np.__version__, "scipy": scipy.__version__}


def run_batch(scenario: Scenario, n: int, replicates: Sequence[int], expected: Mapping[str, str]) -> list[Record]:
    """The unit of work that is sent to a worker."""
    if other := [
        f"{name} {own[:12]} for {expected[name][:12]}" for name, own in software().items() if own != expected[name]
    ]:
        raise IvswError(
            f"A worker's software differs from this command's: {', '.join(other)}. Install the same on all, then "
            "rerun to resume."
        )
    with numerical_work():
        return [run_replicate(scenario, n, replicate) for replicate in replicates]


def run_replicate(scenario: Scenario, n: int, replicate: int) -> Record:
    seed, settings = seeds(scenario, n, replicate)
    trial = simulated_trial(scenario, generate(scenario, n, seed), settings)
    record: Record = {"n": n, "replicate": replicate, "failure": None}
    record |= {"rate.switching": trial.switched.mean(), "rate.censoring": 1 - trial.event.mean()}
    record["p.logrank"] = logrank_test(Sample.by_arm(trial))[1]
    failures: list[str] = []
    entries: dict[str, Entry] = {}
    context = context_for(trial, spec_for(scenario, trial, settings))
    robust, of_robust, later = None, {}, list[str]()
    try:
        used = informative(context.reweighted(trial), settings)
        robust = estimate_robust(used, settings, instrument_for(used, settings))
        of_robust = _robust(scenario, used, settings, robust, later)
    except FitError as failure:
        later.append(f"robust_beta: {failure}")
    try:
        effect, used = SCSM.effect(trial, settings, context), informative(context.reweighted(trial), settings)
        record |= _curve(scenario, used, effect, failures)
        if scenario.horizon:
            entries[SCSM.name] = Entry(SCSM, SCSM.label, SCSM.complete(trial, effect, settings, context, robust))
    except FitError as failure:
        failures.append(f"curve: {failure}")
    record |= of_robust
    failures += later
    if scenario.comparators or scenario.horizon:
        entries |= fit_comparators(trial, scenario.comparators, context)
        record |= _unswitched(scenario, generate(scenario, n, seed, switching=False), settings)
        record |= _methods(scenario, trial, entries, context, failures)
    return plain(record | {"failure": " | ".join(failures) or None})


def _entry(
    name: str, found: Wald | Interval, se: float | None, truth: float | None, covered: bool | None = None
) -> Record:
    """An open limit is None. `covered` is needed only if the limits do not tell."""
    if covered is None and truth is not None:
        covered = (found.lower is None or found.lower <= truth) and (found.upper is None or truth <= found.upper)
    values = {
        "estimate": found.estimate,
        "se": se,
        "truth": truth,
        "covered": covered,
        "lower": found.lower,
        "upper": found.upper,
    }
    return {f"{name}.{key}": value for key, value in values.items()}


def _half_width(found: Interval, level: float) -> float | None:
    return (
        None
        if found.lower is None or found.upper is None
        else (found.upper - found.lower) / (2 * critical_value(level))
    )


def _curve(scenario: Scenario, trial: Trial, effect: Effect, failures: list[str]) -> Record:
    curve, hazard, strength = effect.curve, _additive_truth(scenario), effect.strength
    record: Record = {"rate.weak_instrument": not strength.supported[strength.time <= effect.tau].all()}
    record["rate.unstable_denominator"] = effect.unstable_from is not None
    for time in scenario.analysis.times:
        if (point := effect.at(trial.snap(time), scenario.analysis.level)) is not None:
            record |= _entry(
                f"B({exact(time)})",
                point,
                point.se,
                float(hazard.cumulative_effect(np.array(time))) if hazard else None,
            )
        elif effect.diverged_at is None:
            failures.append(f"B({exact(time)}): The supported horizon ends earlier.")
    if effect.diverged_at is not None:
        failures.append("curve: The estimate of B(t) ran away before tau.")
        return record
    average = hazard.effect if hazard else None
    if hazard and hazard.changes:  # beta averages the effect over this trial's person-time
        followed = np.minimum(trial.time, effect.tau)
        average = float(hazard.cumulative_effect(followed).sum() / followed.sum())
    record |= _entry("beta", curve.constant_effect, curve.constant_effect.se, average)
    if hazard and curve.band_critical is not None:
        inside = np.abs(curve.estimate - hazard.cumulative_effect(curve.time)) <= curve.band_critical * curve.se
        record["rate.band_coverage"] = inside[curve.in_band].all()
    tests = {
        "no_effect": effect.no_effect(scenario.analysis.statistic),
        "no_effect_standardised": effect.no_effect("standardised"),
        "constant_effect": effect.constancy(scenario.analysis),
    }
    return record | {f"p.{name}": test and test.p_value for name, test in tests.items()}


def _robust(scenario: Scenario, trial: Trial, settings: AnalysisSpec, robust: Robust, failures: list[str]) -> Record:
    hazard, names = _additive_truth(scenario), quantities(scenario)
    truth, direct = hazard.effect if hazard and not hazard.changes else None, scenario.hazard.direct_effect
    score, solved = partial(robust_score, trial, settings), {"robust_beta": robust.inversion}
    if "robust_beta_corrected" in names:
        corrected = score(instrument_for(trial, settings), scenario.hazard.switcher_effect, direct != 0)
        solved["robust_beta_corrected"] = corrected.solve(settings.level, direct)
    record: Record = {}
    for name, found in solved.items():
        if found.estimate is None:
            failures.append(f"{name}: z(beta) has {'several roots' if found.roots else 'no root'}.")
        span = Interval(found.estimate, found.lower, found.upper)
        record |= _entry(
            name, span, _half_width(span, settings.level), truth, None if truth is None else found.contains(truth)
        )
        if name == "robust_beta":
            record["p.robust"] = two_sided_p(robust.score.z(0.0))
    if "joint_beta" in names:
        try:
            joint = JointScore(score(instrument_for(trial, settings), with_direct_effect=True))
        except FitError as failure:
            failures.append(f"joint_beta: {failure}")
            return record
        for which, (name, true) in enumerate((("joint_beta", truth), ("joint_direct_effect", direct))):
            span = Interval(**vars(joint.limits(which, settings.level)))
            record |= _entry(name, span, _half_width(span, settings.level), true)
    return record


def _unswitched(scenario: Scenario, subjects: Subjects, settings: AnalysisSpec) -> Record:
    """The same subjects had nobody switched. Over the replicates, these average to the truth."""
    record = {}
    with suppress(FitError):
        record[f"{LOG_HR}unswitched"] = cox(Sample.by_arm(subjects.trial(settings)), settings.level).estimate
    if scenario.horizon and subjects.arm.any() and not subjects.arm.all():
        lived = np.minimum(subjects.lifetime, scenario.horizon)
        control, experimental = (float(lived[own].mean()) for own in (~subjects.arm, subjects.arm))
        record |= {
            "restricted_mean_control_unswitched": control,
            "restricted_mean_experimental_unswitched": experimental,
        }
        record[f"{MEANS}unswitched"] = experimental - control
    return record


def _either(checked: CrossCheck, primary: Compared, warned: bool, level: float) -> Record:
    record: Record = {"p.cross_check": checked.leading and checked.leading.difference.p_value}
    for prefix, found, estimate in (
        (LOG_HR, checked.hazard_ratio, primary.hazard_ratio.estimate),
        (MEANS, checked.restricted_mean, primary.restricted_mean.difference.estimate),
    ):
        if found:
            values = estimate, found.either.lower, found.either.upper
            span = Interval(*(math.log(x) if x and prefix == LOG_HR else x for x in values))
            own = {**vars(span), "se": _half_width(span, level), "warned": warned, "p": found.difference.p_value}
            record |= {f"{prefix}{EITHER}.{key}": value for key, value in own.items()}
    return record


def _methods(
    scenario: Scenario, trial: Trial, entries: dict[str, Entry], context: Context, failures: list[str]
) -> Record:
    """Each method's place in the comparison, and whether a warning about it, or about the data, came with it."""
    level, until, record = context.level, scenario.horizon or float(trial.time[-1]), dict[str, Any]()
    entries = bootstrapped(trial, entries, until, context, workers=1)
    general = censoring_account(trial, context)[1]
    own = [*interval_cautions(entries, context)]
    own += [caution for name, entry in entries.items() for caution in about(name, entry.fit.cautions)]
    methods = {name: compared(entry, until, context) for name, entry in entries.items()}
    checked = cross_check(trial, entries, methods, until, context)
    raised = [*general, *own, *disagreement(checked, entries, context)]
    record["warnings"] = " ".join(sorted({f"{x.method}:{x.code}" if x.method else x.code for x in raised})) or None
    if checked and (primary := context.spec.analysis.primary) in methods:
        warned = any(x.method in (None, primary, checked.method) for x in raised)
        record |= _either(checked, methods[primary], warned, level)
    for name, entry in entries.items():
        found, warned = methods[name], bool(general) or any(x.method == name for x in own)
        results: list[tuple[str, Interval, str | None]] = []
        if entry.ratio:
            logs = (math.log(x) if x else None for x in vars(found.hazard_ratio).values())
            results.append((f"{LOG_HR}{name}", Interval(*logs), entry.ratio.reason))
        if scenario.horizon:
            # A reason's numbers vary, so its first words stand for it.
            results.append(
                (
                    f"{MEANS}{name}",
                    found.restricted_mean.difference,
                    found.reason and re.sub(r" at [\d.]+", " early", found.reason),
                )
            )
            record[f"restricted_mean_control_{name}.estimate"] = found.restricted_mean.control.estimate
        for quantity, span, reason in results:
            if span.estimate is None:
                failures.append(f"{quantity}: {reason or 'The interval has no finite limit.'}")
            else:
                record |= {f"{quantity}.{key}": value for key, value in vars(span).items()}
                record |= {f"{quantity}.se": _half_width(span, level), f"{quantity}.warned": warned}
    return record
