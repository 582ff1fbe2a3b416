"""The Kaplan-Meier curve of one group."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.sums import binned, ratio
from ivsw_cli.trial import Flags, Floats


@dataclass(frozen=True)
class KaplanMeier:
    """At each event time, and at the end of follow-up."""

    time: Floats
    at_risk: Floats  # subjects, unweighted
    survival: Floats
    lower: Floats
    upper: Floats


def kaplan_meier(time: Floats, event: Flags, weight: Floats, level: float) -> KaplanMeier:
    """Limits are on the log scale, from the sum of squared influences: Greenwood's, for equal weights."""
    times, index = np.unique(time, return_inverse=True)

    def sums(value: Floats) -> tuple[Floats, Floats]:
        """Over those with an event at each time, and over those who come through it."""
        events, others = (binned(index, value * flag, len(times)) for flag in (event, ~event))
        later = np.append(np.cumsum((events + others)[:0:-1])[::-1], 0.0)
        return events, others + later

    events, through = sums(weight)
    events2, through2 = sums(weight**2)
    counted, counted_through = sums(np.ones(len(time)))
    at_risk = events + through
    survival = np.cumprod(through / at_risk)
    # The influence on log S is w (c_k - dN / through_k), where c accumulates while the subject is at risk.
    c = np.cumsum(ratio(events / at_risk, through))
    left = binned(index, weight**2 * ~event, len(times)) * c**2
    failed = events2 * (c - ratio(np.ones(len(times)), through)) ** 2
    variance = np.cumsum(failed + left) - left + through2 * c**2
    margin = critical_value(level) * np.sqrt(np.maximum(variance, 0.0))
    shown = counted > 0
    shown[-1] = True
    lower, upper = survival * np.exp(-margin), np.minimum(survival * np.exp(np.minimum(margin, 700.0)), 1.0)
    lower[survival == 0] = upper[survival == 0] = np.nan
    return KaplanMeier(*np.array([times, counted + counted_through, survival, lower, upper])[:, shown])
