"""Run each alternative as its own spec would be run, but fit only its primary."""

import pickle
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import polars as pl

from ivsw_cli.analysis.comparison import Entry, horizon
from ivsw_cli.analysis.pipeline import Analysis, Wanted, context_for, gated, run
from ivsw_cli.analysis.primary import primary_of
from ivsw_cli.analysis.request import Request
from ivsw_cli.analysis.variants import Variant
from ivsw_cli.common.processes import in_order
from ivsw_cli.common.progress import Progress
from ivsw_cli.errors import FitError
from ivsw_cli.methods.table import COMPARATORS, ITT, all_methods, load_spec
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.account import Account
from ivsw_cli.results.robustness import Alternative, changes_in_words
from ivsw_cli.trial import Trial

Task = tuple[Alternative, Trial, Account, Mapping[str, Any]]  # the spec is plain, to be sent to a worker


def run_alternatives(request: Request, main: Analysis, workers: int, progress: Progress) -> tuple[Alternative, ...]:
    found, waiting = list[Alternative](), dict[int, Task]()
    for i, variant in enumerate(request.variants):
        method = all_methods()[variant.spec.analysis.primary or ""]
        found.append(
            Alternative(variant.name, method.name, variant.changed, measure=method.measure, reason=variant.reason)
        )
        if loaded := variant.loaded:
            task = found[i], loaded.trial, loaded.account, loaded.spec.model_dump(mode="json", by_alias=True)
            if known := _unchanged(variant, request, main):
                found[i] = _run(task, known)
            else:
                waiting[i] = task
    with closing(in_order(_run, list(waiting.values()), workers)) as results:
        for done, i in enumerate(waiting):
            progress("Alternatives", done, len(waiting))
            found[i] = next(results)
    return tuple(found)


def _unchanged(variant: Variant, request: Request, main: Analysis) -> dict[str, Entry]:
    """Return the main analysis's own fit and replicates, if they are this alternative's too."""
    spec, method = variant.spec, COMPARATORS.get(variant.spec.analysis.primary or "")
    if not method or not variant.loaded or not main.comparison or set(variant.changed) - {method.section}:
        return {}
    if pickle.dumps(replace(variant.loaded.trial)) != pickle.dumps(replace(request.trial)):
        return {}
    for entry in main.entries.values():
        if entry.method is method and entry.options == method.options_in(spec):
            same_horizon = horizon(request.trial, spec, {method.name: entry}) == main.comparison.until
            return {method.name: entry if same_horizon else replace(entry, spread=None)}
    return {}


def _run(task: Task, known: Mapping[str, Entry] | None = None) -> Alternative:
    record, trial, account, content = task
    spec = load_spec(content)
    record = replace(record, size=trial.n, events=int(trial.event.sum()))
    try:
        with numerical_work():
            analysis = run(
                trial, account, context_for(trial, spec), Wanted((ITT.name, record.method), known=known or {})
            )
            primary, comparison = primary_of(analysis), analysis.comparison
    except FitError as failure:
        return replace(record, reason=str(failure))
    assert primary and comparison
    row = comparison.methods.get(record.method)
    warnings, advice = (tuple(gated(own, spec.model_copy(update={"gate": "primary"}))) for own in analysis.raised)
    return replace(
        record,
        **vars(primary.tested),
        intention_to_treat=primary.intention_to_treat,
        restricted_mean=row.restricted_mean if row else record.restricted_mean,
        warnings=warnings,
        advice=advice,
        reason=primary.reason,
        until=primary.until,
        restricted_mean_until=comparison.until,
        conditional_on=primary.conditional_on,
        ignores=primary.ignores,
    )


def alternatives_table(found: Iterable[Alternative]) -> pl.DataFrame:
    tested = ("estimate", "lower", "upper", "p_value")
    schema = {
        **dict.fromkeys(("name", "method", "changed"), str),
        **dict.fromkeys(("size", "events"), int),
        "measure": str,
        **dict.fromkeys((*tested, *(f"itt_{key}" for key in tested), "restricted_mean_until"), float),
        **dict.fromkeys((f"gained_{key}" for key in tested[:3]), float),
        **dict.fromkeys(("warnings", "ignores", "reason"), str),
    }
    rows = [
        (
            *(x.name, x.method, changes_in_words(x.changed) or None, x.size, x.events, x.measure),
            *(*vars(x.tested).values(), *vars(x.intention_to_treat).values(), x.restricted_mean_until),
            *vars(x.restricted_mean.difference).values(),
            *(" ".join(x.codes) or None, " ".join(x.ignores or ()) or None, x.reason),
        )
        for x in found
    ]
    return pl.DataFrame(rows, schema, orient="row")
