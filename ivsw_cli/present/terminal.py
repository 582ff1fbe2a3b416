"""Text for a terminal or a log: at most 80 columns, and users' text never read as markup."""

import os
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TextIO

from rich.console import Console
from rich.text import Text

from ivsw_cli.common.progress import Forewarning, Progress, silent
from ivsw_cli.common.text import printable
from ivsw_cli.present.columns import table_lines
from ivsw_cli.present.report.alternatives import alternatives_sentences
from ivsw_cli.present.report.answer import lead_view
from ivsw_cli.present.report.comparison import brief_view
from ivsw_cli.present.report.cross_check import cross_check_sentences
from ivsw_cli.present.report.document import compose, main_report, outline
from ivsw_cli.present.trial_views import heading, switching_line
from ivsw_cli.results.blocks import Paragraph, ReportTable
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.report_context import OTHER_ESTIMAND_MARK, UNPUBLISHED_MARK, ReportContext

WIDTH = 80
PLAIN_MARKS = {UNPUBLISHED_MARK: "+", OTHER_ESTIMAND_MARK: "#"}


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


def _width(stream: TextIO) -> int:
    try:
        return min(os.get_terminal_size(stream.fileno()).columns or WIDTH, WIDTH)
    except (OSError, ValueError):
        return WIDTH


def _encodable(text: str, stream: TextIO) -> str:
    """Before it is laid out, since an escape is wider than its character."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for mark, plain in PLAIN_MARKS.items():
        text = text if mark.encode(encoding, "ignore") else text.replace(mark, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "", style: str = "", stream: TextIO | None = None, indent: str = "") -> None:
    """A wrapped paragraph. Long paths stay in one piece, so that they can be copied."""
    stream = stream or sys.stdout
    lines = textwrap.wrap(
        _encodable(printable(text), stream),
        _width(stream),
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    _console(stream).print(Text("\n".join(lines), style), soft_wrap=True)


def tell(text: str, style: str = "") -> None:
    """A message on standard error."""
    say(text, style, sys.stderr, "  ")


def show(view: ReportTable, gap: bool = True) -> None:
    if gap:
        say()
    say(view.title, "bold")
    if view.prose:
        for name, text in view.rows:
            say(f"{name}: {text}", indent="  ")
    elif view.rows:
        header, *rows = ([_encodable(printable(x), sys.stdout) for x in row] for row in (view.header, *view.rows))
        view = replace(view, header=header, rows=rows)
        _console(sys.stdout).print(Text("\n".join(table_lines(view, _width(sys.stdout)))), soft_wrap=True)
    for note in view.notes:
        say(note, "dim")


def show_summary(findings: Findings, telling: ReportContext, source: str, full: bool) -> None:
    """One screen if there is a primary estimate. Else, or if `full`, the report without its figures and warnings."""
    say(heading(findings.results.trial, source), "bold")
    if findings.results.primary and not full:
        say(switching_line(findings.results.trial))
        methods = brief_view(telling)
        show(lead_view(main_report(findings), telling), gap=len(methods.rows) < 8)
        show(methods)
        for said in filter(None, (cross_check_sentences(telling), alternatives_sentences(telling))):
            say(" ".join(said))
        return
    for _, section in outline(compose(findings, telling).sections):
        say()
        say(f"== {section.title} ==", "bold")
        for block in section.blocks:
            if isinstance(block, ReportTable):
                show(block)
            elif isinstance(block, Paragraph) and block.kind != "warning":
                say()
                say(block.text, "bold" * (block.kind == "strong"))
    say()


def show_warnings(warnings: Iterable[Caution], kind: str, primary: str | None = None) -> None:
    """With a `primary`, a terminal shows only the codes of those about other methods. A log gets them all."""
    others = []
    for warning in warnings:
        if primary and sys.stderr.isatty() and warning.method not in (None, primary):
            others.append(warning.code)
        else:
            tell(f"{kind} ({warning.code}{', accepted' * warning.accepted}): {warning.message}", "yellow")
    if others:
        tell(f"{kind} on supportive methods: {', '.join(dict.fromkeys(others))}.", "yellow")


@contextmanager
def progress_bar(to_shorten: str = "") -> Iterator[Forewarning]:
    """`to_shorten` is the advice that goes with the notice of a long run."""
    with _bar() as progress:
        yield Forewarning(progress, tell, to_shorten)


@contextmanager
def _bar() -> Iterator[Progress]:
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
