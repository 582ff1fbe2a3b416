"""Figures of a simulation study."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from ivsw_cli.common.progress import Progress
from ivsw_cli.present.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    VERMILION,
    legend,
    render,
    round_ticks,
    sheet,
)
from ivsw_cli.present.figures.methods import method_grid
from ivsw_cli.present.study_views import COMPARED, RATE_NAMES
from ivsw_cli.results.study import Performance, Rate, StudySummary

_STYLES = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"), (ORANGE, "D"), (PURPLE, "v"), (GREY, "P"))


def draw_study(summary: StudySummary, replicates: pl.DataFrame, progress: Progress) -> dict[str, bytes]:
    drawings = {
        "power": partial(_power, summary),
        "coverage": partial(_coverage, summary),
        "estimates": partial(_estimates, summary, replicates),
    }
    if any(row.quantity.startswith(tuple(COMPARED)) for row in summary.summary):
        sizes = dict.fromkeys(row.n for row in summary.summary)
        drawings["methods"] = partial(
            method_grid, {f"n = {n}": [x for x in summary.summary if x.n == n] for n in sizes}
        )
    return render(drawings, True, progress)


def _with_error(rows: Sequence[Performance | Rate], value: str, error: str) -> tuple[np.ndarray, np.ndarray]:
    """Percentages, and the half-width of their 95% Monte Carlo interval."""
    values, errors = (100 * np.array([getattr(row, key) for row in rows], dtype=float) for key in (value, error))
    return values, 1.96 * np.nan_to_num(errors)


def _power(summary: StudySummary) -> Figure:
    figure, (axes,) = sheet("Rejection rates, with 95% Monte Carlo intervals", 4.3, top=1.0)
    entries = []
    for name, (colour, marker) in zip((name for name in RATE_NAMES if name.startswith("reject")), _STYLES, strict=True):
        if not (rows := [row for row in summary.rates if row.measure == name]):
            continue
        rates, errors = _with_error(rows, "rate", "mcse")
        sizes = [row.n for row in rows]
        axes.vlines(sizes, rates - errors, rates + errors, color=colour, linewidth=0.8)
        entries.append((axes.plot(sizes, rates, color=colour, marker=marker, markersize=5)[0], RATE_NAMES[name]))
    nominal = 100 * (1 - summary.level)
    legend(axes, [*entries, (axes.axhline(nominal, color=GREY, linestyle=":"), "Nominal size")])
    if len(sizes) <= 8:
        axes.set_xticks(sizes)
    axes.set(ylim=(0, 102), xlabel="Subjects in the trial", ylabel="Trials that reject (%)")
    return figure


def _coverage(summary: StudySummary) -> Figure:
    rows = [row for row in summary.summary if row.coverage is not None] or summary.summary
    height = min(1.3 + 0.24 * len(rows), 20)
    figure, (axes,) = sheet("Coverage, with 95% Monte Carlo intervals", height, left=2.5, top=0.45, bottom=0.65)
    coverage, errors = _with_error(rows, "coverage", "coverage_mcse")
    y = np.arange(len(rows))
    axes.axvline(100 * summary.level, color=GREY, linestyle=":")
    axes.hlines(y, coverage - errors, np.minimum(coverage + errors, 100), color=BLUE)
    axes.plot(coverage, y, "o", color=BLUE, markersize=4)
    axes.set_yticks(y, [f"{row.quantity.replace('restricted_mean_difference', 'means')}, n = {row.n}" for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Intervals that hold the truth (%); dotted: nominal")
    return figure


def _estimates(summary: StudySummary, replicates: pl.DataFrame) -> Figure:
    figure, (axes,) = sheet("Constant effects over the replicates", top=0.8)
    sizes = replicates["n"].unique().sort().to_list()
    entries: list[tuple[Any, str]] = []
    for shift, name, title, (colour, marker) in zip(
        (-0.1, 0.1), ("beta", "robust_beta"), ("Constant effect", "Robust effect"), _STYLES, strict=False
    ):
        for x, n in enumerate(sizes):
            values = replicates.filter(n=n)[f"{name}.estimate"].drop_nulls().to_numpy()
            if len(values):
                low, first, median, third, high = np.quantile(values, (0.025, 0.25, 0.5, 0.75, 0.975))
                axes.vlines([x + shift] * 2, [low, first], [high, third], color=colour, linewidth=[1, 5])
                axes.plot(x + shift, median, marker, color=colour, markerfacecolor="white")
        entries.append(
            (
                axes.plot([], [], marker=marker, color=colour, markerfacecolor="white")[0],
                f"{title}: median, middle 50% and 95%",
            )
        )
    truth = next(row.truth for row in summary.summary if row.quantity == "beta")
    if truth is not None:
        entries.append((axes.axhline(truth, color=GREY, linestyle=":"), "Truth"))
    legend(axes, entries)
    axes.set_xticks(range(len(sizes)), [str(n) for n in sizes])
    axes.yaxis.set_major_locator(round_ticks(8))
    axes.set(
        xlim=(-0.6, len(sizes) - 0.4),
        xlabel="Subjects in the trial",
        ylabel="Hazard difference per unit of time",
    )
    return figure
