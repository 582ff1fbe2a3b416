"""Which figures an analysis has."""

from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.figure import Figure

from ivsw_cli.common.progress import Progress
from ivsw_cli.present.figures.canvas import render
from ivsw_cli.present.figures.estimates import EstimateFigures
from ivsw_cli.present.figures.over_time import TimeFigures
from ivsw_cli.present.figures.sensitivity import refitted, robust_sensitivity
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.exhibits import ScoreChart, WeightsChart


def draw_all(findings: Findings, progress: Progress, formats: Sequence[str] = ()) -> dict[str, bytes]:
    """Each figure by the name of its file."""
    over_time, estimates = TimeFigures(findings), EstimateFigures(findings)
    results, tables = over_time.results, over_time.tables
    drawings: dict[str, Callable[[], Figure]] = {
        "survival": over_time.survival,
        "time_to_switch": over_time.time_to_switch,
    }
    if results.scsm:
        drawings["effect"] = over_time.effect
    for draw in (
        over_time.instrument_strength,
        over_time.test_process,
        over_time.adjusted_survival,
        estimates.robust_z,
    ):
        if draw.__name__ in tables:
            drawings[draw.__name__] = draw
    for chart in (chart for own in findings.exhibits.values() for chart in own.charts):
        if isinstance(chart, ScoreChart):
            drawings[chart.name] = partial(estimates.score, chart)
        elif isinstance(chart, WeightsChart):
            drawings[chart.name] = partial(over_time.weights, chart)
        else:
            drawings[chart.name] = partial(over_time.method_survival, chart)
    if set(results.comparators) - {"itt"}:
        drawings |= {"comparators": estimates.comparators, "control_survival": over_time.control_survival}
    drawings |= {
        f"sensitivity_{name}": partial(robust_sensitivity, findings, name) for name in results.sensitivity.analyses
    }
    if primary := results.primary:
        varied = [name for name, found in primary.sensitivity.items() if found.rows]
        drawings |= {f"sensitivity_primary_{name}": partial(refitted, results, primary, name) for name in varied}
    return render(drawings, results.trial.synthetic, progress, formats)
