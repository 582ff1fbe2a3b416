"""The stratified log-rank test."""

import math
from dataclasses import replace

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.numerics.sums import binned, range_sum, ratio
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample, risk_sets


def logrank_z(sample: Sample) -> float | None:
    """Positive when group 1 has more events than expected; None when nothing can be compared.

    The variance is hypergeometric. With unequal weights it is the sum of squared influences.
    """
    weighted = sample.weighted
    if not weighted:
        sample = replace(sample, weight=np.ones(len(sample.weight)))
    sets = risk_sets(sample)
    at_risk, events = sets.at_risk.sum(axis=0), sets.events.sum(axis=0)
    share = ratio(sets.at_risk[1], at_risk)
    if weighted:
        hazard = ratio(events, at_risk)
        u = range_sum(sets.lo, sets.hi, hazard * share) - sample.group * range_sum(sets.lo, sets.hi, hazard)
        u[sample.event] += sample.group[sample.event] - share[sets.hi[sample.event] - 1]
        variance = float(np.sum(binned(sample.subject, sample.weight * u, 0) ** 2))
    else:
        variance = float(np.sum(events * share * (1 - share) * ratio(at_risk - events, at_risk - 1)))
    return float(np.sum(sets.events[1] - events * share)) / math.sqrt(variance) if variance > 1e-20 else None


def logrank_test(sample: Sample) -> tuple[float | None, float | None, int]:
    """The chi-square statistic, its p-value and the number of strata."""
    z, strata = logrank_z(sample), int(sample.stratum.max()) + 1
    return (None, None, strata) if z is None else (z**2, two_sided_p(z), strata)


def logrank_statistics(index: RiskIndex, weight: Floats, in_group: Floats) -> Floats:
    """z for each replicate, with a variance that takes no account of ties or case weights; 0 if it has none.

    `in_group` is the weight in group 1, and zero elsewhere.
    """
    share = index.at_risk(in_group) / np.maximum(index.at_risk(weight), 1e-9)
    expected = index.at_event(weight) * share
    total = expected.sum(axis=0)
    variance = total - np.einsum("kr,kr->r", expected, share)
    observed = index.event[:, 0] @ in_group if index.event.shape[1] == 1 else np.sum(index.event * in_group, axis=0)
    return ratio(observed - total, np.sqrt(np.where(variance > 1e-7, variance, 0)))
