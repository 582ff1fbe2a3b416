"""Bias, spread, coverage and rejection rates over replicates, each with its Monte Carlo error."""

import math
import re
from collections import Counter
from itertools import groupby

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.results.study import Failure, Performance, Rate, StudySummary
from ivsw_cli.simulation.published import COLUMNS, TABLE_1
from ivsw_cli.simulation.scores import LOG_HR, MEANS, Record, quantities, scored_methods
from ivsw_cli.simulation.study import Study
from ivsw_cli.version import FORMAT_VERSION

TESTS = ("no_effect", "no_effect_standardised", "constant_effect", "robust", "logrank")
RATES = ("band_coverage", "weak_instrument", "unstable_denominator", "switching", "censoring")


def summarise(study: Study) -> StudySummary:
    """The content of simulation.json."""
    scenario, level = study.scenario, study.scenario.analysis.level
    summary, rates, failures = [], [], []
    for n, group in groupby(study.records, key=lambda record: record["n"]):
        records = list(group)
        for name in quantities(scenario):
            published = TABLE_1.get((n, name)) if scenario.compare_with_paper else None
            summary.append(_performance(records, name, level, published))
        tests = (*TESTS, *["cross_check"] * bool(scenario.analysis.cross_check))
        shares = {f"reject_{test}": _rejected(_column(records, f"p.{test}"), level) for test in tests}
        for name, values in (shares | {name: _column(records, f"rate.{name}") for name in RATES}).items():
            rates.append(Rate(n, name, *_mean(values), _absent(values)))
        raised = [(record["warnings"] or "").split() for record in records]
        for code in sorted({code for codes in raised for code in codes}) if scenario.horizon else ():
            rates.append(
                Rate(n, f"warned_{code}", *_mean(np.array([code in codes for codes in raised], dtype=float)), 0)
            )
        # Reasons that differ only in their numbers are one kind.
        reasons = (reason for record in records for reason in (record["failure"] or "").split(" | ") if reason)
        kinds = Counter(re.split(r"(?<=\.) | by tau", reason)[0] for reason in reasons)
        failures += [Failure(n, reason, times) for reason, times in sorted(kinds.items())]
    described = scenario.model_dump(mode="json")
    other = scenario.analysis_spec().other_therapy
    apart = tuple(x for x in scored_methods(scenario) if other.strategy == "censor" and x not in other.methods)
    tables = tuple(summary), tuple(rates), tuple(failures)
    return StudySummary(
        FORMAT_VERSION, True, described, summary[0].replicates, *tables, keep_other_therapies=apart or None
    )


def _column(records: list[Record], key: str) -> Floats:
    """NaN where a replicate gave no value."""
    return np.array([record.get(key) for record in records], dtype=float)


def _absent(values: Floats) -> int:
    return int(np.isnan(values).sum())


def _rejected(p: Floats, level: float) -> Floats:
    return np.where(np.isnan(p), np.nan, p <= (1 - level) * (1 + 1e-12))


def _mean(values: Floats) -> tuple[float, float]:
    """The mean of those present, and its Monte Carlo error."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return (float(values[0]) if len(values) else math.nan), math.nan
    return math.fsum(values) / len(values), float(values.std(ddof=1)) / math.sqrt(len(values))


def _performance(records: list[Record], name: str, level: float, published: tuple[float, ...] | None) -> Performance:
    estimate, se, truth, covered = (_column(records, f"{name}.{key}") for key in ("estimate", "se", "truth", "covered"))
    lower, upper, warned = (_column(records, f"{name}.{key}") for key in ("lower", "upper", "warned"))
    for prefix in (LOG_HR, MEANS):
        if name.startswith(prefix):
            own = any(f"{name}.unswitched" in record for record in records)
            truth = np.full(
                len(records), _mean(_column(records, f"{name}.unswitched" if own else f"{prefix}unswitched"))[0]
            )
            absent = np.isnan(estimate + truth) | (np.isnan(lower) & np.isnan(upper))
            covered = np.where(absent, np.nan, ~(lower > truth) & ~(upper < truth))
    judged = ~np.isnan(covered)
    error, present = (estimate - truth)[~np.isnan(estimate - truth)], estimate[~np.isnan(estimate)]
    spread = spread_error = math.nan
    if len(present) > 1 and np.ptp(present) > 0:
        spread = float(present.std(ddof=1))
        # By the delta method from the squared deviations, which allows for heavy tails.
        spread_error = _mean((present - present.mean()) ** 2)[1] / (2 * spread)
    bias, bias_error = _mean(error)
    coverage, coverage_error = _mean(covered)
    mean_se, mean_se_error = _mean(se)
    return Performance(
        n=records[0]["n"],
        quantity=name,
        truth=float(f"{_mean(truth)[0]:.12g}"),
        bias=bias,
        empirical_se=spread,
        mean_se=mean_se,
        coverage=coverage,
        failures=_absent(estimate),
        replicates=len(records),
        median_bias=float(np.median(error)) if len(error) else None,
        bias_mcse=bias_error,
        empirical_se_mcse=spread_error,
        mean_se_mcse=mean_se_error,
        coverage_mcse=coverage_error,
        **{f"published_{column}": published[i] if published else None for i, column in enumerate(COLUMNS)},
        rmse=math.sqrt(_mean(error**2)[0]),
        too_low=_mean((upper < truth)[judged].astype(float))[0],
        too_high=_mean((lower > truth)[judged].astype(float))[0],
        misses_without_warning=_mean(1 - warned[covered == 0])[0],
    )
