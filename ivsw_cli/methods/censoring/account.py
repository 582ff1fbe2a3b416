"""What the weights did, and a warning where dropout needs weights that it does not have."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ivsw_cli.common.text import first_few, format_p_value, quote
from ivsw_cli.errors import FitError
from ivsw_cli.methods import diagnostics
from ivsw_cli.methods.censoring.weights import (
    FEWEST_LEAVING,
    STEPS,
    Cause,
    LeavingModel,
    Reweighting,
    described_method,
    dropouts,
)
from ivsw_cli.methods.fit import Fit
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.wording import model_views, weights_view
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.numerics.sums import stack_columns
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.blocks import Figure, MethodReport, Paragraph, WeightsChart
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import CensoringWeights, FittedModel, Leaving, WeightSet
from ivsw_cli.results.report_context import ReportContext, join_with_and
from ivsw_cli.results.warning_rules import CERTAIN_P, DROPOUT_P
from ivsw_cli.trial import Trial, Visits

LABEL = "Weights for leaving follow-up"


def describe_weights(reweighting: Reweighting) -> Fit:
    trial = reweighting.trial
    causes = {name: leaving(trial, cause) for name, cause in reweighting.causes.items()}
    record = CensoringWeights(causes.get("dropout"), causes.get("other_therapy"), None)
    if trial.weight_steps is None:
        return Fit(record)
    spells = trial.weighted_spells
    factor, arm = spells.weight / trial.weight[spells.subject], trial.arm[spells.subject]
    weights = diagnostics.Weights(spells.start, spells.stop, factor, arm, trial.time[trial.event])
    cautions = list(weights.cautions(LABEL, "Use fewer or coarser covariates, or an earlier tau."))
    cautions += [replace(x, case="leaving") for x in diagnostics.separation(LABEL, _doubtful(reweighting, causes))]
    return Fit(replace(record, weights=weights.spread), tuple(cautions), {"censoring_weights": weights.table})


def _doubtful(reweighting: Reweighting, causes: Mapping[str, Leaving]) -> Iterator[FittedModel]:
    """The models without their terms that only say when nobody can leave, as before progression. Those do no harm."""
    for name, cause in reweighting.causes.items():
        for model, fitted in zip(cause.models, causes[name].models, strict=True):
            terms = (x for j, x in enumerate(fitted.terms) if x.separated and not model.rules_out(j))
            yield replace(fitted, terms=tuple(terms))


def weights_report(found: CensoringWeights, tell: ReportContext) -> MethodReport:
    causes = [cause for cause in (found.dropout, found.other_therapy) if cause]
    own, methods = tell.spec.weighted_for(described_method(tell.spec)), tell.results.comparison.methods
    users = join_with_and(x.label for name, x in methods.items() if tell.spec.weighted_for(name) == own)
    said = [
        f"Each arm with at least {FEWEST_LEAVING} subjects who left follow-up in one way has a Cox model of that "
        "leaving, if covariates were given for it."
    ]
    for cause in causes:
        counts = join_with_and(f"{cause.subjects[arm]:,} on {tell.arms[arm]}" for arm in ARMS)
        said.append(f"Subjects counted as {cause.definition!r}: {counts}.")
    if not found.weights:
        return MethodReport(LABEL, (Paragraph(" ".join((*said, "No arm has a model, so no weights were used."))),))
    said.append(
        "A subject's weight is the arm's chance of still being followed over their own, "
        f"in at most {STEPS} steps. These "
        f"weights are ivsw's own, and only these methods use them: {users}. Analytic intervals take them as known."
    )
    sets = [
        WeightSet("Leaving follow-up", arm, "", x.minimum, x.median, x.mean, x.maximum)
        for arm in ARMS
        if (x := found.weights[arm])
    ]
    caption = "The weights that make up for those who left follow-up, and the number and effective number at risk."
    figure = Figure((WeightsChart("censoring_weights", LABEL),), caption)
    blocks = Paragraph(" ".join(said)), weights_view(LABEL, sets, tell), figure
    return MethodReport(LABEL, blocks, models=tuple(model_views(found.models, tell, LABEL)))


def leaving(trial: Trial, cause: Cause) -> Leaving:
    models = tuple(
        diagnostics.fitted(
            cause.name.replace("_", " "),
            "Cox",
            diagnostics.arm_name(model.arm),
            len(np.unique(model.rows.subject)),
            model.index.event.sum(),
            model.rows.terms,
            model.coefficients,
        )
        for model in cause.models
    )
    subjects = ByArm(int(np.sum(cause.left & trial.arm)), int(np.sum(cause.left & ~trial.arm)))
    return Leaving(cause.definition, subjects, cause.covariates, models)


def unadjusted_dropout(trial: Trial, context: FitContext) -> Iterator[Caution]:
    """Hold dropout against every covariate that the spec gives for any purpose, beyond those that weights allow for."""
    spec, rows = context.spec, trial.covariate_rows
    gaps = {source for source, values in zip(rows.sources, rows.values.T, strict=True) if np.isnan(values).any()}
    rows = rows.with_covariates(source for source in rows.sources if source not in gaps)
    weighted = any("dropout" in spec.asks_of(name) for name in spec.methods)
    adjusted, settings = spec.dropout_covariates if weighted else (), spec.analysis
    known = {*adjusted, *rows.sources}
    extra = trial.stratum_terms if set(settings.strata) - known else {}
    extra |= {
        f"{name} {j}": trial.covariates[:, j] for j, name in enumerate(trial.covariate_names) if name not in known
    }
    names = [
        name for name in dict.fromkeys((*settings.strata, *settings.covariates, *rows.sources)) if name not in adjusted
    ]
    if not names:
        return
    every = replace(rows, values=np.column_stack((rows.values, stack_columns(extra, trial.n)[rows.subject])))
    every, allowed = every.truncated_at(trial.time), rows.with_covariates(adjusted).truncated_at(trial.time)
    left, definition = dropouts(trial)
    p = _likelihood_ratio_p(trial, left, every, allowed)
    if p < DROPOUT_P:
        certain = p < CERTAIN_P and _likelihood_ratio_p(trial, trial.event, every, allowed) < CERTAIN_P
        leaving = "Censoring" if definition == "censored" else "Dropout"
        yield Caution(
            "dropout_not_adjusted",
            f"{leaving} depends on {first_few([quote(name) for name in names])} (p-value {format_p_value(p)}), and no "
            "weights "
            "allow for that. If the same covariates predict the event, survival curves and effects can be biased, "
            "even under risk-set centring. List them in dropout.covariates, with `centring: risk-set`.",
            case="" if certain else "likely",
        )


def _likelihood_ratio_p(trial: Trial, left: Flags, larger: Visits, smaller: Visits) -> float:
    """Summed over the arms with enough events, and at least three for each added term."""
    statistic, freedom = 0.0, 0
    for arm in (False, True):
        events = np.sum(left & (trial.arm == arm) & (trial.time > 0))
        if events >= FEWEST_LEAVING:
            with suppress(FitError):
                plain = replace(trial, weight=np.ones(trial.n))  # a likelihood needs counts
                full, base = (LeavingModel(plain, rows, left, arm).coefficients for rows in (larger, smaller))
                added = int(np.isfinite(full.estimate).sum() - np.isfinite(base.estimate).sum())
                if 3 * added <= events:
                    statistic, freedom = (
                        statistic + 2 * (full.log_likelihood_gain - base.log_likelihood_gain),
                        freedom + added,
                    )
    return float(chdtrc(freedom, max(statistic, 0.0))) if freedom else 1.0
