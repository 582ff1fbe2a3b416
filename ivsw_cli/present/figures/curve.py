"""The figures of the SCSM's curve B(t), and of the robust effect that goes with it."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from ivsw_cli.common.text import format_p_value, format_percent, format_time
from ivsw_cli.present.figures.canvas import (
    ARM_STYLE,
    BLUE,
    GREEN,
    GREY,
    VERMILION,
    legend,
    rate_label,
    round_ticks,
    sheet,
    zero_line,
)
from ivsw_cli.present.figures.over_time import AT_RISK_MARGIN, TimeFigures
from ivsw_cli.present.figures.sensitivity import axis_label, draw_intervals, mark_failures
from ivsw_cli.results.arms import ARMS
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.report_context import SENSITIVITY_LABELS


class CurveFigures(TimeFigures):
    def effect(self) -> Figure:
        horizon, curve, constant = self.results.horizon, self.results.curve, self.results.constant_effect
        assert horizon and curve and constant
        weak = horizon.first_unsupported
        title, top = "SCSM: effect of treatment, adjusted for switching", 0.6 if weak is None else 0.72
        figure, (axes,) = sheet(title, 3.5, bottom=AT_RISK_MARGIN, left=1.2, top=top)
        columns = ("estimate", "lower", "upper", "band_lower", "band_upper")
        time, estimate, lower, upper, *band = self._steps(self.tables["curve"], columns, 0.0, self.end)
        zero_line(axes)
        interval = axes.fill_between(time, lower, upper, step="post", color=BLUE, alpha=0.2, linewidth=0)
        entries: list[tuple[Any, str]] = [(axes.step(time, estimate, where="post", color=BLUE)[0], "B(t)")]
        entries.append((interval, f"{self.level} pointwise interval"))
        if curve.band_from is not None:
            edges = [axes.step(time[1:], edge[1:], where="post", color=GREY, linewidth=0.8)[0] for edge in band]
            entries.append((edges[0], f"{self.level} uniform band"))
        if (beta := constant.estimate) is not None:
            line = axes.plot([0, self.end], [0, beta * self.end], color=VERMILION, linestyle="--")[0]
            entries.append((line, "Constant effect"))
        if weak is not None:
            span = axes.axvspan(
                weak,
                self.end * 1.01,
                facecolor="none",
                edgecolor="#bbbbbb",
                hatch="//",
                linewidth=0,
                zorder=0,
            )
            entries.append((span, "Weak instrument"))
        legend(axes, entries)
        axes.set_ylabel(f"Cumulative hazard difference\n(above 0: more events on {self._arms(14)['experimental']})")
        self._time_axis(axes, "curve")
        return figure

    def test_process(self) -> Figure:
        table, tests = self.tables["test_process"], self.results.tests
        assert tests
        figure, panels = sheet(
            "Tests against their null distributions", 2.3, columns=2, top=0.55, left=0.8, wspace=0.35
        )
        for axes, (name, title, quantity, test) in zip(
            panels,
            (
                ("no_effect", "No effect", "B(t)", tests.no_effect),
                ("constant_effect", "Constant effect", "B(t) - beta t", tests.constant_effect),
            ),
            strict=True,
        ):
            draws = tuple(column for column in table.columns if column.startswith(f"{name}_draw"))
            time, observed, *paths = self._steps(table, (name, *draws), 0.0, self.end)
            drawn = axes.plot(time, np.transpose(paths), drawstyle="steps-post", color="#aaaaaa", linewidth=0.5)
            line = axes.step(time, observed, where="post", color=BLUE, linewidth=1.8)[0]
            zero_line(axes)
            axes.set_title(f"{title}: p-value {format_p_value(test.p_value)}", fontsize=8)
            axes.set_ylabel(
                quantity + "\n(one step from the null)" * (self.results.settings.tests_under == "hypothesis")
            )
            self._time_axis(axes, "curve", None)
        figure.legend(
            [line, drawn[0]],
            ["Observed", f"{len(paths)} resampled paths"],
            ncols=2,
            loc="upper right",
            bbox_to_anchor=(1, 1),
            fontsize=7,
            columnspacing=0.8,
        )
        return figure

    def instrument_strength(self) -> Figure:
        table = self.tables["instrument_strength"]
        title = "Strength of the instrument over time"
        figure, (shares, gap) = sheet(title, 2.4, columns=2, top=0.65, left=0.8, wspace=0.3)
        time, entries = table["time"].to_numpy(), []
        for arm in ARMS:
            entries.append(
                (shares.plot(time, table[f"treated_{arm}"].to_numpy(), **ARM_STYLE[arm])[0], self._arms(18)[arm])
            )
        legend(shares, entries, 1)
        shares.set(ylim=(-0.03, 1.03), ylabel=f"Share of those at risk\non {self._arms(16)['experimental']}")
        values, supported = table["gap"].to_numpy(), table["supported"].to_numpy()
        zero_line(gap)
        gap.plot(time, values, color="black")
        weak = gap.plot(time[~supported], values[~supported], "x", color=VERMILION, markersize=4)[0]
        horizon = [axes.axvline(self.end, color=GREY, linestyle=":", clip_on=False) for axes in (shares, gap)]
        legend(gap, [(weak, "Unsupported time"), (horizon[0], f"Curve ends ({format_time(self.end)})")], 1)
        gap.set(ylim=(min(-0.03, gap.get_ylim()[0]), 1.03), ylabel="Gap between the arms")
        self._time_axis(shares, "follow_up", None)
        self._time_axis(gap, "follow_up", None)
        return figure

    def adjusted_survival(self) -> Figure:
        title = "SCSM: survival had nobody switched"
        table, curves = self.tables["adjusted_survival"], {}
        for arm, name in zip(ARMS, ("always_treated", "never_treated"), strict=True):
            curves[arm] = self._steps(
                table, (name, f"{name}_lower", f"{name}_upper", f"{name}_isotonic"), 1.0, self.end
            )
        return self._over_observed(title, curves, "curve")


def robust_sensitivity(findings: Findings, name: str) -> Figure:
    results, tables = findings.results, findings.tables
    rates, level = results.trial.rates, format_percent(results.settings.level)
    direct, table = results.sensitivity.direct_effect, tables[f"sensitivity_{name}"]
    figure, (axes,) = sheet(
        f"The robust effect's sensitivity to {SENSITIVITY_LABELS[name][0]}", 3.8, top=1.0, left=1.05
    )
    factor = rates.factor
    across = factor if name == "direct_effect" else 1.0
    width = np.ptp(table["value"].to_numpy()) * across

    def series(rows: pl.DataFrame, prefix: str, shift: float, colour: str, marker: str) -> Any:
        columns = rows.select("value", *(prefix + key for key in ("estimate", "lower", "upper")))
        at, estimate, lower, upper = (columns.cast(pl.Float64).to_numpy() * (across, factor, factor, factor)).T
        at = at + shift * width
        return draw_intervals(axes, at, estimate, lower, upper, colour, marker)

    zero_line(axes)
    entries = [(series(table, "", 0.0, BLUE, "o"), f"Robust effect and {level} interval")]
    if name == "tau":
        entries.append((series(table.filter("supported"), "paper_", 0.012, VERMILION, "s"), "SCSM, where supported"))
    main = {"direct_effect": 0.0, "switcher_effect": 1.0, "tau": results.tau or 0.0}[name]
    entries.append(
        (
            axes.axvline(main, color=GREY, linestyle=":", zorder=0),
            "End of the main curve" if name == "tau" else "Main analysis",
        )
    )
    if name == "direct_effect" and direct and (tipping := direct.tipping_point) is not None:
        entries.append(
            (
                axes.axvline(tipping * factor, color=VERMILION, linestyle="--"),
                f"Tipping point ({rates.format_rate(tipping)})",
            )
        )
    joint, region = results.sensitivity.estimate_direct_effect, tables.get("direct_effect_region")
    if name == "direct_effect" and joint and region is not None:
        effect, direct_effect = np.tile(region.cast(pl.Float64).to_numpy().T * factor, 2)[:, : len(region) + 1]
        entries.append((axes.plot(direct_effect, effect, color=GREEN)[0], f"Joint {level} confidence region"))
        point = [(x.estimate or 0) * factor for x in (joint.direct_effect, joint.effect)]
        entries.append((axes.plot(*point, "D", color=GREEN)[0], "Joint estimate"))
    entries += mark_failures(axes, table.filter(pl.col("estimate").is_null())["value"].to_numpy() * across)
    legend(axes, entries)
    axes.xaxis.set_major_locator(round_ticks(8))
    axes.set(xlabel=axis_label(results, name), ylabel=f"Hazard difference\n{rate_label(results.trial.rates)}")
    return figure
