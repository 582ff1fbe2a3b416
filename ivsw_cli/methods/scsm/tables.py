"""The model's curves as tables. The figures are drawn from them."""

import numpy as np
import polars as pl

from ivsw_cli.methods.scsm.adjusted import Pointwise, isotonic
from ivsw_cli.methods.scsm.effect import Effect, Robust
from ivsw_cli.methods.scsm.sections import survival_ratio
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.results.tables import frame_from_columns


def curve_table(effect: Effect, level: float) -> pl.DataFrame:
    curve = effect.curve
    margin = critical_value(level) * curve.se
    band = np.where(curve.in_band, (curve.band_critical or np.nan) * curve.se, np.nan)
    at_risk = effect.strength.at_risk[:, curve.index].astype(np.int64)
    return frame_from_columns(
        {
            "time": curve.time,
            "estimate": curve.estimate,
            "se": curve.se,
            "lower": curve.estimate - margin,
            "upper": curve.estimate + margin,
            "band_lower": curve.estimate - band,
            "band_upper": curve.estimate + band,
            "survival_ratio": survival_ratio(curve.estimate),
            "ratio_lower": survival_ratio(curve.estimate + margin),
            "ratio_upper": survival_ratio(curve.estimate - margin),
            "at_risk_experimental": at_risk[1],
            "at_risk_control": at_risk[0],
            "supported": effect.strength.supported[curve.index],
        }
    )


def process_table(effect: Effect) -> pl.DataFrame:
    """The observed process of each test, and its first resampled paths."""
    curve, columns = effect.curve, {"time": effect.curve.time}
    for name, drawn in (("no_effect", curve.no_effect), ("constant_effect", curve.constancy)):
        columns[name] = drawn.observed[curve.index]
        columns |= {f"{name}_draw_{i}": path for i, path in enumerate(drawn.paths.T, 1)}
    return frame_from_columns(columns)


def strength_table(effect: Effect) -> pl.DataFrame:
    strength = effect.strength
    k = reported_index(strength.time, np.array([effect.tau]))
    return frame_from_columns(
        {
            "time": strength.time[k],
            "at_risk_experimental": strength.at_risk[1, k].astype(np.int64),
            "at_risk_control": strength.at_risk[0, k].astype(np.int64),
            "treated_experimental": strength.treated_share[1, k],
            "treated_control": strength.treated_share[0, k],
            "gap": strength.gap[k],
            "f": strength.f[k],
            "supported": strength.supported[k],
        }
    )


def adjusted_table(effect: Effect, curves: Pointwise) -> pl.DataFrame:
    columns, names = {"time": effect.curve.time}, {"always_treated": 1, "never_treated": 0}
    for name, d in names.items():
        columns |= {name: curves.survival[d], f"{name}_se": curves.se[d]}
        columns |= {f"{name}_lower": curves.lower[d], f"{name}_upper": curves.upper[d]}
    return frame_from_columns(columns | {f"{name}_isotonic": isotonic(curves.survival[d]) for name, d in names.items()})


def robust_table(robust: Robust) -> pl.DataFrame:
    """z(beta) on the search grid, and more finely across a closed interval."""
    found = robust.inversion
    z = dict(zip(found.grid.tolist(), found.z.tolist(), strict=True))
    if found.lower is not None and found.upper is not None:
        across = found.lower + (found.upper - found.lower) * np.linspace(-0.5, 1.5, 9)
        z |= {beta: robust.score.z(beta) for beta in across.tolist() if found.grid[0] < beta < found.grid[-1]}
    return pl.DataFrame(sorted(z.items()), schema=["beta", "z"], orient="row")
