"""A rough lower bound on how long an analysis takes, so that a long one can say so before it begins."""

from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

# Seconds for each subject, on one current core.
FIXED, PER_DRAW, PER_REPLICATE = 4e-5, 1.5e-8, 1e-6
WITH_WEIGHTS = 2


def seconds_needed(trial: Trial, spec: Spec, workers: int) -> float:
    settings, factor = spec.analysis, WITH_WEIGHTS if spec.dropout_covariates else 1
    bootstrap = PER_REPLICATE * settings.bootstrap * (len(spec.comparators) + len(spec.alternatives)) / workers
    return trial.n * factor * (FIXED + PER_DRAW * settings.draws + bootstrap)
