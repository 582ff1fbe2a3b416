"""Estimates against an assumed value."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsw_cli.common.text import format_percent
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.present.figures.canvas import (
    BLUE,
    GREY,
    VERMILION,
    legend,
    rate_label,
    ratio_axis,
    round_ticks,
    sheet,
    unit_label,
)
from ivsw_cli.results.comparison import Primary
from ivsw_cli.results.documents import Results
from ivsw_cli.results.report_context import SENSITIVITY_LABELS


def refitted(results: Results, primary: Primary, name: str) -> Figure:
    found, ratio, factor = primary.sensitivity[name], primary.measure == "hazard_ratio", results.trial.rates.factor
    across = factor if name == "direct_effect" else 1.0
    figure, (top, bottom) = sheet(
        f"The primary estimate's sensitivity to {SENSITIVITY_LABELS[name][0]}",
        2.3,
        columns=2,
        top=0.55,
        left=0.85,
        bottom=0.6,
        wspace=0.35,
    )
    at, entries = across * np.array([row.value for row in found.rows]), {}
    for axes, scale, intervals in (
        (top, 1.0 if ratio else factor, [row.effect for row in found.rows]),
        (bottom, 1.0, [row.restricted_mean.difference for row in found.rows]),
    ):
        estimate, lower, upper = scale * np.array([(x.estimate, x.lower, x.upper) for x in intervals], dtype=float).T
        entries[f"Estimate and {format_percent(results.settings.level)} interval"] = draw_intervals(
            axes, at, estimate, lower, upper, BLUE, "o"
        )
        widths = (upper - lower)[np.isfinite(upper - lower)]
        if not (ratio and axes is top) and name != "tau" and len(widths) and widths.max() > 10 * np.median(widths) > 0:
            reach = 2 * np.median(
                widths
            )  # so that one wild interval, which runs off the axes, does not flatten the rest
            axes.set_ylim(np.nanmin(estimate) - reach, np.nanmax(estimate) + reach)
        entries["Main analysis"] = axes.axvline(across * (found.main or 0), color=GREY, linestyle=":", zorder=0)
        if found.tipping_point:
            entries[f"Tipping point ({found.tipping_point:.0%})"] = axes.axvline(
                found.tipping_point, color=VERMILION, linestyle="--", zorder=0
            )
        entries |= {words: mark for mark, words in mark_failures(axes, at[np.isnan(estimate)])}
        axes.axhline(float(ratio and axes is top), color="black", linewidth=0.6, zorder=1)
        axes.xaxis.set_major_locator(round_ticks(5))
    legend(top, [(mark, words) for words, mark in entries.items()], 3)
    figure.supxlabel(axis_label(results, name), fontsize=8, y=0.08)
    bottom.set(ylabel=f"Time gained\n({unit_label(results.trial.time_unit)})", xlim=top.get_xlim())
    top.set_ylabel("Hazard ratio (log scale)" if ratio else f"Hazard difference\n{rate_label(results.trial.rates)}")
    if ratio:
        ratio_axis(top, "y")
    return figure


def draw_intervals(
    axes: Axes, at: Floats, estimate: Floats, lower: Floats, upper: Floats, colour: str, marker: str
) -> Any:
    axes.update_datalim(np.column_stack((at, at)), updatey=False)  # so that a value with no estimate is in view
    axes.vlines(at, np.fmin(lower, estimate), np.fmax(upper, estimate), color=colour)
    for limit, other, arrow in ((lower, upper, "v"), (upper, lower, "^")):
        unbounded = np.isnan(limit) & ~np.isnan(other)
        axes.plot(at[unbounded], estimate[unbounded], arrow, color=colour, ms=11, fillstyle="none")
    return axes.plot(at, estimate, marker, color=colour, markersize=5)[0]


def mark_failures(axes: Axes, at: Floats) -> list[tuple[Any, str]]:
    marks = axes.plot(at, np.full(len(at), 0.04), "x", color="black", transform=axes.get_xaxis_transform())
    return [(marks[0], "No estimate")] if len(at) else []


def axis_label(results: Results, name: str) -> str:
    return {
        "direct_effect": f"Assumed direct effect of assignment on the hazard, {rate_label(results.trial.rates)}",
        "switcher_effect": "Assumed effect in control patients who switch, as a multiple of the main effect",
        "switch_benefit": "Assumed effect of switching, as a multiple of the estimated psi (0 is intention to treat)",
        "tau": f"tau ({unit_label(results.trial.time_unit)})",
    }[name]
