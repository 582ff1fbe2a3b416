"""The standard alternatives to a primary analysis. docs/robustness.md lists them.

A spec that says `auto` must keep its numbers, so a released set never changes.
"""

from collections.abc import Iterator
from typing import Any, get_args

import numpy as np

from ivsw_cli.common.text import exact, percent, rounded_down
from ivsw_cli.methods.censoring.weights import Reweightings
from ivsw_cli.methods.shape import Comparator
from ivsw_cli.methods.table import SCSM, method_named, options_of
from ivsw_cli.methods.wording import spelt
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

Changes = Iterator[tuple[str, dict[str, Any]]]
MOST_LEFT_OUT = 8
CHOICES = {
    "test": "{} test",
    "distribution": "{} distribution",
    "model": "{} model of switching",
}


def standard_alternatives(spec: Spec, trial: Trial) -> Changes:
    """Each name, with its changes to the spec."""
    method, settings = method_named(spec.analysis.primary), spec.analysis
    if isinstance(method, Comparator):
        options = options_of(method, spec)
        yield from ((name, {method.section or "": keys}) for name, keys in _of_options(options, trial))
        if not method.rests_on:
            other = "breslow" if settings.ties == "efron" else "efron"
            yield f"{other.capitalize()}'s ties", {"analysis": {"ties": other}}
        plain = spec.model_copy(update={"analysis": settings.model_copy(update={"adjust_for": ()})})
        if set(method.conditional_on(options, spec)) != set(method.conditional_on(options, plain)):
            yield "Without adjust_for", {"analysis": {"adjust_for": []}}
    else:
        yield from _of_the_model(spec)
    if method.name in CENSORING and settings.primary != SCSM.name:
        half = rounded_down(float(np.median(trial.time[trial.event & (trial.time > 0)])))
        if settings.tau == "auto" or half < settings.tau:
            yield f"Up to the median event time, {exact(half)}", {"analysis": {"tau": float(exact(half))}}
    if settings.strata:
        yield "Not stratified", {"analysis": {"strata": [], "strata_terms": "crossed"}}
    if "dropout" in Reweightings(trial, spec).allowed_for(method.name):
        yield "Not weighted for dropout", {"dropout": {"covariates": [], "methods": list(CENSORING)}}
    if method.name != "itt" and trial.switched[trial.arm].any() and trial.switched[~trial.arm].any():
        yield "Only control's switches adjusted", {"data": {"switching_arm": "control"}}


def _of_the_model(spec: Spec) -> Changes:
    settings = spec.analysis
    if settings.primary == SCSM.name:
        yield SCSM.robust_label, {"method": SCSM.robust_name}
        other = "baseline" if settings.centring == "risk-set" else "risk-set"
        yield f"{other.capitalize()} centring", {"analysis": {"centring": other}}
    else:
        yield f"The {SCSM.label}'s constant effect", {"method": SCSM.name}
    if settings.covariates:
        yield "Without baseline covariates", {"analysis": {"covariates": []}}


def _of_options(options: Any, trial: Trial) -> Changes:
    fields = type(options).model_fields
    logistic = "spline_terms" in fields and getattr(options, "model", None) != "cox"
    if "recensor" in fields and (options.recensor or trial.cutoff is not None):
        yield "Not recensored" if options.recensor else "Recensored", {"recensor": not options.recensor}
    for key in filter(fields.__contains__, CHOICES):
        plain = {name: fields[name].default for name in ("spline_terms", "firth") if key == "model"}
        for value in (x for x in get_args(fields[key].annotation) if x != getattr(options, key)):
            name = CHOICES[key].format(spelt(value))
            yield name[0].upper() + name[1:], {key: value, **plain}
    for share in (x for x in (0, 0.01, 0.05) if x != getattr(options, "truncate", x)):
        yield f"Weights capped at {percent(share)}" if share else "Weights not capped", {"truncate": share}
    for terms in (x for x in (1, 5) if logistic and x != options.spline_terms):
        yield "Switching linear in time" if terms == 1 else f"Spline of {terms} terms", {"spline_terms": terms}
    if "after_progression" in fields and trial.progression is not None:
        after = not options.from_progression
        name = "Switching only from progression on" if after else "Switching at any time"
        yield name, {"after_progression": after, "at_progression": after, "switch_within": None}
    names = [name for name in getattr(options, "covariates", ()) if name not in getattr(options, "stabilise", ())]
    if len(names) > 1 or getattr(options, "from_progression", True):  # else the weights would all be 1
        for name in names[:MOST_LEFT_OUT]:
            yield f"Without {name}", {"covariates": [x for x in options.covariates if x != name]}
