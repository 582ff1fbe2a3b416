"""Iterative parameter estimation: the psi that a parametric model returns when given the times that psi implies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from ivsw_cli.common.text import count_of, format_limits, format_number
from ivsw_cli.errors import FitError
from ivsw_cli.methods import acceleration, diagnostics, references, wording
from ivsw_cli.methods.acceleration import Exposure, KeptInterval, PsiRange, Recensor, Unswitched
from ivsw_cli.methods.acceleration_report import PSI_AXIS, stretched_blocks, stretching
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.shape import FitContext, NamedChanges
from ivsw_cli.methods.standard import alternative_recensoring, alternative_values
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import RootScan, bisect_roots, crossings
from ivsw_cli.numerics.newton import ReplicateIndex
from ivsw_cli.numerics.sums import stack_columns
from ivsw_cli.results.blocks import MethodReport, ScoreChart
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.results.report_context import ReportContext, join_with_and
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.spec.documents import Section
from ivsw_cli.survival.logrank import logrank_z
from ivsw_cli.survival.regression import AftModel, Distribution
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial

GRID_POINTS = 41
WIDTH = 0.01  # to which a replicate's root is found
NOTABLE_JUMP = 0.02  # in the log hazard ratio


class IpeOptions(Section):
    distribution: Distribution = Field("weibull", description="weibull, exponential, log-normal or log-logistic.")
    recensor: Recensor = True
    psi_range: PsiRange = (-2.0, 2.0)
    interval: KeptInterval = "itt-p"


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
        self._terms = {"experimental": trial.arm.astype(float)} | trial.stratum_terms | trial.baseline_terms(adjust_for)
        self._design, self._weight = stack_columns(self._terms, trial.n)[self._who], trial.weight[self._who, None]
        self._aft = self._fit(0.0)
        self._last = np.full((1, self._aft.parameters), np.nan)

    def _times(self, psi: Floats) -> acceleration.Times:
        time, event = self.exposure.unswitched(psi)
        return time[self._who], event[self._who]

    def _fit(self, psi: float) -> AftModel:
        time, event = self._times(np.array([psi]))
        return AftModel(self._design, self._options.distribution, time[:, 0], event[:, 0], self._weight[:, 0])

    def fitted(self, psi: float) -> FittedModel:
        kind, events = (
            f"{self._options.distribution.capitalize()} accelerated failure time",
            self._times(np.array([psi]))[1].sum(),
        )
        return diagnostics.fitted(
            "the adjusted times", kind, None, len(self._design), events, list(self._terms), self._fit(psi).coefficients
        )

    def _g(self, psi: Floats, weight: Floats, precise: bool, start: Floats | None = None) -> tuple[Floats, Floats]:
        """-gamma(psi) - psi, where gamma is the arm's coefficient; and where to start the next fits."""
        found = self._aft.refit(*self._times(psi), weight, precise, start)
        sound = np.where(found.undetermined.any(axis=1, keepdims=True), np.nan, found.estimate)
        return -self._aft.first_coefficient(found) - psi, sound

    def g(self, psi: Floats) -> Floats:
        return self._g(psi, self._weight, True)[0]

    def at(self, psi: float) -> float:
        (g,), self._last = self._g(np.array([psi]), self._weight, True, self._last)
        return 0.0 if np.isnan(g) else float(g)

    def roots(self, counts: Floats) -> Floats:
        weight, R = self._weight * counts[self._who], counts.shape[1]
        last = np.full((R, self._aft.parameters), np.nan)

        def g(psi: Floats, columns: ReplicateIndex) -> Floats:
            found, last[columns] = self._g(psi, weight[:, columns], False, last[columns])
            return found

        found = bisect_roots(g, np.linspace(*self._options.psi_range, 5), R, WIDTH)
        last[:] = np.nan
        return RootScan(g, np.linspace(*self._options.psi_range, GRID_POINTS)).middle_root(found, WIDTH)


class Ipe(acceleration.Stretching[IpeOptions]):
    name = section = "ipe"
    label, options, record = "IPE", IpeOptions, IpeRecord
    references = (references.BRANSON, references.WHITE, references.COX)
    assumption = (
        "Treatment stretches survival time by the same factor for everyone, and the times follow the chosen "
        "distribution."
    )

    def has_stratum_terms(self, options: IpeOptions) -> bool:
        return True

    def alternative_options(self, trial: Trial, options: IpeOptions) -> NamedChanges:
        yield from alternative_recensoring(options.recensor, trial)
        yield from alternative_values(options, "distribution", "distribution")

    def with_bootstrap_interval(self, record: Any, margin: float, psi_margin: float, p_value: float | None) -> Any:
        record = replace(record, psi_lower=record.psi - psi_margin, psi_upper=record.psi + psi_margin)
        return super().with_bootstrap_interval(record, margin, psi_margin, p_value)

    def fit(self, trial: Trial, options: IpeOptions, context: FitContext) -> Fit:
        adjust_for, level = context.spec.analysis.adjust_for, context.level
        model, grid = (
            _Model(trial, options, adjust_for, context.assumed.switcher_effect),
            np.linspace(*options.psi_range, GRID_POINTS),
        )
        g = model.g(grid)
        roots = tuple(crossings(model.at, grid[~np.isnan(g)], g[~np.isnan(g)], 0.0))
        if not roots:
            raise FitError("Its equation has no root in the range searched. Widen ipe.psi_range.")
        z = None if options.interval == "bootstrap" else logrank_z(Sample.by_arm(trial)) or 0.0
        adjusted = Unswitched(trial, model.exposure, roots[len(roots) // 2], model.at, model.roots, z, context)
        psi = acceleration.keeping_itt_p(roots[len(roots) // 2], z, level)
        record = IpeRecord(
            **vars(self.hazard_ratio_record(adjusted.log_ratio, conditional_on=adjust_for)),
            psi=psi.estimate,
            psi_lower=psi.lower,
            psi_upper=psi.upper,
            roots=roots,
            hazard_ratio_other_side=adjusted.other_side,
            models=(model.fitted(adjusted.psi),),
            recensored=options.recensor,
            events_lost_to_recensoring=adjusted.events_lost,
        )
        cautions, other = list(diagnostics.separation(self.label, record.models)), format_number(adjusted.other_side, 3)
        if len(roots) > 1 or abs(np.log(adjusted.other_side or np.inf) - adjusted.log_ratio.estimate) > NOTABLE_JUMP:
            said = [f"IPE's equation has {count_of(len(roots), 'root')}."] * (len(roots) > 1)
            if adjusted.other_side and other != format_number(record.hazard_ratio, 3):
                said.append(f"IPE's root is a jump. Just on its other side the hazard ratio is {other}.")
            cautions.append(Caution("ipe_irregular", " ".join((*said, "Its interval does not show this."))))
        fit = Fit(record, tuple(cautions), {"ipe_g": frame_from_columns({"psi": grid, "g": g})})
        return adjusted.completing(fit, self.label, options.recensor)

    def methods_text(self, options: IpeOptions, record: HazardRatio, tell: ReportContext) -> Iterator[str]:
        terms = wording.with_strata(tell, ["arm", *tell.spec.analysis.adjust_for])
        yield (
            "Iterative parameter estimation (IPE; "
            f"{references.BRANSON.cited_as}) took time on {tell.arms.experimental} "
            "to count exp(psi) times as much as time off it."
        )
        yield (
            f"psi was sought from {format_limits(options.psi_range, 2)}, as the value that an accelerated failure "
            "time model "
            f"({wording.spelt(options.distribution)} distribution) of the adjusted times, on {join_with_and(terms)}, "
            "gives back."
        )
        if options.interval == "bootstrap":
            yield "Its interval is the bootstrap's."
        else:
            yield "Its interval keeps the p-value of the intention-to-treat log-rank test."
        yield from stretching(options.recensor, options.interval, "log-rank test", tell)

    def report(self, record: HazardRatio, options: IpeOptions, tell: ReportContext) -> MethodReport:
        if not isinstance(record, IpeRecord):
            return super().report(record, options, tell)
        chart = ScoreChart("ipe_g", "The equation for psi", "psi", PSI_AXIS, record.roots, is_z=False)
        blocks = stretched_blocks(record, chart, "the model's own psi, less the psi that it was given.", {}, tell)
        models = wording.model_views(record.models, tell, self.label, errors=False)
        return MethodReport(self.label, tuple(blocks), models=tuple(models), references=self.references)
