from pathlib import Path
from typing import Annotated

import typer

from ivsw_cli.cli.shared import CHECK_FAILED, Json, print_json


def command(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where to write the record.")] = Path(
        "ivsw-qualification"
    ),
    as_json: Json = False,
) -> None:
    """Check this installation against stored reference results.

    It fits every method, reads every format, and writes and verifies a bundle. Exits 3 on any miss.

    \b
    Example:
      ivsw qualify
    """
    from ivsw_cli.present.terminal import progress_bar, say, say_on_stderr
    from ivsw_cli.qualification.record import PAGE, qualify

    with progress_bar() as progress:
        found = qualify(out, progress)
    if as_json:
        print_json(found)
    else:
        say(f"{found.verdict} The record is {out / PAGE}.", "green" if found.passed else "red")
        say(found.claim)
    for x in (x for x in found.checks if not x.passed):
        say_on_stderr(f"Missed: {x.name}. " + (x.error or f"Expected {x.expected}, and found {x.found}."), "red")
    if not found.passed:
        raise typer.Exit(CHECK_FAILED)
