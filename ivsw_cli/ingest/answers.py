"""Where reading stops to ask, read the data under each answer, and say what it would give."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ivsw_cli.common.text import count_of, format_number
from ivsw_cli.errors import DataError, OpenQuestionsError
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

ZERO = ("never", "from-start")
ANSWERS: dict[str, tuple[Any, ...]] = {
    "date_order": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
    "value_labels": ("codes", "labels"),
    "event_value": (("1",), ("0",), ("2",)),
    "event_on_every_row": (True,),
    "first_period": (0, 1),
    "treated_holds": ("from-visit", "up-to-visit"),
    "switching_arm": ("control", "experimental"),
    "switch_time_zero": ZERO,
    "progression_time_zero": ZERO,
    "other_therapy_time_zero": ZERO,
    "progression_at_exit": ("none", "progression"),
    "missing": ("exclude",),
}
"""The keys of `data` that a message may ask for, and their answers."""
DERIVE_ANSWERS: dict[str, tuple[Any, ...]] = {
    "undated": ("ongoing", "ignore"),
    "below_limit": ("half", "limit", "ignore"),
    "after_origin": (True,),
}
MOST_QUESTIONS = 4
Change = Callable[[Spec], Spec]


def with_answers(refusal: DataError, spec: Spec, read: Callable[[Spec], Trial]) -> DataError:
    """Return the refusal with the counts under each answer. An answer that leads to another refusal is left out."""
    questions = dict(list(_questions(str(refusal), spec))[:MOST_QUESTIONS])
    problems, asked = list(refusal.problems), {}
    for key, answers in questions.items():
        place = next(i for i, problem in enumerate(problems) if _names(key, problem))
        # Any question that another problem asks must have some answer meanwhile.
        others = [
            own for other, own in questions.items() if other != key and not _names(other, refusal.problems[place])
        ]
        trials = {}
        for answer, change in answers.items():
            answered = change(spec)
            for own in others:
                answered = next(iter(own.values()))(answered)
            with suppress(DataError):
                trials[answer] = read(answered)
        if trials:
            problems[place] += " " + _compared(key, trials)
            asked[key] = problems[place]
    return OpenQuestionsError(*problems, questions=asked) if asked else refusal


def _names(key: str, message: str) -> bool:
    return bool(re.search(rf"{re.escape(key)}\b", message))


def _questions(message: str, spec: Spec) -> Iterator[tuple[str, dict[str, Change]]]:
    """Yield each key that the message names, with the change to the spec that each of its answers makes."""

    def of_data(key: str, value: Any) -> Change:
        return lambda spec: spec.with_data(**{key: value})

    def of_rule(name: str, key: str, value: Any) -> Change:
        return lambda spec: spec.with_data(
            derive=spec.data.derive | {name: spec.data.derive[name].model_copy(update={key: value})}
        )

    for key, values in ANSWERS.items():
        if _names(f"data.{key}", message):
            yield f"data.{key}", {_spelt(value): of_data(key, value) for value in values}
    for name, rule in spec.data.derive.items():
        for key, values in DERIVE_ANSWERS.items():
            if _names(full := f"data.derive.{name}.{key}", message):
                yield full, {_spelt(x): of_rule(name, key, x) for x in values if x != "ongoing" or rule.last}


def _spelt(value: Any) -> str:
    return str(value[0] if isinstance(value, tuple) else value).lower()


def _compared(key: str, trials: Mapping[str, Trial]) -> str:
    """Give the main counts under each answer, and whatever else tells the answers apart."""
    details = {answer: _details(trial) for answer, trial in trials.items()}
    counts = {answer: _counts(trial) for answer, trial in trials.items()}
    if len({tuple(own) for own in counts.values()}) < len(counts):
        for answer, own in details.items():
            counts[answer] += [words for words in own if any(words not in other for other in details.values())][:2]
    name = key.rpartition(".")[2]
    return " ".join(f"`{name}: {answer}` gives {', '.join(own)}." for answer, own in counts.items())


def _counts(trial: Trial) -> list[str]:
    counts = [
        count_of(trial.n, "subject"),
        count_of(int(trial.event.sum()), "event"),
        f"{count_of(int(trial.switched.sum()), 'switch', 'switches')} before exit",
    ]
    if trial.progression is not None:
        counts.append(count_of(int(np.isfinite(trial.progression).sum()), "progression"))
    if trial.other_therapy is not None:
        counts.append(count_of(int(np.isfinite(trial.other_therapy).sum()), "other therapy", "other therapies"))
    return counts


def _details(trial: Trial) -> list[str]:
    details = [f"a mean follow-up of {format_number(trial.time.mean())}"]
    if trial.switched.any():
        details.append(f"a mean time to switch of {format_number(trial.first_switch[trial.switched].mean())}")
    covariates = dict(zip(trial.covariate_names, trial.covariates.T, strict=True))
    covariates |= dict(zip(trial.covariate_rows.terms, trial.covariate_rows.values.T, strict=True))
    for name, values in covariates.items():
        if np.isfinite(values).any():
            details.append(f"a mean {name} of {format_number(float(np.nanmean(values)))}")
    return details
