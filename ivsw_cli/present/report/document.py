"""The whole report in its order, and its numbering."""

import itertools
import string
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from ivsw_cli.present.report.answer import first_page
from ivsw_cli.present.report.comparison import comparison_blocks
from ivsw_cli.present.report.estimand import estimand
from ivsw_cli.present.report.provenance import provenance_blocks
from ivsw_cli.present.report.sensitivity import sensitivity_blocks
from ivsw_cli.present.report.switching import trial_blocks
from ivsw_cli.results.blocks import Block, Figure, MethodReport, Paragraph, ReportTable, Section
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.report_context import ReportContext


@dataclass(frozen=True)
class Document:
    title: str
    sections: tuple[Section, ...]  # the first is the first page, and the contents follow it


def main_report(findings: Findings) -> MethodReport | None:
    return next((report for report in findings.reports.values() if report.is_lead_method), None)


def compose(
    findings: Findings,
    tell: ReportContext,
    inputs: Sequence[tuple[str, str]] = (),
    software: Mapping[str, str] | None = None,
) -> Document:
    """`inputs` holds each file's name and SHA-256."""
    main, reports = main_report(findings), [*findings.reports.values(), *filter(None, [findings.weights])]
    kind = "The primary method" if tell.results.primary else "The main method"
    cited = sorted({reference.text for report in reports for reference in report.references})
    sections = (
        Section("The primary estimate" if tell.results.primary else "Main results", tuple(first_page(main, tell))),
        Section("The estimand, the trial and its switching", (estimand(tell), *trial_blocks(tell))),
        Section(f"{kind}: {main.title}", main.blocks) if main else None,
        Section("Sensitivity analyses", tuple(sensitivity_blocks(reports, tell))),
        Section("All methods compared", tuple(comparison_blocks(tell))),
        Section(
            "Supportive analyses",
            parts=tuple(Section(x.title, x.blocks) for x in reports if x is not main),
            appendix=True,
        ),
        Section("Fitted models", tuple(view for report in reports for view in report.models), appendix=True),
        Section("References", tuple(Paragraph(text, "note") for text in cited), appendix=True),
        Section(
            "Inputs, settings and software",
            (*provenance_blocks(inputs, software or {}, tell), *map(Paragraph, findings.unused)),
            appendix=True,
        ),
    )
    title = tell.spec.report.title or "Analysis adjusted for treatment switching"
    return Document(title, tuple(section for section in sections if section and (section.blocks or section.parts)))


def numbered(document: Document, pictures: Collection[str]) -> Document:
    """With a number on each section, table and figure. A figure that was not drawn is left out."""
    tables, figures, chapters, letters = (
        itertools.count(1),
        itertools.count(1),
        itertools.count(1),
        iter(string.ascii_uppercase),
    )

    def blocks(section: Section) -> Iterator[Block]:
        for block in section.blocks:
            if isinstance(block, ReportTable):
                yield replace(block, number=next(tables))
            elif isinstance(block, Figure):
                if all(chart.name in pictures for chart in block.charts):
                    yield replace(block, number=next(figures))
            else:
                yield block

    def number(section: Section, mark: str) -> Section:
        own, parts = tuple(blocks(section)), (number(part, f"{mark}.{i}") for i, part in enumerate(section.parts, 1))
        title = (
            f"Appendix {mark}. {section.title}" if section.appendix else f"{mark}{'.' * mark.isdigit()} {section.title}"
        )
        return replace(section, title=title, blocks=own, parts=tuple(parts))

    sections = (number(x, next(letters) if x.appendix else str(next(chapters))) for x in document.sections)
    return replace(document, sections=tuple(sections))


def outline(sections: Sequence[Section], depth: int = 1) -> Iterator[tuple[int, Section]]:
    for section in sections:
        yield depth, section
        yield from outline(section.parts, depth + 1)
