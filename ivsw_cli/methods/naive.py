"""Intention to treat and the simple corrections: one Cox model, on different rows."""

from collections.abc import Callable
from dataclasses import replace

from ivsw_cli.methods.shape import Comparator, Context, Fit
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.spec.documents import Section
from ivsw_cli.survival.cox import cox
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial


def exclude_switchers(trial: Trial) -> Sample:
    return Sample.by_arm(trial).take(~trial.switched)


def censor_at_switch(trial: Trial) -> Sample:
    return replace(Sample.by_arm(trial), stop=trial.switch_or_exit, event=trial.event & ~trial.switched)


def as_treated(trial: Trial) -> Sample:
    spells, who = trial.spells, trial.spells.subject
    event = trial.event[who] & (spells.stop == trial.time[who])
    rows = Sample(spells.stop, event, spells.treated, trial.weight[who], trial.stratum[who], who, spells.start)
    return rows.take(spells.start < spells.stop)


class PlainCox(Comparator[Section]):
    def __init__(self, name: str, label: str, sample: Callable[[Trial], Sample], assumption: str) -> None:
        self.name, self.label, self.sample, self.assumption = name, label, sample, assumption
        self.selection_bias = name != "itt"

    def fit(self, trial: Trial, options: Section, context: Context) -> Fit[HazardRatio]:
        return Fit(self.ratio(cox(self.sample(trial), context.level)))


INTENTION_TO_TREAT = PlainCox(
    "itt", "Intention to treat", Sample.by_arm, "None about switching, which counts as part of each arm's policy."
)
EXCLUDE_SWITCHERS = PlainCox(
    "exclude-switchers",
    "Excluding switchers",
    exclude_switchers,
    "Those who never switched stand for their whole arm.",
)
CENSOR_AT_SWITCH = PlainCox(
    "censor-at-switch", "Censoring at the switch", censor_at_switch, "Switching is unrelated to prognosis."
)
AS_TREATED = PlainCox(
    "as-treated", "Time-varying treatment", as_treated, "The treatment taken at any time is unrelated to prognosis."
)
