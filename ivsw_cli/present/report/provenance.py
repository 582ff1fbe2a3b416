"""The inputs, the settings and the software."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ivsw_cli.common.text import count_of, format_exact
from ivsw_cli.present.trial_views import derived_view, filters_view
from ivsw_cli.results.blocks import Block, Paragraph, ReportTable
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.spec.model import Spec


def _flat(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(
            f"{key} ({_flat(x)})" if isinstance(x, Mapping) else f"{key} {_flat(x)}"
            for key, x in value.items()
            if x not in (None, [], {})
        )
    if isinstance(value, list):
        return f"[{', '.join('null' if item is None else _flat(item) for item in value)}]"
    return (
        format_exact(value)
        if isinstance(value, float)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )


def _settings(tell: ReportContext) -> ReportTable:
    """Every key that has a value, so that none can go unreported."""
    content = tell.spec.model_dump(mode="json", by_alias=True)
    shown = {*Spec.model_fields, "accept_warnings", *(name.replace("-", "_") for name in tell.results.comparators)}
    rows = [
        [key, _flat(value)]
        for key, value in content.items()
        if key in shown - {"report", "alternatives"} and value and _flat(value)
    ]
    return ReportTable(
        "The resolved spec",
        ["", ""],
        rows,
        ["A key that is not listed is empty. Any alternatives have their own table. ivsw verify reruns spec.yaml."],
        prose=True,
    )


def provenance_blocks(
    inputs: Sequence[tuple[str, str]], software: Mapping[str, str], tell: ReportContext
) -> Iterator[Block]:
    trial = tell.results.trial
    yield Paragraph(f"The data have {count_of(trial.rows, 'row')}, laid out as {trial.layout}.")
    yield from (Paragraph(f"Input {name}: SHA-256 {digest}", "note") for name, digest in inputs)
    if trial.filters:
        yield filters_view(trial)
    if trial.derived:
        yield derived_view(trial)
    yield _settings(tell)
    if software:
        libraries = ", ".join(f"{name} {software[name]}" for name in ("numpy", "scipy", "polars"))
        yield Paragraph(f"Software: ivsw {software['ivsw']} on Python {software['python']}, with {libraries}.")
