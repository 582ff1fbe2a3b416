"""report.html: one printable file that needs no network."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from ivsw_cli.common.text import printable
from ivsw_cli.present import narrative
from ivsw_cli.present.captions import captions
from ivsw_cli.present.views import analysis_views, direction
from ivsw_cli.results.documents import Findings
from ivsw_cli.spec.model import Spec


def render_report(
    findings: Findings,
    spec: Spec,
    pictures: Mapping[str, bytes],
    inputs: Sequence[tuple[str, str]],
    software: dict[str, str],
) -> str:
    """`inputs` holds each file's name and SHA-256."""
    results = findings.results
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str and not value.isprintable() else value,
    )
    template = environment.from_string(files(__package__).joinpath("report.html.j2").read_text("utf-8"))
    return template.render(
        title=spec.report.title or "Analysis adjusted for treatment switching",
        results=results,
        direction=direction(results),
        headline=narrative.headline(results),
        estimand=narrative.estimand(results, spec),
        assumptions=narrative.assumptions(results, spec),
        methods=narrative.methods(results, spec, software),
        views=analysis_views(findings),
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        captions=captions(findings),
        exhibits=findings.exhibits,
        inputs=inputs,
    )
