"""Warnings about a method that only the whole analysis can raise: of its intervals, and of what it answers."""

import math
from collections.abc import Iterator, Mapping

from ivsw_cli.analysis.comparison import TOO_FEW, Entry, last_supported
from ivsw_cli.common.text import format_limits, format_time, rounded_down
from ivsw_cli.methods.comparator import Comparator
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.table import all_methods
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Comparison
from ivsw_cli.results.estimates import exp_or_none
from ivsw_cli.results.report_context import CENSORING_CAUSES, NOT_RECENSORED
from ivsw_cli.results.trial import TrialSummary

MOST_FAILURES = 0.05
# Bounds on the width of an interval that keeps a p-value, as a share of the bootstrap's, or else of the Cox model's.
OF_BOOTSTRAP, OF_MODEL = (2 / 3, 2.0), (0.9, 4.0)
ENOUGH_REPLICATES = 50


def interval_cautions(entries: Mapping[str, Entry], context: FitContext) -> Iterator[Caution]:
    yield from _failures(entries, context.spec.analysis.bootstrap)
    for name, entry in entries.items():
        if not name.endswith(NOT_RECENSORED):
            yield from _unreliable(entry, context)


def _unreliable(entry: Entry, context: FitContext) -> Iterator[Caution]:
    """The Cox model takes psi as known, so its interval is about the narrowest that could be right."""
    found, spread, rows = entry.ratio, entry.spread, entry.fit.rows
    keeps_p_value = isinstance(entry.method, Comparator) and entry.method.interval_kind(entry.options) == "itt-p"
    if not (keeps_p_value and found and found.hazard_ratio and rows):
        return
    log, own = math.log(found.hazard_ratio), rows.cox.log_ratio.se
    kept = math.log(found.upper) - log if found.upper else math.inf
    drawn = bool(spread and spread.usable and spread.scalars.n[0] >= ENOUGH_REPLICATES)
    margin = float(spread.margins(context.level)[0]) if spread and drawn else own * critical_value(context.level)
    least, most = OF_BOOTSTRAP if drawn else OF_MODEL
    if kept < least * margin or kept > most * margin:
        other = "The bootstrap gives" if drawn else "The Cox model, which takes psi as known, gives"
        yield Caution(
            "interval_unreliable",
            f"{entry.label}: its interval, {format_limits((found.lower, found.upper), 3)}, was set to keep the "
            f"intention-to-treat p-value, and is too {'narrow' if kept < margin else 'wide'}. {other} "
            f"{format_limits((exp_or_none(log - margin), exp_or_none(log + margin)), 3)}. Set "
            f"{entry.method.section}.interval to bootstrap{', with analysis.bootstrap' * (not spread)}.",
            method=entry.method.name,
            case="" if kept < margin else "wide",
        )


def estimand_cautions(leading: str | None, context: FitContext) -> Iterator[Caution]:
    """Of the primary, or of the method that is exported."""
    if leading is None:
        return
    spec, name = context.spec, all_methods()[leading].model
    method = all_methods()[name]
    for cause in context.weights.ignored_by(name):
        able = getattr(spec, cause).can_list(name)
        remedy = f"Add {name} to {cause}.methods" if able else "It cannot do otherwise: choose another method"
        effect = "takes it to be unrelated to prognosis" if cause == "dropout" else "includes their effect"
        yield Caution(
            "estimand_differs",
            f"{method.label}: the spec asks to adjust for {CENSORING_CAUSES[cause]}, but this method {effect}, so it "
            "answers "
            f"another question. {remedy}, or report it as it is.",
            method=leading,
        )


def _failures(entries: Mapping[str, Entry], replicates: int) -> Iterator[Caution]:
    for name, entry in entries.items():
        if entry.spread and entry.spread.failed > MOST_FAILURES * replicates:
            effect = (
                "Its bootstrap intervals leave those out, and may be too narrow"
                if entry.spread.usable
                else "It has no bootstrap intervals"
            )
            yield Caution(
                "bootstrap_failures",
                f"{entry.label} could not be fitted in {entry.spread.failed:,} of {replicates:,} bootstrap "
                f"replicates. {effect}.",
                method=name,
            )


def few_at_risk(comparison: Comparison, entries: Mapping[str, Entry], trial: TrialSummary) -> Iterator[Caution]:
    """A row without recensoring nearly always has a thin tail, so the comparison's table alone shows that."""
    for name, row in comparison.methods.items():
        least, survival = row.effective_at_risk, entries[name].fit.survival
        if name.endswith(NOT_RECENSORED) or not (least and survival and survival.at_risk):
            continue
        if least[arm := min(ARMS, key=least.__getitem__)] < TOO_FEW:
            message = (
                f"{row.label}: its time gained rests on few subjects. By the horizon, "
                f"{format_time(comparison.until, trial.time_unit)}, "
                f"the effective number at risk on {trial.arms[arm]} has fallen to {least[arm]:.1f}."
            )
            if last := last_supported(survival.at_risk, comparison.until):
                message += f" Ten remain up to {format_time(rounded_down(last))}: see analysis.restricted_mean_until."
            yield Caution("few_at_risk", message, method=name)
