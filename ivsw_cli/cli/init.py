import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ivsw_cli.cli.shared import Data
from ivsw_cli.errors import IvswError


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
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Answer a TODO, or give what reading needs. Repeatable."),
    ] = None,
) -> None:
    """Draft a commented spec from a file.

    What the file does not settle is left as TODO. On a terminal, it offers to ask.

    \b
    Example:
      ivsw init sample_data/adtte.xpt --set data.where.PARAMCD=OS --out spec.yaml
    """
    from ivsw_cli.analysis.documents import description
    from ivsw_cli.analysis.request import load_with_spec
    from ivsw_cli.bundle.folder import write_new
    from ivsw_cli.common.text import count_of
    from ivsw_cli.ingest.draft.guess import draft_spec
    from ivsw_cli.ingest.draft.sheet import read_answers
    from ivsw_cli.methods.table import spec_model, suggested_methods
    from ivsw_cli.present.terminal import say_on_stderr

    answers, folder = read_answers(settings or ()), out.parent if out else Path()

    def check(spec: Mapping[str, Any]) -> None:
        loaded = load_with_spec(data, spec, folder)
        description(loaded.trial, loaded.account, loaded.spec)

    draft = draft_spec(spec_model(), suggested_methods, data, join, folder, answers, check)
    offer = f"The file leaves {count_of(len(draft.questions), 'question')} open. Answer now?"
    if draft.questions and sys.stdin.isatty() and sys.stderr.isatty() and typer.confirm(offer, True, err=True):
        skipped = set()
        while key := next((key for key in draft.questions if key not in skipped), None):
            say_on_stderr(f"{key}: {draft.questions[key]}")
            reply = typer.prompt("  (empty to skip)", "", show_default=False, err=True)
            if not reply.strip():
                skipped.add(key)
                continue
            try:
                given = answers | read_answers([f"{key}={reply}"])
                draft, answers = draft_spec(spec_model(), suggested_methods, data, join, folder, given, check), given
            except IvswError as refusal:
                say_on_stderr(str(refusal), "red")
    if out is None:
        typer.echo(draft.text.encode(), nl=False)
    else:
        write_new(out.parent, {out.name: draft.text.encode()})
        say_on_stderr(f"Wrote {out}.")
    if draft.primary:
        say_on_stderr(
            f"analysis.primary is {draft.primary}, as in every draft. The choice is yours: see docs/choosing.md."
        )
    if draft.refusals:
        say_on_stderr("The draft cannot run yet:", "red")
        for problem in draft.refusals:
            say_on_stderr(problem, "red")
        return
    say_on_stderr(
        f"Still TODO: {', '.join(draft.questions)}." if draft.questions else "Nothing is open. Run `ivsw check`."
    )
