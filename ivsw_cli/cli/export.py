"""`ivsw export`: write one method's data and curves for an economic model."""

from pathlib import Path
from typing import Annotated

import typer

from ivsw_cli.cli.shared import Config, Data, Seed, Strict, Workers, finish


def command(
    data: Data,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="The method to export, by its name in a spec, such as scsm or ipcw. For one that recensors, "
            "NAME-without-recensoring exports its fit without that.",
        ),
    ],
    config: Config = None,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The folder for the export.")] = Path(
        "ivsw-export"
    ),
    seed: Seed = None,
    workers: Workers = 1,
    strict: Strict = False,
) -> None:
    """Export one method's adjusted data, survival curves and bootstrap replicates.

    They are inputs for an economic model. The data hold subjects' ids, so they never go into a folder of results.

    \b
    Example:
      ivsw export sample_data/visits.csv --config configs/visits.yaml --method ipcw
    """
    from ivsw_cli.analysis.economic_inputs import export_tables
    from ivsw_cli.analysis.request import load_for_export
    from ivsw_cli.bundle.export_folder import check_outside_bundles, write_export
    from ivsw_cli.common.text import first_few
    from ivsw_cli.present import terminal

    check_outside_bundles(out)
    with terminal.progress_bar("To shorten it, add --workers or lower analysis.bootstrap.") as progress:
        loaded = load_for_export(data, config, method, seed=seed)
        export = export_tables(loaded, method, workers, progress)
        tables = export.tables
        write_export(out, tables, export.script, loaded.inputs)
    terminal.say(f"Wrote {first_few([f'{name}.csv' for name in tables])} to {out}.")
    ignored = tables["curves"]["ignores"][0]
    if ignored:
        keys = " and ".join(ignored.split())
        terminal.say(f"This method does not make the adjustment that the spec asks for under {keys}.")
    if "rows" in tables:
        terminal.say(
            "rows.csv holds subjects' ids and times. Share it only as you would the data. refit.R refits the Cox "
            "model to it."
        )
    if export.why_no_rows:
        terminal.say(export.why_no_rows)
    if "replicates" not in tables:
        terminal.say("Set analysis.bootstrap to export bootstrap replicates too.")
    finish(export.cautions, export.cautions.warnings if strict else ())
