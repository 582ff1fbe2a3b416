"""The samples on which the simple treatments of switching fit a Cox model."""

from collections.abc import Callable
from dataclasses import replace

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


SAMPLES: dict[str, Callable[[Trial], Sample]] = {
    "itt": Sample.by_arm,
    "exclude-switchers": exclude_switchers,
    "censor-at-switch": censor_at_switch,
    "as-treated": as_treated,
}
