"""What each command reports, under the names that every release has used.

The pipeline treats all methods alike. results.json does not: the SCSM's keys stand at its top level, intention to treat
has a section of its own, and some tables repeat the JSON. Only this module knows that.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import polars as pl

from ivsw_cli.analysis.describe import data_cautions, trial_summary
from ivsw_cli.analysis.pipeline import Analysis, Wanted, context_for, run
from ivsw_cli.analysis.primary import caveats
from ivsw_cli.analysis.switching import switching_summary
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.report import tests_table
from ivsw_cli.methods.table import ITT, MODEL_ESTIMATORS
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.account import Account
from ivsw_cli.results.blocks import ReportTable
from ivsw_cli.results.cautions import attributed_to, split_warnings_and_advice
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.documents import Description, IntentionToTreat, NullTests, Results
from ivsw_cli.results.estimates import HazardRatio, LogRank, WithoutRecensoring
from ivsw_cli.results.record import to_plain
from ivsw_cli.results.report_context import NOT_RECENSORED
from ivsw_cli.results.robustness import Alternative
from ivsw_cli.results.scsm import CurveTests, ScsmRecord, Sensitivity
from ivsw_cli.results.tables import frame_from_records
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.logrank import logrank_test
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial
from ivsw_cli.version import FORMAT_VERSION

SCSM, ROBUST = MODEL_ESTIMATORS


def description(trial: Trial, account: Account, spec: Spec) -> Description:
    """Return what `ivsw check` reports: the data as understood, with no effect estimated."""
    summary = trial_summary(trial, account, spec)
    cautions = list(data_cautions(trial, account, summary, spec))
    try:
        SCSM.check(trial, spec)
    except FitError as failure:
        if SCSM.is_essential(spec):
            raise
        cautions += attributed_to(SCSM.name, SCSM.failed_fit(str(failure), spec).cautions)
    raised, columns = (
        split_warnings_and_advice(cautions, spec),
        spec.data.columns.model_dump(mode="json", exclude_none=True),
    )
    return Description(FORMAT_VERSION, summary, raised.warnings, columns, raised.advice)


def null_tests(
    trial: Trial, account: Account, spec: Spec, progress: Progress = silent
) -> tuple[NullTests, ReportTable]:
    """Return what `ivsw test-null` reports, and its table."""
    wanted = Wanted((SCSM.name,), essential=(SCSM.name,), comparison=False, companions=False)
    with numerical_work():
        analysis = run(trial, account, context_for(trial, spec, progress), wanted)
    record = analysis.entries[SCSM.name].fit.record
    # It shows no survival curve, so it does not warn of one.
    warnings, advice = (tuple(x for x in own if x.code != "adjusted_survival_rises") for own in analysis.raised)
    keys = {key.name: getattr(record, key.name) for key in fields(CurveTests)}
    tests = NullTests(
        FORMAT_VERSION, settings=spec.analysis, trial=analysis.summary, warnings=warnings, advice=advice, **keys
    )
    return tests, tests_table(tests, analysis.summary.time_unit)


def robust_sensitivity(analysis: Analysis) -> Sensitivity:
    return analysis.entries[ROBUST.name].fit.internals.sensitivity


def results_of(analysis: Analysis, primary: Primary | None, alternatives: tuple[Alternative, ...]) -> Results:
    """Return the content of results.json."""
    trial, entries, spec = analysis.trial, analysis.entries, analysis.context.spec
    curve, robust = entries[SCSM.name].fit, entries[ROBUST.name].fit
    assert analysis.comparison
    top_level: dict[str, Any] = {key.name: None for key in fields(ScsmRecord)} | (
        vars(curve.record) if curve.internals else {}
    )
    return Results(
        format_version=FORMAT_VERSION,
        settings=spec.analysis,
        trial=analysis.summary,
        **top_level,
        robust_constant_effect=replace(robust.record, caveats=caveats(analysis, ROBUST.name))
        if robust.internals.reported
        else None,
        sensitivity=robust_sensitivity(analysis),
        intention_to_treat=IntentionToTreat(
            **vars(entries[ITT.name].fit.record),
            logrank=LogRank(*logrank_test(Sample.by_arm(trial))),
            hazard_difference=curve.internals.intention_to_treat if curve.internals else None,
        ),
        comparators={name: _with_second_row(analysis, name) for name in spec.comparators},
        comparison=analysis.comparison,
        primary=primary,
        cross_check=analysis.cross_check,
        alternatives=alternatives,
        censoring_weights=analysis.weights.record if analysis.weights else None,
        switching=switching_summary(trial),
        warnings=analysis.raised.warnings,
        advice=analysis.raised.advice,
    )


def _with_second_row(analysis: Analysis, name: str) -> HazardRatio:
    """Return a comparator's record, with its estimate without recensoring inside it."""
    record, second = analysis.entries[name].fit.record, analysis.entries.get(name + NOT_RECENSORED)
    if second is None:
        return record
    ratio = second.fit.estimate.tested
    psi = second.fit.record.psi if second.fit.survival else None
    return replace(
        record,
        without_recensoring=WithoutRecensoring(
            ratio.estimate, ratio.lower, ratio.upper, ratio.p_value, psi, second.fit.estimate.reason
        ),
    )


def repeated_tables(results: Results) -> Mapping[str, pl.DataFrame]:
    """Return those sections of results.json that are also written as tables."""
    keys = ("label", "hazard_ratio", "lower", "upper", "p_value", "selection_bias", "reason")
    rows = {
        "description": [{"measure": name, **row} for name, row in to_plain(results.trial.counts).items()],
        "comparators": [
            {"method": name}
            | {key: getattr(record, key) for key in keys}
            | {"ignores": " ".join(results.comparison.methods[name].ignores or ()) or None}
            for name, record in results.comparators.items()
        ],
    }
    return {name: frame_from_records(content) for name, content in rows.items() if content}
