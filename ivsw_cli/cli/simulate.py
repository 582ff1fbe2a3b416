from pathlib import Path
from typing import Annotated

import typer

from ivsw_cli.cli.shared import Draws, Json, NoFigures, Seed, Tau, print_json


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
    """
    from ivsw_cli.bundle.folder import check_target, write_new
    from ivsw_cli.bundle.study import FILES, KIND, write_study
    from ivsw_cli.present import terminal
    from ivsw_cli.present.study_views import study_views
    from ivsw_cli.simulation.export import export_trial
    from ivsw_cli.simulation.scenario import load_scenario
    from ivsw_cli.simulation.study import check_size, run_study
    from ivsw_cli.simulation.summary import summarise

    sizes = n or [1600]
    check_size(sizes, reps, workers)
    design = load_scenario(scenario, comparators, tau=tau, draws=draws, seed=seed, centring=centring)
    if export:
        write_new(export, export_trial(design, sizes[0]))
        terminal.tell(
            f"Wrote a synthetic trial. Run: ivsw estimate {export / 'trial.csv'} --config {export / 'spec.yaml'}"
        )
        return
    check_target(out, KIND, FILES)
    with terminal.progress_bar() as progress:
        study = run_study(design, sizes, reps, out, workers, scheduler, progress)
        summary = summarise(study)
        write_study(out, study, summary, not no_figures, progress)
    if study.resumed:
        terminal.tell(f"Resumed: {study.resumed:,} of {len(study.records):,} replicates were already finished.")
    if as_json:
        print_json(summary)
        return
    terminal.say(f"Simulation: {design.description or scenario}", "bold")
    for view in study_views(summary):
        terminal.show(view)
    terminal.say()
    terminal.say(f"The tables are in {out}.")
