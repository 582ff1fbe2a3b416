"""report.docx, with Word's own headings, captions and tables."""

import io
from collections.abc import Mapping
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from ivsw_cli.common.text import printable
from ivsw_cli.present.report.document import Document, outline
from ivsw_cli.present.writers.pictures import shares
from ivsw_cli.results.blocks import Figure, Paragraph, ReportTable

TEXT_WIDTH = 174  # mm, on A4
STYLES = {
    "text": "Normal",
    "strong": "Lead",
    "note": "Note",
    "point": "List Bullet",
    "warning": "Warning",
    "banner": "Warning",
}
SIZES = {  # points: the letters, the space before and the space after
    "Normal": (9.5, 0, 5),
    "Title": (18, 0, 6),
    "Heading 1": (13, 14, 4),
    "Heading 2": (11, 12, 3),
    "Caption": (8.5, 6, 4),
    "List Bullet": (9.5, 0, 2),
    "Lead": (10.5, 4, 3),
    "Note": (8.5, 3, 6),
    "Warning": (9, 3, 3),
    "Table Text": (8.5, 1, 1),
    "toc 1": (9.5, 0, 1),
    "toc 2": (9.5, 0, 0),
}


def _element(parent: Any, tag: str, **attributes: str) -> Any:
    parent.append(child := OxmlElement(f"w:{tag}", {qn(f"w:{key}"): value for key, value in attributes.items()}))
    return child


def _open_field(paragraph: Any, instruction: str) -> None:
    """Word works a field out afresh on request. Until then it shows the text that follows."""
    _element(paragraph.add_run()._r, "fldChar", fldCharType="begin")
    _element(paragraph.add_run()._r, "instrText").text = instruction
    _element(paragraph.add_run()._r, "fldChar", fldCharType="separate")


def _close_field(paragraph: Any) -> None:
    _element(paragraph.add_run()._r, "fldChar", fldCharType="end")


def _field(paragraph: Any, instruction: str, text: str) -> None:
    _open_field(paragraph, instruction)
    paragraph.add_run(text)
    _close_field(paragraph)


def _blank(title: str) -> Any:
    word = docx.Document()
    page, about = word.sections[0], word.core_properties
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm((210 - TEXT_WIDTH) / 2)
    about.title, about.author, about.comments = printable(title)[:255], "", ""
    for name, (size, before, after) in SIZES.items():
        if name not in word.styles:
            word.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = word.styles["Normal"]
        font, layout = word.styles[name].font, word.styles[name].paragraph_format
        font.name, font.size, font.color.rgb = "Calibri", Pt(size), RGBColor(0, 0, 0)
        layout.space_before, layout.space_after, layout.line_spacing = Pt(before), Pt(after), 1
    word.styles["Lead"].font.bold = word.styles["Lead"].paragraph_format.keep_with_next = True
    word.styles["Caption"].font.bold, word.styles["toc 2"].paragraph_format.left_indent = False, Mm(6)
    word.styles["Warning"].font.color.rgb, word.styles["Warning"].paragraph_format.left_indent = (
        RGBColor(140, 50, 0),
        Mm(4),
    )
    _field(footer := page.footer.paragraphs[0], "PAGE", "1")
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    return word


def _caption(word: Any, kind: str, number: int, text: str) -> Any:
    paragraph = word.add_paragraph(f"{kind} ", "Caption")
    _field(paragraph, f"SEQ {kind} \\* ARABIC", str(number))
    paragraph.add_run(f". {printable(text)}")
    return paragraph


def _table(word: Any, view: ReportTable) -> None:
    caption = _caption(word, "Table", view.number, view.title)
    caption.paragraph_format.keep_with_next = True
    for run in caption.runs:
        run.bold = True
    headed = any(view.header)
    lines, table = [view.header] * headed + view.rows, word.add_table(0, len(view.header), "Table Grid")
    longest = [
        3 + max(5, *map(len, title.split()), *(min(len(row[i]), 90 if view.prose else 45) for row in view.rows))
        for i, title in enumerate(view.header)
    ]
    table.autofit, text_style = False, word.styles["Table Text"].style_id
    for column, size in zip(table.columns, longest, strict=True):
        column.width = Mm(TEXT_WIDTH * size / sum(longest))
    for i, line in enumerate(lines):
        row = table.add_row()
        for tag in ("cantSplit", "tblHeader")[: 1 + (headed and not i)]:
            _element(row._tr.get_or_add_trPr(), tag)
        for j, (cell, text) in enumerate(zip(row.cells, line, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = text_style
            paragraph.add_run(printable(text)).bold = (headed and not i) or None
            paragraph.paragraph_format.keep_with_next = len(lines) < 25 and (i + 1 < len(lines) or bool(view.notes))
            if j and not view.prose:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    for note in view.notes or [""]:
        word.add_paragraph(printable(note), "Note")


def _figure(word: Any, figure: Figure, pictures: Mapping[str, bytes], widths: Mapping[str, float]) -> None:
    paragraph = word.add_paragraph()
    paragraph.alignment, paragraph.paragraph_format.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
    for chart in figure.charts:
        width = Mm(0.95 * TEXT_WIDTH * widths[chart.name])  # two that fill the line exactly would not share it
        picture = paragraph.add_run().add_picture(io.BytesIO(pictures[chart.name]), width)
        picture._inline.docPr.set("descr", printable(figure.caption))
    _caption(word, "Figure", figure.number, figure.caption)


def word_report(document: Document, pictures: Mapping[str, bytes]) -> bytes:
    word, sections, widths = _blank(document.title), list(outline(document.sections)), shares(pictures)
    word.add_heading(printable(document.title), 0)
    for i, (depth, section) in enumerate(sections):
        if i == 1:
            word.add_paragraph("Contents", "Lead").paragraph_format.page_break_before = True
            for k, (level, entry) in enumerate(sections):
                line = word.add_paragraph(style=f"toc {level}")
                if not k:
                    _open_field(line, 'TOC \\o "1-2" \\h')
                line.add_run(printable(entry.title))
            _close_field(line)
        heading = word.add_heading(printable(section.title), depth)
        heading.paragraph_format.page_break_before = section.appendix and not any(x.appendix for _, x in sections[:i])
        for block in section.blocks:
            if isinstance(block, Paragraph):
                word.add_paragraph(printable(block.text), STYLES[block.kind])
            elif isinstance(block, ReportTable):
                _table(word, block)
            else:
                _figure(word, block, pictures, widths)
    word.save(stream := io.BytesIO())
    return stream.getvalue()
