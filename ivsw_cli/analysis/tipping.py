"""A two-stage estimate if only a share of the effect that it credits to switching is real."""

import math
from collections.abc import Callable, Iterable

from ivsw_cli.common.text import format_limits, format_time
from ivsw_cli.results.comparison import Primary, Refitted, Refittings
from ivsw_cli.results.estimates import Interval

AUTO = (0.0, 0.25, 0.5, 0.75)
STEEPEST = 0.03
"""The most that a log limit is taken to move in a hundredth of psi, where the search takes longer steps."""


def switch_benefit(at: Callable[[float], Refitted], shares: str | Iterable[float], primary: Primary) -> Refittings:
    """`at` refits the primary at one share, and `shares` are those that the spec asks to see."""
    if primary.estimate is None:
        return Refittings((), None, f"{primary.label} has no estimate, so it is not refitted.")
    rows, itt = (
        tuple(map(at, sorted({1.0, *(AUTO if isinstance(shares, str) else shares)}))),
        primary.intention_to_treat,
    )
    ratios = [row.effect.estimate for row in rows if row.effect.estimate is not None]
    tipping, verdict = _tipping_point(lambda share: at(share).effect, [row.value for row in rows], itt)
    sentence = (
        f"If switching has {format_time(rows[0].value)} to {format_time(rows[-1].value)} times the effect that was "
        "estimated for "
        f"it, the primary hazard ratio runs from {format_limits((min(ratios), max(ratios)), 3)}. {verdict}"
    )
    return Refittings(rows, 1.0, sentence, tipping_point=tipping)


def _tipping_point(at: Callable[[float], Interval], shown: Iterable[float], itt: Interval) -> tuple[float | None, str]:
    """Down from 1, in hundredths wherever the limit is near no effect, since recensoring makes it jump."""
    side, k = at(1.0).side(1.0), 100
    if side is None:
        return None, "There is no tipping point without an interval. Set analysis.bootstrap."
    if not side:
        if any(at(share).side(1.0) for share in shown):
            return None, "Its interval includes no effect at the estimate itself, but excludes it at other multiples."
        return None, "Its interval includes no effect even if all of the estimated effect of switching is real."
    while (found := at(k / 100)).side(1.0) == side:
        if not k:
            return 0.0, "Its interval excludes no effect even if none of that is real, which is intention to treat."
        room = abs(math.log((found.lower if side > 0 else found.upper) or 1e-300))
        held, k = k, max(k - min(max(int(room / STEEPEST), 1), 10), 0)
    least = 1 + next(j for j in range(held - 1, k - 1, -1) if at(j / 100).side(1.0) != side)
    lower = [share for share in (*shown, *(j / 10 for j in range(10))) if share < least / 100]
    if itt.side(1.0) == side or any(at(share).side(1.0) == side for share in lower):
        return least / 100, (
            f"Its interval excludes no effect from {least}% of that effect upwards. It also does so at some smaller "
            "shares, or as randomised, so the tipping point is not a sharp one."
        )
    return least / 100, f"At least {least}% of that effect must be real for its interval to exclude no effect."
