"""The structural hazard ratio as a comparator."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import chdtrc

from ivsw_cli.common.text import count_of, format_limits, format_p_value
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import Reweighting, weighted_sample
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.diagnostics import extrapolation
from ivsw_cli.methods.fit import ArmSurvival, Fit, Replicates
from ivsw_cli.methods.references import YING
from ivsw_cli.methods.scsm.effect import informative, robust_tau
from ivsw_cli.methods.scsm.instrument import fit_instrument
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.structural.score import StructuralScore
from ivsw_cli.methods.wording import BY_BOOTSTRAP
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import Inversion, Shape
from ivsw_cli.numerics.normal import two_sided_p
from ivsw_cli.results.blocks import Figure, MethodReport, Paragraph, ScoreChart
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.estimates import HazardRatio, MethodEstimate, Pieces, exp_or_none
from ivsw_cli.results.record import Number
from ivsw_cli.results.report_context import ReportContext, join_with_and
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

ASSIGNMENT_P = 0.01


class StructuralOptions(Section):
    interval: Literal["score", "bootstrap"] = Field(
        "score", description="The hazard ratio's interval: score or bootstrap."
    )


@dataclass(frozen=True)
class StructuralRecord(HazardRatio):
    interval: Shape
    searched: tuple[float, float]
    roots: tuple[float, ...]
    pieces: Pieces
    information_until: Number
    constancy_p_value: Number

    @property
    def as_estimate(self) -> MethodEstimate:
        return replace(super().as_estimate, information_until=self.information_until)


@dataclass(frozen=True)
class _Resampler:
    score: StructuralScore
    log_ratio: float
    case_weight: Floats
    reweighting: Reweighting | None

    def __call__(self, counts: Floats) -> Replicates:
        counts = counts[self.reweighting.order] if self.reweighting else counts
        weight = (self.case_weight[:, None] * counts)[:, None, :]
        if self.reweighting:
            weight = weight * self.reweighting.factors(counts)
        roots = self.score.roots(self.log_ratio, weight)
        return Replicates(self.score.curves(np.nan_to_num(roots), weight), np.isnan(roots), roots)


class StructuralHazardRatio(Comparator[StructuralOptions]):
    name, label = "structural-hr", "Structural hazard ratio"
    section, options = "structural_hr", StructuralOptions
    published, sensitivity_parameters = False, ("direct_effect", "switcher_effect")
    assumption = (
        "Assignment acts only through the treatment taken, whose hazard ratio stays constant, and switchers gain "
        "the same absolute hazard as everyone else."
    )
    record_type = StructuralRecord
    references, assumption_family = (YING,), "randomisation"

    def conditional_on(self, options: StructuralOptions, spec: Spec) -> tuple[str, ...]:
        return ()

    def estimand(self, spec: Spec) -> tuple[float | None, tuple[str, ...]]:
        return None if spec.analysis.tau == "auto" else spec.analysis.tau, ()

    def fit(self, trial: Trial, options: StructuralOptions, context: FitContext) -> Fit:
        trial, settings = context.reweighted(trial, self.name), context.spec.analysis
        tau = robust_tau(trial, settings)
        score = StructuralScore(
            trial,
            tau,
            settings.switch_at_event_time == "new",
            context.assumed.switcher_effect,
            context.assumed.direct_effect,
        )
        found, reason = score.solve(context.level), None
        if found.estimate is None:
            searched = format_limits(map(math.exp, found.searched), 2)
            reason = (
                f"z(h) has {count_of(len(found.roots), 'root')} for h from {searched}, so there is no single estimate."
            )
        at = None if found.estimate is None else score.at(found.estimate)
        record = StructuralRecord(
            self.label,
            self.selection_bias,
            reason,
            *_ratio(found),
            two_sided_p(score.null_z),
            until=tau if tau < trial.time[-1] else None,
            interval=found.shape,
            searched=(math.exp(found.searched[0]), math.exp(found.searched[1])),
            roots=tuple(map(math.exp, found.roots)),
            pieces=tuple((exp_or_none(low), exp_or_none(high)) for low, high in found.pieces),
            information_until=at.information.until if at else None,
            constancy_p_value=at.constancy_p_value if at else None,
        )
        tables = {"structural_z": frame_from_columns({"h": np.exp(found.grid), "z": found.z})}
        cautions = (*self._cautions(record, context), *self._assignment(trial, context))
        if found.estimate is None or at is None:
            return Fit(record, cautions, tables)
        falls = score.curves(np.array([found.estimate]), score.weight)
        curves = falls[0].first_curve(trial.time[~trial.arm].max()), falls[1].first_curve(trial.time[trial.arm].max())
        return Fit(
            record,
            (*cautions, *extrapolation(self.label, at.information, context.unit)),
            tables,
            survival=ArmSurvival(curves, weighted_sample(trial)),
            replicate=_Resampler(score, found.estimate, trial.weight, context.weights.of(self.name)),
        )

    def methods_text(self, options: StructuralOptions, record: HazardRatio, tell: ReportContext) -> Iterator[str]:
        settings = tell.spec.analysis
        yield (
            f"The structural hazard ratio is the structural cumulative survival model ({YING.cited_as}) with an effect "
            "that is a constant multiple of the untreated hazard, and with randomisation as the instrument. This form "
            "of the model is ivsw's own, and has not been published or peer reviewed."
        )
        within = f", within the strata of {join_with_and(settings.strata)}" * bool(settings.strata)
        period = "all follow-up" if settings.tau == "auto" else f"follow-up to {tell.format_time(settings.tau)}"
        yield f"The ratio is the root of a score over {period}{within}."
        yield BY_BOOTSTRAP if options.interval == "bootstrap" else "Its interval is where that score does not reject."
        yield f"An event at the time of a switch belongs to the {settings.switch_at_event_time} treatment."
        if settings.covariates or settings.adjust_for:
            yield (
                f"It is not adjusted for {join_with_and(dict.fromkeys((*settings.covariates, *settings.adjust_for)))}."
            )
        yield "In its curves each arm keeps its own events, and only the switching is undone."

    def report(self, record: HazardRatio, options: StructuralOptions, tell: ReportContext) -> MethodReport:
        if not isinstance(record, StructuralRecord):
            return super().report(record, options, tell)
        said = Paragraph(
            f"90% of its information comes by {tell.format_time(record.information_until or 0)}. The test of a "
            "constant ratio "
            f"has p-value {format_p_value(record.constancy_p_value)}."
        )
        chart = ScoreChart("structural_z", self.label, "h", "h: hazard ratio (log scale)", record.roots, log_axis=True)
        figure = Figure((chart,), "The score for the structural hazard ratio. The estimate is where it crosses zero.")
        return MethodReport(self.label, (said, figure)[record.hazard_ratio is None :], references=self.references)

    def _cautions(self, found: StructuralRecord, context: FitContext) -> Iterator[Caution]:
        if found.hazard_ratio is not None and found.interval != "closed":
            yield Caution(
                "structural_irregular",
                f"{self.label}: over h from {format_limits(found.searched, 2)}, its confidence set is "
                f"{found.interval}. The "
                "data cannot rule out a very large effect.",
            )
        if found.constancy_p_value is not None and found.constancy_p_value < 1 - context.level:
            yield Caution(
                "effect_not_constant",
                f"{self.label}: the test of a constant ratio rejects (p-value "
                f"{format_p_value(found.constancy_p_value)}). "
                "Read it as an average over the period in which the arms differ, and look at B(t).",
            )

    def _assignment(self, trial: Trial, context: FitContext) -> Iterator[Caution]:
        """A likelihood-ratio test of the covariates in E(Z|L)."""
        if trial.covariates.shape[1]:
            trial = informative(trial, context.spec.analysis)
            plain = replace(trial, covariates=trial.covariates[:, :0], covariate_names=())
            likelihoods = []
            for own in (plain, trial):
                try:
                    likelihoods.append(np.log1p(-np.abs(fit_instrument(own, None).centred)).sum())
                except FitError:  # the arms are separated, so the likelihood approaches 1
                    likelihoods.append(0.0)
            base, full = likelihoods
            if (p := float(chdtrc(trial.covariates.shape[1], max(2 * (full - base), 0)))) < ASSIGNMENT_P:
                yield Caution(
                    "assignment_depends_on_covariates",
                    f"{self.label}: the arms differ in analysis.covariates (p-value {format_p_value(p)}), which it "
                    "does not "
                    "use, so it may be confounded. Give what randomisation depended on as analysis.strata.",
                )


def _ratio(found: Inversion) -> tuple[Number, Number, Number]:
    return exp_or_none(found.estimate), exp_or_none(found.lower), exp_or_none(found.upper)
