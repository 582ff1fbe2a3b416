"""A rough lower bound on how long an analysis takes, so that a long one can say so before it begins."""

import numpy as np

from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

# Seconds for each subject, on one current core.
FIXED, PER_DRAW, PER_REPLICATE = 4e-5, 1.5e-8, 1e-6
PER_EVENT, PER_EVENT_AND_REPLICATE = 1.5e-7, 4e-9  # more, if a method cuts follow-up at every event
WITH_WEIGHTS = 2


def seconds_needed(trial: Trial, spec: Spec, workers: int) -> float:
    settings, factor = spec.analysis, WITH_WEIGHTS if spec.dropout_covariates else 1
    bootstrap = PER_REPLICATE * settings.bootstrap * (len(spec.comparators) + len(spec.alternatives)) / workers
    methods, events = (COMPARATORS[name] for name in spec.comparators), len(np.unique(trial.time[trial.event]))
    cuts = events * sum(method.cuts_at_every_event(method.options_in(spec)) for method in methods)
    cutting = cuts * (PER_EVENT + PER_EVENT_AND_REPLICATE * settings.bootstrap / workers)
    return trial.n * factor * (FIXED + PER_DRAW * settings.draws + bootstrap + cutting)
