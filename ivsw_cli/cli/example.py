"""`ivsw example`: copy the samples."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to copy the samples into.")],
) -> None:
    """Copy the synthetic sample trials, and their analysis specs, into a folder.

    \b
    Example:
      ivsw example demo
    """
    from ivsw_cli.bundle.folder import write_new
    from ivsw_cli.common.resources import bundled
    from ivsw_cli.present.terminal import say

    files = {
        f"{name}/{path.relative_to(bundled(name)).as_posix()}": path.read_bytes()
        for name in ("sample_data", "configs")
        for path in bundled(name).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    write_new(folder, files)
    say(f"Copied the synthetic examples to {folder}. In that folder, run:")
    say("  ivsw estimate sample_data/options.csv --config configs/options.yaml")
