"""The command line. Commands import their machinery when they run, so that --help is quick."""

import gc
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ivsw_cli.cli import check, estimate, example, export, init, qualify, schema, simulate, test_null, verify
from ivsw_cli.cli.streams import ForgivingStream, forgiving_streams
from ivsw_cli.errors import IvswError, OutputError
from ivsw_cli.version import __version__

BAD_INPUT = 2
OUT_OF_MEMORY = "Out of memory. Drop unused columns, or use a larger machine."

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
    """Print ivsw's version and exit, if --version was given."""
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

    Exit codes: 0 success; 2 an error in the command, the spec or the data; 3 a check failed; 1 a bug in ivsw.

    \b
    Example:
      ivsw example .
      ivsw estimate sample_data/options.csv --config configs/options.yaml
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command that `arguments` name. This is the one place where errors become messages and exit codes."""
    gc.set_threshold(50_000)  # imports and figures make many objects, and next to no garbage
    with forgiving_streams() as standard_output:
        try:
            _run_app(arguments, standard_output)
        except (IvswError, MemoryError) as error:
            from ivsw_cli.present.terminal import say_on_stderr

            for problem in error.problems if isinstance(error, IvswError) else [OUT_OF_MEMORY]:
                say_on_stderr(f"Error: {problem}", "red")
            sys.exit(BAD_INPUT)


def _run_app(arguments: Sequence[str] | None, standard_output: ForgivingStream) -> None:
    """Run the command line, which ends by raising SystemExit.

    Raise OutputError instead if its output could not be written.
    """
    try:
        app(arguments, prog_name="ivsw")
    except SystemExit:
        standard_output.flush()
        if not standard_output.failure:
            raise
        raise OutputError(
            f"Standard output cannot be written ({standard_output.failure}). Any folder of results is complete. Free "
            "some space, or send the output elsewhere."
        ) from None
