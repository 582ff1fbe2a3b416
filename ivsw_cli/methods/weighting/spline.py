"""The natural cubic spline in time of a pooled logistic model of switching."""

import numpy as np

from ivsw_cli.numerics.arrays import Floats


def _knots(switch_times: Floats, degrees_of_freedom: int) -> Floats:
    """Return a spline's distinct knots: evenly spaced quantiles of the switch times, from the least to the greatest.

    An interior knot that falls on a boundary knot moves an eighth of the way to the nearest knot that does not.
    """
    positions = (len(switch_times) - 1) * np.linspace(0, 1, degrees_of_freedom + 1)
    knots = np.interp(positions, np.arange(len(switch_times)), np.sort(switch_times))
    interior = knots[1:-1]  # a view, so that changing it changes the knots
    strictly_inside = interior[(interior > knots[0]) & (interior < knots[-1])]
    if len(strictly_inside):
        interior[interior == knots[0]] += (strictly_inside.min() - knots[0]) / 8
        interior[interior == knots[-1]] -= (knots[-1] - strictly_inside.max()) / 8
    return np.unique(knots)


def time_spline(
    time: Floats, switch_times: Floats, degrees_of_freedom: int = 3, mirrored: bool = False
) -> dict[str, Floats]:
    """Return the basis of a natural cubic spline in `time`, by name, with knots at quantiles of the `switch_times`.

    With t the time scaled to end at 1, and knots k_0 < ... < k_m on that scale, the columns are t and

        g_j(t) - g_{m-1}(t) for j < m - 1,   where g_j(t) = [max(t - k_j, 0)^3 - max(t - k_m, 0)^3] / (k_m - k_j)

    Those curved columns are zero before the first knot. If `mirrored`, time runs backwards, so that they are zero after
    the last knot. With an intercept, both bases span the same functions.
    """
    if not degrees_of_freedom:
        return {}
    knots = _knots(switch_times, degrees_of_freedom)
    scale = time.max()
    if mirrored:
        t = -time / scale
        knots = -knots[::-1] / scale
    else:
        t = time / scale
        knots = knots / scale
    past_knot = np.maximum(t - knots[:, None], 0)
    cubes = past_knot * past_knot * past_knot
    g = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
    columns = [t, *(g[:-1] - g[-1:])]
    return {f"time spline {number}": column for number, column in enumerate(columns, 1)}
