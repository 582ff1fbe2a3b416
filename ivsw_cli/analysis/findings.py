"""The whole analysis: the results, how far they survive other choices, and the tables and words that go with them."""

from dataclasses import replace

from ivsw_cli.analysis import documents, tables
from ivsw_cli.analysis.alternatives import alternatives_table, run_alternatives
from ivsw_cli.analysis.comparison import comparison_tables
from ivsw_cli.analysis.method_reports import method_reports
from ivsw_cli.analysis.pipeline import Wanted, context_for, run
from ivsw_cli.analysis.primary import primary_of
from ivsw_cli.analysis.request import Request
from ivsw_cli.analysis.sensitivity import refit_primary, refitted_table
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.censoring.account import weights_report
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.report_context import NOT_RECENSORED, ReportContext


def analyse(request: Request, progress: Progress = silent, workers: int = 1) -> Findings:
    trial, spec = request.trial, request.spec
    wanted = Wanted(spec.methods, not_recensored=True, details=True)
    with numerical_work():
        analysis = run(trial, request.account, context_for(trial, spec, progress), wanted, workers)
        if primary := primary_of(analysis):
            tried = documents.robust_sensitivity(analysis).analyses
            values = {name: [row.value for row in varied.rows] for name, varied in tried.items()}
            primary = replace(primary, sensitivity=refit_primary(analysis, primary, values))
        results = documents.results_of(analysis, primary, run_alternatives(request, analysis, workers, progress))
        fits = [entry.fit for name, entry in analysis.entries.items() if not name.endswith(NOT_RECENSORED)]
        frames = {name: table for fit in filter(None, (*fits, analysis.weights)) for name, table in fit.tables.items()}
        frames |= {
            **tables.observed_tables(trial, results.trial.arms, spec.analysis),
            **tables.at_risk_tables(analysis, results.curve.end if results.curve else None),
            **documents.repeated_tables(results),
            **comparison_tables(results.comparison, analysis.entries),
        }
    if primary and primary.sensitivity:
        frames["sensitivity_primary"] = refitted_table(primary.sensitivity)
    if results.alternatives:
        frames["alternatives"] = alternatives_table(results.alternatives)
    tell = ReportContext(results, spec)
    leaving = weights_report(analysis.weights.record, tell) if analysis.weights else None
    return Findings(results, frames, method_reports(analysis.entries, tell), leaving, tuple(request.unused))
