"""Figures with time on the horizontal axis."""

from itertools import cycle
from textwrap import fill
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivsw_cli.common.text import format_exact, format_p_value, format_percent
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.present.figures.canvas import (
    ARM_STYLE,
    GREY,
    PALETTE,
    arm_labels,
    legend,
    panel,
    sheet,
    unit_label,
)
from ivsw_cli.results.arms import ARMS, Arm
from ivsw_cli.results.blocks import SurvivalChart
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.report_context import NOT_RECENSORED

AT_RISK_MARGIN = 0.92


class TimeFigures:
    def __init__(self, findings: Findings) -> None:
        self.results, self.tables = findings.results, findings.tables
        self.arms = self._arms(48)
        self.level = format_percent(self.results.settings.level)
        self._time_label = f"Time since randomisation ({unit_label(self.results.trial.time_unit)})"
        self.last = self.results.trial.last_follow_up
        self.end = self.results.curve.end if self.results.curve else self.last

    def _arms(self, width: int) -> dict[Arm, str]:
        return arm_labels(self.results.trial.arms, width)

    def _time_axis(self, axes: Axes, axis: str, at_risk: str | None = "", method: str | None = None) -> None:
        """Round ticks and, unless `at_risk` is None, beneath them the numbers with that prefix, or a method's own."""
        table = self.tables["axis_at_risk"].filter(axis=axis)
        if method:
            own = self.tables["comparison_at_risk"].filter(method=method)
            table = table.with_columns(own.filter(arm=arm)["at_risk"].alias(arm) for arm in ARMS)
        end = self.end if axis == "curve" else self.last
        axes.set_xlim(0, end * 1.01)
        axes.set_xticks(table["time"].to_list(), [format_exact(time) for time in table["time"]])
        axes.set_xlabel(self._time_label, labelpad=2)
        if at_risk is None:
            return

        def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> None:
            where: dict[str, Any] = {
                "xycoords": axes.get_xaxis_transform(),
                "textcoords": "offset points",
                "annotation_clip": False,
            }
            axes.annotate(text, (time, 0), (shift, -36 - 10 * line), fontsize=7, **where, **style)

        shift = -5 - 2.3 * len(str(table["control"][0]))
        write("At risk", 0, 0, shift, ha="right", fontweight="bold")
        for line, arm in enumerate(ARMS, 1):
            write(self._arms(13)[arm], 0, line, shift, ha="right", color=ARM_STYLE[arm]["color"])
            for time, number in table.select("time", at_risk + arm).iter_rows():
                write(str(number), time, line, ha="center")

    @staticmethod
    def _steps(table: pl.DataFrame, columns: tuple[str, ...], start: float | None, end: float) -> list[Floats]:
        """Time and the columns, from `start` at time 0 and held flat up to `end`."""
        time = np.concatenate(([0.0], table["time"].to_numpy(), [max(end, table["time"][-1])]))
        series = [table[name].cast(pl.Float64).to_numpy() for name in columns]
        return [time, *(np.concatenate(([x[0] if start is None else start], x, x[-1:])) for x in series)]

    def _with_interval(self, axes: Axes, steps: list[Floats], style: dict[str, Any]) -> Any:
        time, estimate, lower, upper = steps
        axes.fill_between(time, lower, upper, step="post", color=style["color"], alpha=0.14, linewidth=0)
        return axes.step(time, estimate, where="post", **style)[0]

    def _by_arm(
        self, title: str, table: str, column: str, start: float, at_risk: str, prefix: str = ""
    ) -> tuple[Figure, Axes]:
        figure, axes = panel(title, 2.9, AT_RISK_MARGIN, 0.95)
        entries = []
        for arm in ARMS:
            steps = self._steps(
                self.tables[table].filter(arm=arm), (column, f"{prefix}lower", f"{prefix}upper"), start, 0
            )
            entries.append((self._with_interval(axes, steps, ARM_STYLE[arm]), self._arms(18)[arm]))
        legend(axes, entries)
        self._time_axis(axes, "follow_up", at_risk)
        return figure, axes

    def survival(self) -> Figure:
        figure, axes = self._by_arm("Survival by randomised arm", "kaplan_meier", "survival", 1.0, "")
        axes.set(ylim=(0, 1.02), ylabel="Probability of no event")
        p = format_p_value(self.results.intention_to_treat.logrank.p_value)
        axes.text(0.02, 0.03, f"Log-rank p-value {p}", transform=axes.transAxes, fontsize=7)
        return figure

    def time_to_switch(self) -> Figure:
        figure, axes = self._by_arm(
            "Time to first switch", "time_to_switch", "incidence", 0.0, "unswitched_", "incidence_"
        )
        top = min(1.02, max(0.05, axes.get_ylim()[1]))
        axes.set(ylim=(-0.01 * top, top), ylabel="Share who have switched")
        return figure

    def method_survival(self, chart: SurvivalChart) -> Figure:
        table = self.tables["comparison_curves"].filter(method=chart.method)
        curves = {arm: self._steps(table.filter(arm=arm), ("survival", "lower", "upper"), 1.0, 0) for arm in ARMS}
        return self._over_observed(chart.title, curves, "follow_up", chart.method, chart.wide)

    def _over_observed(
        self, title: str, curves: dict[Arm, list[Floats]], axis: str, method: str | None = None, wide: bool = False
    ) -> Figure:
        """Each curve is time, the estimate, its limits and perhaps an isotonic fit."""
        isotonic = len(curves["control"]) > 4
        if wide:
            figure, (axes,) = sheet(title, 3.3, bottom=AT_RISK_MARGIN, left=1.2, top=0.5)
        else:
            figure, axes = panel(title, 2.6, AT_RISK_MARGIN, 0.95, 0.42)
        entries, lowest, end = [], 1.0, self.end if axis == "curve" else self.last
        for arm, steps in curves.items():
            style = ARM_STYLE[arm]
            line = self._with_interval(axes, steps[:4], style | {"linewidth": 0.6 if isotonic else 1.3})
            if isotonic:
                line = axes.step(steps[0], steps[4], where="post", linewidth=1.6, **style)[0]
            entries.append((line, self._arms(30 if wide else 13)[arm]))
            time, observed = self._steps(self.tables["kaplan_meier"].filter(arm=arm), ("survival",), 1.0, 0)
            axes.step(time, observed, where="post", color=style["color"], linestyle=":", linewidth=0.9)
            lowest = min(lowest, np.nanmin(steps[1:3]), observed[time <= end].min())
        legend(axes, [*entries, (axes.plot([], [], ":", color=GREY)[0], "Observed")], 3)
        axes.set(ylim=(max(0.0, lowest - 0.05), min(axes.get_ylim()[1], 1.2)), ylabel="Probability of no event")
        self._time_axis(axes, axis, method=method)
        return figure

    def control_survival(self) -> Figure:
        table, methods = self.tables["comparison_curves"].filter(arm="control"), self.results.comparison.methods
        figure, (axes,) = sheet(
            f"Survival on {self._arms(36)['control']} under each adjustment", 4.2, top=0.45, left=0.7, right=0.62
        )
        styles = cycle([{"color": colour, "linestyle": dashes} for dashes in ("-", "--") for colour in PALETTE])
        for name, found in methods.items():
            if len(own := table.filter(method=name)) and not (found.selection_bias or name.endswith(NOT_RECENSORED)):
                style: dict[str, Any] = {"color": "black", "linewidth": 2} if name == "itt" else next(styles)
                axes.step(
                    own["time"],
                    own["survival"],
                    where="post",
                    label=fill(found.label, 30),
                    **{"linewidth": 1.1, **style},
                )
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=7.5, borderaxespad=0)
        axes.set(ylim=(0, 1.02), ylabel="Probability of no event")
        self._time_axis(axes, "follow_up", None)
        return figure
