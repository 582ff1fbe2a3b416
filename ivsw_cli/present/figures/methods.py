"""Figures that compare methods over simulated designs."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from ivsw_cli.common.progress import Progress
from ivsw_cli.present.figures.canvas import BLUE, ORANGE, PALETTE, VERMILION, render, round_ticks, sheet
from ivsw_cli.present.study_views import COMPARED
from ivsw_cli.results.study import Performance, StudySummary

_DASHES = ("-", "--", "-.", ":")
_SHADES = ((0.25, BLUE, 0.18), (0.5, ORANGE, 0.3), (np.inf, VERMILION, 0.55))  # by bias over spread


def draw_likeness(curves: pl.DataFrame, summaries: Mapping[str, StudySummary], progress: Progress) -> dict[str, bytes]:
    designs = {
        kind if row.n == own.summary[0].n == own.summary[-1].n else f"{kind}, n = {row.n}": [
            x for x in own.summary if x.n == row.n
        ]
        for kind, own in summaries.items()
        for row in own.summary
    }
    grid = render({"methods": partial(method_grid, designs)}, True, progress) if designs else {}
    return render({"curves": partial(_likeness, curves)}, False, progress) | grid


def _likeness(curves: pl.DataFrame) -> Figure:
    parts = curves.partition_by("curve", maintain_order=True)
    figure, panels = sheet(
        "The observed trial, and the synthetic ones fitted to it",
        1.4 + 1.6 * len(parts),
        len(parts),
        top=0.85,
        hspace=0.45,
    )
    for axes, part in zip(panels, parts, strict=True):
        for kind, colour, dashes in zip(part.columns[3:], PALETTE, _DASHES, strict=False):
            axes.plot(part["time"], part[kind], color=colour, linestyle=dashes, linewidth=1.1, label=kind)
        axes.plot(part["time"], part["observed"], "o", color="black", markersize=2.5, label="observed")
        axes.set(title=part["curve"][0].capitalize(), ylim=(0, 1.03), xlim=(0, None), ylabel="Share")
        axes.xaxis.set_major_locator(round_ticks(8))
    panels[0].legend(ncols=5, loc="lower left", bbox_to_anchor=(-0.1, 1.17), columnspacing=1.0, fontsize=8)
    panels[-1].set_xlabel("Time from randomisation")
    return figure


def method_grid(designs: Mapping[str, Sequence[Performance]]) -> Figure:
    """Bias and coverage, method by design: a panel for each quantity that is compared."""
    cells = {(design, row.quantity): row for design, rows in designs.items() for row in rows}
    panels = {
        title: names
        for prefix, title in COMPARED.items()
        if (names := list(dict.fromkeys(name for _, name in cells if name.startswith(prefix))))
    }
    heights = [len(names) + 1 for names in panels.values()]
    height = 0.95 + 0.75 * len(panels) + 0.27 * sum(heights)
    figure, all_axes = sheet(
        "Bias, and under it coverage", height, len(panels), left=1.3, top=1.1, bottom=0.5,
        height_ratios=heights, hspace=0.8 / (0.27 * np.mean(heights)),
    )  # fmt: skip
    key = "Bias is under a quarter of the estimate's spread (blue), under a half (amber), or more (bold).\n"
    figure.text(
        0.015,
        0.1 / height,
        key + "* Over a fifth of the trials gave no estimate. Without a percentage, no interval was computed.",
        fontsize=7,
    )
    for axes, (title, names) in zip(all_axes, panels.items(), strict=True):
        for x, design in enumerate(designs):
            truth = next((cells[design, name].truth for name in names if (design, name) in cells), None)
            axes.text(x, -1, "" if truth is None else _short(truth), ha="center", va="center", fontsize=7)
            for y, name in enumerate(names):
                if (row := cells.get((design, name))) is None or row.bias is None:
                    axes.text(x, y, "none*" if row else "", ha="center", va="center", fontsize=6.5)
                    continue
                size = abs(row.bias) / (row.empirical_se or np.inf)
                colour, alpha = next(shade[1:] for shade in _SHADES if size < shade[0])
                axes.fill_between((x - 0.48, x + 0.48), y - 0.47, y + 0.47, color=colour, alpha=alpha, linewidth=0)
                text = _short(row.bias) + "*" * (5 * row.failures > row.replicates)
                text += "" if row.coverage is None else f"\n{row.coverage:.0%}"
                axes.text(
                    x,
                    y,
                    text,
                    ha="center",
                    va="center",
                    fontsize=6.5,
                    linespacing=1,
                    fontweight="bold" if colour == VERMILION else "normal",
                )
        prefix = next(prefix for prefix, own in COMPARED.items() if own == title)
        axes.set_yticks(
            range(-1, len(names)), ["The truth", *(name.removeprefix(prefix) for name in names)], fontsize=8
        )
        for x, design in enumerate(designs):
            if len(designs) > 5:
                axes.text(x - 0.3, -1.6, design, rotation=35, rotation_mode="anchor", fontsize=6.5)
            else:
                axes.text(x, -1.6, design.replace(", ", "\n"), ha="center", va="bottom", fontsize=8)
        axes.set(xlim=(-0.5, len(designs) - 0.5), ylim=(len(names) - 0.5, -1.5), xticks=[])
        axes.annotate(
            title,
            (0.015, 1),
            (0, 40),
            xycoords=("figure fraction", "axes fraction"),
            textcoords="offset points",
            fontweight="bold",
        )
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
    return figure


def _short(value: float) -> str:
    return f"{value:.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}".replace("-0.00", "0.00")
