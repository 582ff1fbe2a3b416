"""Options and endings that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ivsw_cli import limits

if TYPE_CHECKING:
    from ivsw_cli.results.cautions import Caution, WarningsAndAdvice
    from ivsw_cli.results.documents import Description, NullTests, Results

    Warned = WarningsAndAdvice | Description | NullTests | Results

CHECK_FAILED = 3
TO_SHORTEN = "To shorten it, add --workers, or lower analysis.bootstrap or --draws, or list fewer comparators."
DEFAULT_BUNDLE = Path("ivsw-results")

Data = Annotated[
    Path, typer.Argument(metavar="DATA", help="The trial: CSV, SAS, Stata, xlsx, Parquet, Dataset-JSON or R data.")
]
Config = Annotated[Path | None, typer.Option("--config", "-c", metavar="SPEC", help="The YAML analysis spec.")]
# These three are read as text, so that the spec's own rules and messages apply to them.
Seed = Annotated[str | None, typer.Option("--seed", metavar="N", help="Override analysis.seed.")]
Draws = Annotated[str | None, typer.Option("--draws", metavar="N", help="Override analysis.draws.")]
Tau = Annotated[str | None, typer.Option("--tau", metavar="TIME", help="Override analysis.tau: a time, or auto.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else, on standard output.")]
Workers = Annotated[
    int,
    typer.Option(
        metavar="N",
        min=1,
        max=limits.WORKERS,
        help="Spread the bootstrap and the alternatives. No number depends on N.",
    ),
]
NoFigures = Annotated[bool, typer.Option("--no-figures", help="Skip the pictures.")]
Strict = Annotated[
    bool,
    typer.Option("--strict", help="Exit 3 on a warning, unless the spec's accept_warnings or gate lets it pass."),
]


def print_json(content: Any) -> None:
    from ivsw_cli.bundle.serialise import json_text

    print(json_text(content), end="")


def finish(raised: "Warned", strict: "Sequence[Caution]", primary: str | None = None) -> None:
    """Show the warnings last, where they will be seen. Those in `strict` fail the run, unless they are accepted."""
    from ivsw_cli.present.terminal import say_on_stderr, show_warnings

    show_warnings(raised.advice, "Advice", primary)
    show_warnings(raised.warnings, "Warning", primary)
    if codes := sorted({warning.code for warning in strict if not warning.accepted}):
        say_on_stderr(
            f"--strict: not accepted: {', '.join(codes)}. Resolve each, or list it in the spec's accept_warnings.",
            "red",
        )
        raise typer.Exit(CHECK_FAILED)
