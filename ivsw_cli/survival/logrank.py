"""The stratified log-rank test, of rows at risk from time 0. z is positive when group 1 has too many events.

In a small trial the score can be zero but for rounding, which then decides where a search stops. So stored roots depend
on the order of its sum: forward in stratum and time.
"""

import numpy as np
from scipy import sparse

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.numerics.sums import ratio_or_zero, sum_by_index
from ivsw_cli.survival.risk_sets import RiskSets, Sample


def _counted(sets: RiskSets, group: Flags, weight: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """By set and column: the weight at risk in group 0 and in group 1, and that of all events and of group 1's."""
    size, kind = sets.sizes.sum() * sets.place.shape[1], group[:, None] + 2 * sets.event
    found = sum_by_index((sets.cell + kind * size).ravel(), weight.ravel(), 4 * size).reshape(4, sets.sizes.sum(), -1)
    return (
        sets.cumsum_within_strata(found[0] + found[2]),
        sets.cumsum_within_strata(found[1] + found[3]),
        found[2] + found[3],
        found[3],
    )


def logrank_z_by_times(sample: Sample, stop: Floats, event: Flags) -> Floats:
    """z with each column of times in place of the sample's own; NaN when nothing can be compared.

    The variance is hypergeometric. With unequal weights it is the sum of squared influences.
    """
    assert sample.start is None
    sets, weighted, group = RiskSets.of(stop, event, sample.stratum), sample.weighted, sample.group[:, None]
    weight = sample.weight[:, None].repeat(stop.shape[1], axis=1) if weighted else np.ones(stop.shape)
    others, members, events, observed = _counted(sets, sample.group, weight)
    at_risk = others + members
    share = ratio_or_zero(members, at_risk)
    expected = events * share
    excess, used = (observed - expected)[::-1].T, events[::-1].T > 0
    score = np.array([column[own].sum() for column, own in zip(excess, used, strict=True)])
    if weighted:
        own = sets.cell
        back = RiskSets(sets.place, event, sets.sizes[::-1])
        shared, hazard = (
            back.cumsum_within_strata(ratio_or_zero(x, at_risk)[::-1])[::-1].take(own) for x in (expected, events)
        )
        influence = weight * (event * (group - share.take(own)) + shared - group * hazard)
        variance = np.array([np.sum(sum_by_index(sample.subject, column, 0) ** 2) for column in influence.T])
    else:
        variance = (expected * (1 - share) * (at_risk - events) / np.maximum(at_risk - 1, 1)).sum(axis=0)
    return score / np.sqrt(np.where(variance > 1e-20, variance, np.nan))


def logrank_z(sample: Sample) -> float | None:
    z = float(logrank_z_by_times(sample, sample.stop[:, None], sample.event[:, None])[0])
    return None if np.isnan(z) else z


def logrank_test(sample: Sample) -> tuple[float | None, float | None, int]:
    """The chi-square statistic, its p-value and the number of strata."""
    z, strata = logrank_z(sample), int(sample.stratum.max()) + 1
    return (None, None, strata) if z is None else (z**2, two_sided_p(z), strata)


def logrank_z_paired(sets: RiskSets, group: Flags, weight: Floats) -> Floats:
    """z for each replicate's weights, under its own column of times.

    The variance takes no account of ties or case weights, and z is 0 if there is none.
    """
    others, members, events, by_set = _counted(sets, group, weight)
    observed, (expected, variance) = by_set.sum(axis=0), _moments(others, members, events)
    return _z(observed - expected, variance)


def logrank_z_crossed(sets: RiskSets, group: Flags, weight: Floats, levels: tuple[float, ...] = ()) -> Floats:
    """The same for every column of times with every replicate's weights: (columns, R).

    Counts may come in single precision, which is twice as fast. Then z is NaN wherever rounding could have put it on
    the wrong side of one of the `levels`.
    """
    size, (n, columns) = sets.sizes.sum(), sets.place.shape
    # One product adds each row to its set in its group's block and, if it ends in an event, in a third block.
    rows = np.hstack((sets.cell + group[:, None] * (size * columns), sets.cell + 2 * size * columns))
    present = np.hstack((np.ones_like(sets.event), sets.event))
    ends = np.append(0, present.sum(axis=1).cumsum())
    adding = sparse.csc_array((np.ones(ends[-1], weight.dtype), rows[present], ends), shape=(3 * size * columns, n))
    others, members, events = (adding @ weight).reshape(3, size, -1)
    expected, variance = _moments(sets.cumsum_within_strata(others), sets.cumsum_within_strata(members), events)
    score = ((sets.event & group[:, None]).T @ weight).ravel() - expected
    z = _z(score, variance)
    if levels:
        # Sums of counts are exact. Each moment adds `size` terms, which come to `expected` at most.
        slack = (size + 4) * np.finfo(weight.dtype).eps * expected + 1e-6
        least, most = np.sqrt(np.maximum(variance - slack, 0)), np.sqrt(variance + slack)
        for level in levels:
            low, high = (level * least, level * most) if level > 0 else (level * most, level * least)
            z[(least == 0) | ((low - slack <= score) & (score <= high + slack))] = np.nan
    return z.reshape(columns, -1)


def _moments(others: Floats, members: Floats, events: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of group 1's events. It overwrites the sums, which are large."""
    others += members
    others += np.finfo(others.dtype).tiny
    share = np.divide(members, others, out=members)
    events *= share
    expected = events[::-1].sum(axis=0)
    return expected, expected - np.einsum("kr,kr->r", events, share)


def _z(score: Floats, variance: Floats) -> Floats:
    return score / np.sqrt(np.where(variance > 1e-7, variance, np.inf))
