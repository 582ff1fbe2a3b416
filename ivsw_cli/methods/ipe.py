"""Iterative parameter estimation: the psi that a parametric model returns when given the times that psi implies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from ivsw_cli.common.text import count, limits, number, percent
from ivsw_cli.errors import FitError
from ivsw_cli.methods import acceleration, diagnostics
from ivsw_cli.methods.acceleration import Exposure, PsiRange, Recensor, Unswitched
from ivsw_cli.methods.shape import Comparator, Context, Fit
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import Scan, bisect, crossings
from ivsw_cli.numerics.newton import Columns
from ivsw_cli.numerics.sums import stacked
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.exhibits import Exhibits, ScoreChart
from ivsw_cli.results.tables import frame
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.needs import Needs
from ivsw_cli.survival.regression import Aft, Distribution
from ivsw_cli.trial import Trial

GRID_POINTS = 41
WIDTH = 0.01  # to which a replicate's root is found
NOTABLE_JUMP = 0.02  # in the log hazard ratio


class IpeOptions(Section):
    distribution: Distribution = Field("weibull", description="weibull, exponential, log-normal or log-logistic.")
    recensor: Recensor = True
    psi_range: PsiRange = (-2.0, 2.0)


@dataclass(frozen=True)
class IpeRecord(acceleration.Stretched):
    models: tuple[FittedModel, ...]


class _Model:
    def __init__(self, trial: Trial, options: IpeOptions, adjust_for: tuple[str, ...], switcher_effect: float) -> None:
        self.exposure, self._options, self._who = (
            Exposure(trial, options.recensor, switcher_effect),
            options,
            trial.time > 0,
        )
        self._terms = {"experimental": trial.arm.astype(float)} | trial.stratum_terms | trial.baseline(adjust_for)
        self._design, self._weight = stacked(self._terms, trial.n)[self._who], trial.weight[self._who, None]
        self._aft = self._fit(0.0)

    def _times(self, psi: Floats) -> acceleration.Times:
        time, event = self.exposure.unswitched(psi)
        return time[self._who], event[self._who]

    def _fit(self, psi: float) -> Aft:
        time, event = self._times(np.array([psi]))
        return Aft(self._design, self._options.distribution, time[:, 0], event[:, 0], self._weight[:, 0])

    def fitted(self, psi: float) -> FittedModel:
        kind, events = (
            f"{self._options.distribution.capitalize()} accelerated failure time",
            self._times(np.array([psi]))[1].sum(),
        )
        return diagnostics.fitted(
            "the adjusted times", kind, None, len(self._design), events, list(self._terms), self._fit(psi).coefficients
        )

    def g(self, psi: Floats) -> Floats:
        """-gamma(psi) - psi, where gamma is the arm's coefficient."""
        return -self._aft.first_coefficient(self._aft.refit(*self._times(psi), self._weight, precise=True)) - psi

    def at(self, psi: float) -> float:
        return float(np.nan_to_num(self.g(np.array([psi]))[0]))

    def roots(self, counts: Floats, quick: bool) -> Floats:
        weight, R = self._weight * counts[self._who], counts.shape[1]
        last = np.full((R, self._aft.parameters), np.nan)

        def g(psi: Floats, columns: Columns) -> Floats:
            found = self._aft.refit(*self._times(psi), weight[:, columns], start=last[columns])
            last[columns] = np.where(found.undetermined.any(axis=1, keepdims=True), np.nan, found.at)
            return -self._aft.first_coefficient(found) - psi

        found = bisect(g, np.linspace(*self._options.psi_range, 5), R, WIDTH)
        last[:] = np.nan
        return found if quick else Scan(g, np.linspace(*self._options.psi_range, GRID_POINTS)).middle(found, WIDTH)


class Ipe(Comparator[IpeOptions]):
    name = section = "ipe"
    label, options, record, codes = "IPE", IpeOptions, IpeRecord, ("ipe_irregular",)
    varies = ("switcher_effect",)
    assumption = (
        "Treatment stretches survival time by the same factor for everyone, and the times follow the chosen "
        "distribution."
    )

    def needs(self, options: IpeOptions) -> Needs:
        return acceleration.cutoff_needs(self.name, self.name, options.recensor)

    def suited(self, trial: Trial) -> Mapping[str, object]:
        return {"recensor": trial.cutoff is not None}

    def fit(self, trial: Trial, options: IpeOptions, context: Context) -> Fit[HazardRatio]:
        adjust_for, level = context.spec.analysis.adjust_for, context.level
        model, grid = (
            _Model(trial, options, adjust_for, context.assumed.switcher_effect),
            np.linspace(*options.psi_range, GRID_POINTS),
        )
        g = model.g(grid)
        roots = tuple(crossings(model.at, grid[~np.isnan(g)], g[~np.isnan(g)], 0.0))
        if not roots:
            raise FitError("Its equation has no root in the range searched. Widen ipe.psi_range.")
        replicates = partial(model.roots, quick=context.quick_roots)
        adjusted = Unswitched(trial, model.exposure, roots[len(roots) // 2], model.at, replicates, context)
        psi = acceleration.keeping_itt_p(roots[len(roots) // 2], trial, level)
        record = IpeRecord(
            **vars(self.ratio(adjusted.log_ratio, conditional_on=adjust_for)),
            psi=psi.estimate,
            psi_lower=psi.lower,
            psi_upper=psi.upper,
            roots=roots,
            hazard_ratio_other_side=adjusted.other_side,
            models=(model.fitted(adjusted.psi),),
            recensored=options.recensor,
            events_lost_to_recensoring=adjusted.events_lost,
        )
        note = (
            f"IPE: psi {number(psi.estimate, 3)} ({percent(level)} CI {limits((psi.lower, psi.upper), 3)}); "
            f"{adjusted.events_lost if options.recensor else 'without recensoring'}. Its intervals keep the log-rank "
            "p-value."
        )
        jump = acceleration.jump_note(self.label, record.hazard_ratio, adjusted.other_side)
        cautions = list(diagnostics.separation(self.label, record.models))
        if len(roots) > 1 or abs(np.log(adjusted.other_side or np.inf) - adjusted.log_ratio.estimate) > NOTABLE_JUMP:
            several = [f"IPE's equation has {count(len(roots), 'root')}."] * (len(roots) > 1)
            cautions.append(Caution("ipe_irregular", " ".join((*several, *jump, "Its interval does not show this."))))
        caption = "IPE's equation: the model's own psi, less the psi that it was given."
        chart = ScoreChart(
            "ipe_g", "Iterative parameter estimation", caption, "psi", "psi: log acceleration factor", roots, is_z=False
        )
        exhibits = Exhibits((note, *jump), tuple(diagnostics.model_views(record.models)), (chart,))
        return adjusted.completing(
            Fit(record, tuple(cautions), {chart.name: frame({"psi": grid, "g": g})}, exhibits),
            self.label,
            options.recensor,
        )
