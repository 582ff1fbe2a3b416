"""What an economic model needs from one method: its rows, its curves and their bootstrap replicates."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from ivsw_cli import limits
from ivsw_cli.analysis.bootstrap import Bootstrap
from ivsw_cli.analysis.comparison import Entry, bootstrapped, curve_frame, horizon
from ivsw_cli.analysis.describe import data_cautions, trial_summary
from ivsw_cli.analysis.doubts import estimand_cautions, interval_cautions
from ivsw_cli.analysis.pipeline import Wanted, context_for, detailed, fit_methods
from ivsw_cli.common.progress import Progress
from ivsw_cli.common.text import format_number
from ivsw_cli.errors import FitError
from ivsw_cli.ingest.load import Loaded
from ivsw_cli.methods.fit import CoxRows
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.methods.table import all_methods
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.cautions import WarningsAndAdvice, split_warnings_and_advice
from ivsw_cli.results.report_context import NOT_RECENSORED
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.survival.risk_sets import Sample

INSTANT = 1e-6  # of the longest follow-up


@dataclass(frozen=True)
class Export:
    tables: dict[str, pl.DataFrame]
    script: str | None
    raised: WarningsAndAdvice
    without_rows: str | None  # why the rows are left out


def export_tables(loaded: Loaded, name: str, workers: int, progress: Progress) -> Export:
    """`name` is a row of the comparison, whose method the spec lists."""
    trial, spec, method = loaded.trial, loaded.spec, all_methods()[name.removesuffix(NOT_RECENSORED)]
    sets_horizon = (
        [spec.analysis.primary] if spec.analysis.primary and spec.analysis.restricted_mean_until == "auto" else []
    )
    wanted = Wanted((method.name, *sets_horizon), essential=(), not_recensored=name.endswith(NOT_RECENSORED))
    with numerical_work():
        context = context_for(trial, spec, progress)
        entries = fit_methods(trial, wanted, context)
        entry, until = entries.get(name) or entries[method.name], horizon(trial, spec, entries)
        if entry.fit.survival is None:
            reason = entry.fit.estimate.reason or "Its estimate runs away. Choose an earlier analysis.tau."
            raise FitError(f"{entry.label} has nothing to export. {reason}")
        if not entry.fit.rows:  # then its details may be its curves' limits, and are never a Cox model's diagnostics
            entry = detailed(entry, context)
        entry = bootstrapped(trial, {name: entry}, until, context, workers)[name]
        assert entry.fit.survival
        tables = {"curves": curve_frame(entry.fit.survival.curves, context.weights.ignored_by(method.name))}
        refusal, script = _too_many(entry.fit.rows) if entry.fit.rows else None, None
        if entry.fit.rows and not refusal:
            tables["rows"] = _rows(entry.fit.rows.with_all_pieces(), loaded.ids)
            script = refit_script(tables["rows"], entry.label, entry.fit.record.hazard_ratio, spec.analysis.ties)
        if spec.analysis.bootstrap and entry.fit.replicate:
            tables |= _replicates(loaded, entry, until, context, workers)
    of_data = data_cautions(trial, loaded.account, trial_summary(trial, loaded.account, spec), spec)
    cautions = [caution for caution in of_data if caution.code == "subjects_excluded"]
    for own in (entry, *(x for x in entries.values() if x.method.model == method.name and not x.has_row)):
        cautions += own.fit.cautions
    cautions += [*estimand_cautions(method.name, context), *interval_cautions({name: entry}, context)]
    return Export(tables, script, split_warnings_and_advice(cautions, spec), refusal)


def _too_many(rows: CoxRows) -> str | None:
    if not rows.earlier or rows.pieces <= limits.MODEL_ROWS:
        return None
    return (
        f"rows.csv and refit.R are left out. Cut at every event time, follow-up would make {rows.pieces:,} rows, and "
        f"the limit is {limits.MODEL_ROWS:,}. To export rows, set ipcw.model to logistic, or round the times."
    )


def _rows(rows: CoxRows, ids: pl.Series) -> pl.DataFrame:
    """`subject` repeats the id in a form that no spreadsheet or reader takes for a number or a date."""
    sample, own, kept = rows.sample, ids.gather(rows.sample.subject), rows.sample.stop > 0
    times = {"time": sample.stop}
    if sample.start is not None:
        start, kept = _without_instants(sample, sample.start)
        times = {"start": start, "stop": sample.stop}
    columns = {
        "id": own,
        "subject": "id " + own,
        **times,
        "event": sample.event.astype(int),
        "experimental": sample.group.astype(int),
    }
    columns |= {"weight": sample.weight, "stratum": sample.stratum + 1}
    for term, values in rows.covariates.items():
        name = re.sub(r"\W+", "_", term).strip("_")
        name = name if name[:1].isalpha() else f"x_{name}"
        while name in (*columns, "curve_weight"):
            name += "_"
        columns[name] = values
    return frame_from_columns(columns | {"curve_weight": rows.curve_weight}).filter(kept).sort("id", *times)


def _without_instants(sample: Sample, start: Floats) -> tuple[Floats, Flags]:
    """The new starts, and the rows to keep. Other software refuses a row of almost no length.

    A row in which no event falls changes neither model nor curve, so it can join the next.
    """
    events, follows = np.unique(sample.stop[sample.event]), np.append(np.diff(sample.subject) == 0, False)
    idle = np.searchsorted(events, start, "right") == np.searchsorted(events, sample.stop, "right")
    instant = sample.stop - start <= INSTANT * sample.stop.max()
    joins = idle & follows & (instant | np.roll(instant & ~idle, -1))
    first = np.maximum.accumulate(np.where(np.roll(joins, 1), 0, np.arange(len(start))))
    return start[first], ~joins & ~(idle & (sample.stop - start[first] <= INSTANT * sample.stop.max()))


def refit_script(rows: pl.DataFrame, label: str, ratio: float | None, ties: str) -> str:
    """R that gives the reported hazard ratio and curves from rows.csv."""
    times = "start, stop" if "start" in rows else "time"
    terms = ["experimental", *(f"`{name}`" for name in rows.columns[rows.columns.index("stratum") + 1 : -1])]
    robust = rows["weight"].n_unique() > 1
    return f"""\
# {label}: ivsw reports a hazard ratio of {format_number(ratio, 7)}. Run this in the export's folder.
# The model's interval takes the rows as given. It is not valid where the times were adjusted: use the report's.
library(survival)
rows <- read.csv("rows.csv", colClasses = c(id = "character"), check.names = FALSE, encoding = "UTF-8")
fit <- coxph(
  Surv({times}, event) ~ {" + ".join(terms)} + strata(stratum),
  rows, weights = weight, {"cluster = subject, " * robust}ties = "{ties}", control = coxph.control(timefix = FALSE)
)
curves <- survfit(
  Surv({times}, event) ~ experimental, rows, weights = curve_weight, subset = curve_weight > 0, timefix = FALSE
)
print(exp(coef(fit)["experimental"]), digits = 7)
"""


def _replicates(
    loaded: Loaded, entry: Entry, until: float, context: FitContext, workers: int
) -> dict[str, pl.DataFrame]:
    settings, curves = context.spec.analysis, entry.fit.survival.curves if entry.fit.survival else ()
    plan = Bootstrap.of(
        loaded.trial, {"": (entry.fit, entry.method.resamples_whole_strata)}, settings, until, np.array(settings.times)
    )
    times, summaries, survival = plan.methods[""][1], [], []
    for batch, found in zip(plan.batches, plan.each(plan.draws, workers, context.progress), strict=True):
        draws, counted = found[""], np.array(batch) + 1
        reaches = all(curve.covers(until) for curve in curves)
        values = {"log_hazard_ratio": draws.log_ratio, "psi": draws.psi}
        for label, mean in zip(("control", "experimental", "difference"), draws.means, strict=True):
            values[f"restricted_mean_{label}"] = mean if reaches else np.full(len(mean), np.nan)
        values = {key: np.where(draws.failed, np.nan, x) for key, x in values.items()}
        summaries.append(
            frame_from_columns(
                {
                    "replicate": counted,
                    "failed": draws.failed.astype(int),
                    "until": np.full(len(counted), until),
                    **values,
                }
            )
        )
        for arm, curve, own in zip(("control", "experimental"), curves, draws.survival, strict=True):
            kept = own[times <= curve.end][:, ~draws.failed].T
            columns = {
                "replicate": np.repeat(counted[~draws.failed], kept.shape[1]),
                "arm": pl.repeat(arm, kept.size, eager=True),
            }
            survival.append(
                frame_from_columns(
                    columns | {"time": np.tile(times[times <= curve.end], len(kept)), "survival": kept.ravel()}
                )
            )
    return {
        "replicates": pl.concat(summaries),
        "replicate_curves": pl.concat(survival).sort("replicate", "arm", "time"),
    }
