"""Text for a terminal or a log: at most 80 columns, and users' text never read as markup."""

import os
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.common.text import printable
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.exhibits import View

WIDTH = 80


def _console(stream: TextIO) -> Console:
    """Styles need a real terminal, whatever a CI system's variables claim."""
    styled = stream.isatty() and not os.environ.get("NO_COLOR")
    return Console(
        file=stream,
        width=WIDTH,
        force_terminal=stream.isatty(),
        color_system="auto" if styled else None,
        markup=False,
        emoji=False,
        highlight=False,
    )


def say(text: str = "", style: str = "", stream: TextIO | None = None, indent: str = "") -> None:
    """A wrapped paragraph. Long paths stay in one piece, so that they can be copied."""
    lines = textwrap.wrap(
        printable(text), WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    _console(stream or sys.stdout).print(Text("\n".join(lines), style), soft_wrap=True)


def tell(text: str, style: str = "") -> None:
    """A message on standard error."""
    say(text, style, sys.stderr, "  ")


def show(view: View) -> None:
    say()
    say(view.title, "bold")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="", padding=(0, 1, 0, 0))
    for i, heading in enumerate(view.header):
        # Headings and row names wrap, so that a number is never split.
        widest = max((len(row[i]) for row in view.rows), default=0) if i else None
        table.add_column(Text(printable(heading)), justify="right" if i else "left", overflow="fold", min_width=widest)
    for row in view.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console(sys.stdout).print(table)
    for note in view.notes:
        say(note, "dim")


def show_warnings(warnings: Iterable[Caution]) -> None:
    for warning in warnings:
        accepted = ", accepted" if warning.accepted else ""
        tell(f"Warning ({warning.code}{accepted}): {warning.message}", "yellow")


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """One bar on standard error that follows the current task; nothing off a terminal."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(30),
        progress.MofNCompleteColumn(),
    )
    with progress.Progress(
        *columns,
        progress.TimeRemainingColumn(),
        console=_console(sys.stderr),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        current = bar.add_task("Reading", total=None)

        def report(task: str, done: int, total: int) -> None:
            if bar.tasks[0].description != task:
                bar.reset(current, description=task, total=total, completed=done)
            bar.update(current, completed=done)

        yield report
