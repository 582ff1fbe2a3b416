"""One replicate: generate a trial, analyse it as `estimate` would, and hold it against the truth."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ivsw_cli.analysis.run import fit_comparators
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.common.text import exact
from ivsw_cli.errors import FitError, IvswError
from ivsw_cli.methods.scsm.effect import Effect, estimate_effect, instrument_for, robust_score
from ivsw_cli.methods.shape import Context
from ivsw_cli.methods.table import COMPARATORS, ITT, load_spec
from ivsw_cli.numerics.normal import Wald, critical_value, two_sided_p
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.record import plain
from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

Record = dict[str, Any]
"""n, replicate, failure, and keys `QUANTITY.estimate`, `.se`, `.truth`, `.covered`, `p.TEST` and `rate.NAME`."""


def quantities(scenario: Scenario) -> list[str]:
    hazard = scenario.hazard
    names = [f"B({exact(time)})" for time in scenario.analysis.times] + ["beta", "robust_beta"]
    if hazard.direct_effect or hazard.switcher_effect != 1:
        names.append("robust_beta_corrected")
    return list(dict.fromkeys(names + [f"log_hr_{name}" for name in scenario.comparators]))


def seeds(scenario: Scenario, n: int, replicate: int) -> tuple[np.random.SeedSequence, AnalysisSpec]:
    """The replicate's own seed for its data, and the settings with its own seed for the draws."""
    data, draws = np.random.SeedSequence(scenario.analysis.seed, spawn_key=(n, replicate)).spawn(2)
    seed = int(draws.generate_state(1, np.uint64)[0]) // 2
    return data, scenario.analysis.model_copy(update={"seed": seed})


def spec_for(scenario: Scenario, trial: Trial, settings: AnalysisSpec) -> Spec:
    """The spec under which one simulated trial is analysed."""
    methods = [COMPARATORS[name] for name in scenario.comparators or (ITT.name,)]
    return load_spec(
        {
            "data": {"synthetic": True, "switch_time_zero": "from-start"},
            "analysis": settings,
            "comparators": [method.name for method in methods],
            **{method.section: method.suited(trial) for method in methods if method.section},
        }
    )


def run_batch(scenario: Scenario, n: int, replicates: Sequence[int], fingerprint: str) -> list[Record]:
    """The unit of work that is sent to a worker."""
    if fingerprint != code_fingerprint():
        raise IvswError("A worker runs different ivsw code from this command. Install the same build on all.")
    with numerical_work():
        return [run_replicate(scenario, n, replicate) for replicate in replicates]


def run_replicate(scenario: Scenario, n: int, replicate: int) -> Record:
    seed, settings = seeds(scenario, n, replicate)
    trial = generate(scenario, n, seed).trial(settings)
    record: Record = {"n": n, "replicate": replicate, "failure": None}
    record |= {"rate.switching": trial.switched.mean(), "rate.censoring": 1 - trial.event.mean()}
    record["p.logrank"] = logrank_test(Sample.by_arm(trial))[1]
    failures: list[str] = []
    try:
        record |= _curve(scenario, trial, estimate_effect(trial, settings), failures)
    except FitError as failure:
        failures.append(f"curve: {failure}")
    try:
        record |= _robust(scenario, trial, settings, failures)
    except FitError as failure:
        failures.append(f"robust_beta: {failure}")
    if scenario.comparators:
        record |= _comparators(
            spec_for(scenario, trial, settings),
            trial,
            generate(scenario, n, seed, switching=False).trial(settings),
            failures,
        )
    return plain(record | {"failure": " | ".join(failures) or None})


def _entry(name: str, estimate: float | None, se: float | None, truth: float | None, covered: Any) -> Record:
    return {
        f"{name}.estimate": estimate,
        f"{name}.se": se,
        f"{name}.truth": truth,
        f"{name}.covered": covered,
    }


def _wald(name: str, found: Wald, truth: float) -> Record:
    return _entry(name, found.estimate, found.se, truth, found.lower <= truth <= found.upper)


def _curve(scenario: Scenario, trial: Trial, effect: Effect, failures: list[str]) -> Record:
    curve, truth, strength = effect.curve, scenario.hazard.cumulative_effect, effect.strength
    record: Record = {"rate.weak_instrument": not strength.supported[strength.time <= effect.tau].all()}
    record["rate.unstable_denominator"] = effect.unstable_from is not None
    for time in scenario.analysis.times:
        if (point := effect.at(trial.snap(time), scenario.analysis.level)) is not None:
            record |= _wald(f"B({exact(time)})", point, float(truth(np.array(time))))
        elif effect.diverged_at is None:
            failures.append(f"B({exact(time)}): The supported horizon ends earlier.")
    if effect.diverged_at is not None:
        failures.append("curve: The estimate of B(t) ran away before tau.")
        return record
    # beta averages the effect over this trial's person-time.
    followed = np.minimum(trial.time, effect.tau)
    average = float(truth(followed).sum() / followed.sum()) if scenario.hazard.changes else scenario.hazard.effect
    record |= _wald("beta", curve.constant_effect, average)
    if curve.band_critical is not None:
        inside = np.abs(curve.estimate - truth(curve.time)) <= curve.band_critical * curve.se
        record["rate.band_coverage"] = inside[curve.in_band].all()
    return record | {
        "p.no_effect": getattr(effect.no_effect(scenario.analysis.statistic), "p_value", None),
        "p.no_effect_standardised": getattr(curve.no_effect_standardised, "p_value", None),
        "p.constant_effect": curve.constancy.p_value,
    }


def _robust(scenario: Scenario, trial: Trial, settings: AnalysisSpec, failures: list[str]) -> Record:
    hazard, critical = scenario.hazard, critical_value(settings.level)
    truth = None if hazard.changes else hazard.effect
    assumptions = {
        "robust_beta": (0.0, 1.0),
        "robust_beta_corrected": (hazard.direct_effect, hazard.switcher_effect),
    }
    instrument = instrument_for(trial, settings)
    record: Record = {}
    for name in filter(assumptions.__contains__, quantities(scenario)):
        alpha, kappa = assumptions[name]
        score = robust_score(trial, settings, instrument, kappa, alpha != 0)
        found = score.solve(settings.level, alpha)
        if found.estimate is None:
            failures.append(f"{name}: z(beta) has {'several roots' if found.roots else 'no root'}.")
        se = None if found.lower is None or found.upper is None else (found.upper - found.lower) / (2 * critical)
        record |= _entry(name, found.estimate, se, truth, None if truth is None else found.contains(truth))
        if name == "robust_beta":
            record["p.robust"] = two_sided_p(score.z(0.0))
    return record


def _comparators(spec: Spec, trial: Trial, unswitched: Trial, failures: list[str]) -> Record:
    """The hazards are not proportional, so the target is what Cox gives on average had nobody switched."""
    level, record = spec.analysis.level, {}
    with suppress(FitError):
        record["log_hr_unswitched"] = cox(Sample.by_arm(unswitched), level).estimate
    for name, entry in fit_comparators(trial, spec.comparators, Context(spec)).items():
        fitted = entry.fit.record
        if fitted.hazard_ratio and fitted.upper:
            estimate = math.log(fitted.hazard_ratio)
            se = (math.log(fitted.upper) - estimate) / critical_value(level)
            record |= {f"log_hr_{name}.estimate": estimate, f"log_hr_{name}.se": se}
        else:
            failures.append(f"log_hr_{name}: {fitted.reason or 'The interval has no finite limit.'}")
    return record
