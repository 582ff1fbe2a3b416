"""The steps of a draft, in order."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ivsw_cli.common.text import first_few, printable, quote
from ivsw_cli.errors import IvswError, OpenQuestionsError
from ivsw_cli.ingest.draft import clock, library, roles, switches
from ivsw_cli.ingest.draft.drafter import Drafter
from ivsw_cli.ingest.draft.sheet import Sheet
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.spec.analysis import CENSORING
from ivsw_cli.spec.model import TODO, Spec
from ivsw_cli.spec.versions import DEFAULTS, LATEST

Offers = Callable[[Collection[str], list[str]], Mapping[str, tuple[str, Mapping[str, Any]]]]
"""From the roles that a file fills and its likely covariates: each method that they allow, with its key and options."""
PRIMARY = "init always writes this; the data did not choose it. Choose before seeing results (docs/choosing.md)"


@dataclass(frozen=True)
class Draft:
    text: str
    questions: dict[str, str]  # by key, for each TODO
    primary: str | None  # unless the user chose it
    refusals: tuple[str, ...] = ()  # why `check` stops, if nothing is open and no key can mend it


def draft_spec(
    model: type[Spec],
    offers: Offers,
    data: Path,
    other: Path | None,
    folder: Path,
    answers: Mapping[str, Any],
    check: Callable[[Mapping[str, Any]], object] | None = None,
) -> Draft:
    """`other` is a subject-level table to join, and `folder` is where the spec will live.

    A draft with no open question is held against `check`, which raises as `ivsw check` would.
    """
    draft = Drafter(model, sheet := Sheet(answers))
    roles.read(draft, data, other, folder)
    endpoints = draft.rows
    for step in (roles.population, roles.roles, clock.clock, roles.arms, roles.events, switches.switches):
        step(draft)
    filled, covariates = library.suggest(draft, endpoints, data)
    filled |= {role for role, _ in draft.spec.data.columns.named() if draft.named(role)}
    allowed = offers(filled | ({"cutoff"} if draft.spec.data.cutoff_at else set()), covariates or [TODO])
    value: object
    for key, value, comment in (
        ("data.switch_at_exit", "ignore", "a switch on the last day is none; trtswitch would count it"),
        ("analysis.primary", DEFAULTS[LATEST]["analysis.primary"], PRIMARY),
        (
            "analysis.cross_check",
            None,
            "a method of the other family, named before seeing results (docs/robustness.md)",
        ),
        ("analysis.tau", "auto", "or a prespecified end, in the unit of the times"),
        ("analysis.times", [], "where to report survival and B(t)"),
        ("analysis.restricted_mean_until", "auto", "or a prespecified horizon for the time gained"),
        ("analysis.strata", [], "the randomisation strata"),
        ("analysis.ties", "efron", "or breslow, to match SAS"),
        ("analysis.seed", 1, ""),
        ("comparators", ["itt", "structural-hr"], f"the data may also allow: {', '.join(allowed)}"),
    ):
        sheet.put(key, value, comment)
    for name, (key, options) in allowed.items():
        choose = "; keep the covariates that drive switching" * ("covariates" in options)
        choose += ", and give any window in the protocol" * ("switch_within" in options)
        sheet.suggest(key, options, f"with {name} among the comparators{choose}")
    if draft.named("other_therapy_time"):
        methods = {"strategy": "censor", "methods": [*CENSORING, "ipcw", "msm", "two-stage", "two-stage-g"]}
        sheet.suggest("other_therapy", methods, "for the effect had nobody taken one")
    for key, value, comment in (
        ("dropout.methods", list(CENSORING), "add ipcw and msm to weight them for dropout too"),
        ("sensitivity", {}, "direct_effect, switcher_effect, tau: a list each, or auto"),
        ("alternatives", [], "auto for the standard set, or a list of {name: , KEY: }"),
        ("report.endpoint", None, ""),
        ("report.formats", ["html"], "add docx for Word"),
        ("report.switching_rule", None, "the protocol's rule, in your words"),
        ("report.prespecified", None, "whether, and where, this analysis was prespecified"),
    ):
        sheet.put(key, value, comment)
    refusals = _refusals(sheet, check) if check and not sheet.questions else ()
    named = {name_key(name) for name in (*draft.named(), *draft.spec.data.where)}
    outcomes = draft.rows.parts[0][0].outcomes
    named |= {name_key(name) for name, parts in outcomes.items() if name_key(parts["time"]) in named}
    unused = [quote(name) for name in draft.rows.names if name_key(name) not in named]
    lines = [
        f"# Drafted from {printable(data.name)} by `ivsw init`. Roles are guessed from names: check each.",
        "# Replace each open value, here or with `ivsw init --set KEY=VALUE`, and run `ivsw check`.",
        "# A key that is commented out is a suggestion, and does nothing until you remove its #.",
        f"# Columns not used: {first_few(unused, most=40) or 'none'}",
        *(f"# Not ready: {printable(refusal)}" for refusal in refusals),
        *sheet.lines(),
    ]
    primary = None if sheet.answered("analysis.primary") else sheet.get("analysis.primary")
    return Draft("\n".join(lines) + "\n", sheet.questions, primary, refusals)


def _refusals(sheet: Sheet, check: Callable[[Mapping[str, Any]], object]) -> tuple[str, ...]:
    """Turn whatever `check` asks into questions of the draft. Return its messages if it asks nothing."""
    try:
        check(sheet.settled)
    except IvswError as refusal:
        if isinstance(refusal, OpenQuestionsError):
            for key, question in refusal.questions.items():
                sheet.ask(key, question)
        return () if sheet.questions else refusal.problems
    return ()
