from pathlib import Path
from typing import Annotated

import typer

from ivsw_cli.cli.shared import CHECK_FAILED, Json, print_json
from ivsw_cli.errors import SpecError

SHOWN, FEW = 40, 5


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The bundle.")],
    data: Annotated[Path | None, typer.Option("--data", metavar="FILE", help="The input, if it has moved.")] = None,
    join: Annotated[
        Path | None, typer.Option("--join", metavar="FILE", help="The joined table, if it has moved.")
    ] = None,
    tables: Annotated[
        list[Path] | None,
        typer.Option("--table", metavar="FILE", help="A table of data.derive that is not beside the data. Repeatable."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="X", help="The largest relative difference. [default: 1e-8; 1e-6 across processors]"),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Also exit 3 unless the rerun gives every stored number and sentence.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Check a bundle's hashes, rerun it, and compare.

    Exits 3 if the data changed, the bundle was edited, or the numbers differ.

    \b
    Example:
      ivsw verify ivsw-results --data sample_data/options.csv
    """
    from ivsw_cli.bundle.estimate import exports_in
    from ivsw_cli.bundle.verify import verify
    from ivsw_cli.common.text import count_of, first_few
    from ivsw_cli.present.terminal import progress_bar, say

    if tolerance is not None and not 0 <= tolerance <= 0.01:
        raise SpecError("--tolerance must be between 0 and 0.01.")
    with progress_bar() as progress:
        verdict = verify(folder, {"data": data, "join": join}, tolerance, progress, tables or (), strict)
    if as_json:
        print_json(verdict)
    else:
        if verdict.verified:
            say(
                f"Verified: every hash matches{' but for line ends' * bool(verdict.line_ends_changed)}, and a rerun "
                f"gives the stored numbers within a relative {verdict.tolerance:g}"
                + (", apart from those that have since been corrected." if verdict.superseded else "."),
                "green",
            )
        else:
            say(f"Not verified (relative tolerance {verdict.tolerance:g}).", "red")
        lines = [f"{finding.cause}: {finding.message}" for finding in verdict.findings]
        lines += [f"- {difference}" for difference in verdict.differences[:SHOWN]]
        if len(verdict.differences) > SHOWN:
            lines.append(f"- and {len(verdict.differences) - SHOWN:,} more differences, which --json lists")
        for heading, names in (
            ("Hashed, and compared with a rerun", verdict.rerun),
            ("Only hashed", verdict.only_hashed),
            (
                "Worded otherwise than the rerun, so only hashed",
                [x.replace(", ", ":") for x in verdict.reworded],
            ),
            ("Only the line ends changed, as when git converts them", verdict.line_ends_changed),
            ("Exports, which hold subjects' rows, so move them before you share this", list(exports_in(folder))),
            ("Not in the manifest, so not checked", verdict.unknown),
        ):
            if names:
                lines.append(f"{heading}: {first_few(names, most=SHOWN)}.")
        if verdict.superseded:
            lines.append(
                f"Superseded, so only hashed: {count_of(len(verdict.superseded), 'result')} (--json lists all)."
            )
            lines += [f"- {line}" for line in (*verdict.errata, *verdict.superseded[:FEW])]
            lines.append("Run `ivsw estimate` again for the corrected results.")
        if verdict.verified and (verdict.superseded or verdict.reworded):
            lines.append(f"To check those too, verify with {verdict.written_by}.")
        if verdict.software:
            lines.append(f"The software or processor differs from the bundle's: {'; '.join(verdict.software)}.")
        for line in lines:
            say(line, indent="  ")
    if not verdict.verified:
        raise typer.Exit(CHECK_FAILED)
