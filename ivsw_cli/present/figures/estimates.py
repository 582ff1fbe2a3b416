"""Figures with an effect size, or an assumption about one, on the horizontal axis."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsw_cli.common.text import format_percent, format_time
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.present.figures.canvas import (
    BLUE,
    GREY,
    VERMILION,
    arm_labels,
    drawable,
    label,
    legend,
    panel,
    rate_label,
    ratio_axis,
    round_ticks,
    sheet,
    zero_line,
)
from ivsw_cli.present.report.alternatives import with_primary
from ivsw_cli.present.report.comparison import marked
from ivsw_cli.results.blocks import ScoreChart
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.estimates import Interval
from ivsw_cli.results.report_context import (
    OTHER_ESTIMAND_MARK,
    UNPUBLISHED_MARK,
    estimate_with_interval,
    other_estimand_mark,
)


class EstimateFigures:
    def __init__(self, findings: Findings) -> None:
        self.results, self.tables = findings.results, findings.tables
        self.level = format_percent(self.results.settings.level)
        self.rates = self.results.trial.rates
        self.per = rate_label(self.rates)

    def score(self, chart: ScoreChart) -> Figure:
        (figure, axes), factor = panel(chart.title), self.rates.factor if chart.rate else 1.0
        x, z = (column.cast(pl.Float64).to_numpy() for column in self.tables[chart.name])
        zero_line(axes)
        axes.axvline(int(chart.log_axis), color=GREY, linewidth=0.6)
        entries: list[tuple[Any, str]] = [
            (axes.plot(x * factor, z, color=BLUE)[0], f"{'z' if chart.is_z else 'g'}({chart.symbol})")
        ]
        if chart.is_z:
            critical = critical_value(self.results.settings.level)
            strip = axes.axhspan(-critical, critical, color=BLUE, alpha=0.12, linewidth=0)
            entries.append((strip, f"{self.level} interval"))
        if chart.roots:
            entries.append(
                (axes.plot(np.array(chart.roots) * factor, np.zeros(len(chart.roots)), "o", color=VERMILION)[0], "Root")
            )
        legend(axes, entries, 3)
        if chart.log_axis:
            ratio_axis(axes)
        else:
            axes.xaxis.set_major_locator(round_ticks(5))
        axes.set(
            xlabel=chart.axis + f" {self.per}" * chart.rate,
            ylabel="Standardised score, z" if chart.is_z else "Value of the equation",
        )
        return figure

    def comparators(self) -> Figure:
        results, methods = self.results, list(self.results.ratio_rows.values())
        ratios = [(marked(x), *vars(x.hazard_ratio).values()) for x in methods]
        differences = [
            (
                ""
                ""
                ""
                f"{label}{f', to {format_time(until)}' if until else f' {UNPUBLISHED_MARK}'}"
                + other_estimand_mark(ignores),
                *map(self.rates.scaled, (x.estimate, x.lower, x.upper)),
            )
            for label, until, ignores, x in results.hazard_differences
        ]
        height = 1.7 + 0.17 * (len(ratios) + len(differences))
        layout: dict[str, Any] = {
            "height_ratios": (len(ratios), len(differences)),
            "hspace": 1.25 / (height - 1.7),
            "right": 0.75,
        }
        if not differences:
            layout = {"right": 0.75}
        figure, (top, *lower) = sheet(
            f"Methods compared, with {self.level} intervals", height, 1 + bool(differences), 0.7, 2.35, 0.45, **layout
        )
        top.set_xscale("log")
        _forest(top, ratios, 1.0, BLUE)
        ratio_axis(top)
        top.set_xlabel("Hazard ratio (log scale)")
        for bottom in lower:
            _forest(bottom, differences, 0.0, VERMILION)
            bottom.xaxis.set_major_locator(round_ticks(4))
            bottom.set_xlabel(f"Hazard difference {self.per}")
        note = f"Left of the line: fewer events on {arm_labels(results.trial.arms, 22)['experimental']}."
        note += (
            " * Prone to selection bias." * any(x.selection_bias for x in methods) + f" {UNPUBLISHED_MARK} ivsw's own."
        )
        note += f"\n{OTHER_ESTIMAND_MARK} Answers another question." * any(
            x.ignores for x in results.comparison.methods.values()
        )
        figure.text(0.015, 0.012, note, fontsize=7.5, color=GREY, va="bottom")
        return figure

    def alternatives(self) -> Figure:
        rows = with_primary(self.results)
        groups = [[x for x in rows if x.measure == kind] for kind in dict.fromkeys(x.measure for x in rows)]
        height = 0.65 + 0.6 * len(groups) + min(0.2 * len(rows), 7.0)
        layout: dict[str, Any] = {
            "right": 0.75,
            "height_ratios": list(map(len, groups)),
            "hspace": 1.2 / (height - 1.85 + 1e-9) * (len(groups) > 1),
        }
        figure, panels = sheet(
            f"Alternative analyses, with {self.level} intervals", height, len(groups), 0.7, 2.5, 0.45, **layout
        )
        for axes, own in zip(panels, groups, strict=True):
            ratio = own[0].measure == "hazard_ratio"
            scaled = (lambda x: x) if ratio else self.rates.scaled
            axes.set_xscale("log" if ratio else "linear")
            unadjusted = np.array([scaled(x.intention_to_treat.estimate) for x in own], dtype=float)
            axes.plot(unadjusted, range(len(own)), "o", color=GREY, fillstyle="none", markersize=4, zorder=3)
            names = [label(x.name, 38) if drawable(x.name) else f"Row {rows.index(x) + 1}" for x in own]
            lines = [
                (name + other_estimand_mark(x.ignores), *map(scaled, (x.estimate, x.lower, x.upper)))
                for name, x in zip(names, own, strict=True)
            ]
            _forest(axes, lines, float(ratio), BLUE)
            if own[0] is rows[0] and (main := scaled(rows[0].estimate)) is not None:
                axes.axvline(main, color=BLUE, linestyle=":", linewidth=0.8, zorder=0)
            if ratio:
                ratio_axis(axes)
            else:
                axes.xaxis.set_major_locator(round_ticks(4))
            axes.set_xlabel("Hazard ratio (log scale)" if ratio else f"Hazard difference {self.per}")
        note = "Left of the line: fewer events. Dotted: the primary. Circles: intention to treat."
        note += f" {OTHER_ESTIMAND_MARK} Another question." * any(x.ignores for x in rows)
        figure.text(0.015, 0.04 / height, note, fontsize=7.5, color=GREY, va="bottom")
        return figure


def _forest(axes: Axes, rows: list[Any], null: float, colour: str) -> None:
    """One line for each (name, estimate, lower, upper). An open limit is an arrow to the edge."""
    axes.axvline(null, color="black", linewidth=0.6)
    for y, (_, *values) in enumerate(rows):
        if values[0] is not None:
            shown = [float(np.clip(x, 1e-4, 1e4)) if null else x for x in values if x is not None]
            axes.plot([min(shown), max(shown)], [y, y], color=colour)
            axes.plot(shown[0], y, "s", color=colour, markersize=5)
    edges = axes.get_xlim()
    for y, (_, estimate, lower, upper) in enumerate(rows):
        text = "no estimate" if estimate is None else estimate_with_interval(Interval(estimate, lower, upper))
        axes.text(1.03, y, text, transform=axes.get_yaxis_transform(), va="center", fontsize=7.5)
        for limit, edge in zip((lower, upper), edges, strict=True):
            if estimate is not None and limit is None and (lower, upper) != (None, None):
                axes.annotate("", (edge, y), (estimate, y), arrowprops={"arrowstyle": "->", "color": colour})
    axes.set_yticks(range(len(rows)), [row[0] for row in rows], fontsize=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
