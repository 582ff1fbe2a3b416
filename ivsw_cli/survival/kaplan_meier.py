"""The Kaplan-Meier curve of one group."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.sums import ratio_or_zero, sum_by_index
from ivsw_cli.survival.risk_index import RiskIndex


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
        events, others = (sum_by_index(index, value * flag, len(times)) for flag in (event, ~event))
        later = np.append(np.cumsum((events + others)[:0:-1])[::-1], 0.0)
        return events, others + later

    events, through = sums(weight)
    events2, through2 = sums(weight**2)
    counted, counted_through = sums(np.ones(len(time)))
    at_risk = events + through
    survival = np.cumprod(through / at_risk)
    # The influence on log S is w (c_k - dN / through_k), where c accumulates while the subject is at risk.
    c = np.cumsum(ratio_or_zero(events / at_risk, through))
    left = sum_by_index(index, weight**2 * ~event, len(times)) * c**2
    failed = events2 * (c - ratio_or_zero(np.ones(len(times)), through)) ** 2
    variance = np.cumsum(failed + left) - left + through2 * c**2
    margin = critical_value(level) * np.sqrt(np.maximum(variance, 0.0))
    shown = counted > 0
    shown[-1] = True
    lower, upper = survival * np.exp(-margin), np.minimum(survival * np.exp(np.minimum(margin, 700.0)), 1.0)
    lower[survival == 0] = upper[survival == 0] = np.nan
    return KaplanMeier(*np.array([times, counted + counted_through, survival, lower, upper])[:, shown])


def restricted_mean_se(time: Floats, event: Flags, weight: Floats, until: float) -> float:
    """From the sum of squared influences: for equal weights, the usual formula in Greenwood's terms."""
    index, w = RiskIndex.of(time, event), weight[:, None]
    at_risk, events = index.sum_at_risk(w), index.sum_at_events(w)
    lengths = np.diff(np.minimum(index.time, until), axis=0, append=until)
    later_area = np.cumsum((np.cumprod(1 - events / at_risk, axis=0) * lengths)[::-1], axis=0)[::-1]
    slope = ratio_or_zero(later_area, np.where(at_risk - events > 1e-12 * at_risk, at_risk - events, 0))
    return float(np.linalg.norm(w * (index.value_at_event(slope) - index.sum_while_at_risk(slope * events / at_risk))))


def cumulative_incidence(time: Floats, event: Flags, competing: Flags, weight: Floats, level: float) -> Floats:
    """Aalen and Johansen's estimate and its log-log limits, (3, times), at the times that `kaplan_meier` gives."""
    times, index = np.unique(time, return_inverse=True)

    def sums(value: Floats) -> Floats:
        return np.array(
            [sum_by_index(index, value * flag, len(times)) for flag in (event, competing, ~event & ~competing)]
        )

    (own, other, censored), squares = sums(weight), sums(weight**2)
    at_risk = np.cumsum((own + other + censored)[::-1])[::-1]
    through = np.append(at_risk[1:], 0.0) + censored
    before = np.append(1.0, np.cumprod(through / at_risk)[:-1])
    incidence = np.cumsum(before * own / at_risk)
    # A subject's influence on F(t) is w (a + b F(t)), where a and b stop changing once they leave.
    b = np.cumsum(ratio_or_zero((own + other) / at_risk, through))
    a = -np.cumsum(before * own / at_risk**2 + incidence * ratio_or_zero((own + other) / at_risk, through))
    jump = ratio_or_zero(np.ones(len(times)), through)
    ends = (
        np.array([a + incidence * jump + before / at_risk, a + incidence * jump, a]),
        np.array([b - jump, b - jump, b]),
    )
    aa, ab, bb = (np.cumsum((squares * x * y).sum(axis=0)) for x, y in combinations_with_replacement(ends, 2))
    staying = np.append(np.cumsum(squares.sum(axis=0)[:0:-1])[::-1], 0.0)
    variance = aa + 2 * ab * incidence + bb * incidence**2 + staying * (a + b * incidence) ** 2
    inside = (incidence > 0) & (incidence < 1 - 1e-12)
    log = np.log(np.where(inside, 1 - incidence, 0.5))
    spread = np.minimum(critical_value(level) * np.sqrt(np.maximum(variance, 0)) / (np.exp(log) * -log), 50)
    lower, upper = (np.where(inside, 1 - np.exp(log * np.exp(sign * spread)), incidence) for sign in (-1, 1))
    shown = np.append(own[:-1] > 0, True)
    return np.array([incidence, lower, upper])[:, shown]
