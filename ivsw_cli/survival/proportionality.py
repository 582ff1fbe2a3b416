"""Grambsch and Therneau's test of proportional hazards, as R's `cox.zph` makes it, and the residuals that it plots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.survival.cox import GroupCox
from ivsw_cli.survival.curves import product_limit
from ivsw_cli.survival.pieces import EarlierPieces, first_piece_starts
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample

SMOOTH_DEGREE = 3


@dataclass(frozen=True)
class Proportionality:
    """Of the group's term. The arrays are by event time, and estimate the log hazard ratio then."""

    chi_square: float
    overall: tuple[float, int]  # the statistic for every term at once, and its degrees of freedom
    time: Floats
    residual: Floats
    smooth: Floats
    margin: Floats


def proportionality(cox: GroupCox, sample: Sample, earlier: Sequence[EarlierPieces], level: float) -> Proportionality:
    """The score test of each term times g(t), which is one minus the pooled Kaplan-Meier curve just before t."""
    weight, pooled = cox.weight, RiskIndex.of(sample.stop, sample.event, None, first_piece_starts(sample, earlier))
    fallen = np.cumsum(product_limit(pooled, np.ones((len(weight), 1))).drop)
    time = cox.index.time[:, 0]
    g = np.append(0.0, fallen)[np.searchsorted(pooled.time[:, 0], time)]
    g = g - g.mean()
    residuals, (plain, once, twice) = cox.model.schoenfeld_terms(
        cox.index, weight, [np.ones(len(g)), g, g * g], cox.exposure
    )
    # Terms that the data do not determine hold no information, and are left out.
    variance = np.linalg.pinv(plain, 1e-7, hermitian=True)
    score, information = g @ residuals, twice - once @ variance @ once
    if not information[0, 0] > 1e-9 * plain[0, 0]:
        raise FitError("There are too few event times.")
    inverse = np.linalg.pinv(information, 1e-7, hermitian=True)
    overall = float(score @ inverse @ score), round(float(np.trace(inverse @ information)))

    events, order = cox.index.sum_at_events(weight[:, None])[:, 0], np.argsort(time, kind="stable")
    scaled = cox.log_ratio.estimate + events.sum() * (residuals @ variance[0]) / events / cox.model.column_sd[0]
    basis = np.vander(g, min(SMOOTH_DEGREE + 1, len(np.unique(g))))
    spread = np.linalg.pinv((basis.T * events) @ basis)
    se = (
        np.sqrt(np.einsum("kp,pq,kq->k", basis, spread, basis) * events.sum() * variance[0, 0]) / cox.model.column_sd[0]
    )
    arrays = time, scaled, basis @ spread @ (basis.T @ (events * scaled)), critical_value(level) * se
    return Proportionality(float(score[0] ** 2 / information[0, 0]), overall, *(x[order] for x in arrays))
