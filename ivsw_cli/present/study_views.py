"""A simulation study's summary as formatted tables."""

from ivsw_cli.common.text import NOT_AVAILABLE, count, number
from ivsw_cli.results.exhibits import View
from ivsw_cli.results.study import Performance, StudySummary

RATE_NAMES = {
    "reject_no_effect": "Test of no effect",
    "reject_no_effect_standardised": "Test of no effect, standardised",
    "reject_constant_effect": "Test of a constant effect",
    "reject_robust": "Robust test of no effect",
    "reject_logrank": "Log-rank test",
    "band_coverage": "Uniform band holds the truth",
    "weak_instrument": "Warned of a weak instrument",
    "unstable_denominator": "Warned of an unstable denominator",
    "switching": "Subjects seen to switch",
    "censoring": "Subjects censored",
}


def _fixed(value: float | None, scale: float = 1, places: int = 4) -> str:
    if value is None:
        return NOT_AVAILABLE
    return f"{scale * value:.{places}f}" if value == 0 or 1e-5 < abs(value) < 100 else number(value, 3)


def _measures(row: Performance, key: str) -> list[str]:
    """Bias, the two standard errors and coverage, from the columns that `key` formats."""
    values = [_fixed(getattr(row, key.format(name))) for name in ("bias", "empirical_se", "mean_se")]
    return [*values, _fixed(getattr(row, key.format("coverage")), 100, 1)]


def study_views(summary: StudySummary) -> list[View]:
    views = []
    for n in dict.fromkeys(row.n for row in summary.summary):
        rows = []
        for row in (row for row in summary.summary if row.n == n):
            rows.append([row.quantity, _fixed(row.truth, places=3), *_measures(row, "{}"), str(row.failures)])
            rows.append(["  Monte Carlo se", "", *_measures(row, "{}_mcse"), ""])
            if row.published_bias is not None:
                rows.append(["  paper's Table 1", "", *_measures(row, "published_{}"), ""])
        failed = [f"{count(f.replicates, 'replicate')} failed in {f.reason}" for f in summary.failures if f.n == n]
        header = ["", "Truth", "Bias", "Spread", "Mean se", "Cover %", "Failed"]
        title = f"n = {n:,}, {count(summary.replicates, 'replicate')}"
        views.append(View(title, header, rows, failed or ["No replicate failed."]))
        rates = [
            [
                RATE_NAMES[row.measure] + " rejects" * row.measure.startswith("reject"),
                *(_fixed(value, 100, 1) for value in (row.rate, row.mcse)),
                str(row.failures),
            ]
            for row in summary.rates
            if row.n == n
        ]
        views.append(View(f"Rates at n = {n:,}", ["", "%", "Monte Carlo se", "Failed"], rates))
    return views
