"""Run what the spec asks for, and gather it into a Result."""

from ivsw_cli.account import Account
from ivsw_cli.analysis import sections, tables
from ivsw_cli.analysis.cautions import cautions
from ivsw_cli.analysis.comparators import compare
from ivsw_cli.analysis.describe import logrank_section, trial_section
from ivsw_cli.analysis.effect import Effect, estimate_effect, estimate_robust, instrument_for
from ivsw_cli.analysis.sections import Section, strict
from ivsw_cli.analysis.sensitivity import sensitivity_section
from ivsw_cli.errors import FitError
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.progress import Progress, silent
from ivsw_cli.result import Result
from ivsw_cli.scsm.adjusted import adjusted_survival
from ivsw_cli.spec import Spec
from ivsw_cli.trial import Trial
from ivsw_cli.version import FORMAT_VERSION


def describe(trial: Trial, account: Account, spec: Spec) -> Section:
    """The data as understood. Nothing is estimated but E(Z|L), which shows whether the arms are separated."""
    instrument_for(trial, spec.analysis)
    return _finish({"trial": trial_section(trial, account, spec)}, spec)


def hypothesis_tests(trial: Trial, account: Account, spec: Spec, progress: Progress = silent) -> Section:
    """The part of `analyse` that the two tests need."""
    with numerical_work():
        return _finish(_tested(trial, account, spec, estimate_effect(trial, spec.analysis, progress)), spec)


def analyse(trial: Trial, account: Account, spec: Spec, progress: Progress = silent) -> Result:
    settings, level = spec.analysis, spec.analysis.level
    with numerical_work():
        effect = estimate_effect(trial, settings, progress)
        whole = effect.diverged_at is None
        end = min(effect.tau, float(trial.time[-1])) if whole else float(effect.curve.time[-1])
        adjusted = None
        if whole:
            adjusted = adjusted_survival(effect.fit.steps, effect.instrument, effect.curve.index, end, level, progress)
        progress("Robust effect and comparators", 0, 2)
        try:
            robust, reason = estimate_robust(trial, settings, effect.instrument), None
        except FitError as failure:
            robust, reason = None, str(failure)
        progress("Robust effect and comparators", 1, 2)
        compared = compare(trial, ("itt", *spec.comparators), spec.rpsftm, level)
        progress("Robust effect and comparators", 2, 2)

        results = _tested(trial, account, spec, effect) | {
            "constant_effect": sections.record(effect.curve.constant_effect if whole else None, Wald),
            "robust_constant_effect": sections.robust_section(robust, reason),
            "adjusted_survival": sections.adjusted_section(adjusted, end),
            "intention_to_treat": compared.sections["itt"] | {"logrank": logrank_section(trial)},
            "comparators": {name: compared.sections[name] for name in spec.comparators},
            "sensitivity": sensitivity_section(trial, spec, effect, robust, progress),
        }
        results = _finish(results, spec)

        frames = {
            "curve": tables.curve_table(effect, level),
            "instrument_strength": tables.strength_table(effect),
            "at_risk": tables.at_risk_table(trial, end),
            **tables.observed_tables(trial, results["trial"]["arms"], level),
            **tables.summary_tables(results),
        }
        if whole:
            frames["test_process"] = tables.process_table(effect)
        if adjusted:
            frames["adjusted_survival"] = tables.adjusted_table(effect, adjusted)
        if robust:
            frames["robust_z"] = tables.robust_table(robust)
        if compared.psi:
            frames["rpsftm_z"] = tables.psi_table(compared.psi)
    return Result(results, frames)


def _tested(trial: Trial, account: Account, spec: Spec, effect: Effect) -> Section:
    settings = spec.analysis
    return {
        "tau": effect.tau,
        "settings": settings.model_dump(mode="json"),
        "trial": trial_section(trial, account, spec),
        "horizon": sections.horizon_section(trial, effect, settings, spec.data.time_unit),
        "curve": sections.curve_section(trial, effect, settings),
        "tests": sections.tests_section(effect, settings),
        "censoring": logrank_section(trial, of_censoring=True),
    }


def _finish(results: Section, spec: Spec) -> Section:
    results = strict({"format_version": FORMAT_VERSION, **results})
    return results | {"warnings": cautions(results, spec)}
