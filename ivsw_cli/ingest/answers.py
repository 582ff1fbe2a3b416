"""Help the user to answer an open question: read the data under each answer, and report the counts that it gives.

A question is found by the name of its key in an error message. So a message that asks for one of the keys below must
spell that key in full, and no other message may name it.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ivsw_cli.common.text import count_of, format_number
from ivsw_cli.errors import DataError, OpenQuestionsError
from ivsw_cli.spec.model import Spec
from ivsw_cli.trial import Trial

MEANINGS_OF_ZERO = ("never", "from-start")
DATA_ANSWERS: dict[str, tuple[Any, ...]] = {
    "date_order": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
    "value_labels": ("codes", "labels"),
    "event_value": (("1",), ("0",), ("2",)),
    "event_on_every_row": (True,),
    "first_period": (0, 1),
    "treated_holds": ("from-visit", "up-to-visit"),
    "switching_arm": ("control", "experimental"),
    "switch_time_zero": MEANINGS_OF_ZERO,
    "progression_time_zero": MEANINGS_OF_ZERO,
    "other_therapy_time_zero": MEANINGS_OF_ZERO,
    "progression_at_exit": ("none", "progression"),
    "missing": ("exclude",),
}
"""The keys of the spec's `data` section that an error may ask for, and the answers to try for each."""
DERIVE_ANSWERS: dict[str, tuple[Any, ...]] = {
    "undated": ("ongoing", "ignore"),
    "below_limit": ("half", "limit", "ignore"),
    "after_origin": (True,),
}
"""The keys of a rule in data.derive that an error may ask for, and the answers to try for each."""
MAX_QUESTIONS = 4
MAX_DISTINGUISHING_MEANS = 2


class _Question(NamedTuple):
    """A key of the spec that an error asks the user to set, and the answers to try for it."""

    key: str  # in full, such as data.date_order
    answers: dict[str, Callable[[Spec], Spec]]  # by the answer as typed: a function that sets it in a spec


def with_answers(refusal: DataError, spec: Spec, read_trial: Callable[[Spec], Trial]) -> DataError:
    """Return the error `refusal`, extended with the counts of subjects and events under each answer to its questions.

    A question is a key of the spec that the error asks the user to set. `read_trial` reads the data again under a
    changed spec. An answer that leads to another error is left out; if every answer does, `refusal` is returned as is.
    """
    questions = list(islice(_questions_in(str(refusal), spec), MAX_QUESTIONS))
    problems = list(refusal.problems)
    problem_by_key = {}
    for question in questions:
        index = next(i for i, problem in enumerate(problems) if _names_key(problem, question.key))
        asked_elsewhere = [
            other
            for other in questions
            if other.key != question.key and not _names_key(refusal.problems[index], other.key)
        ]
        trials = _trials_by_answer(question, asked_elsewhere, spec, read_trial)
        if trials:
            problems[index] += " " + _describe_answers(question.key, trials)
            problem_by_key[question.key] = problems[index]
    if not problem_by_key:
        return refusal
    return OpenQuestionsError(*problems, questions=problem_by_key)


def _trials_by_answer(
    question: _Question, other_questions: list[_Question], spec: Spec, read_trial: Callable[[Spec], Trial]
) -> dict[str, Trial]:
    """Return the trial that `read_trial` gives under each answer to `question`, leaving out answers that it refuses.

    A question is a key of the spec that an error asks the user to set, and an answer is a value for it. The data cannot
    be read while any such key is unset, so each of `other_questions` takes its first answer.
    """
    trials = {}
    for answer, set_answer in question.answers.items():
        answered_spec = set_answer(spec)
        for other in other_questions:
            set_first_answer = next(iter(other.answers.values()))
            answered_spec = set_first_answer(answered_spec)
        with suppress(DataError):
            trials[answer] = read_trial(answered_spec)
    return trials


def _names_key(message: str, key: str) -> bool:
    """Return whether a message names this key of the spec, and not merely a longer key that begins with it."""
    return bool(re.search(rf"{re.escape(key)}\b", message))


def _questions_in(message: str, spec: Spec) -> Iterator[_Question]:
    """Yield a question for each key of the spec that an error message names and whose answers can be listed.

    Each question holds the key and, for each value to try, a function that sets that value in a spec.
    """
    for key, values in DATA_ANSWERS.items():
        if _names_key(message, f"data.{key}"):
            yield _Question(f"data.{key}", {_as_typed(value): _data_setter(key, value) for value in values})
    for name, rule in spec.data.derive.items():
        for key, values in DERIVE_ANSWERS.items():
            full_key = f"data.derive.{name}.{key}"
            if _names_key(message, full_key):
                allowed = [value for value in values if value != "ongoing" or rule.last]  # `ongoing` needs `last`
                yield _Question(full_key, {_as_typed(value): _derive_setter(name, key, value) for value in allowed})


def _data_setter(key: str, value: Any) -> Callable[[Spec], Spec]:
    """Return a function that copies a spec, with data.<key> set to `value`."""
    return lambda spec: spec.with_data(**{key: value})


def _derive_setter(name: str, key: str, value: Any) -> Callable[[Spec], Spec]:
    """Return a function that copies a spec, with data.derive.<name>.<key> set to `value`."""

    def set_value(spec: Spec) -> Spec:
        """Return a copy of the spec in which one key of one rule of data.derive is changed."""
        rule = spec.data.derive[name].model_copy(update={key: value})
        return spec.with_data(derive=spec.data.derive | {name: rule})

    return set_value


def _as_typed(value: Any) -> str:
    """Return a value as a user would type it in a spec: `true` for True, and `1` for the one-item tuple ("1",)."""
    if isinstance(value, tuple):
        (value,) = value
    return str(value).lower()


def _describe_answers(key: str, trials: Mapping[str, Trial]) -> str:
    """Return a sentence for each possible value of the spec's `key`, with the counts in the trial that it gives.

    `trials` is keyed by that value. If two values give the same counts, means that tell the trials apart are added.
    """
    means = {answer: _describe_means(trial) for answer, trial in trials.items()}
    phrases = {answer: _describe_counts(trial) for answer, trial in trials.items()}
    distinct_counts = {tuple(counts) for counts in phrases.values()}
    if len(distinct_counts) < len(trials):
        for answer in trials:
            differing = [mean for mean in means[answer] if any(mean not in other for other in means.values())]
            phrases[answer] += differing[:MAX_DISTINGUISHING_MEANS]
    short_key = key.rpartition(".")[2]
    return " ".join(f"`{short_key}: {answer}` gives {', '.join(phrases[answer])}." for answer in trials)


def _describe_counts(trial: Trial) -> list[str]:
    """Return phrases that count a trial's subjects, events, switches and, if recorded, progressions and therapies."""
    counts = [
        count_of(trial.n, "subject"),
        count_of(int(trial.event.sum()), "event"),
        f"{count_of(int(trial.switched.sum()), 'switch', 'switches')} before the end of follow-up",
    ]
    if trial.progression is not None:
        counts.append(count_of(int(np.isfinite(trial.progression).sum()), "progression"))
    if trial.other_therapy is not None:
        counts.append(count_of(int(np.isfinite(trial.other_therapy).sum()), "other therapy", "other therapies"))
    return counts


def _describe_means(trial: Trial) -> list[str]:
    """Return phrases that give a trial's mean follow-up, its mean time to switch and the mean of each covariate.

    They tell apart two readings of the data that give the same counts of subjects and events.
    """
    means = [f"a mean follow-up of {format_number(trial.time.mean())}"]
    if trial.switched.any():
        means.append(f"a mean time to switch of {format_number(trial.first_switch[trial.switched].mean())}")
    covariates = dict(zip(trial.covariate_names, trial.covariates.T, strict=True))
    covariates |= dict(zip(trial.covariate_rows.terms, trial.covariate_rows.values.T, strict=True))
    for name, values in covariates.items():
        if np.isfinite(values).any():
            means.append(f"a mean {name} of {format_number(float(np.nanmean(values)))}")
    return means
