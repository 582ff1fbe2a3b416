from pathlib import Path
from typing import Annotated

import typer

from ivsw_cli.cli.shared import (
    DEFAULT_BUNDLE,
    Config,
    Data,
    Draws,
    Json,
    NoFigures,
    Seed,
    Strict,
    Tau,
    finish,
    print_json,
)


def command(
    data: Data,
    config: Config = None,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="Where to write the bundle.")
    ] = DEFAULT_BUNDLE,
    tau: Tau = None,
    draws: Draws = None,
    seed: Seed = None,
    as_json: Json = False,
    no_figures: NoFigures = False,
    strict: Strict = False,
) -> None:
    """Run the whole analysis and write a bundle.

    \b
    Example:
      ivsw estimate sample_data/options.csv --config configs/options.yaml
    """
    from ivsw_cli.analysis.request import load_with_spec
    from ivsw_cli.analysis.run import analyse
    from ivsw_cli.bundle import estimate as bundle
    from ivsw_cli.bundle.folder import check_target
    from ivsw_cli.present import terminal, views

    check_target(out, bundle.KIND, (bundle.RESULTS, bundle.SPEC, bundle.REPORT))
    with terminal.progress_bar() as progress:
        loaded = load_with_spec(data, config, tau=tau, draws=draws, seed=seed)
        findings = analyse(loaded.trial, loaded.account, loaded.spec, progress)
        bundle.write_bundle(out, findings, loaded.spec, loaded.inputs, not no_figures, progress)
    results = findings.results
    if as_json:
        print_json(results)
    else:
        terminal.say(views.heading(results.trial, data.name), "bold")
        terminal.say(views.direction(results))
        for view in views.analysis_views(findings).values():
            terminal.show(view)
        terminal.say()
        terminal.say(f"Open {out / bundle.REPORT} for the full report.")
    finish(results.warnings, strict)
