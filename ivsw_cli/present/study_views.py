"""A simulation study's summary as formatted tables."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product

from ivsw_cli.common.text import NOT_AVAILABLE, count_of, format_number
from ivsw_cli.results.blocks import ReportTable
from ivsw_cli.results.report_context import OTHER_ESTIMAND_MARK, other_estimand_note
from ivsw_cli.results.study import Performance, StudySummary

RATE_NAMES = {
    "reject_no_effect": "Test of no effect",
    "reject_no_effect_standardised": "Test of no effect, standardised",
    "reject_constant_effect": "Test of a constant effect",
    "reject_robust": "Robust test of no effect",
    "reject_logrank": "Log-rank test",
    "reject_cross_check": "The cross-check's paired test",
    "band_coverage": "Uniform band holds the truth",
    "weak_instrument": "Warned of a weak instrument",
    "unstable_denominator": "Warned of an unstable denominator",
    "switching": "Subjects seen to switch",
    "censoring": "Subjects censored",
}

EITHER = "either: the primary's estimate, with the interval that holds if it or the cross-check is right."
COMPARED = {"log_hr_": "Log hazard ratio", "restricted_mean_difference_": "Difference in restricted means"}


def _fixed(value: float | None, scale: float = 1, places: int = 4) -> str:
    if value is None:
        return NOT_AVAILABLE
    return f"{scale * value:.{places}f}" if value == 0 or 1e-5 < abs(value) < 100 else format_number(value, 3)


def _measures(row: Performance, key: str) -> list[str]:
    """Bias, the two standard errors and coverage, from the columns that `key` formats."""
    values = [_fixed(getattr(row, key.format(name))) for name in ("bias", "empirical_se", "mean_se")]
    return [*values, _fixed(getattr(row, key.format("coverage")), 100, 1)]


def comparison_views(rows: Sequence[Performance], other_question: Collection[str] = ()) -> Iterator[ReportTable]:
    for prefix, title in COMPARED.items():
        if own := [row for row in rows if row.quantity.startswith(prefix)]:
            cells = [
                [
                    (row.quantity if prefix == "log_hr_" else row.quantity.removeprefix(prefix))
                    + f" {OTHER_ESTIMAND_MARK}" * (row.quantity.removeprefix(prefix) in other_question),
                    *(format_number(x, 2) if x is None or abs(x) >= 100 else f"{x:.3f}" for x in (row.bias, row.rmse)),
                    *(_fixed(x, 100, 1) for x in (row.coverage, row.too_low, row.too_high)),
                    _fixed(row.misses_without_warning, 100, 0),
                    str(row.failures),
                ]
                for row in own
            ]
            header = ["", "Bias", "RMSE", "Cover %", "Too low %", "Too high %", "Silent misses %", "Failed"]
            yield ReportTable(
                f"{title}: the truth is {format_number(own[0].truth, 3)}",
                header,
                cells,
                other_estimand_note(["other_therapy"] * bool(other_question)),
            )


def likeness_views(summaries: Mapping[str, StudySummary]) -> Iterator[ReportTable]:
    """Each method's bias and coverage under each kind of effect."""
    every = list(zip(*(summary.summary for summary in summaries.values()), strict=True))
    for n, prefix in product(dict.fromkeys(row[0].n for row in every), COMPARED):
        if rows := [row for row in every if row[0].n == n and row[0].quantity.startswith(prefix)]:
            cells = [["The truth", *(format_number(x.truth, 2) for x in rows[0])]]
            cells += [[row[0].quantity.removeprefix(prefix), *map(_bias_and_coverage, row)] for row in rows]
            notes = [EITHER] * (cells[-1][0] == "either")
            if failing := [row[0] for row in rows if any(map(_often_fails, row))]:
                notes.append("* Over a fifth of the trials gave no estimate.")
                notes += (said for row in failing for said in _commonest_failure(row, prefix, summaries.values()))
            yield ReportTable(f"{COMPARED[prefix]} at n = {n:,}: bias (coverage)", ["", *summaries], cells, notes)


def _often_fails(row: Performance) -> bool:
    return 5 * row.failures > row.replicates


def _commonest_failure(row: Performance, prefix: str, summaries: Iterable[StudySummary]) -> list[str]:
    reasons = Counter[str]()
    for failure in (x for summary in summaries for x in summary.failures):
        if failure.n == row.n and failure.reason.startswith(f"{row.quantity}: "):
            reasons[failure.reason.removeprefix(prefix)] += failure.replicates
    return [f"Most often for {reason}" for reason, _ in reasons.most_common(1)]


def _bias_and_coverage(row: Performance) -> str:
    bias = _fixed(row.bias, places=2) + "*" * _often_fails(row)
    return bias if row.coverage is None else f"{bias} ({row.coverage:.0%})"


def study_views(summary: StudySummary) -> list[ReportTable]:
    views = []
    for n in dict.fromkeys(row.n for row in summary.summary):
        rows = []
        compared = [row for row in summary.summary if row.n == n and row.quantity.startswith(tuple(COMPARED))]
        for row in (row for row in summary.summary if row.n == n and row not in compared):
            rows.append([row.quantity, _fixed(row.truth, places=3), *_measures(row, "{}"), str(row.failures)])
            rows.append(["  Monte Carlo se", "", *_measures(row, "{}_mcse"), ""])
            if row.published_bias is not None:
                rows.append(["  paper's Table 1", "", *_measures(row, "published_{}"), ""])
        failed = [f"{count_of(f.replicates, 'replicate')} failed in {f.reason}" for f in summary.failures if f.n == n]
        header = ["", "Truth", "Bias", "Spread", "Mean se", "Cover %", "Failed"]
        title = f"n = {n:,}, {count_of(summary.replicates, 'replicate')}"
        views.append(ReportTable(title, header, rows, failed or ["No replicate failed."]))
        views += comparison_views(compared, summary.keep_other_therapies or ())
        rates = [
            [
                RATE_NAMES.get(row.measure, row.measure.replace("warned_", "Warned: "))
                + " rejects" * row.measure.startswith("reject"),
                *(_fixed(value, 100, 1) for value in (row.rate, row.mcse)),
                str(row.failures),
            ]
            for row in summary.rates
            if row.n == n
        ]
        views.append(ReportTable(f"Rates at n = {n:,}", ["", "%", "Monte Carlo se", "Failed"], rates))
    return views
