"""The look that all figures share, and their conversion to PNG."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, Literal, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.ticker import MaxNLocator, NullLocator
from PIL import Image

from ivsw_cli.common.progress import Progress
from ivsw_cli.common.text import RateScale, format_exact, printable
from ivsw_cli.results.arms import ARMS, Arm, ByArm

# Okabe and Ito's colour-blind safe palette. Line styles differ too, for black-and-white print.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#666666",
)
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, "#56B4E9", GREY)
ARM_STYLE: dict[str, dict[str, Any]] = {
    "experimental": {"color": VERMILION, "linestyle": "-"},
    "control": {"color": BLUE, "linestyle": "--"},
}
WIDTH, NARROW, DPI = 6.5, 3.5, 300
_STYLE = {
    "svg.hashsalt": "ivsw",
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "text.parse_math": False,  # users' labels are text, dollar signs and all
}


def label(text: str, width: int = 48) -> str:
    """Long text loses its middle, since two arms' names often begin alike."""
    text, head = printable(text), (width + 1) // 2
    return text if len(text) <= width else f"{text[:head]}\u2026{text[head + 1 - width :]}"


def drawable(text: str) -> bool:
    font = get_font(findfont("DejaVu Sans"))
    return all(font.get_char_index(ord(character)) for character in printable(text))


def arm_labels(arms: ByArm[str], width: int = 48) -> dict[Arm, str]:
    """The arms' names or, if the font lacks their script or shortening makes them alike, their roles."""
    names = {arm: label(arms[arm], width) for arm in ARMS}
    distinct = len(set(names.values())) == 2 and all(map(drawable, names.values()))
    return names if distinct else {arm: arm.capitalize() for arm in ARMS}


def unit_label(unit: str | None) -> str:
    return label(unit) if unit and drawable(unit) else "units of the data"


def rate_label(rates: RateScale) -> str:
    return label(rates.label) if drawable(rates.label) else "(the unit is in the report)"


def sheet(
    title: str,
    height: float = 4.0,
    rows: int = 1,
    bottom: float = 0.55,
    left: float = 0.95,
    top: float = 0.62,
    columns: int = 1,
    width: float = WIDTH,
    **layout: Any,
) -> tuple[Figure, list[Axes]]:
    """Margins are in inches. They are fixed, since automatic layout would draw each figure twice."""
    figure = Figure(figsize=(width, height), dpi=DPI)
    FigureCanvasAgg(figure)
    figure.text(0.015, 1 - 0.08 / height, title, va="top", fontsize=9.5 if width == WIDTH else 8.5, fontweight="bold")
    margins = {"left": left / width, "right": 0.965, "bottom": bottom / height, "top": 1 - top / height}
    return figure, list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | layout).flat)


def panel(
    title: str, height: float = 2.2, bottom: float = 0.5, left: float = 0.65, top: float = 0.48
) -> tuple[Figure, Axes]:
    """A figure of which two stand side by side."""
    figure, (axes,) = sheet(title, height, 1, bottom, left, top, width=NARROW)
    return figure, axes


def ratio_axis(axes: Axes, which: Literal["x", "y"] = "x") -> None:
    """A log scale with round ticks."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    steps: tuple[float, ...] = (1, 1.5, 2, 3, 5, 7) if high / low < 6 else (1, 2, 5) if high / low < 450 else (1,)
    steps = (1, 1.1, 1.2, 1.4, 1.6, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9) if high / low < 2.2 else steps
    ticks = [m * 10.0**k for k in range(-4, 5) for m in steps if low <= m * 10.0**k <= high]
    axis.set_ticks(ticks, [format_exact(tick) for tick in ticks])
    axis.set_minor_locator(NullLocator())


def legend(axes: Axes, entries: Sequence[tuple[Any, str]], columns: int = 2) -> None:
    """Above the axes, where it cannot hide data."""
    handles, labels = zip(*entries, strict=True)
    place: dict[str, Any] = {
        "ncols": columns,
        "loc": "lower left",
        "borderaxespad": 0.1,
        "columnspacing": 1.3,
        "labelspacing": 0.15,
        "borderpad": 0.2,
    }
    box, page = axes.legend(handles, labels, bbox_to_anchor=(0, 1), **place).get_window_extent(), axes.figure.bbox.width
    if box.x1 > page:  # long labels: start at the page's edge, and shrink to fit
        edge = -axes.bbox.x0 / axes.bbox.width
        axes.legend(handles, labels, bbox_to_anchor=(edge, 1), fontsize=8 * min(1, 0.97 * page / box.width), **place)


def round_ticks(most: int) -> MaxNLocator:
    """Few enough ticks for long decimals to stay apart."""
    return MaxNLocator(most, steps=[1, 2, 2.5, 5, 10])


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color="black", linewidth=0.6, zorder=1)


def render(
    drawings: Mapping[str, Callable[[], Figure]], synthetic: bool, progress: Progress, formats: Sequence[str] = ()
) -> dict[str, bytes]:
    """Each figure by file name, as PNG and in any further `formats`. A thread compresses as we draw."""
    pending, files = {}, {}
    defaults: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"} | _STYLE
    with warnings.catch_warnings(), matplotlib.rc_context(defaults), ThreadPoolExecutor(1) as pool:
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        for name, draw in drawings.items():
            figure = draw()
            if synthetic:
                figure.text(0.99, 0.01, "Synthetic data", ha="right", va="bottom", color=GREY, fontsize=6.5)
            canvas = cast(FigureCanvasAgg, figure.canvas)
            canvas.draw()
            if [axes for axes in figure.axes if _thinned(axes)]:
                canvas.draw()
            image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba())
            pending[f"{name}.png"] = pool.submit(_png, image.copy() if formats else image)
            for kind in formats:
                stream = io.BytesIO()
                figure.savefig(stream, format=kind, metadata={"Date" if kind == "svg" else "CreationDate": None})
                files[f"{name}.{kind}"] = stream.getvalue()
            progress("Figures", len(pending), len(drawings))
    return {name: future.result() for name, future in pending.items()} | files


def _thinned(axes: Axes) -> bool:
    """If the horizontal axis's labels touch, keep every second or third. Says whether it did."""
    low, high = sorted(axes.get_xlim())
    labels = [text for text in axes.get_xticklabels() if low <= text.get_position()[0] <= high and text.get_text()]
    boxes = [text.get_window_extent() for text in labels]
    for stride in range(1, len(boxes)):
        if all(right.x0 - left.x1 > DPI / 30 for left, right in pairwise(boxes[::stride])):
            if stride > 1:
                axes.set_xticks(
                    [text.get_position()[0] for text in labels[::stride]],
                    [text.get_text() for text in labels[::stride]],
                )
            return stride > 1
    return False


def _png(image: Image.Image) -> bytes:
    stream = io.BytesIO()
    image.convert("RGB").save(stream, "PNG", dpi=(DPI, DPI), compress_level=3)
    return stream.getvalue()
