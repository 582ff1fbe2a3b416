"""The primary against a method that rests on the other kind of assumption."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import stdtr, stdtrit

from ivsw_cli.analysis.bootstrap import Bootstrap
from ivsw_cli.analysis.comparison import Entry
from ivsw_cli.common.text import format_p_value
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.resampling import Resampling
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Compared
from ivsw_cli.results.estimates import Interval, TestedInterval
from ivsw_cli.results.robustness import CrossCheck, Paired, Span
from ivsw_cli.trial import Trial


def cross_check(
    trial: Trial, entries: Mapping[str, Entry], methods: Mapping[str, Compared], until: float, context: FitContext
) -> CrossCheck | None:
    settings = context.spec.analysis
    if settings.cross_check is None or settings.primary is None:
        return None
    pair = settings.primary, settings.cross_check
    drawn, (first, second) = (
        np.subtract(*(_replicates(trial, entries[x], until, context) for x in pair)),
        map(methods.__getitem__, pair),
    )
    return CrossCheck(
        settings.cross_check,
        _paired(first.hazard_ratio, second.hazard_ratio, drawn[0], context.level),
        _paired(first.restricted_mean.difference, second.restricted_mean.difference, drawn[1], context.level, until),
    )


def _replicates(trial: Trial, entry: Entry, until: float, context: FitContext) -> Floats:
    """The log hazard ratio and the time gained, (2, R), on resamples that are the same for every method."""
    settings, fit = context.spec.analysis, entry.fit
    common = Bootstrap.of(trial, {"": (fit, False)}, settings, until, np.empty(0))
    found = np.full((2, settings.bootstrap), np.nan)
    if fit.survival and fit.survival.influence and settings.bootstrap:  # to first order
        influence, plan = fit.survival.influence(until), Resampling.of(trial.stratum, trial.arm, for_ratio=False)
        found[1] = np.concatenate([influence @ (plan.counts(settings.seed, batch) - 1) for batch in common.batches])
    elif (
        entry.spread
        and entry.method.resamples_whole_strata
        and Resampling.of(trial.stratum, trial.arm).in_whole_stratum.any()
    ):
        found = common.run(1, context.progress)[""].each
    elif entry.spread:
        found = entry.spread.each
    return found


def _paired(
    first: Interval, second: Interval, drawn: Floats, level: float, until: float | None = None
) -> Paired | None:
    """Of the times gained by `until` or, without it, of the hazard ratios."""
    if first.estimate is None or second.estimate is None:
        return None
    logs = until is None
    gap = math.log(first.estimate / second.estimate) if logs else first.estimate - second.estimate
    rounding = 1e-9 * (until or 1)  # before anyone has switched, two methods can be the same but for that
    gap *= abs(gap) > rounding
    both, difference, either = drawn[np.isfinite(drawn)], TestedInterval(gap + 0.0), Span()
    if len(both) > max(1, len(drawn) / 2) and (sd := float(both.std(ddof=1))) > rounding:
        margin = float(stdtrit(len(both) - 1, 0.5 + level / 2)) * sd
        difference = TestedInterval(gap, gap - margin, gap + margin, 2 * stdtr(len(both) - 1, -abs(gap) / sd))
    if all(x.lower is not None or x.upper is not None for x in (first, second)):
        either = Span(
            None if first.lower is None or second.lower is None else min(first.lower, second.lower),
            None if first.upper is None or second.upper is None else max(first.upper, second.upper),
        )
    return Paired(difference, either, len(both))


def disagreement(found: CrossCheck | None, entries: Mapping[str, Entry], context: FitContext) -> Iterator[Caution]:
    primary, p = context.spec.analysis.primary, found and found.leading and found.leading.difference.p_value
    if found and primary and isinstance(p, float) and p < 1 - context.level:
        yield Caution(
            "methods_disagree",
            f"{entries[primary].label} and {entries[found.method].label} differ in the "
            f"{'hazard ratio' if found.hazard_ratio else 'time gained'} by more than chance explains (paired p-value "
            f"{format_p_value(p)}). At least one of their assumptions is probably false, and the data cannot say "
            "which. "
            "Report both, with the interval that holds if either is right.",
            method=primary,
        )
