"""How earlier releases worded today's sentences.

Each rule turns the rerun's sentence back, and never touches the stored one. So a stored sentence can only be a true
one, in other words. Whoever rewords a sentence of results.json adds a rule here.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from ivsw_cli.results.documents import Results


@dataclass(frozen=True)
class Rewording:
    now: str  # a regular expression
    then: str  # with its groups; and <per>, which is "per month", say, and <share>
    where: str = "*"  # as `verify` prints a place


BEFORE_0_3 = (
    Rewording(r"^SCSM$", "SCSM, Ying and Tchetgen Tchetgen"),
    Rewording(r"They are left out of every method, whichever needed the value, and leaving", "Leaving"),
    Rewording(
        r"later follow-up, which holds (\S+) of the trial's (\S+) events", r"the \1 of \2 events that come later"
    ),
    Rewording(r"\. Later follow-up holds (\S+) of the trial's (\S+) events", r", when \1 of \2 events happen"),
    Rewording(r"of the (\S+) events that it uses come", r"of \1 events come"),
    Rewording(
        r"Adjusting for (switching,? )?(and )?(dropout and other therapies|dropout|other therapies)",
        "Adjusting for switching and for leaving follow-up",
    ),
    Rewording(
        r"with only one arm: they say nothing.*", "with only one arm: counted, but no information on the effect."
    ),
    Rewording(
        r"\. The SCSM and the structural hazard ratio count those at the very end \(switch_at_event_time\)",
        ", except for those at the very end, since switch_at_event_time is new",
    ),
    Rewording(r"The test statistic of the randomised", "The log-rank statistic of the randomised"),
    Rewording(
        r"With that effect in switchers, the arms no longer differ",
        "At that dose the arms no longer differ in treatment",
    ),
    Rewording(r"(visits_every), such as to .*", r"\1."),
    Rewording(r" If few switches come at the very time of progression, turn at_progression off\.", ""),
    Rewording(
        r"to the other arm's treatment during follow-up, so no crossover was adjusted for",
        "treatment during follow-up, so nothing was adjusted: the estimates compare the arms as randomised",
    ),
    Rewording(r"Its estimate runs away, so it has no", "It has no"),
    Rewording(
        r"^(?!Its curve ends|A curve rises|It has no survival).*", "It has no estimate.", "*comparison.methods.*.reason"
    ),
)
BEFORE_0_2 = (
    Rewording(r"the SCSM's constant effect, the tests", "the paper's constant effect, the tests"),
    Rewording(r"The SCSM's curve and tests", "The curve and its tests"),
    Rewording(r"Its constant effect, the tests", "The paper's constant effect, the tests"),
    Rewording(r"Baseline centring assumes", "The paper's estimator assumes"),
    Rewording(r"(the hazard by \S+) <rate>", r"\1 <per>"),
    Rewording(r" <rate>(?=[,:)]| balances)", ""),
    Rewording(
        r"it was fitted at (\S+)(.*) The test of no effect is the same at every value\.",
        r"its interval excludes zero at <share>\2",
    ),
    Rewording(r" The test of no effect is the same at every value\.", ""),
)


def as_worded(sentence: str, place: str, rules: Iterable[Rewording], results: Results) -> str:
    unit, robust = results.trial.time_unit or "unit of time", results.robust_constant_effect
    per = unit[:-1] if unit.casefold() in ("hours", "days", "weeks", "months", "years") else unit
    excludes_zero = robust and robust.p_value is not None and robust.p_value < 1 - results.settings.level
    for rule in (rule for rule in rules if fnmatchcase(place, rule.where)):
        then = rule.then.replace("<share>", r"\1" if excludes_zero else "none")
        then = then.replace("<per>", "per " + per.replace("\\", "\\\\"))
        sentence = re.sub(rule.now.replace("<rate>", re.escape(results.trial.rates.label)), then, sentence)
    return sentence
