"""The whole analysis: the results, how far they survive other choices, and the tables and words that go with them."""

from dataclasses import replace

from ivsw_cli.analysis import tables
from ivsw_cli.analysis.alternatives import alternatives_table, run_alternatives
from ivsw_cli.analysis.comparison import comparison_tables
from ivsw_cli.analysis.diagnose import at_risk_by_method
from ivsw_cli.analysis.method_reports import method_reports
from ivsw_cli.analysis.request import Request
from ivsw_cli.analysis.run import context_for, gather
from ivsw_cli.analysis.sensitivity import refit_primary, refitted_table
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.censoring.account import weights_report
from ivsw_cli.methods.table import ITT, SCSM
from ivsw_cli.numerics import superseded
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.telling import Telling


def analyse_as_released(request: Request, progress: Progress) -> Findings:
    """By the rules of release 0.2.0, to verify its bundles."""
    with superseded.rules():
        return analyse(request, progress)


def analyse(request: Request, progress: Progress = silent, workers: int = 1) -> Findings:
    trial, spec = request.trial, request.spec
    with numerical_work():
        context = context_for(trial, spec, progress)
        found = gather(trial, request.account, context, workers)
        results, entries, weights = found.results, found.entries, found.weights
        primary, curve_end = results.primary, results.curve.end if results.curve else None
        refitted = refit_primary(trial, results, primary, entries, context) if primary else {}
        others = run_alternatives(request, found, workers, progress)
        results = replace(results, primary=primary and replace(primary, sensitivity=refitted), alternatives=others)
        frames = {
            **({"sensitivity_primary": refitted_table(refitted)} if refitted else {}),
            **({"alternatives": alternatives_table(others)} if others else {}),
            **entries[SCSM.name].fit.tables,
            "at_risk": tables.at_risk_table(trial, curve_end),
            "axis_at_risk": tables.at_risk_table(trial, curve_end, context.unit),
            "comparison_at_risk": at_risk_by_method(entries, tables.round_times(trial.time[-1], context.unit)),
            **tables.observed_tables(trial, results.trial.arms, spec.analysis),
            **tables.summary_tables(results),
            **comparison_tables(results.comparison, entries),
            **{name: x for own in (ITT.name, *spec.comparators) for name, x in entries[own].fit.tables.items()},
            **(weights.tables if weights else {}),
        }
    tell = Telling(results, spec)
    leaving = weights_report(weights.record, tell) if weights else None
    return Findings(results, frames, method_reports(entries, tell), leaving, tuple(request.unused))
