"""Intention to treat and the simple corrections: one Cox model, on different rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from ivsw_cli.common.text import format_number, format_p_value
from ivsw_cli.errors import FitError
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.diagnostics import separation
from ivsw_cli.methods.fit import ArmSurvival, Fit
from ivsw_cli.methods.outcome import OutcomeModel
from ivsw_cli.methods.references import COX
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.wording import BY_BOOTSTRAP, cox_model
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.results.blocks import MethodReport, Paragraph
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.spec.documents import Section
from ivsw_cli.survival.curves import Curve
from ivsw_cli.survival.kaplan_meier import kaplan_meier, restricted_mean_se
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial


def exclude_switchers(trial: Trial) -> Sample:
    return Sample.by_arm(trial).take(~trial.switched)


def censor_at_switch(trial: Trial) -> Sample:
    return replace(Sample.by_arm(trial), stop=trial.switch_or_exit, event=trial.event & ~trial.switched)


def as_treated(trial: Trial) -> Sample:
    spells, who = trial.spells, trial.spells.subject
    event = trial.event[who] & (spells.stop == trial.time[who])
    rows = Sample(
        spells.stop, event, spells.treated, trial.weight[who], trial.stratum[who], who, spells.start, trial.efron
    )
    return rows.take(spells.start < spells.stop)


class PlainOptions(Section):
    interval: Literal["wald", "bootstrap"] = Field(
        "wald", description="The hazard ratio's interval: wald or bootstrap."
    )


class PlainCox(Comparator[PlainOptions]):
    options = PlainOptions

    def __init__(self, name: str, label: str, sample: Callable[[Trial], Sample], assumption: str, words: str) -> None:
        self.references, self._words = (COX,), words
        self.name, self.label, self.sample, self.assumption = name, label, sample, assumption
        self.selection_bias, self.section = name != "itt", name.replace("-", "_")

    def fit(self, trial: Trial, options: PlainOptions, context: FitContext) -> Fit:
        adjust_for = context.spec.analysis.adjust_for
        outcome = OutcomeModel.by_subject(trial, self.sample(trial), adjust_for, context.level)
        return Fit(
            self.hazard_ratio_record(outcome.log_ratio, conditional_on=adjust_for),
            tuple(separation(self.label, [outcome.fitted_model] if adjust_for else [])),
            survival=outcome.survival(),
            replicate=outcome.replicate,
            rows=outcome.rows,
        )

    def methods_text(self, options: PlainOptions, record: HazardRatio, tell: ReportContext) -> Iterator[str]:
        yield self._words
        yield cox_model(tell, compared="The two groups" if self.selection_bias else "The arms")
        variance = "a robust" if tell.results.trial.weighted else "the model"
        yield BY_BOOTSTRAP if options.interval == "bootstrap" else f"Its interval is Wald's, with {variance} variance."
        if self.selection_bias:
            yield "The groups were not randomised to differ, so this is prone to selection bias."


class IntentionToTreat(PlainCox):
    """Its curves and means have Greenwood's intervals, with or without a bootstrap."""

    def fit(self, trial: Trial, options: PlainOptions, context: FitContext) -> Fit:
        try:
            fit = super().fit(trial, options, context)
        except FitError as failure:  # the curves exist all the same
            fit = Fit(self.hazard_ratio_record(None, str(failure)))
        arms = [(trial.time[own], trial.event[own], trial.weight[own]) for own in (~trial.arm, trial.arm)]
        estimates = [kaplan_meier(*arm, context.level) for arm in arms]
        control, experimental = (
            Curve(x.time, x.survival, x.time[-1], np.nan_to_num(x.lower), x.upper) for x in estimates
        )

        def means(until: float) -> Means:
            first, second = (curve.restricted_mean(until) for curve in (control, experimental))
            errors = [restricted_mean_se(*arm, until) for arm in arms]
            pairs = zip((first, second, second - first), (*errors, math.hypot(*errors)), strict=True)
            return Means.of((Wald.of(*pair, context.level) for pair in pairs), until)

        return replace(fit, survival=ArmSurvival((control, experimental), Sample.by_arm(trial), means=means))

    def methods_text(self, options: PlainOptions, record: HazardRatio, tell: ReportContext) -> Iterator[str]:
        yield from super().methods_text(options, record, tell)
        yield "The curves are Kaplan-Meier's. Their intervals, and those of the restricted means, are analytic."

    def report(self, record: HazardRatio, options: PlainOptions, tell: ReportContext) -> MethodReport:
        test = tell.results.intention_to_treat.logrank
        kind = f"The log-rank test, in {test.strata} strata," if test.strata > 1 else "The log-rank test"
        said = Paragraph(
            f"{kind} gives chi-square {format_number(test.chi_square)} and p-value {format_p_value(test.p_value)}."
        )
        return MethodReport(self.label, (said,), references=self.references)


INTENTION_TO_TREAT = IntentionToTreat(
    "itt",
    "Intention to treat",
    Sample.by_arm,
    "Censoring is unrelated to prognosis. Switching counts as part of each arm's policy.",
    "Subjects were analysed in the arm to which they were randomised, whatever they took.",
)
EXCLUDE_SWITCHERS = PlainCox(
    "exclude-switchers",
    "Excluding switchers",
    exclude_switchers,
    "Those who never switched stand for their whole arm.",
    "Every subject who switched before their event or censoring was left out.",
)
CENSOR_AT_SWITCH = PlainCox(
    "censor-at-switch",
    "Censoring at the switch",
    censor_at_switch,
    "Switching is unrelated to prognosis.",
    "Follow-up was censored at each subject's first switch, without weights.",
)
AS_TREATED = PlainCox(
    "as-treated",
    "Time-varying treatment",
    as_treated,
    "The treatment taken at any time is unrelated to prognosis.",
    "Follow-up was grouped by the treatment being taken, and not by arm. "
    "Each arm's name stands for its treatment here.",
)
