"""Which figures an analysis has."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ivsw_cli.output.figures.canvas import render
from ivsw_cli.output.figures.estimates import EstimateFigures
from ivsw_cli.output.figures.over_time import TimeFigures
from ivsw_cli.progress import Progress
from ivsw_cli.result import Result


def draw_all(result: Result, progress: Progress) -> dict[str, bytes]:
    """PNG bytes by the figure's name."""
    over_time, estimates = TimeFigures(result), EstimateFigures(result)
    results, tables = over_time.results, over_time.tables
    drawings: dict[str, Callable[[], Figure]] = {
        "survival": over_time.survival,
        "time_to_switch": over_time.time_to_switch,
        "effect": over_time.effect,
        "instrument_strength": over_time.instrument_strength,
    }
    for draw in (over_time.test_process, over_time.adjusted_survival, estimates.robust_z, estimates.rpsftm_z):
        if draw.__name__ in tables:
            drawings[draw.__name__] = draw
    if set(results["comparators"]) - {"itt"}:
        drawings["comparators"] = estimates.comparators
    drawings |= {f"sensitivity_{name}": partial(estimates.sensitivity, name) for name in results["sensitivity"]}
    return render(drawings, results["trial"]["synthetic"], progress)
