"""The score for h, its root, the test of constancy and the survival curves, from the sums of a sweep."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import kolmogorov

from ivsw_cli.errors import FitError
from ivsw_cli.methods.structural.sweep import Sums, Sweep
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import Inversion, invert_test
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.sums import ratio_or_zero, sum_by_index
from ivsw_cli.survival.curves import CurveReplicates
from ivsw_cli.survival.information import InformationPeriod
from ivsw_cli.trial import Trial

WIDEST = math.log(20)
GRID_POINTS = 21
MOST_TOGETHER = 500_000  # event times, times values of h in one sweep; more would take much memory


def score_steps(sums: Sums, h: Floats) -> tuple[Floats, Floats]:
    """The steps of U and of V, each (times, R)."""
    r, scale = sums.at_risk, ratio_or_zero(sums.at_risk, sums.total)
    p, m, q = ratio_or_zero(sums.dosed, sums.total), scale * sums.events, scale**2 * sums.squares
    c = 1 + (h - 1) * p
    expected = (r * c).sum(axis=0)
    d_baseline, share = ratio_or_zero(m.sum(axis=0), expected), ratio_or_zero(r[1] * c[1], expected)
    gap = p[1] - p[0]
    g = h * np.where((gap > 1e-12) & (r.min(axis=0) > 0), gap, 0.0) / (c[0] * c[1])
    variance = d_baseline * (share**2 * q[0] + (1 - share) ** 2 * q[1])
    if sums.direct.any():  # the events that it adds vary too
        variance += sums.direct * (1 - share) ** 2 * q[1] / c[1]
    g = np.where(np.isfinite(sums.total).all(axis=0), g, np.nan)  # the weights ran away
    return g * (m[1] - share * m.sum(axis=0)), g**2 * variance


@dataclass(frozen=True)
class AtEstimate:
    information: InformationPeriod
    constancy_p_value: float
    time: Floats
    running: Floats  # the running U over the square root of V


class StructuralScore:
    def __init__(self, trial: Trial, tau: float, at_once: bool = False, kappa: float = 1.0, alpha: float = 0.0) -> None:
        self._assumed = kappa, alpha
        if not np.any(trial.event & (trial.time <= tau)):
            raise FitError("No event happens by tau.")
        self._sweep, self._trial, self._at_once = Sweep(trial, tau, at_once), trial, at_once
        self._curves = self._sweep if tau >= trial.time[-1] and not trial.stratum.any() else None
        factor = np.ones((trial.n, 1)) if trial.weight_steps is None else trial.weight_steps.factor
        self.weight = (trial.weight[:, None] * factor)[:, :, None]
        self._weighed = self._sweep.weighed(self.weight)
        self.null_z = self.z(0.0)
        if math.isnan(self.null_z):
            raise FitError("No event happens while the experimental arm is more treated than control.")

    def _steps(self, log_ratio: float) -> tuple[Floats, Floats, Floats]:
        h = np.array([math.exp(log_ratio)])
        sums = self._sweep.sums(h, self._weighed, *self._assumed)
        u, v = score_steps(sums, h)
        return sums.time, u[:, 0], v[:, 0]

    def z(self, log_ratio: float) -> float:
        """NaN where the weights run away, or no information is left."""
        with np.errstate(all="ignore"):
            _, u, v = self._steps(log_ratio)
            return float(u.sum() / np.sqrt(v.sum())) if 0 < v.sum() < np.inf else math.nan

    def _together(self, grid: Floats) -> dict[float, float]:
        """z at each point, from one sweep."""
        h = np.exp(grid)
        with np.errstate(all="ignore"):
            u, v = (x.sum(axis=0) for x in score_steps(self._sweep.sums(h, self._weighed, *self._assumed), h))
            return dict(
                zip(grid.tolist(), np.where((v > 0) & (v < np.inf), u / np.sqrt(v), np.nan).tolist(), strict=True)
            )

    def solve(self, level: float) -> Inversion:
        """In log h, over as much of the range round h = 1 as z exists in."""
        grid, centre = np.linspace(-WIDEST, WIDEST, GRID_POINTS), GRID_POINTS // 2
        grid[centre] = 0.0
        known = self._together(grid) if len(self._sweep.event_times) * GRID_POINTS <= MOST_TOGETHER else {}
        known[0.0] = self.null_z

        @cache
        def z(x: float) -> float:
            return known[x] if x in known else self.z(x)

        absent = np.flatnonzero([math.isnan(z(x)) for x in grid.tolist()])
        grid = grid[max(absent[absent <= centre], default=-1) + 1 : min(absent[absent >= centre], default=GRID_POINTS)]
        return invert_test(lambda x: 0.0 if math.isnan(z(x)) else z(x), grid, critical_value(level))

    def at(self, log_ratio: float) -> AtEstimate:
        time, u, v = self._steps(log_ratio)
        distinct, place = np.unique(time, return_inverse=True)
        running = np.cumsum(sum_by_index(place, u, 0)) / math.sqrt(v.sum())
        information = InformationPeriod.of(time, v, self._sweep.event_times)
        return AtEstimate(information, float(kolmogorov(np.abs(running).max())), distinct, running)

    def roots(self, start: float, weight: Floats) -> Floats:
        """Each replicate's root, by secants from the data's own; NaN if none is found in the range searched."""
        slope = (self._steps(start + 0.01)[1].sum() - self._steps(start - 0.01)[1].sum()) / 0.02
        R, weighed = weight.shape[2], self._sweep.weighed(weight)
        x, slopes, active = np.full(R, start), np.full(R, slope), np.arange(R)
        last_x = last_u = None
        for _ in range(25):
            with np.errstate(all="ignore"):
                h = np.exp(x[active])
                u = score_steps(self._sweep.sums(h, weighed, *self._assumed), h)[0].sum(axis=0)
                if last_x is not None:
                    secant = (u - last_u) / (x[active] - last_x)
                    slopes[active] = np.where(secant * slope > 0, secant, slopes[active] / 2)
                step = np.where(u == 0, np.nan, np.clip(-u / slopes[active], -1, 1))
            here = x[active]
            x[active] = np.where(
                (np.abs(here) >= WIDEST) & (step * here > 0), np.nan, np.clip(here + step, -WIDEST, WIDEST)
            )
            going = (np.abs(step) > 1e-3) & ~np.isnan(x[active])
            active, last_x, last_u = active[going], here[going], u[going]
            if not len(active):
                break
            weighed = weighed if going.all() else weighed.columns(np.flatnonzero(going))
        x[active] = np.nan
        return x

    def curves(self, log_ratio: Floats, weight: Floats) -> tuple[CurveReplicates, CurveReplicates]:
        """Control's and the experimental arm's survival had nobody switched, over all follow-up."""
        self._curves = self._curves or Sweep(self._trial, np.inf, self._at_once, every_time=True)
        h = np.exp(log_ratio)
        with np.errstate(all="ignore"):
            sums = self._curves.sums(h, self._curves.weighed(weight), *self._assumed)
            time = np.unique(sums.time)
            events = sums.events / (1 + (h - 1) * ratio_or_zero(sums.dosed, sums.total))
            falls = []
            for z in (0, 1):
                undone = np.exp(-z * sums.effect)
                top, bottom = ((undone * x[z]).reshape(-1, len(time), len(h)).sum(axis=0) for x in (events, sums.total))
                falls.append(
                    CurveReplicates.of(
                        time[:, None], np.cumprod(1 - np.minimum(ratio_or_zero(h**z * top, bottom), 1), axis=0)
                    )
                )
        return falls[0], falls[1]
