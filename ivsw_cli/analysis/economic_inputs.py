"""What an economic model needs from one method: its rows, its curves and their bootstrap replicates."""

import re
from contextlib import suppress

import numpy as np
import polars as pl

from ivsw_cli.analysis.bootstrap import Bootstrap
from ivsw_cli.analysis.comparison import Entry, bootstrapped, curve_frame, failure_cautions
from ivsw_cli.analysis.describe import data_cautions, trial_summary
from ivsw_cli.analysis.run import UNCUT, context_for, fit_comparators, horizon
from ivsw_cli.common.progress import Progress
from ivsw_cli.errors import FitError
from ivsw_cli.ingest.load import Loaded
from ivsw_cli.methods.shape import Context, Rows
from ivsw_cli.methods.table import SCSM
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.cautions import Caution, listed
from ivsw_cli.results.tables import frame


def export_tables(
    loaded: Loaded, name: str, workers: int, progress: Progress
) -> tuple[dict[str, pl.DataFrame], tuple[Caution, ...]]:
    """`name` is a row of the comparison, whose method the spec lists."""
    trial, spec = loaded.trial, loaded.spec
    with numerical_work():
        context = context_for(trial, spec, progress)
        scsm = None
        if SCSM.name in (name, spec.analysis.primary):  # as primary, it sets the automatic horizon
            with suppress(*[FitError] * (name != SCSM.name)):
                scsm = SCSM.fit(trial, spec.analysis, context)
        if scsm and name == SCSM.name:
            entry = Entry(SCSM, SCSM.label, scsm)
        else:
            fitted = fit_comparators(trial, [name.removesuffix(UNCUT)], context, alternatives=name.endswith(UNCUT))
            entry = fitted.get(name) or fitted[name.removesuffix(UNCUT)]
        if entry.fit.curves is None:
            reason = entry.ratio.reason if entry.ratio else "Its estimate runs away. Choose an earlier analysis.tau."
            raise FitError(f"{entry.label} has nothing to export. {reason}")
        until = horizon(trial, spec, scsm.record.curve.end if scsm else None)
        entry = bootstrapped(trial, {name: entry}, until, context, workers)[name]
        assert entry.fit.curves
        tables = {"curves": curve_frame(entry.fit.curves)}
        if entry.fit.rows:
            tables["rows"] = _rows(entry.fit.rows, loaded.ids)
        if spec.analysis.bootstrap and entry.fit.replicate:
            tables |= _replicates(loaded, entry, until, context, workers)
    left_out = data_cautions(trial_summary(trial, loaded.account, spec))
    cautions = (
        *(x for x in left_out if x.code == "subjects_excluded"),
        *entry.fit.cautions,
        *failure_cautions({name: entry}, spec.analysis.bootstrap),
    )
    return tables, listed(cautions, spec.accept_warnings)


def _rows(rows: Rows, ids: pl.Series) -> pl.DataFrame:
    """`subject` repeats the id in a form that no spreadsheet or reader takes for a number or a date."""
    sample, own = rows.sample, ids.gather(rows.sample.subject)
    times = {"time": sample.stop} if sample.start is None else {"start": sample.start, "stop": sample.stop}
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
        while name in columns:
            name += "_"
        columns[name] = values
    return frame(columns).filter(sample.stop > 0).sort("id", *times)


def _replicates(loaded: Loaded, entry: Entry, until: float, context: Context, workers: int) -> dict[str, pl.DataFrame]:
    settings, curves = context.spec.analysis, entry.fit.curves or ()
    plan = Bootstrap.of(
        loaded.trial, {"": entry.fit}, settings.seed, settings.bootstrap, until, np.array(settings.times)
    )
    times, summaries, survival = plan.methods[""][1], [], []
    for batch, found in zip(plan.batches, plan.each(plan.draws, workers, context.progress), strict=True):
        draws, number = found[""], np.array(batch) + 1
        reaches = all(curve.covers(until) for curve in curves)
        values = {"log_hazard_ratio": draws.log_ratio, "psi": draws.psi}
        for label, mean in zip(("control", "experimental", "difference"), draws.means, strict=True):
            values[f"restricted_mean_{label}"] = mean if reaches else np.full(len(mean), np.nan)
        values = {key: np.where(draws.failed, np.nan, x) for key, x in values.items()}
        summaries.append(
            frame(
                {
                    "replicate": number,
                    "failed": draws.failed.astype(int),
                    "until": np.full(len(number), until),
                    **values,
                }
            )
        )
        for arm, curve, own in zip(("control", "experimental"), curves, draws.survival, strict=True):
            kept = own[times <= curve.end][:, ~draws.failed].T
            columns = {
                "replicate": np.repeat(number[~draws.failed], kept.shape[1]),
                "arm": pl.repeat(arm, kept.size, eager=True),
            }
            survival.append(
                frame(columns | {"time": np.tile(times[times <= curve.end], len(kept)), "survival": kept.ravel()})
            )
    return {
        "replicates": pl.concat(summaries),
        "replicate_curves": pl.concat(survival).sort("replicate", "arm", "time"),
    }
