"""Fit illness-death scenarios to a real trial, one for each kind of effect.

The laws are chosen so that a large simulated trial, always of the same subjects, follows the observed curves.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import polars as pl
from scipy.optimize import least_squares
from scipy.special import expit

from ivsw_cli.common.progress import Progress
from ivsw_cli.common.text import count_of, format_time
from ivsw_cli.errors import DataError
from ivsw_cli.methods.censoring.weights import dropouts
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.simulation.disease import EffectKind, IllnessDeath
from ivsw_cli.simulation.illness_death import live
from ivsw_cli.simulation.restate import Restated
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.spec.documents import validate
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.kaplan_meier import cumulative_incidence, kaplan_meier
from ivsw_cli.trial import Trial

KINDS: tuple[EffectKind, ...] = get_args(EffectKind)
SUBJECTS, TIMES, FEWEST_EVENTS = 3000, 12, 10
FEWEST_VISITS, MOST_VISITS = 4, 200
POOR_FIT = 0.1
PULL = 0.004  # towards the starting values, for what the curves do not settle
PROGNOSIS, SELECTION = {"risk": 0.6, "marker": 0.4}, {"risk": 0.5, "marker": 0.5}  # assumed, not fitted
Curves = dict[str, Floats]


@dataclass(frozen=True)
class Likeness:
    scenarios: dict[str, Scenario]
    curves: pl.DataFrame  # curve, time, observed, and a column for each kind
    notes: tuple[str, ...]


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _survival(time: Floats, event: Flags, weight: Floats, at: Floats) -> Floats:
    curve = kaplan_meier(time, event, weight, 0.95)
    return np.append(1.0, curve.survival)[np.searchsorted(curve.time, at, "right")]


def _observed(trial: Trial, at: Floats) -> Curves:
    control, weight = ~trial.arm, trial.weight
    found = {
        f"{name} survival": _survival(trial.time[own], trial.event[own], weight[own], at)
        for name, own in (("control", control), ("experimental", trial.arm))
    }
    switches = trial.switch_or_exit[control], trial.switched[control]
    incidence = cumulative_incidence(*switches, (trial.event & ~trial.switched)[control], weight[control], 0.95)[0]
    steps = kaplan_meier(*switches, weight[control], 0.95).time
    found["control switched"] = np.append(0.0, incidence)[np.searchsorted(steps, at, "right")]
    if trial.progression is not None and np.isfinite(trial.progression[control]).any():
        first, ended = np.minimum(trial.time, trial.progression), trial.event | np.isfinite(trial.progression)
        found["control progression-free"] = _survival(first[control], ended[control], weight[control], at)
    return found


def _simulated(design: IllnessDeath, at: Floats) -> Curves:
    arm, risk = np.arange(SUBJECTS) % 2 == 0, np.arange(SUBJECTS) % 4 < 2
    course = live(design, arm, risk, at[-1], np.random.default_rng(0), True, False)

    def by(time: Floats) -> Floats:
        return np.searchsorted(np.sort(time), at, "right") / len(time)

    return {
        "control survival": 1 - by(course.death[~arm]),
        "experimental survival": 1 - by(course.death[arm]),
        "control switched": by(course.switch[~arm]),
        "control progression-free": 1 - by(np.minimum(course.death, course.progression)[~arm]),
    }


def _censoring(trial: Trial) -> dict[str, Any]:
    """From the cut-offs or, without them, from the curve of all censoring."""
    last = float(trial.time[-1])
    if trial.cutoff is not None and np.isfinite(trial.cutoff).all():
        reach, left = math.sqrt(3) * trial.cutoff.std(), dropouts(trial).dropped_out
        span = np.clip(trial.cutoff.mean() + np.array([-reach, reach]), trial.cutoff.min(), trial.cutoff.max())
        rates = [left[own].sum() / trial.time[own].sum() for own in (~trial.arm, trial.arm)]
    else:
        at = np.linspace(0, last, 40)[1:-1]
        followed = [
            _survival(trial.time[own], ~trial.event[own], trial.weight[own], at) for own in (~trial.arm, trial.arm)
        ]

        def misfit(x: Floats) -> Floats:
            uncut = np.clip((1 - at / last) / (1 - x[2]), 0, 1)
            return (np.exp(-np.outer(x[:2], at / last)) * uncut - followed).ravel()

        fits = [least_squares(misfit, (0.1, 0.1, start), bounds=(0, (50, 50, 0.999))) for start in (0.3, 0.95)]
        best = min(fits, key=lambda fit: fit.cost).x
        rates, span = best[:2] / last, np.array([best[2] * last, last])
    control, experimental = (_rounded(rate * (rate * last > 1e-4)) for rate in rates)
    return {"control": control, "experimental": experimental, "follow_up": [_rounded(max(x, last / 100)) for x in span]}


def _design(x: Floats, kind: EffectKind, scale: float, step: float, within: float | None) -> dict[str, Any]:
    """`x` is zero for a typical cancer with no effect, whose median time to the event is about `scale`."""
    progression, before, after = map(_rounded, scale * np.exp(x[:3]) * (0.4, 8, 0.7))
    shapes, chances = np.exp(x[3:5] / 2), expit(2 * x[5:7] - (0, 3))
    size = _rounded(x[7] / 2 / scale if kind == "additive" else math.exp(x[7]))
    return {
        "visits_every": step,
        "progression": {"median": progression, "shape": _rounded(shapes[0])},
        "death_before_progression": {"median": before},
        "death_after_progression": {"median": after, "shape": _rounded(shapes[1])},
        "background": max(-size, 0.0),
        "prognosis": PROGNOSIS,
        "effect": {"kind": kind, "size": size},
        "crossover": {
            "at_progression": _rounded(chances[0]),
            "later": _rounded(chances[1]),
            "within": within,
            **SELECTION,
        },
    }


def _fitted(
    observed: Curves, at: Floats, kind: EffectKind, scale: float, step: float, within: float | None, start: Floats
) -> Floats:
    def misfit(x: Floats) -> Floats:
        curves = _simulated(IllnessDeath.model_validate(_design(x, kind, scale, step, within)), at)
        return np.concatenate([*(curves[name] - own for name, own in observed.items()), PULL * x])

    def slopes(x: Floats) -> Floats:
        """By steps wide enough to move many subjects."""
        here = misfit(x)
        return np.column_stack([(misfit(x + shift) - here) / 0.1 for shift in 0.1 * np.eye(len(x))])

    reach = np.array([4, 4, 4, 3, 3, 4, 4, 2.3 if kind != "time-ratio" else 1.3])
    return least_squares(misfit, start, slopes, bounds=(-reach, reach), max_nfev=12, ftol=0.02).x


def fit_like(trial: Trial, spec: Spec, progress: Progress, draws: int | None = None) -> Likeness:
    events = trial.time[trial.event & (trial.time > 0)]
    if len(events) < FEWEST_EVENTS or not trial.switched[~trial.arm].any():
        raise DataError(
            f"--like needs at least {FEWEST_EVENTS} events, and a switch in the control arm. Check the data with "
            "`ivsw check`, or write a scenario yourself (docs/simulation.md)."
        )
    censoring, scale = _censoring(trial), float(np.median(events) * trial.n / len(events))
    longest, end = censoring["follow_up"][1], float(np.quantile(trial.time, 0.92))
    restated, settings = Restated(spec, trial), spec.analysis
    step, within = restated.shortest("visits_every") or 0.0, restated.shortest("switch_within")
    if not longest / MOST_VISITS <= step <= end / FEWEST_VISITS:
        step = _rounded(max(end / (2 * TIMES), longest / MOST_VISITS))
    at, fine = (step * np.unique(np.ceil(np.linspace(0, end / step, k + 1))) + step / 2 for k in (TIMES, 100))
    if (until := settings.restricted_mean_until) == "auto":
        until = min(_rounded(np.quantile(events, 0.75)), math.inf if settings.tau == "auto" else settings.tau)
    until = min(until, longest)
    share = _rounded(trial.arm.mean()) if settings.allocation == "estimated" else settings.allocation
    common = {"allocation": share, "censoring": censoring, **restated.sections(until, draws)}
    observed, shown, start = _observed(trial, at), _observed(trial, fine), np.zeros(8)
    scenarios: dict[str, Scenario] = {}
    columns: dict[str, Any] = {"curve": [name for name in shown for _ in fine], "time": np.tile(fine, len(shown))}
    columns["observed"] = np.concatenate(list(shown.values()))
    for done, kind in enumerate(KINDS):
        progress("Fitting scenarios", done, len(KINDS))
        found = _fitted(observed, at, kind, scale, step, within, start)
        start = np.append(found[:-1], 0.0)
        heading = {"description": f"Like the observed trial, if the effect is {kind}"}
        design = _design(found, kind, scale, step, within)
        scenarios[kind] = validate(Scenario, heading | {"illness_death": design} | common, "The scenario of --like")
        curves = _simulated(IllnessDeath.model_validate(design), fine)
        columns[kind] = np.concatenate([curves[name] for name in shown])
    return Likeness(scenarios, frame_from_columns(columns), (*_notes(trial, columns, step), *restated.notes(until)))


def _notes(trial: Trial, columns: dict[str, Any], step: float) -> Iterator[str]:
    for kind in KINDS:
        if (worst := np.abs(columns[kind] - columns["observed"]).max()) > POOR_FIT:
            yield f"The {kind} scenario misses an observed curve by as much as {100 * worst:.0f} percentage points."
    yield (
        "How prognosis drives death and switching is assumed, not fitted, and nothing is unmeasured. That favours "
        "the methods that model switching. Edit a scenario to try other assumptions."
    )
    yield f"The simulated visits, at which progression is found and switches are made, are {format_time(step)} apart."
    if n := int(trial.switched[trial.arm].sum()):
        yield f"The scenarios leave out the {count_of(n, 'switch', 'switches')} in the experimental arm."
    if trial.other_therapy is not None and np.isfinite(trial.other_therapy).any():
        yield "The scenarios leave out other therapies."
    if trial.progression is None:
        yield "The data record no progression, so its timing is inferred from the switches."
