"""The difference between two proportions, as in the paper's Table 2."""

import math

from ivsw_cli.numerics.normal import critical_value


def difference_in_proportions(
    count1: int, size1: int, count0: int, size0: int, level: float
) -> tuple[float, float | None, float | None]:
    """The estimate and Wald limits with Yates's correction. With no variation there are no limits."""
    p1, p0 = count1 / size1, count0 / size0
    gap = p1 - p0
    se = math.sqrt(p1 * (1 - p1) / size1 + p0 * (1 - p0) / size0)
    if se == 0:
        return gap, None, None
    margin = critical_value(level) * se + min(0.5 * (1 / size1 + 1 / size0), abs(gap))
    return gap, max(gap - margin, -1.0), min(gap + margin, 1.0)
