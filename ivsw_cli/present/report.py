"""report.html: one printable file that needs no network."""

import base64
from collections.abc import Mapping, Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from ivsw_cli.common.text import printable
from ivsw_cli.present import narrative
from ivsw_cli.present.captions import captions
from ivsw_cli.present.comparison_views import analysis_views, primary_view, supportive_view
from ivsw_cli.present.trial_views import heading, switching_line
from ivsw_cli.present.views import constant_view, direction, itt_view
from ivsw_cli.results.documents import Findings, Results
from ivsw_cli.spec.model import Spec


def _template(name: str) -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str and not value.isprintable() else value,
    )
    return environment.get_template(name)


def _answer(results: Results) -> dict[str, object]:
    primary = results.primary
    leading = [x for x in results.warnings if not primary or x.method in (None, primary.method)]
    return {
        "results": results,
        "headline": narrative.headline(results),
        "switching": switching_line(results.trial),
        "plain_words": narrative.in_plain_words(results, primary) if primary else [],
        "trust": narrative.trust(results, primary)
        if primary
        else results.robust_constant_effect and results.robust_constant_effect.caveats,
        "leading_warnings": leading,
        "other_warnings": [warning for warning in results.warnings if warning not in leading],
    }


def render_report(
    findings: Findings,
    spec: Spec,
    pictures: Mapping[str, bytes],
    inputs: Sequence[tuple[str, str]],
    software: dict[str, str],
) -> str:
    """`inputs` holds each file's name and SHA-256."""
    results = findings.results
    return _template("report.html.j2").render(
        **_answer(results),
        title=spec.report.title or "Analysis adjusted for treatment switching",
        direction=direction(results),
        estimand=narrative.estimand(results, spec),
        assumptions=results.scsm and narrative.assumptions(results, results.scsm, spec),
        methods=narrative.methods(results, spec, software),
        views=analysis_views(findings),
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        captions=captions(findings),
        exhibits=findings.exhibits,
        inputs=inputs,
    )


def render_summary(results: Results) -> str:
    """A fragment for notebooks."""
    views = (
        [primary_view(results, results.primary)]
        if results.primary
        else [itt_view(results), *filter(None, [results.scsm and constant_view(results, results.scsm)])]
    )
    return _template("summary.html.j2").render(
        results=results, heading=heading(results.trial, "Trial"), views=[*views, supportive_view(results)]
    )
