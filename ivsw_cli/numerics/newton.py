"""Newton's method for many concave likelihoods at once, one for each replicate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.quantiles import counted_quantiles

ReplicateIndex = Ints | slice
Evaluate = Callable[[Floats, ReplicateIndex], tuple[Floats, Floats, Floats]]
"""Parameters (r, p) and which replicates they are for, to the log-likelihood (r,), score (r, p) and information."""

MOST_STEPS = 250
LONGEST_STEP, CAREFUL_STEPS = 4.0, 60
"""After that many steps the limit doubles at each, since nearly collinear or skewed columns need large coefficients."""
RIDGE = 1e-10  # lets a replicate go on when a category is absent from it
LARGEST_VARIANCE = 100.0
"""Of a coefficient on a covariate of unit spread. Past this the data do not determine it, as under separation."""


@dataclass(frozen=True)
class Maximum:
    estimate: Floats  # (R, p); NaN where there is none
    variance: Floats  # (R, p, p) the inverse information
    converged_slowly: bool = False  # it took more than CAREFUL_STEPS

    @property
    def undetermined(self) -> Flags:
        return ~(self._variances < LARGEST_VARIANCE)

    @property
    def _variances(self) -> Floats:
        """Rounding can turn the least information, and so the greatest variance, negative."""
        return np.abs(self.variance.diagonal(axis1=1, axis2=2))

    def separated(self, design: Floats, count: Ints | None = None) -> Flags:
        """For the first replicate and the first columns: undetermined, and not merely collinear or skewed."""
        variance = self._variances[0, : design.shape[1]]
        doubtful = ~(variance < LARGEST_VARIANCE)
        if not doubtful.any():
            return doubtful
        return ~(variance < LARGEST_VARIANCE * np.maximum(_inflation(design, count) / 10, 1))


def _inflation(design: Floats, count: Ints | None) -> Floats:
    """How many times larger each coefficient's variance is for collinearity, and for a spread that outliers set."""
    times = np.ones(design.shape) * (1 if count is None else count[:, None])
    deviations = np.abs(design - counted_quantiles(design, times, 0.5))
    typical = np.where(deviations.any(axis=0), counted_quantiles(deviations, times * (deviations > 0), 0.5), 1.0)
    products = design.T @ (design * times) / times[:, 0].sum()
    return np.diagonal(np.linalg.pinv(products)) / np.minimum(typical, 1) ** 2


@np.errstate(all="ignore")
def maximise(evaluate: Evaluate, start: Floats, precise: bool) -> Maximum:
    """No replicate depends on another. Unless `precise`, the error is about 0.001 standard errors.

    Where the likelihood only approaches its bound, the search stops once the gain is negligible.
    """
    R, p = start.shape
    at, previous, enough = start.copy(), start.copy(), np.full(R, -np.inf)  # a step that gives less is halved
    identity, active = np.eye(p)[None].repeat(R, axis=0), np.arange(R if p else 0)
    settled, flat = (1e-15, 1e-7) if precise else (1e-3, 1e-5)
    information, hard = identity.copy(), False
    for taken in range(MOST_STEPS):
        if not len(active):
            break
        hard, back = taken >= CAREFUL_STEPS, active[:0]
        on: ReplicateIndex = slice(None) if len(active) == R else active
        value, score, curvature = evaluate(at[on].copy(), on)
        size = np.abs(curvature).max(axis=(1, 2), keepdims=True)
        better = np.isfinite(value + score.sum(axis=1) + size[:, 0, 0]) & (value >= enough[on])
        if not better.all():
            back = active[~better]
            at[back] = (at[back] + previous[back]) / 2
            hopeless = np.isinf(enough[back]) | np.isnan(at[back]).any(axis=1)
            at[back[hopeless]] = np.nan
            back, value, score, curvature, size = back[~hopeless], *(x[better] for x in (value, score, curvature, size))
            on = active = active[better]
        ridge = RIDGE * (1 + size * 1e-4)
        if hard:  # the curvature that is left may be far below the usual ridge
            ridge = 1e-14 * np.abs(curvature) + 1e-30
        information[on] = curvature = curvature + ridge * identity[0]
        step = _solved(curvature, score[..., None])[..., 0]
        gain, length = np.abs((step * score).sum(axis=1)), np.abs(step).max(axis=1)
        previous[on], enough[on] = at[on], value - 1e-9 * (1 + np.abs(value))
        at[on] += step / np.maximum(length / (LONGEST_STEP * 2.0 ** max(taken + 1 - CAREFUL_STEPS, 0)), 1)[:, None]
        active = active[~(gain < np.where(length > 0.02, flat, settled))]
        if len(back):
            active = np.sort(np.concatenate((back, active)))
    at[active] = np.nan
    return Maximum(at, _solved(information, identity), hard)


def _solved(matrices: Floats, right: Floats) -> Floats:
    """NaN for a singular matrix, which must not stop the rest."""
    try:
        return np.linalg.solve(matrices, right).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        return np.concatenate([_solved(a[None], b[None]) for a, b in zip(matrices, right, strict=True)])


def independent_columns(gram: Floats) -> Flags:
    """The columns that are not combinations of earlier ones, from their matrix of products."""
    left, keep = gram.copy(), np.zeros(len(gram), dtype=bool)
    floor = 1e-9 * max(float(np.diagonal(gram).max(initial=0)), 1e-3)
    for j in range(len(gram)):
        if left[j, j] > floor:
            keep[j] = True
            left -= left[j, :, None] * left[j] / left[j, j]
    return keep


def standardise(design: Floats, count: Ints | None = None) -> tuple[Floats, Floats]:
    """Columns with mean 0 and spread 1, and the spreads. A constant column becomes zero. A row stands `count` times."""
    if not design.size:
        return design.astype(float), np.ones(design.shape[1])
    columns = np.ascontiguousarray(design.T)  # reducing down a narrow array is many times slower
    varies, total = (columns != columns[:, :1]).any(axis=1), len(design) if count is None else count.sum()

    def mean(values: Floats) -> Floats:
        return (values if count is None else values * count).sum(axis=1) / total

    centred = (columns - mean(columns)[:, None]) * varies[:, None]
    spread = np.where(varies, np.sqrt(mean(centred**2)), 1.0)
    return (centred / spread[:, None]).T, spread
