from pathlib import Path
from typing import Annotated

import typer

from ivsw_cli.cli.shared import Data


def command(
    data: Data,
    join: Annotated[
        Path | None,
        typer.Option("--join", metavar="FILE", help="A subject-level table. An ADSL beside an ADTTE is found."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="Write a new file, not standard output."),
    ] = None,
) -> None:
    """Draft a commented spec from a file.

    \b
    Example:
      ivsw init sample_data/adtte.xpt --out spec.yaml
    """
    from ivsw_cli.bundle.folder import write_new
    from ivsw_cli.ingest.draft import draft_spec
    from ivsw_cli.present.terminal import tell

    text = draft_spec(data, join, out.parent if out else Path())
    if out is None:
        typer.echo(text.encode(), nl=False)
    else:
        write_new(out.parent, {out.name: text.encode()})
        tell(f"Wrote {out}. Fill in each TODO, then run `ivsw check`.")
