"""What stands behind a method's estimate: its weights, its residuals and its untreated curves."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ivsw_cli.common.text import format_exact, format_p_value
from ivsw_cli.present.figures.canvas import ARM_STYLE, BLUE, GREY, VERMILION, legend, panel, ratio_axis, sheet
from ivsw_cli.present.figures.over_time import TimeFigures
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.blocks import ArmsChart, HazardsChart, WeightsChart


class MethodFigures(TimeFigures):
    def weights(self, chart: WeightsChart) -> Figure:
        figure, (spread, numbers) = sheet(chart.title, 2.6, columns=2, top=0.75, left=0.65, wspace=0.28)
        entries: list[tuple[Any, str]] = []
        counts: list[tuple[Any, str]] = []
        for arm in ARMS:
            own, style, name = self.tables[chart.name].filter(arm=arm), ARM_STYLE[arm], self._arms(16)[arm]
            thin: dict[str, Any] = {"color": style["color"], "linestyle": ":", "linewidth": 0.9}
            band = spread.fill_between(
                own["time"], own["first_quartile"], own["third_quartile"], color=style["color"], alpha=0.2, linewidth=0
            )
            entries.append(((band, spread.plot(own["time"], own["median"], **style)[0]), f"{name}: median, quartiles"))
            spread.plot(own["time"], own.select("minimum", "maximum").to_numpy(), **thin)
            numbers.plot(own["time"], own["at_risk"], **thin)
            counts.append((numbers.plot(own["time"], own["effective_at_risk"], **style)[0], f"{name}: effective"))
        for axes, own_entries, dotted in ((spread, entries, "Least and greatest"), (numbers, counts, "Actual")):
            legend(axes, [*own_entries, (axes.plot([], [], ":", color=GREY)[0], dotted)], 1)
            self._time_axis(axes, "follow_up", None)
        spread.set(ylim=(0, None), ylabel="Weight")
        numbers.set(ylim=(0, None), ylabel="Number at risk")
        return figure

    def hazards(self, chart: HazardsChart) -> Figure:
        table, results = self.tables[chart.name], self.results
        record = results.comparators.get(chart.method, results.intention_to_treat)
        test = record.diagnostics and record.diagnostics.proportional_hazards
        figure, axes = panel(
            f"Proportional hazards: p-value {format_p_value(test.p_value if test else None)}", 2.6, top=0.6
        )
        time, residual, smooth, lower, upper = np.exp(np.clip(table.to_numpy(), -12, 12)).T
        time = table["time"]
        axes.plot(time, residual, ".", color=GREY, markersize=2, alpha=0.6)
        band = axes.fill_between(time, lower, upper, color=BLUE, alpha=0.15, linewidth=0)
        entries = [((band, axes.plot(time, smooth, color=BLUE)[0]), f"Smooth, {self.level} limits")]
        legend(
            axes,
            [
                *entries,
                (axes.axhline(record.hazard_ratio or 1, color=VERMILION, linestyle="--", linewidth=1), "The estimate"),
            ],
        )
        self._time_axis(axes, "follow_up", None)
        ratio_axis(axes, "y")
        axes.set_ylabel("Hazard ratio (log scale)")
        return figure

    def by_arm(self, chart: ArmsChart) -> Figure:
        (figure, axes), entries = panel(chart.title), []
        for arm in ARMS:
            if len(own := self.tables[chart.name].filter(arm=arm)):
                x, y = (np.append(start, own[:, i]) for i, start in ((1, 0.0), (2, float(not chart.diagonal))))
                entries.append((axes.step(x, y, where="post", **ARM_STYLE[arm])[0], self._arms(18)[arm]))
        legend(axes, entries)
        if chart.diagonal:
            axes.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
        axes.set(xlabel=chart.x_label, ylabel=chart.y_label, ylim=(0, None), xlim=(0, None))
        if chart.x_label is None:  # stretched time may run past follow-up
            ticks = self.tables["axis_at_risk"].filter(axis="follow_up")["time"]
            marks = np.arange(0, axes.get_xlim()[1], ticks[1] * np.ceil(axes.get_xlim()[1] / ticks[1] / 8))
            axes.set_xticks(marks, map(format_exact, marks))
            axes.set_xlabel(self._time_label.replace("Time since randomisation", "Untreated time"))
        return figure
