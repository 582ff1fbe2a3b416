"""report.html: one printable file that needs no network."""

import base64
from collections.abc import Mapping
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from ivsw_cli.output import narrative
from ivsw_cli.output.captions import CAPTIONS
from ivsw_cli.output.manifest import RecordedInput
from ivsw_cli.output.views import Results, analysis_views, direction
from ivsw_cli.spec import Spec
from ivsw_cli.text import printable


def render_report(
    results: Results,
    spec: Spec,
    pictures: Mapping[str, bytes],
    inputs: Mapping[str, RecordedInput],
    software: dict[str, str],
) -> str:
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
        views=analysis_views(results),
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        captions=CAPTIONS,
        inputs=inputs,
    )
