"""The standard alternatives to a primary analysis, and the parts of them that methods share.

docs/robustness.md lists them. A spec that says `auto` must keep its numbers, so a released set never changes.
"""

from typing import Any, get_args

import numpy as np

from ivsw_cli.common.text import format_exact, rounded_down
from ivsw_cli.methods.censoring.weights import Reweightings
from ivsw_cli.methods.shape import Method, NamedChanges
from ivsw_cli.methods.wording import spelt
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.documents import Section
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

MOST_LEFT_OUT = 8


def standard_alternatives(method: Method[Any], spec: Spec, trial: Trial) -> NamedChanges:
    settings = spec.analysis
    yield from method.standard_alternatives(trial, spec)
    if method.model in CENSORING and not method.has_own_horizon:
        median = rounded_down(float(np.median(trial.time[trial.event & (trial.time > 0)])))
        if settings.tau == "auto" or median < settings.tau:
            yield (
                f"Up to the median event time, {format_exact(median)}",
                {"analysis": {"tau": float(format_exact(median))}},
            )
    if settings.strata:
        yield "Not stratified", {"analysis": {"strata": [], "strata_terms": "crossed"}}
    if "dropout" in Reweightings(trial, spec).allowed_for(method.model):
        yield "Not weighted for dropout", {"dropout": {"covariates": [], "methods": list(CENSORING)}}
    if method.name != "itt" and trial.switched[trial.arm].any() and trial.switched[~trial.arm].any():
        yield "Only control's switches adjusted", {"data": {"switching_arm": "control"}}


def alternative_values(options: Section, key: str, noun: str, **also: Any) -> NamedChanges:
    """Yield every other value that this option can take, with any keys that must `also` change."""
    for value in get_args(type(options).model_fields[key].annotation):
        if value != getattr(options, key):
            name = f"{spelt(value)} {noun}"
            yield name[0].upper() + name[1:], {key: value, **also}


def alternative_recensoring(recensor: bool, trial: Trial) -> NamedChanges:
    if recensor or trial.cutoff is not None:
        yield "Not recensored" if recensor else "Recensored", {"recensor": not recensor}


def alternative_splines(spline_terms: int) -> NamedChanges:
    for terms, name in ((1, "Switching linear in time"), (5, "Spline of 5 terms")):
        if terms != spline_terms:
            yield name, {"spline_terms": terms}


def without_each_covariate(names: list[str], covariates: tuple[str, ...]) -> NamedChanges:
    for name in names[:MOST_LEFT_OUT]:
        yield f"Without {name}", {"covariates": [other for other in covariates if other != name]}
