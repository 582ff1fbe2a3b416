"""Run what the spec asks for, and gather what is found."""

from collections.abc import Iterable
from dataclasses import replace

from ivsw_cli.analysis import tables
from ivsw_cli.analysis.describe import data_cautions, trial_summary
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.effect import informative, instrument_for
from ivsw_cli.methods.shape import Context, Fit
from ivsw_cli.methods.table import COMPARATORS, ITT, SCSM, options_of
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.account import Account
from ivsw_cli.results.cautions import Caution, listed
from ivsw_cli.results.documents import Description, Findings, IntentionToTreat, NullTests, Results
from ivsw_cli.results.estimates import HazardRatio, LogRank
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial
from ivsw_cli.version import FORMAT_VERSION


def describe(trial: Trial, account: Account, spec: Spec) -> Description:
    """The data as understood. Nothing is estimated but E(Z|L), which shows whether the arms are separated."""
    instrument_for(informative(trial, spec.analysis), spec.analysis)
    summary, columns = trial_summary(trial, account, spec), spec.data.columns.model_dump(mode="json", exclude_none=True)
    return Description(FORMAT_VERSION, summary, listed(data_cautions(summary), spec.accept_warnings), columns)


def hypothesis_tests(trial: Trial, account: Account, spec: Spec, progress: Progress = silent) -> NullTests:
    """The part of `analyse` that the two tests need."""
    with numerical_work():
        fit, summary = SCSM.tests(trial, spec.analysis, Context(spec, progress)), trial_summary(trial, account, spec)
    warnings = listed((*fit.cautions, *data_cautions(summary)), spec.accept_warnings)
    return NullTests(FORMAT_VERSION, settings=spec.analysis, trial=summary, warnings=warnings, **vars(fit.record))


def fit_comparators(trial: Trial, names: Iterable[str], context: Context) -> dict[str, Fit[HazardRatio]]:
    """One that cannot be fitted gives its reason, and the rest complete."""
    fits, methods = {}, [COMPARATORS[name] for name in dict.fromkeys(names)]
    for done, method in enumerate(methods):
        context.progress("Comparators", done, len(methods))
        try:
            fit = method.fit(trial, options_of(method, context.spec), context)
        except FitError as failure:
            fit = Fit(method.ratio(None, str(failure)))
        if fit.record.reason:
            failed = Caution("comparator_failed", f"{method.label} could not be fitted. {fit.record.reason}")
            fit = replace(fit, cautions=(failed, *fit.cautions))
        fits[method.name] = fit
    return fits


def analyse(trial: Trial, account: Account, spec: Spec, progress: Progress = silent) -> Findings:
    context, summary = Context(spec, progress), trial_summary(trial, account, spec)
    with numerical_work():
        centre = SCSM.fit(trial, spec.analysis, context)
        fits = fit_comparators(trial, (ITT.name, *spec.comparators), context)
        asked = {name: fits[name] for name in spec.comparators}
        cautions = [*centre.cautions, *data_cautions(summary), *(c for fit in asked.values() for c in fit.cautions)]
        results = Results(
            format_version=FORMAT_VERSION,
            settings=spec.analysis,
            trial=summary,
            intention_to_treat=IntentionToTreat(
                **vars(fits[ITT.name].record), logrank=LogRank(*logrank_test(Sample.by_arm(trial)))
            ),
            comparators={name: fit.record for name, fit in asked.items()},
            warnings=listed(cautions, spec.accept_warnings),
            **vars(centre.record),
        )
        frames = {
            **centre.tables,
            "at_risk": tables.at_risk_table(trial, results.curve.end),
            **tables.observed_tables(trial, summary.arms, context.level),
            **tables.summary_tables(results),
            **{name: table for fit in asked.values() for name, table in fit.tables.items()},
        }
    return Findings(results, frames, {name: fit.exhibits for name, fit in asked.items()})
