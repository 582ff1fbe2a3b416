"""One bootstrap for all methods: every method is refitted to the same resamples.

Replicates are fitted in batches whose size depends on the trial alone, and each batch is reduced to sums. So memory
hardly grows with the replicates, and no number depends on the workers.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.special import stdtr, stdtrit

from ivsw_cli.common.processes import in_order
from ivsw_cli.common.progress import Progress
from ivsw_cli.methods.fit import Fit, Replicates
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.spec.analysis import AnalysisSpec
from ivsw_cli.survival.curves import Curve
from ivsw_cli.trial import Trial

Done = TypeVar("Done")
CURVE_TIMES = 300
MOSTLY = 0.95


@dataclass(frozen=True)
class Draws:
    """One method's batch. Each array has a column for each replicate."""

    failed: Flags
    log_ratio: Floats
    psi: Floats
    means: Floats  # (3, R): control, experimental and their difference
    survival: Floats  # (2, times, R)


@dataclass(frozen=True)
class Moments:
    """For each of several quantities: how many finite values there were, their mean and their sum of squares."""

    n: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        finite = np.isfinite(values)
        n, values = finite.sum(axis=-1), np.where(finite, values, 0.0)
        mean = values.sum(axis=-1) / np.maximum(n, 1)
        return cls(n, mean, np.sum(((values - mean[..., None]) * finite) ** 2, axis=-1))

    def __add__(self, other: "Moments") -> "Moments":
        n, shift = self.n + other.n, other.mean - self.mean
        share = other.n / np.maximum(n, 1)
        return Moments(n, self.mean + shift * share, self.squares + other.squares + shift**2 * self.n * share)

    @property
    def sd(self) -> Floats:
        return np.where(self.n > 1, np.sqrt(self.squares / np.maximum(self.n - 1, 1)), np.nan)


@dataclass(frozen=True)
class Spread:
    """What one method's replicates came to."""

    failed: int
    scalars: Moments  # the log hazard ratio, the three means and psi
    survival: Moments
    log_log: Moments
    each: Floats  # (2, R): the log hazard ratio and the time gained, or NaN where the replicate failed

    @classmethod
    def of(cls, draws: Draws) -> "Spread":
        good = ~draws.failed
        survival = draws.survival[..., good]
        inside = (survival > 1e-12) & (survival < 1 - 1e-12)
        log_log = np.where(inside, np.log(-np.log(np.where(inside, survival, 0.5))), np.nan)
        scalars = np.vstack((draws.log_ratio, draws.means, draws.psi))[:, good]
        each = np.where(good, np.array([draws.log_ratio, draws.means[2]]), np.nan)
        return cls(int(draws.failed.sum()), Moments.of(scalars), Moments.of(survival), Moments.of(log_log), each)

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.failed + other.failed,
            self.scalars + other.scalars,
            self.survival + other.survival,
            self.log_log + other.log_log,
            np.hstack((self.each, other.each)),
        )

    @property
    def usable(self) -> bool:
        """At least two replicates were fitted, and most of them."""
        return bool(self.scalars.n[1] > max(1, self.failed))

    def margins(self, level: float) -> Floats:
        return self._quantile(level) * self.scalars.sd

    def _quantile(self, level: float) -> float:
        return float(stdtrit(self.scalars.n[1] - 1, 0.5 + level / 2))

    def p_value(self, log_ratio: float) -> float | None:
        sd = self.scalars.sd[0]
        return float(2 * stdtr(self.scalars.n[1] - 1, -abs(log_ratio) / sd)) if sd > 0 else None

    def at(self, index: Ints) -> "Spread":
        """At these of its curve times."""
        survival, log_log = (
            Moments(*(x[:, index] for x in vars(own).values())) for own in (self.survival, self.log_log)
        )
        return Spread(self.failed, self.scalars, survival, log_log, self.each)

    def limits(self, arm: int, survival: Floats, level: float) -> tuple[Floats, Floats]:
        """On the log-log scale. Where many replicates are at 0 or 1, its spread comes by the delta method."""
        inside = (survival > 0) & (survival < 1)
        s = np.where(inside, survival, 0.5)
        direct = self.log_log.n[arm] >= MOSTLY * self.survival.n[arm]
        sd = np.where(direct, self.log_log.sd[arm], self.survival.sd[arm] / (s * -np.log(s)))
        power = np.exp(np.minimum(self._quantile(level) * sd, 50))
        return np.where(inside, s**power, survival), np.where(inside, s ** (1 / power), survival)


def curve_times(curves: tuple[Curve, Curve], requested: Floats) -> Floats:
    """Where a method's curves get their limits: at each step, or an even spread of them, and at the requested times."""
    times = np.union1d(*(curve.time for curve in curves))
    if len(times) > CURVE_TIMES:
        times = times[np.linspace(0, len(times) - 1, CURVE_TIMES).round().astype(np.intp)]
    return np.union1d(times, requested)


@dataclass(frozen=True)
class Bootstrap:
    """All that a worker needs."""

    subjects: int
    seed: int
    replicates: int
    until: float
    methods: Mapping[str, tuple[Callable[[Floats], Replicates], Floats, Resampling]]  # with its curve times

    @classmethod
    def of(
        cls, trial: Trial, fits: Mapping[str, tuple[Fit, bool]], settings: AnalysisSpec, until: float, requested: Floats
    ) -> "Bootstrap":
        """Beside each fit stands whether to draw small strata whole."""
        plans = [Resampling.of(trial.stratum, trial.arm, for_ratio) for for_ratio in (False, True)]
        methods = {
            name: (fit.replicate, curve_times(fit.survival.curves, requested), plans[whole_strata])
            for name, (fit, whole_strata) in fits.items()
            if fit.replicate and fit.survival
        }
        return cls(trial.n, settings.seed, settings.bootstrap, until, methods)

    @property
    def batches(self) -> list[range]:
        width = min(max(1_000_000 // self.subjects, 1), 250)
        return [range(first, min(first + width, self.replicates)) for first in range(0, self.replicates, width)]

    def _draw(self, batch: range) -> Iterator[tuple[str, Draws]]:
        counts, nothing = dict[str, Floats](), np.full(len(batch), np.nan)
        for name, (replicate, times, plan) in self.methods.items():
            if plan.scheme not in counts:
                counts[plan.scheme] = plan.counts(self.seed, batch)
            with numerical_work(), np.errstate(all="ignore"):
                found = replicate(counts[plan.scheme])
                control, experimental = (falls.restricted_mean(self.until) for falls in found.curves)
                survival = np.clip([falls.at(times) for falls in found.curves], 0, 1)
            log_ratio, psi = (nothing if x is None else x for x in (found.log_ratio, found.psi))
            means = np.array([control, experimental, experimental - control])
            yield name, Draws(found.failed | ~np.isfinite(means[2]), log_ratio, psi, means, survival)

    def draws(self, batch: range) -> dict[str, Draws]:
        return dict(self._draw(batch))

    def spreads(self, batch: range) -> dict[str, Spread]:
        return {name: Spread.of(draws) for name, draws in self._draw(batch)}

    def each(self, work: Callable[[range], Done], workers: int, progress: Progress) -> Iterator[Done]:
        batches = self.batches if self.methods else []
        with closing(in_order(work, batches, workers)) as results:
            for batch in batches:
                progress("Bootstrap", batch.start, self.replicates)
                yield next(results)
                progress("Bootstrap", batch.stop, self.replicates)

    def run(self, workers: int, progress: Progress) -> dict[str, Spread]:
        total: dict[str, Spread] = {}
        for found in self.each(self.spreads, workers, progress):
            total = {name: total[name] + spread if total else spread for name, spread in found.items()}
        return total
