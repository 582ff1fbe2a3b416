"""Fit a Weibull curve to each arm of an export, and carry the bootstrap through it: python docs/weibull.py FOLDER

The estimate is the weighted maximum likelihood fit to rows.csv. A replicate comes as a curve, so its falls are turned
into events among the subjects whom rows.csv has at risk, and the same likelihood is maximised for those events.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import gamma

Floats = NDArray[np.float64]


def weibull(rows: pl.DataFrame, times: Floats, events: Floats) -> dict[str, float]:
    """S(t) = exp(-(t / scale)^shape), given the rows' time at risk and this many events at these times."""
    start, stop, weight = rows.select("start", "stop", "curve_weight").to_numpy().T

    def rate(shape: float) -> float:
        return float(events.sum() / (weight @ (stop**shape - start**shape)))

    def misfit(shape: float) -> float:
        return -float(events @ (np.log(shape * rate(shape)) + shape * np.log(times)))

    shape = minimize_scalar(misfit, bounds=(0.05, 20), method="bounded", options={"xatol": 1e-8}).x
    scale = rate(shape) ** (-1 / shape)
    return {"shape": shape, "scale": scale, "mean": scale * gamma(1 + 1 / shape)}


def fits(folder: Path) -> pl.DataFrame:
    """One row for each arm and replicate. Replicate 0 is the estimate."""
    rows = pl.read_csv(folder / "rows.csv", schema_overrides={"id": pl.String}, infer_schema_length=None)
    rows = rows.rename({"time": "stop"}).with_columns(start=0.0) if "time" in rows.columns else rows
    drawn, found = folder / "replicate_curves.csv", []
    for side, arm in enumerate(("control", "experimental")):
        own = rows.filter(experimental=side)
        start, stop, event, weight = own.select("start", "stop", "event", "curve_weight").to_numpy().T
        found.append({"replicate": 0, "arm": arm, **weibull(own, stop, event * weight)})
        if not drawn.exists():  # analysis.bootstrap was 0
            continue
        curves = pl.read_csv(drawn, infer_schema_length=None).filter(pl.col("time") > 0, arm=arm)
        replicates = curves.partition_by("replicate")
        times = replicates[0]["time"].to_numpy()
        at_risk = np.array([weight @ ((start < time) & (time <= stop)) for time in times])
        for curve in replicates:
            survival = np.append(1.0, curve["survival"].to_numpy())
            hazard = -np.diff(survival) / np.maximum(survival[:-1], 1e-300)
            found.append({"replicate": curve["replicate"][0], "arm": arm, **weibull(own, times, at_risk * hazard)})
    return pl.DataFrame(found)


if __name__ == "__main__":
    print(fits(Path(sys.argv[1])).write_csv(), end="")
