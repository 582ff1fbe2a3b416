import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ivsw_cli.cli.shared import Config, Draws, Json, NoFigures, Seed, Tau, print_json
from ivsw_cli.errors import SpecError

if TYPE_CHECKING:
    from ivsw_cli.common.progress import Progress
    from ivsw_cli.results.study import StudySummary
    from ivsw_cli.simulation.scenario import Scenario

TO_SHORTEN = "To shorten it, lower --reps or --n, or use more cores. You may stop it: the same command resumes."


def command(
    n: Annotated[
        list[int] | None,
        typer.Option("--n", metavar="N", help="Subjects per trial; repeat it for a power curve. [default: 1600]"),
    ] = None,
    reps: Annotated[int, typer.Option(metavar="R", help="Replicates at each size.")] = 1000,
    scenario: Annotated[
        str,
        typer.Option(metavar="NAME|FILE", help="A built-in scenario (docs/simulation.md), or a YAML file."),
    ] = "paper",
    like: Annotated[
        Path | None, typer.Option(metavar="DATA", help="Fit scenarios to this trial, and run each kind of effect.")
    ] = None,
    config: Config = None,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where to write, and to resume from.")] = Path(
        "ivsw-simulation"
    ),
    centring: Annotated[str | None, typer.Option(metavar="KIND", help="Override analysis.centring.")] = None,
    comparators: Annotated[
        bool, typer.Option("--comparators", help="Also fit the five comparators that need no covariates.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes to use. [default: all available cores]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Only write the first trial, with a spec that estimate reads."),
    ] = None,
    tau: Tau = None,
    draws: Draws = None,
    seed: Seed = None,
    as_json: Json = False,
    no_figures: NoFigures = False,
) -> None:
    """Run a Monte Carlo study of bias, coverage and power.

    After an interruption, the same command resumes.

    \b
    Example:
      ivsw simulate --n 1600 --reps 1000
      ivsw simulate --scenario crossover --n 200 --n 400 --n 800 --comparators
      ivsw simulate --like sample_data/visits.csv --config configs/visits.yaml
    """
    from ivsw_cli.bundle.folder import write_new
    from ivsw_cli.present import terminal
    from ivsw_cli.present.study_tables import study_tables
    from ivsw_cli.simulation.scenario import load_scenario
    from ivsw_cli.simulation.study import check_size
    from ivsw_cli.simulation.trial_file import export_trial

    sizes, plan = n or [1600], _Plan(reps, workers, scheduler, not no_figures)
    overrides: dict[str, Any] = {"tau": tau, "draws": draws, "seed": seed, "centring": centring}
    check_size(sizes, reps, workers)
    if like and (export or scenario != "paper"):
        raise SpecError("--like makes its own scenarios. Remove --scenario and --export.")
    if like:
        return _like(like, config, n, out, plan, overrides, as_json)
    if config:
        raise SpecError("--config describes the data of --like. Add --like DATA, or give a scenario with --scenario.")
    design = load_scenario(scenario, comparators, **overrides)
    if export:
        write_new(export, export_trial(design, sizes[0]))
        terminal.say_on_stderr(
            f"Wrote a synthetic trial. Run: ivsw estimate {export / 'trial.csv'} --config {export / 'spec.yaml'}"
        )
        return
    with terminal.progress_bar(TO_SHORTEN) as progress:
        summary = plan.run(design, sizes, out, progress)
    if as_json:
        return print_json(summary)
    terminal.say(f"Simulation: {design.description or scenario}", "bold")
    for view in study_tables(summary):
        terminal.show_table(view)
    terminal.say()
    terminal.say(f"The tables are in {out}.")


@dataclass(frozen=True)
class _Plan:
    reps: int
    workers: int | None
    scheduler: str | None
    figures: bool

    def run(self, design: "Scenario", sizes: Sequence[int], out: Path, progress: "Progress") -> "StudySummary":
        from ivsw_cli.bundle.folder import check_target
        from ivsw_cli.bundle.study import FILES, KIND, write_study
        from ivsw_cli.present.terminal import say_on_stderr
        from ivsw_cli.simulation.study import run_study
        from ivsw_cli.simulation.summary import summarise

        check_target(out, KIND, FILES)
        study = run_study(design, sizes, self.reps, out, self.workers, self.scheduler, progress)
        summary = summarise(study)
        write_study(out, study, summary, self.figures, progress)
        if study.resumed:
            say_on_stderr(f"Resumed: {study.resumed:,} of {len(study.records):,} replicates were already finished.")
        return summary


def _like(
    data: Path,
    config: Path | None,
    n: list[int] | None,
    out: Path,
    plan: _Plan,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    from ivsw_cli.analysis.request import load_for_likeness
    from ivsw_cli.bundle.folder import check_target
    from ivsw_cli.bundle.like import KIND, write_likeness
    from ivsw_cli.present import terminal
    from ivsw_cli.present.study_tables import likeness_tables
    from ivsw_cli.simulation.like import fit_like

    check_target(out, KIND, ())
    with terminal.progress_bar(TO_SHORTEN) as progress:
        loaded = load_for_likeness(data, config, **overrides)
        likeness, sizes = fit_like(loaded.trial, loaded.spec, progress, overrides["draws"]), n or [loaded.trial.n]
        write_likeness(out, likeness, sizes[0], {}, plan.figures)
    if not as_json:
        terminal.say(f"Synthetic trials like {data.name}", "bold")
    for note in likeness.notes:  # before the wait, and with the tables if those go to a file
        terminal.say(f"- {note}", stream=sys.stderr if as_json else None, indent="  ")
    with terminal.progress_bar(TO_SHORTEN) as progress:
        summaries: dict[str, StudySummary] = {}
        for kind, design in likeness.scenarios.items():
            progress.repeats = len(likeness.scenarios) - len(summaries)
            summaries[kind] = plan.run(design, sizes, out / kind, progress)
        write_likeness(out, likeness, sizes[0], summaries, plan.figures)
    if as_json:
        return print_json({"studies": summaries, "notes": likeness.notes})
    for view in likeness_tables(summaries):
        terminal.show_table(view)
    terminal.say()
    terminal.say(f"The scenarios, the fitted curves and every table are in {out}.")
