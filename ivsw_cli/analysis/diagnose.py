"""What a reviewer asks of every method: proportional hazards, and how many stand behind its curves."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from scipy.special import chdtrc

from ivsw_cli.analysis.comparison import TOO_FEW, Entry, at_risk, last_supported
from ivsw_cli.common.text import moment, rounded_down
from ivsw_cli.errors import FitError
from ivsw_cli.methods.shape import Context, Rows
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.thinning import reported_index
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Comparison
from ivsw_cli.results.diagnostics import Diagnostics, ProportionalHazards
from ivsw_cli.results.tables import frame
from ivsw_cli.results.telling import UNCUT
from ivsw_cli.survival.proportionality import proportionality


def diagnosed(name: str, entry: Entry, context: Context) -> Entry:
    """With the diagnostics that only a report needs, and that a simulation or a refit therefore does not pay for."""
    fit = entry.fit
    if not fit.rows:
        return entry
    found, tables = fit.diagnose() if fit.diagnose else (Diagnostics(), {})
    with suppress(FitError):
        test, residuals = _proportional(fit.rows, context.level)
        found = replace(found, proportional_hazards=test)
        tables = {**tables, f"{name.replace('-', '_')}_schoenfeld": residuals}
    record: Any = replace(fit.record, diagnostics=found)
    return replace(entry, fit=replace(fit, record=record, tables={**fit.tables, **tables}))


def _proportional(rows: Rows, level: float) -> tuple[ProportionalHazards, pl.DataFrame]:
    found = proportionality(rows.cox, rows.sample, rows.earlier, level)
    (overall, terms), k = found.overall, reported_index(found.time, np.empty(0))
    test = ProportionalHazards(found.chi_square, chdtrc(1, found.chi_square), overall, terms, chdtrc(terms, overall))
    columns = {"time": found.time, "residual": found.residual, "smooth": found.smooth}
    columns |= {"lower": found.smooth - found.margin, "upper": found.smooth + found.margin}
    return test, frame({name: x[k] for name, x in columns.items()})


def at_risk_by_method(entries: Mapping[str, Entry], times: Floats) -> pl.DataFrame:
    """The numbers under each method's curves."""
    frames = []
    for name, entry in entries.items():
        for arm in ARMS if entry.fit.followed else ():
            assert entry.fit.followed
            count, effective = at_risk(entry.fit.followed, arm == "experimental", times)
            columns = {"time": times, "at_risk": count.astype(int), "effective_at_risk": effective}
            frames.append(frame({"method": [name] * len(times), "arm": [arm] * len(times), **columns}))
    return pl.concat(frames)


def few_at_risk(
    comparison: Comparison, entries: Mapping[str, Entry], arms: ByArm[str], unit: str | None
) -> Iterator[Caution]:
    """A row without recensoring nearly always has a thin tail, so the comparison's table alone shows that."""
    for name, found in comparison.methods.items():
        if name.endswith(UNCUT):
            continue
        least, rows = found.effective_at_risk, entries[name].fit.followed
        if least and rows and least[arm := min(ARMS, key=least.__getitem__)] < TOO_FEW:
            last = last_supported(rows, comparison.until)
            remedy = (
                (f" Ten remain up to {moment(rounded_down(last))}: see analysis.restricted_mean_until.") if last else ""
            )
            yield Caution(
                "few_at_risk",
                f"{found.label}: its time gained rests on few subjects. By the horizon, "
                f"{moment(comparison.until, unit)}, "
                f"the effective number at risk on {arms[arm]} has fallen to {least[arm]:.1f}.{remedy}",
                method=name,
            )
