"""report.html, one printable file that needs no network; and a fragment for notebooks."""

import base64
from collections.abc import Iterable, Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ivsw_cli.common.text import printable
from ivsw_cli.present.report.document import Document, outline
from ivsw_cli.present.writers.pictures import shares
from ivsw_cli.results.blocks import Block


def _render(name: str, **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader("ivsw_cli.present", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str and not value.isprintable() else value,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.get_template(name).render(content)


def html_report(document: Document, pictures: Mapping[str, bytes]) -> str:
    """`pictures` holds each PNG by its chart's name."""
    return _render(
        "report.html.j2",
        title=document.title,
        sections=list(outline(document.sections)),
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        shares=shares(pictures),
    )


def html_fragment(blocks: Iterable[Block]) -> str:
    return _render("fragment.html.j2", blocks=blocks, pictures={}, shares={})
