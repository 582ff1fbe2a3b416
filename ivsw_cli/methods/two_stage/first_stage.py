"""One arm's psi, the log of the factor by which time after a switch must shrink."""

from contextlib import suppress
from dataclasses import dataclass
from typing import get_args

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.acceleration import recensored
from ivsw_cli.methods.diagnostics import arm_name, fitted
from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.weighting.models import decision_model
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import RootScan, bisect_roots
from ivsw_cli.numerics.newton import ReplicateIndex
from ivsw_cli.numerics.normal import Wald, critical_value
from ivsw_cli.numerics.resampling import within_stratum
from ivsw_cli.numerics.sums import stack_columns
from ivsw_cli.survival.cox import martingale_residuals
from ivsw_cli.survival.regression import AftModel, Distribution
from ivsw_cli.survival.risk_index import RiskIndex

GRID_POINTS = 101
QUICK_GRID_POINTS = 11


@dataclass(frozen=True)
class Psi:
    estimate: float
    lower: float | None
    upper: float | None
    roots: tuple[float, ...] = ()


def shifted(time: Floats, offset: float) -> Floats:
    """The start of the day on which something happened."""
    return np.maximum(time - offset, 0)


class AftStage:
    """Survival from progression, on ever having switched. All of that time counts as treated."""

    def __init__(
        self,
        switching: Switching,
        arm: bool,
        covariates: tuple[str, ...],
        distribution: Distribution,
        offset: float,
        level: float,
    ) -> None:
        trial, self.since = switching.trial, shifted(switching.progression, offset)
        progressed = (trial.arm == arm) & switching.could
        self._who = who = np.flatnonzero(progressed & (trial.time > self.since))
        switched, rows = switching.switched[who], trial.covariate_rows.with_covariates(covariates)
        if not (trial.event[who] & switched).any() or not (trial.event[who] & ~switched).any():
            raise FitError(
                f"In the {arm_name(arm)} arm, switchers and non-switchers do not both have an event after progression."
            )
        terms = {"switched": switched.astype(float)} | {name: x[who] for name, x in trial.stratum_terms.items()}
        terms |= dict(zip(rows.terms, rows.values[rows.row_at(who, switching.progression[who])].T, strict=True))
        self._data = (trial.time - self.since)[who], trial.event[who], trial.weight[who]
        self._design = stack_columns(terms, len(who))
        self._model = AftModel(self._design, distribution, *self._data)
        found = self._model.coefficients
        if found.undetermined[0]:
            raise FitError(
                f"In the {arm_name(arm)} arm the covariates tell switchers from the rest, so the effect of switching "
                "is not determined."
            )
        wald = Wald.of(-found.estimate[0], found.se[0], level)
        self.psi = Psi(wald.estimate, wald.lower, wald.upper)
        kind = f"{distribution.capitalize()} accelerated failure time"
        self.fitted = fitted(
            "survival after progression", kind, arm_name(arm), len(who), trial.event[who].sum(), list(terms), found
        )

    def aic(self) -> dict[str, float | None]:
        found: dict[str, float | None] = dict.fromkeys(get_args(Distribution))
        for name in get_args(Distribution):
            with suppress(FitError):
                found[name] = AftModel(self._design, name, *self._data).aic
        return found

    def residuals(self) -> tuple[Floats, Floats]:
        """The Cox-Snell residuals of the events, and the Nelson-Aalen estimate at each."""
        _, event, weight = self._data
        index = RiskIndex.of(np.round(self._model.cox_snell, 7), event)  # rounding error must not break ties
        return index.time[:, 0], np.cumsum(index.sum_at_events(weight[:, None]) / index.sum_at_risk(weight[:, None]))

    def replicates(self, counts: Floats) -> Floats:
        time, event, weight = self._data
        return -self._model.first_coefficient(
            self._model.refit(time[:, None], event[:, None], weight[:, None] * counts[self._who])
        )


class GStage:
    """The psi at which, given the confounders, the time that a subject would have lived does not predict switching."""

    def __init__(
        self,
        switching: Switching,
        arm: bool,
        covariates: tuple[str, ...],
        cutoff: Floats,
        offset: float,
        psi_range: tuple[float, float],
        level: float,
    ) -> None:
        trial, self.since, self._range = switching.trial, shifted(switching.time, offset), psi_range
        rows = switching.rows().with_covariates(covariates)
        rows = rows.take(switching.decisions(rows, arm, after_progression=True))
        self._model, _, self.fitted = decision_model(switching, rows, True, "switching after progression")
        self._who, self._of_row = np.unique(rows.subject, return_inverse=True)
        who = self._who
        origin, start = shifted(switching.progression[who], offset), np.minimum(self.since, trial.time)[who]
        self._before, self._after = (start - origin)[:, None], (trial.time[who] - start)[:, None]
        self._event, self._cutoff = trial.event[who], cutoff[who] - origin[:, None]
        self._weight, self._stratum = trial.weight[who, None], trial.stratum[who]
        self._whole, self._efron = switching.drawn_whole[who], trial.efron
        self._stayed = (trial.arm == arm) & switching.could & ~switching.switched

        self.grid = np.linspace(*psi_range, GRID_POINTS)
        residuals = self._residuals(self.grid, np.ones((len(who), GRID_POINTS)))
        self.z = self._model.added_term_z(residuals[self._of_row], self._weight[self._of_row, 0], self._of_row)
        roots, critical = self._crossings(0.0), critical_value(level)
        if not roots:
            raise FitError(
                f"In the {arm_name(arm)} arm z(psi) has no root in the range searched. Widen two_stage_g.psi_range."
            )
        lower, upper = min(self._crossings(critical), default=None), max(self._crossings(-critical), default=None)
        self.psi = Psi(min(roots, key=abs), lower, upper, roots)

    def _residuals(self, psi: Floats, counts: Floats) -> Floats:
        factor = np.exp(psi)
        time, event = recensored(self._before + factor * self._after, self._event, self._cutoff * np.minimum(factor, 1))
        # Differences of rescaled times can tie but for rounding, which must not decide their order.
        fraction, exponent = np.frexp(time)
        time = np.ldexp(np.rint(fraction * 2.0**32), exponent - 32)
        index = RiskIndex.of(time, event, self._stratum)
        return martingale_residuals(index, self._weight * counts, within_stratum(counts, self._whole), self._efron)

    def _crossings(self, target: float) -> tuple[float, ...]:
        """By straight lines between the grid's points, passing over any at which the model failed."""
        x, z = self.grid[~np.isnan(self.z)], self.z[~np.isnan(self.z)] - target
        i = np.flatnonzero((z[:-1] > 0) != (z[1:] > 0))
        return tuple((x[i] - z[i] * (x[i + 1] - x[i]) / (z[i + 1] - z[i])).tolist())

    def replicates(self, counts: Floats) -> Floats:
        """z has the sign of the score at a coefficient of zero, so one fit serves every psi."""
        compared, counts, model = counts[self._stayed].any(axis=0), counts[self._who], self._model
        weight = (self._weight * counts)[self._of_row]
        surprise = np.add.reduceat(model.residuals(weight), np.searchsorted(self._of_row, np.arange(len(self._who))))

        def score(psi: Floats, columns: ReplicateIndex) -> Floats:
            return np.sum(surprise[:, columns] * self._residuals(psi, counts[:, columns]), axis=0)

        quick = bisect_roots(score, np.linspace(*self._range, QUICK_GRID_POINTS), counts.shape[1], width=0.02)
        return np.where(compared, RootScan(score, self.grid).root_nearest_zero(quick), np.nan)
