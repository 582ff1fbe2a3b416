"""The primary under other choices."""

import math
from collections.abc import Iterator

from ivsw_cli.common.text import NOT_AVAILABLE, count_of, first_few, format_limits, format_time, quote
from ivsw_cli.results.blocks import Block, Chart, Figure, Paragraph, ReportTable
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.documents import Results
from ivsw_cli.results.report_context import (
    ReportContext,
    estimate_with_interval,
    join_with_and,
    other_estimand_mark,
    other_estimand_note,
)
from ivsw_cli.results.robustness import Alternative, changes_in_words

CONCLUSIONS = {-1: "shows a lower event rate", 0: "includes no effect", 1: "shows a higher event rate"}
ALONE = "Each is the spec with some keys changed, run on its own. None replaces the primary."


def with_primary(results: Results) -> list[Alternative]:
    """The rows of the table and the plot."""
    own, trial, comparison = results.primary, results.trial, results.comparison
    assert own
    first = Alternative(
        f"Primary: {own.label}",
        own.method,
        {},
        trial.size,
        trial.counts.events.control + trial.counts.events.experimental,
        own.measure,
        **vars(own.tested),
        intention_to_treat=own.intention_to_treat,
        restricted_mean=comparison.methods[own.method].restricted_mean if own.method in comparison.methods else Means(),
        restricted_mean_until=comparison.until,
        conditional_on=own.conditional_on,
        ignores=own.ignores,
    )
    return [first, *results.alternatives]


def _side(found: Alternative) -> int | None:
    return found.tested.side(float(found.measure == "hazard_ratio"))


def _repeats(found: Alternative, primary: Alternative) -> bool:
    """A change that the method or the data gave no effect is no evidence."""
    own, other = ((x.estimate, x.lower, x.upper) for x in (found, primary))
    return found.estimate is not None and all(
        a == b or (a and b and math.isclose(a, b)) for a, b in zip(own, other, strict=True)
    )


def _factor(found: Alternative, tell: ReportContext) -> float:
    return 1.0 if found.measure == "hazard_ratio" else tell.rate_scale.factor


def alternatives_sentences(tell: ReportContext) -> list[str]:
    """Their range, and whether any concludes otherwise."""
    if not tell.results.alternatives:
        return []
    primary, *others = with_primary(tell.results)
    repeats, others = sum(_repeats(x, primary) for x in others), [x for x in others if not _repeats(x, primary)]
    fitted, said = [x for x in others if x.estimate is not None], []
    for measure, words in (
        ("hazard_ratio", "hazard ratio"),
        ("hazard_difference", f"hazard difference {tell.rate_scale.label}"),
    ):
        if own := [x.estimate * _factor(x, tell) for x in fitted if x.measure == measure and x.estimate is not None]:
            span = (
                f"is {format_limits(own[:1], 3)}"
                if len(own) == 1
                else f"runs from {format_limits((min(own), max(own)), 3)}"
            )
            said.append(f"In {count_of(len(own), 'alternative analysis', 'alternative analyses')}, the {words} {span}.")
    judged = [x for x in fitted if _side(x) is not None]
    if (side := _side(primary)) is None or primary.estimate is None:
        said.append("The primary has no interval, so there is no conclusion to compare.")
    elif changed := [x for x in judged if _side(x) != side]:
        groups = {words: [quote(x.name) for x in changed if _side(x) == key] for key, words in CONCLUSIONS.items()}
        but = "; it ".join(f"{words} under {first_few(names, most=3)}" for words, names in groups.items() if names)
        said.append(
            f"The conclusion changes in {len(changed):,}: the primary's interval {CONCLUSIONS[side]}, but it {but}."
        )
    elif judged:
        said.append(f"The conclusion does not change: every interval {CONCLUSIONS[side]}, as the primary's does.")
    for number, what in ((len(fitted) - len(judged), "interval"), (len(others) - len(fitted), "estimate")):
        said += [f"{count_of(number, 'alternative')} gave no {what}."] * bool(number)
    return said + [f"Not counted: {count_of(repeats, 'alternative')} whose change left the fit untouched."] * bool(
        repeats
    )


def _row(found: Alternative, mixed: bool, tell: ReportContext) -> list[str]:
    gained, factor = found.restricted_mean.difference, _factor(found, tell)
    return [
        found.name + " (difference)" * (mixed and found.measure != "hazard_ratio") + other_estimand_mark(found.ignores),
        NOT_AVAILABLE if found.size is None else f"{found.size:,} ({found.events:,})",
        "no estimate" if found.estimate is None else estimate_with_interval(found.tested, factor),
        estimate_with_interval(found.intention_to_treat, factor),
        estimate_with_interval(gained),
        format_time(found.restricted_mean_until) if found.restricted_mean_until and gained.estimate is not None else "",
    ]


def alternatives_blocks(tell: ReportContext) -> Iterator[Block]:
    if not tell.results.alternatives:
        return
    rows = with_primary(tell.results)
    yield Paragraph(" ".join((*alternatives_sentences(tell), ALONE)))
    ratios, differences = (any(x.measure == kind for x in rows) for kind in ("hazard_ratio", "hazard_difference"))
    mixed, measure = ratios and differences, "Hazard ratio" if ratios else f"Hazard difference {tell.rate_scale.label}"
    notes = ["Each compares the experimental arm with control. No interval is adjusted for multiplicity."]
    notes += [f"(difference): a hazard difference {tell.rate_scale.label}."] * mixed
    notes += other_estimand_note(*(x.ignores for x in rows))
    if warned := [x for x in rows if x.warnings]:
        notes.append(f"{count_of(len(warned), 'alternative')} raised warnings, which the next table names.")
    header = ["Analysis", "Subjects (events)", measure, "Intention to treat", "Time gained", f"By{tell.unit_suffix}"]
    yield ReportTable(
        f"Alternative analyses ({tell.interval_label})", header, [_row(x, mixed, tell) for x in rows], [" ".join(notes)]
    )
    yield ReportTable(
        "What each alternative changed", ["", ""], [[x.name, _account(x, rows[0], tell)] for x in rows[1:]], prose=True
    )
    yield Figure((Chart("alternatives"),), "The primary and each alternative, beside its own intention to treat.")


def _account(found: Alternative, primary: Alternative, tell: ReportContext) -> str:
    changes = [f"method: {found.method}"] * (found.method != primary.method) + [changes_in_words(found.changed)]
    said = [f"{', '.join(filter(None, changes)) or 'Nothing that the spec does not already say'}."]
    if found.conditional_on != primary.conditional_on and found.estimate is not None:
        kind = f"conditional on {join_with_and(found.conditional_on)}" if found.conditional_on else "marginal"
        said.append(f"Its estimate is {kind}.")
    said += [f"It ends at {tell.format_time(found.until)}."] if found.until else []
    said += ["That left the estimate and its interval untouched."] * _repeats(found, primary)
    said += [f"No estimate: {found.reason}"] * bool(found.reason)
    for kind, cautions in (("Warnings", found.warnings), ("Advice", found.advice)):
        said += [f"{kind}: {', '.join(dict.fromkeys(x.code for x in cautions))}."] * bool(cautions)
    return " ".join(said)
