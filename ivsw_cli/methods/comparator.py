"""What the methods that give a hazard ratio have in common. A spec lists them under `comparators`."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import Reweightings, dropouts
from ivsw_cli.methods.diagnostics import proportional_hazards
from ivsw_cli.methods.fit import Diagnosis, Fit
from ivsw_cli.methods.outcome import OutcomeModel
from ivsw_cli.methods.shape import FitContext, Method, NamedChanges, Options
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import HazardRatio, TestedInterval, exp_or_none
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial


def intention_to_treat_cox(trial: Trial, until: float | None, covariates: tuple[str, ...], level: float) -> Wald | None:
    """Return the arms' log hazard ratio up to `until`, given these baseline covariates, or None if there is none."""
    events = trial.event & (trial.time <= (until or np.inf))
    with suppress(FitError):
        return OutcomeModel.by_subject(trial, replace(Sample.by_arm(trial), event=events), covariates, level).log_ratio
    return None


class Comparator(Method[Options]):
    measure = "hazard_ratio"
    record_type: type[HazardRatio] = HazardRatio
    selection_bias = False  # it compares patients who were not randomised to differ

    def conditional_on(self, options: Options, spec: Spec) -> tuple[str, ...]:
        """Return the covariates of its hazard ratio."""
        return spec.analysis.adjust_for

    def estimand(self, spec: Spec) -> tuple[float | None, tuple[str, ...]]:
        """Return when its hazard ratio stops, if before the end of follow-up, and what it is conditional on."""
        return None, self.conditional_on(self.options_in(spec), spec)

    def has_stratum_terms(self, options: Options) -> bool:
        """Whether the strata are covariates of one of its models."""
        return False

    def cuts_at_every_event(self, options: Options) -> bool:
        """Whether its time grows as subjects times events."""
        return False

    def contradictions(self, trial: Trial, options: Options) -> Iterable[str]:
        """Return whatever its options say of the trial that the data deny."""
        return ()

    def trial_as_specified(self, trial: Trial, spec: Spec) -> Trial:
        """Return the trial with the switches that the spec gives this method."""
        return trial.with_other_therapy_as_switch() if spec.switches_at_other_therapy(self.name) else trial

    def run(self, trial: Trial, options: Options, context: FitContext) -> Fit:
        return self.finished(self.fit(self.trial_as_specified(trial, context.spec), options, context), options)

    def finished(self, fit: Fit, options: Options) -> Fit:
        """Warn if there is no estimate, and leave out an interval that the bootstrap is to give."""
        if fit.record.reason:
            failed = Caution("comparator_failed", f"{self.label} could not be fitted. {fit.record.reason}")
            fit = replace(fit, cautions=(failed, *fit.cautions))
        if self.has_bootstrap_interval(options):
            fit = replace(fit, record=replace(fit.record, lower=None, upper=None, p_value=None))
        return fit

    def failed_fit(self, reason: str, spec: Spec) -> Fit:
        return self.finished(Fit(self.hazard_ratio_record(None, reason)), self.options_in(spec))

    def has_bootstrap_interval(self, options: Options) -> bool:
        return self.interval_kind(options) == "bootstrap"

    def interval_kind(self, options: Options) -> str | None:
        """Return the kind of interval that the options ask for, if they offer a choice."""
        return getattr(options, "interval", None)

    def with_bootstrap_interval(self, record: Any, margin: float, psi_margin: float, p_value: float | None) -> Any:
        """Return the record with limits `margin` either side of its log hazard ratio."""
        log_ratio = math.log(record.hazard_ratio)
        lower, upper = exp_or_none(log_ratio - margin), exp_or_none(log_ratio + margin)
        return replace(record, lower=lower, upper=upper, p_value=p_value)

    def diagnose(self, fit: Fit, options: Options) -> Diagnosis:
        """Return its own diagnostics and their tables."""
        return Diagnostics(), {}

    def with_diagnostics(self, fit: Fit, options: Options, context: FitContext) -> Fit:
        if not fit.rows:
            return fit
        diagnostics, tables = self.diagnose(fit, options)
        with suppress(FitError):
            test, residuals = proportional_hazards(fit.rows, context.level)
            diagnostics = replace(diagnostics, proportional_hazards=test)
            tables = {**tables, f"{self.name.replace('-', '_')}_schoenfeld": residuals}
        return replace(fit, record=replace(fit.record, diagnostics=diagnostics), tables={**fit.tables, **tables})

    def intention_to_treat(self, trial: Trial, fit: Fit, context: FitContext) -> TestedInterval:
        log_ratio = intention_to_treat_cox(trial, fit.estimate.until, fit.estimate.conditional_on, context.level)
        return self.hazard_ratio_record(log_ratio).tested

    def refit_under_assumption(self, trial: Trial, context: FitContext, until: float) -> Fit:
        if context.assumed.tau is not None:
            trial = replace(trial, dropout=dropouts(trial)[0]).truncated_at(context.assumed.tau)
            context = replace(context, weights=Reweightings(trial, context.spec))
        return self.run(trial, self.options_in(context.spec), context)

    def alternative_options(self, trial: Trial, options: Options) -> NamedChanges:
        """Yield the standard alternatives that change only its own section of the spec."""
        yield from ()

    def standard_alternatives(self, trial: Trial, spec: Spec) -> NamedChanges:
        options = self.options_in(spec)
        for name, keys in self.alternative_options(trial, options):
            yield name, {self.section or "": keys}
        if not self.assumption_family:
            ties = "breslow" if spec.analysis.ties == "efron" else "efron"
            yield f"{ties.capitalize()}'s ties", {"analysis": {"ties": ties}}
        unadjusted = spec.with_analysis(adjust_for=())
        if set(self.conditional_on(options, spec)) != set(self.conditional_on(options, unadjusted)):
            yield "Without adjust_for", {"analysis": {"adjust_for": []}}

    def hazard_ratio_record(
        self, log_ratio: Wald | None, reason: str | None = None, conditional_on: tuple[str, ...] = ()
    ) -> HazardRatio:
        """Return the record of a log hazard ratio, or of the reason that there is none."""
        values: tuple[float | None, ...] = (None,) * 4
        if log_ratio:
            values = *map(exp_or_none, (log_ratio.estimate, log_ratio.lower, log_ratio.upper)), log_ratio.p_value
        return HazardRatio(self.label, self.selection_bias, reason, *values, conditional_on=conditional_on)
