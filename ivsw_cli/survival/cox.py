"""Cox regression on one binary covariate, with Efron's ties and optional strata."""

import math

import numpy as np
from scipy.optimize import brentq

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.normal import Wald
from ivsw_cli.numerics.sums import binned, expand, range_sum
from ivsw_cli.survival.risk_sets import Sample, risk_sets

LARGEST_LOG_RATIO = 20.0


def cox(sample: Sample, level: float) -> Wald:
    """The log hazard ratio of group 1 to group 0. With unequal weights the variance is the sandwich."""
    sets = risk_sets(sample)
    size = len(sets.tied)
    # Efron: the l-th of d tied events sees a risk set from which l/d of each of them has gone.
    k, rank = expand(np.zeros(size, dtype=np.intp), sets.tied)
    gone = rank / sets.tied[k]
    at_risk = sets.at_risk[:, k] - gone * sets.events[:, k]
    mean_weight = (sets.events.sum(axis=0) / sets.tied)[k]

    def share(log_ratio: float) -> np.ndarray:
        risk = math.exp(log_ratio) * at_risk[1]
        return risk / (at_risk[0] + risk)

    def score(log_ratio: float) -> float:
        return float(sets.events[1].sum() - mean_weight @ share(log_ratio))

    comparable = sets.events[1] @ (sets.at_risk[0] > 0) > 0 and sets.events[0] @ (sets.at_risk[1] > 0) > 0
    if not comparable or not score(-LARGEST_LOG_RATIO) > 0 > score(LARGEST_LOG_RATIO):
        raise FitError("One group has no event while the other is at risk, so no finite hazard ratio exists.")
    estimate = float(brentq(score, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO, xtol=1e-13))
    mean = share(estimate)
    information = float(mean_weight @ (mean * (1 - mean)))
    if not sample.weighted:
        return Wald.of(estimate, math.sqrt(sample.weight[0] / information), level)

    # Each row's influence on the score: the derivative in its log weight.
    u = np.zeros(len(sample.stop))
    hazard = mean_weight / (at_risk[0] + math.exp(estimate) * at_risk[1])
    for x in (0, 1):
        member = sample.group == x
        ended = member & sample.event
        expected = math.exp(estimate * x) * hazard * (x - mean)
        u[member] = -range_sum(sets.lo[member], sets.hi[member], binned(k, expected, size))
        u[ended] += binned(k, (x - mean) / sets.tied[k] + gone * expected, size)[sets.hi[ended] - 1]
    spread = float(np.linalg.norm(binned(sample.subject, sample.weight * u, 0)))
    return Wald.of(estimate, spread / information, level)
