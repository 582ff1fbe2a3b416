"""A table as lines of text. Headings and row names wrap; a value is never cut or split, at any width."""

from itertools import zip_longest

from rich.cells import cell_len, chop_cells

from ivsw_cli.common.text import printable
from ivsw_cli.results.blocks import ReportTable

GAP = "  "
NARROWEST_NAME = 14


def _wrapped(text: str, width: int) -> list[str]:
    """Only a word longer than any number is broken."""
    lines = [text[: len(text) - len(text.lstrip())]]
    for word in (piece for whole in text.split() for piece in chop_cells(whole, max(width, NARROWEST_NAME))):
        if not lines[-1].strip():
            lines[-1] += word
        elif cell_len(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


def table_lines(view: ReportTable, width: int) -> list[str]:
    header, *rows = ([printable(cell) for cell in row] for row in (view.header, *view.rows))
    longest_word = [min(max(map(cell_len, heading.split()), default=0), NARROWEST_NAME) for heading in header]
    widths = [max([least, *(cell_len(row[i]) for row in rows)]) for i, least in enumerate(longest_word)]
    room = width - sum(own + len(GAP) for own in widths[1:])
    if room < min(widths[0], NARROWEST_NAME):  # too narrow for columns, so each value gets a line
        return [
            line
            for name, *values in rows
            for text in (
                name,
                *(f"  {heading}: {value}" for heading, value in zip(header[1:], values, strict=True) if value),
            )
            for line in _wrapped(text, width)
        ]
    widths[0] = min(widths[0], room)
    room -= widths[0]
    for i in sorted(range(len(header)), key=lambda i: cell_len(header[i]) - widths[i]):
        extra = min(max(cell_len(header[i]) - widths[i], 0), room)
        widths[i], room = widths[i] + extra, room - extra

    def line(cells: tuple[str, ...]) -> str:
        pads = [" " * (own - cell_len(cell)) for own, cell in zip(widths, cells, strict=True)]
        return GAP.join(
            [cells[0] + pads[0], *(pad + cell for pad, cell in zip(pads[1:], cells[1:], strict=True))]
        ).rstrip()

    headings = zip_longest(*(_wrapped(text, own)[::-1] for text, own in zip(header, widths, strict=True)), fillvalue="")
    body = (
        zip_longest(_wrapped(name, widths[0]), *([value] for value in values), fillvalue="") for name, *values in rows
    )
    rule = "-" * (sum(widths) + len(GAP) * (len(widths) - 1))
    return [*reversed([*map(line, headings)]), rule, *(line(cells) for row in body for cells in row)]
