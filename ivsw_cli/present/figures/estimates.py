"""Figures with an effect size, or an assumption about one, on the horizontal axis."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ivsw_cli.common.text import limits, moment, number, percent
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.present.figures.canvas import BLUE, GREY, VERMILION, label, legend, round_ticks, sheet, zero_line
from ivsw_cli.present.views import SENSITIVITY, per_unit, unit_of
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.exhibits import ScoreChart


class EstimateFigures:
    def __init__(self, findings: Findings) -> None:
        self.results, self.tables = findings.results, findings.tables
        self.level = percent(self.results.settings.level)
        self.per = label(per_unit(self.results))

    def score(self, chart: ScoreChart) -> Figure:
        figure, (axes,) = sheet(chart.title, 3.4)
        x, z = (column.to_numpy() for column in self.tables[chart.name])
        critical = critical_value(self.results.settings.level)
        strip = axes.axhspan(-critical, critical, color=BLUE, alpha=0.12, linewidth=0)
        zero_line(axes)
        axes.axvline(0, color=GREY, linewidth=0.6)
        entries = [
            (axes.plot(x, z, color=BLUE)[0], f"z({chart.symbol})"),
            (strip, f"Inside the {self.level} interval"),
        ]
        if roots := chart.roots:
            entries.append((axes.plot(roots, np.zeros(len(roots)), "o", color=VERMILION)[0], "Root"))
        legend(axes, entries, 3)
        axes.xaxis.set_major_locator(round_ticks(8))
        axes.set(xlabel=chart.axis, ylabel="Standardised score, z")
        return figure

    def robust_z(self) -> Figure:
        roots, axis = self.results.robust_constant_effect.roots, f"beta: hazard difference {self.per}"
        return self.score(ScoreChart("robust_z", "Robust constant effect", "", "beta", axis, roots))

    def comparators(self) -> Figure:
        methods = self.results.comparators.values()
        paper, robust = self.results.constant_effect, self.results.robust_constant_effect
        ratios = [(m.label + " *" * m.selection_bias, m.hazard_ratio, m.lower, m.upper) for m in methods]
        differences = [
            ("Paper's constant effect", paper.estimate, paper.lower, paper.upper),
            ("Robust constant effect", robust.estimate, robust.lower, robust.upper),
        ]
        height = 2.5 + 0.32 * len(ratios)
        layout: dict[str, Any] = {
            "height_ratios": (len(ratios), 2),
            "hspace": 2.0 / (height - 1.9) * 0.7,
            "right": 0.68,
        }
        figure, (top, bottom) = sheet(
            f"Methods compared, with {self.level} intervals", height, 2, 0.7, 1.85, 0.45, **layout
        )
        top.set_xscale("log")
        _forest(top, ratios, 1.0, BLUE)
        low, high = top.get_xlim()
        steps = (1, 1.5, 2, 3, 5, 7) if high / low < 6 else (1, 2, 5) if high / low < 100 else (1,)
        ticks = [m * 10.0**k for k in range(-3, 4) for m in steps if low <= m * 10.0**k <= high]
        top.set_xticks(ticks, [moment(tick) for tick in ticks])
        top.xaxis.set_minor_locator(NullLocator())
        top.set_xlabel("Hazard ratio (log scale)")
        _forest(bottom, differences, 0.0, VERMILION)
        bottom.xaxis.set_major_locator(round_ticks(5))
        bottom.set_xlabel(f"Hazard difference {self.per}")
        note = f"Left of the line: fewer events on {label(self.results.trial.arms.experimental, 22)}."
        note += " * Prone to selection bias." * any(m.selection_bias for m in methods)
        figure.text(0.015, 0.012, note, fontsize=7.5, color=GREY, va="bottom")
        return figure

    def sensitivity(self, name: str) -> Figure:
        direct, table = self.results.sensitivity.direct_effect, self.tables[f"sensitivity_{name}"]
        figure, (axes,) = sheet(f"Sensitivity to {SENSITIVITY[name][0]}", 3.6, top=0.8, left=1.05)
        width = np.ptp(table["value"].to_numpy())

        def series(rows: pl.DataFrame, prefix: str, shift: float, colour: str, marker: str) -> Any:
            columns = rows.select("value", *(prefix + key for key in ("estimate", "lower", "upper")))
            at, estimate, lower, upper = columns.cast(pl.Float64).to_numpy().T
            at = at + shift * width
            axes.vlines(at, np.fmin(lower, estimate), np.fmax(upper, estimate), color=colour)
            for limit, arrow in ((lower, "v"), (upper, "^")):  # an open limit
                axes.plot(at[np.isnan(limit)], estimate[np.isnan(limit)], arrow, color=colour, ms=11, fillstyle="none")
            return axes.plot(at, estimate, marker, color=colour, markersize=5)[0]

        zero_line(axes)
        entries = [(series(table, "", 0.0, BLUE, "o"), f"Robust effect and {self.level} interval")]
        if name == "tau":
            entries.append(
                (series(table.filter("supported"), "paper_", 0.012, VERMILION, "s"), "Paper's, where supported")
            )
        main = {"direct_effect": 0.0, "switcher_effect": 1.0, "tau": self.results.tau}[name]
        entries.append(
            (
                axes.axvline(main, color=GREY, linestyle=":", zorder=0),
                "End of the main curve" if name == "tau" else "Main analysis",
            )
        )
        if name == "direct_effect" and direct and (tipping := direct.tipping_point) is not None:
            entries.append(
                (
                    axes.axvline(tipping, color=VERMILION, linestyle="--"),
                    f"Tipping point ({number(tipping, 3)})",
                )
            )
        legend(axes, entries)
        axis = {
            "direct_effect": f"Assumed direct effect of assignment on the hazard, {self.per}",
            "switcher_effect": "Assumed effect in control patients who switch, as a multiple of the main effect",
            "tau": f"tau ({label(unit_of(self.results) or 'units of the data')})",
        }[name]
        axes.xaxis.set_major_locator(round_ticks(8))
        axes.set(xlabel=axis, ylabel=f"Hazard difference {self.per}")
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
        text = "no estimate" if estimate is None else f"{number(estimate, 3)} ({limits((lower, upper), 3)})"
        axes.text(1.03, y, text, transform=axes.get_yaxis_transform(), va="center", fontsize=7.5)
        for limit, edge in zip((lower, upper), edges, strict=True):
            if estimate is not None and limit is None:
                axes.annotate("", (edge, y), (estimate, y), arrowprops={"arrowstyle": "->", "color": colour})
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
