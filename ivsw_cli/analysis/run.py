"""Run what the spec asks for, and gather what is found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ivsw_cli import limits
from ivsw_cli.analysis.comparison import (
    Entry,
    bootstrapped,
    compare,
    last_supported,
    last_well_followed,
)
from ivsw_cli.analysis.cross_check import cross_check, disagreement
from ivsw_cli.analysis.describe import data_cautions, trial_summary
from ivsw_cli.analysis.diagnose import diagnosed, few_at_risk
from ivsw_cli.analysis.doubts import estimand_cautions, interval_cautions
from ivsw_cli.analysis.primary import primary_of, with_caveats
from ivsw_cli.analysis.switching import switching_summary
from ivsw_cli.common.memory import check_room
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.account import describe_weights, unadjusted_dropout
from ivsw_cli.methods.censoring.weights import Reweightings
from ivsw_cli.methods.scsm.effect import informative, instrument_for
from ivsw_cli.methods.shape import Comparator, Context, Fit
from ivsw_cli.methods.table import COMPARATORS, ITT, SCSM, method_named, options_of
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.account import Account
from ivsw_cli.results.cautions import Caution, about, listed
from ivsw_cli.results.diagnostics import CensoringWeights
from ivsw_cli.results.documents import Description, IntentionToTreat, NullTests, Results
from ivsw_cli.results.estimates import HazardRatio, LogRank, WithoutRecensoring
from ivsw_cli.results.record import Record
from ivsw_cli.results.scsm import ScsmRecord, Sensitivity
from ivsw_cli.results.telling import UNCUT
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial
from ivsw_cli.version import FORMAT_VERSION


def describe(trial: Trial, account: Account, spec: Spec) -> Description:
    """The data as understood. Nothing is estimated but E(Z|L), which shows whether the arms are separated."""
    summary, columns = trial_summary(trial, account, spec), spec.data.columns.model_dump(mode="json", exclude_none=True)
    cautions = list(data_cautions(summary, spec))
    try:
        instrument_for(informative(trial, spec.analysis), spec.analysis)
    except FitError as failure:
        if scsm_leads(spec):
            raise
        cautions += about(SCSM.name, SCSM.not_fitted(str(failure)).cautions)
    return Description(FORMAT_VERSION, summary, listed(cautions, spec.accept_warnings), columns)


def scsm_leads(spec: Spec) -> bool:
    """It is the primary or, with none named, the only adjustment that the spec asks for."""
    primary = spec.analysis.primary
    return primary == SCSM.name or (primary is None and set(spec.comparators) <= {ITT.name})


def context_for(trial: Trial, spec: Spec, progress: Progress = silent) -> Context:
    check_room("The trial", trial.n, "subjects", limits.BYTES_PER_SUBJECT)
    return Context(spec, Reweightings(trial, spec), progress)


def gated(warnings: Iterable[Caution], spec: Spec) -> list[Caution]:
    """Those that --strict counts."""
    primary = spec.analysis.primary
    weighted = spec.weighted_for(method_named(primary).name)
    return [
        warning
        for warning in warnings
        if spec.gate == "all"
        or warning.method == primary
        # Where these two are no one method's, they are about the weights for leaving follow-up.
        or (warning.method is None and (weighted or warning.code not in ("extreme_weights", "separation")))
    ]


def censoring_account(trial: Trial, context: Context) -> tuple[Fit[CensoringWeights] | None, list[Caution]]:
    weights = describe_weights(own, context.spec.checks) if (own := context.weights.described) else None
    return weights, [*(weights.cautions if weights else ()), *unadjusted_dropout(trial, context)]


def hypothesis_tests(trial: Trial, account: Account, spec: Spec, progress: Progress = silent) -> NullTests:
    """The part of `analyse` that the two tests need."""
    with numerical_work():
        context, summary = context_for(trial, spec, progress), trial_summary(trial, account, spec)
        fit = SCSM.tests(trial, spec.analysis, context)
        warnings = listed(
            (*about(SCSM.name, fit.cautions), *data_cautions(summary, spec), *censoring_account(trial, context)[1]),
            spec.accept_warnings,
        )
    return NullTests(FORMAT_VERSION, settings=spec.analysis, trial=summary, warnings=warnings, **vars(fit.record))


def _fitted(method: Comparator[Any], trial: Trial, options: Any, context: Context) -> Fit[HazardRatio]:
    """One that cannot be fitted gives its reason, and the rest complete."""
    try:
        fit = method.run(trial, options, context)
    except FitError as failure:
        fit = Fit(method.ratio(None, str(failure)))
    failed = Caution("comparator_failed", f"{method.label} could not be fitted. {fit.record.reason}")
    return replace(fit, cautions=(failed, *fit.cautions)) if fit.record.reason else fit


def fit_comparators(
    trial: Trial, names: Iterable[str], context: Context, alternatives: bool = False
) -> dict[str, Entry]:
    """With `alternatives`, a method that recensors is followed by itself without recensoring."""
    entries, methods = {}, [COMPARATORS[name] for name in dict.fromkeys(names)]
    for done, method in enumerate(methods):
        context.progress("Comparators", done, len(methods))
        options = options_of(method, context.spec)
        entries[method.name] = Entry(method, method.label, _fitted(method, trial, options, context))
        if alternatives and (other := method.without_recensoring(options)):
            entries[method.name + UNCUT] = Entry(
                method, f"{method.label}, not recensored", _fitted(method, trial, other, context)
            )
    return entries


def horizon(trial: Trial, spec: Spec, primary: Fit[Any] | None) -> float:
    """Of the comparison's restricted means. No supportive method can move it."""
    settings = spec.analysis
    if settings.restricted_mean_until != "auto":
        return trial.snap(settings.restricted_mean_until)
    if primary and settings.primary == SCSM.name and primary.record.curve.end:
        return float(primary.record.curve.end)
    until = last_well_followed(trial)
    if primary and primary.followed and settings.horizon_from == "primary":
        return last_supported(primary.followed, until) or until
    return until


def _record(entries: Mapping[str, Entry], name: str) -> HazardRatio:
    record = entries[name].fit.record
    if (other := entries.get(name + UNCUT)) is None:
        return record
    uncut = other.fit.record
    return replace(
        record,
        without_recensoring=WithoutRecensoring(
            uncut.hazard_ratio, uncut.lower, uncut.upper, uncut.p_value, other.fit.psi, uncut.reason
        ),
    )


def _unfitted() -> dict[str, Any]:
    return dict.fromkeys(key.name for key in fields(ScsmRecord)) | {"sensitivity": Sensitivity()}


def _scsm(trial: Trial, context: Context) -> tuple[Fit[Any], dict[str, Any]]:
    """Its fit, and its keys of results.json."""
    try:
        fit = SCSM.fit(trial, context.spec.analysis, context)
        return fit, vars(fit.record)
    except FitError as failure:
        if scsm_leads(context.spec):
            raise
        fit = SCSM.not_fitted(str(failure))
    if context.spec.analysis.primary != SCSM.robust_name:
        return fit, _unfitted()
    try:
        robust = SCSM.robust(trial, context)
    except FitError as failure:
        raise FitError(f"{failure} Check the arms and the switch times, or choose another analysis.primary.") from None
    fit = replace(fit, cautions=(*fit.cautions, *robust.cautions), tables=robust.tables)
    return fit, _unfitted() | {"robust_constant_effect": robust.record}


@dataclass(frozen=True)
class Gathered:
    results: Results
    entries: dict[str, Entry]
    weights: Fit[CensoringWeights] | None


def gather(
    trial: Trial, account: Account, context: Context, workers: int = 1, known: Mapping[str, Entry] | None = None
) -> Gathered:
    """Given the `known` entries, which may be none, it fits no more than the primary needs."""
    spec, lean, primary = context.spec, known is not None, method_named(context.spec.analysis.primary)
    names = [name for name in spec.comparators if not lean or name == primary.name]
    summary, known = trial_summary(trial, account, spec), known or {}
    centre, scsm_keys = (Fit[Any](Record()), _unfitted()) if lean and primary is not SCSM else _scsm(trial, context)
    wanted = [name for name in (ITT.name, *names) if name not in known]
    comparators = fit_comparators(trial, wanted, context, alternatives=not lean) | dict(known)
    entries = {ITT.name: comparators[ITT.name], SCSM.name: Entry(SCSM, SCSM.label, centre), **comparators}
    leading, tau = entries.get(spec.analysis.primary or ""), scsm_keys["tau"]
    until = horizon(trial, spec, leading.fit if leading else None)
    entries |= bootstrapped(trial, {name: x for name, x in entries.items() if not x.spread}, until, context, workers)
    if not lean:
        entries |= {name: diagnosed(name, entries[name], context) for name in dict.fromkeys((ITT.name, *names))}
    comparison = compare(trial, entries, until, context)
    checked = cross_check(trial, entries, comparison.methods, until, context)
    weights, cautions = censoring_account(trial, context)
    cautions += [
        *about(SCSM.name, centre.cautions),
        *data_cautions(summary, spec),
        *interval_cautions(entries, context),
        *estimand_cautions(spec.analysis.primary, context),
        *disagreement(checked, entries, context),
        *(caution for name in names for caution in about(name, entries[name].fit.cautions)),
    ]
    cautions += few_at_risk(comparison, entries, summary.arms, context.unit) if spec.checks == "full" else ()
    results = Results(
        format_version=FORMAT_VERSION,
        settings=spec.analysis,
        trial=summary,
        intention_to_treat=IntentionToTreat(
            **vars(entries[ITT.name].fit.record),
            logrank=LogRank(*logrank_test(Sample.by_arm(trial))),
            hazard_difference=SCSM.as_randomised(trial, spec.analysis, tau) if tau else None,
        ),
        comparators={name: _record(entries, name) for name in names},
        comparison=comparison,
        cross_check=checked,
        switching=None if lean else switching_summary(trial),
        censoring_weights=weights.record if weights else None,
        warnings=listed(cautions, spec.accept_warnings),
        **scsm_keys,
    )
    results = replace(results, robust_constant_effect=with_caveats(trial, results, context))
    return Gathered(replace(results, primary=primary_of(trial, results, entries, context)), entries, weights)
