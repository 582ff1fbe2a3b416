"""The command line. Commands import their machinery when they run, so that --help is quick."""

import gc
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ivsw_cli.cli import check, estimate, example, export, init, qualify, schema, simulate, test_null, verify
from ivsw_cli.cli.streams import forgiving
from ivsw_cli.errors import IvswError, OutputError
from ivsw_cli.version import __version__

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (estimate, test_null, simulate, check, init, export, verify, qualify, example, schema):
    app.command(module.__name__.rpartition(".")[2].replace("_", "-"))(module.command)


def _version(asked: bool) -> None:
    if asked:
        print(f"ivsw {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Adjust a randomised trial for treatment switching, with randomisation as the instrument.

    Exit codes: 0 done; 2 bad usage, spec or data; 3 a check failed; 1 a bug.

    \b
    Example:
      ivsw example .
      ivsw estimate sample_data/options.csv --config configs/options.yaml
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. This is the one place where errors become exit codes."""
    gc.set_threshold(50_000)  # imports and figures make many objects, and next to no garbage
    with forgiving() as out:
        try:
            try:
                app(arguments, prog_name="ivsw")
            except SystemExit:
                out.flush()
                if not out.failure:
                    raise
                raise OutputError(
                    f"Standard output cannot be written ({out.failure}). Any folder of results is complete. Free some "
                    "space, or send the output elsewhere."
                ) from None
        except (IvswError, MemoryError) as error:
            from ivsw_cli.present.terminal import say_on_stderr

            for problem in getattr(error, "problems", ["Out of memory. Drop unused columns, or use a larger machine."]):
                say_on_stderr(f"Error: {problem}", "red")
            sys.exit(BAD_INPUT)
