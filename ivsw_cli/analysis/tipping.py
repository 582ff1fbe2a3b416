"""The sensitivity of a two-stage estimate, if only a share of the effect that it credits to switching is real."""

import math
from collections.abc import Callable, Iterable

from ivsw_cli.common.text import format_limits, format_time
from ivsw_cli.results.comparison import Primary, Refitted, Refittings
from ivsw_cli.results.estimates import Interval

AUTO_SHARES = (0.0, 0.25, 0.5, 0.75)
NO_EFFECT = 1.0  # as a hazard ratio
STEEPEST = 0.03
"""The most that the log of a confidence limit is taken to move for one percent of the effect of switching."""
LONGEST_STEP = 10  # percent


def switch_benefit(refit: Callable[[float], Refitted], shares: str | Iterable[float], primary: Primary) -> Refittings:
    """Return the primary hazard ratio if switching has only each of these `shares` of its estimated effect.

    `refit` fits the primary method at one share. The result also has the tipping point: the least share that keeps a
    hazard ratio of 1 outside the confidence interval. A two-stage method estimates how much switching prolongs
    survival, and removes that benefit. A share of 1 is the main analysis, and 0 removes nothing. If `shares` is the
    text `auto`, AUTO_SHARES are used.
    """
    if primary.estimate is None:
        return Refittings((), None, f"{primary.label} has no estimate, so it is not refitted.")
    shown = sorted({1.0, *(AUTO_SHARES if isinstance(shares, str) else shares)})
    rows = tuple(refit(share) for share in shown)
    ratios = [row.effect.estimate for row in rows if row.effect.estimate is not None]
    tipping_point, verdict = _tipping_point(lambda share: refit(share).effect, shown, primary.intention_to_treat)
    sentence = (
        f"If switching has {format_time(shown[0])} to {format_time(shown[-1])} times the effect that was estimated for "
        f"it, the primary hazard ratio ranges from {format_limits((min(ratios), max(ratios)), 3)}. {verdict}"
    )
    return Refittings(rows, main=1.0, sentence=sentence, tipping_point=tipping_point)


def _tipping_point(
    interval_at: Callable[[float], Interval], shown: Iterable[float], intention_to_treat: Interval
) -> tuple[float | None, str]:
    """Return the least share of the effect of switching that keeps the hazard ratio significant, and a sentence on it.

    `interval_at` gives the hazard ratio's confidence interval at any share, and `shown` are the shares in the report.
    The share is None if the main estimate is not significant.

    A share multiplies the estimated benefit of switching, so 1 is the main analysis. `side` is -1 or 1 if an interval
    lies wholly below or above a ratio of 1, 0 if it includes 1, and None if there is no interval. Significance need not
    be monotone in the share, so smaller shares, including each tenth, are tried too.
    """
    side = interval_at(1.0).side(NO_EFFECT)
    if side is None:
        return None, "There is no tipping point without a confidence interval. Set analysis.bootstrap."
    if side == 0:
        if any(interval_at(share).side(NO_EFFECT) for share in shown):
            return (
                None,
                "Its confidence interval includes 1 at the estimate itself, but excludes it at other multiples.",
            )
        return None, "Its confidence interval includes 1 even if all of the estimated effect of switching is real."

    percent = _least_significant_percent(interval_at, side)
    if percent == 0:
        return 0.0, "Its confidence interval excludes 1 even if none of that effect is real, as in intention to treat."
    smaller_shares = [share for share in (*shown, *(tenth / 10 for tenth in range(10))) if share < percent / 100]
    intention_to_treat_agrees = intention_to_treat.side(NO_EFFECT) == side
    if intention_to_treat_agrees or any(interval_at(share).side(NO_EFFECT) == side for share in smaller_shares):
        return percent / 100, (
            f"Its confidence interval excludes 1 from {percent}% of that effect upwards. It also does so at some "
            "smaller shares, or under intention to treat, so the tipping point is not a sharp one."
        )
    return percent / 100, f"At least {percent}% of that effect must be real for its confidence interval to exclude 1."


def _least_significant_percent(interval_at: Callable[[float], Interval], side: int) -> int:
    """Go down from 100% of the effect of switching, and return the last percent at which the result stays significant.

    `interval_at` gives the hazard ratio's confidence interval at a share of that effect, and `side` is -1 if that lies
    below 1, or 1 if above. The log of the limit nearer 1 is taken to move by at most STEEPEST for each percent, so each
    step is the longest that could not carry it across 1, up to LONGEST_STEP. Near 1, where recensoring makes the limit
    jump, the steps are thus single. The 1e-300 only avoids the log of zero.
    """
    last_significant = percent = 100
    interval = interval_at(1.0)
    while interval.side(NO_EFFECT) == side:
        if percent == 0:
            return 0
        nearer_limit = interval.lower if side > 0 else interval.upper
        safe_step = int(abs(math.log(nearer_limit or 1e-300)) / STEEPEST)
        last_significant = percent
        percent = max(percent - min(max(safe_step, 1), LONGEST_STEP), 0)
        interval = interval_at(percent / 100)
    # The last step went too far, so retrace it one percent at a time.
    while interval_at((last_significant - 1) / 100).side(NO_EFFECT) == side:
        last_significant -= 1
    return last_significant
