"""Which figures an analysis has, and what draws each kind of chart."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from matplotlib.figure import Figure

from ivsw_cli.common.progress import Progress
from ivsw_cli.present.figures.canvas import render
from ivsw_cli.present.figures.curve import CurveFigures, robust_sensitivity
from ivsw_cli.present.figures.diagnostics import MethodFigures
from ivsw_cli.present.figures.estimates import EstimateFigures
from ivsw_cli.present.figures.sensitivity import refitted
from ivsw_cli.results import blocks
from ivsw_cli.results.documents import Findings


def _charts(findings: Findings) -> Iterator[blocks.Chart]:
    for report in filter(None, (*findings.reports.values(), findings.weights)):
        for block in (*report.blocks, report.lead_figure):
            yield from block.charts if isinstance(block, blocks.Figure) else ()


def draw_all(findings: Findings, progress: Progress, formats: Sequence[str] = ()) -> dict[str, bytes]:
    """Each figure by the name of its file."""
    over_time, own, estimates, results = (
        CurveFigures(findings),
        MethodFigures(findings),
        EstimateFigures(findings),
        findings.results,
    )
    drawings: dict[str, Callable[[], Figure]] = {
        "survival": over_time.survival,
        "time_to_switch": over_time.time_to_switch,
    }
    kinds: dict[type, Callable[..., Figure]] = {
        blocks.Chart: lambda chart: getattr(over_time, chart.name)(),
        blocks.ScoreChart: estimates.score,
        blocks.SurvivalChart: over_time.method_survival,
        blocks.WeightsChart: own.weights,
        blocks.HazardsChart: own.hazards,
        blocks.ArmsChart: own.by_arm,
    }
    drawings |= {chart.name: partial(kinds[type(chart)], chart) for chart in _charts(findings)}
    if set(results.comparators) - {"itt"}:
        drawings |= {"comparators": estimates.comparators, "control_survival": over_time.control_survival}
    drawings |= {
        f"sensitivity_{name}": partial(robust_sensitivity, findings, name) for name in results.sensitivity.analyses
    }
    if results.alternatives:
        drawings["alternatives"] = estimates.alternatives
    if primary := results.primary:
        varied = [name for name, found in primary.sensitivity.items() if found.rows]
        drawings |= {f"sensitivity_primary_{name}": partial(refitted, results, primary, name) for name in varied}
    return render(drawings, results.trial.synthetic, progress, formats)
