"""What the methods that model the decision to switch say of those who took it."""

from collections.abc import Iterable, Iterator

from ivsw_cli.common.text import count_of
from ivsw_cli.methods.switching import DecisionOptions, WhoSwitched
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.report_context import ReportContext, join_with_and


def time_terms(options: DecisionOptions) -> list[str]:
    spline = f"a natural cubic spline in time with {options.spline_terms} terms"
    return {0: [], 1: ["time"]}.get(options.spline_terms, [spline])


def logistic_regression(options: DecisionOptions, terms: list[str]) -> str:
    penalty = ", with Firth's penalty," * options.firth
    return f"pooled logistic regression{penalty} on {join_with_and(terms or ['no covariate'])}"


def window(within: float | None, tell: ReportContext) -> str:
    return "from progression on" if within is None else f"from progression to {tell.format_time(within)} after it"


def who_switched(
    found: ByArm[WhoSwitched | None], after_progression: bool, tell: ReportContext, within: float | None = None
) -> Iterator[str]:
    if not found.experimental and not found.control:
        yield "Nobody switched, so nothing was adjusted."
    for arm in ARMS:
        if who := found[arm]:
            if after_progression:
                yield (
                    f"On {tell.arms[arm]}, {who.could_switch:,} could switch, {window(within, tell)}, "
                    f"and {who.switched:,} did."
                )
            else:
                yield (
                    f"On {tell.arms[arm]}, the model lets all {who.could_switch:,} switch at any time, "
                    f"and {who.switched:,} did."
                )
            if who.to_other_therapy is not None:
                yield (
                    f"Of those, {who.switched - who.to_other_therapy:,} switched to the other arm's treatment first, "
                    f"and {who.to_other_therapy:,} to another therapy."
                )
            if who.given_a_progression:
                yield f"For {who.given_a_progression:,} of those who did, no earlier progression was recorded."
            if who.at_start:
                yield f"{count_of(who.at_start, 'switch', 'switches')} at time 0 came, for the model, an instant later."
            if who.switched_again:
                yield f"{count_of(who.switched_again, 'subject')} switched again, which was ignored."


def decisions_note(
    found: ByArm[WhoSwitched | None], models: Iterable[FittedModel], tell: ReportContext
) -> Iterator[str]:
    for model in models:
        if model.kind == "Logistic" and model.arm and (who := found[model.arm]) and model.subjects < who.could_switch:
            yield (
                f"The model for {tell.arms[model.arm]} has {model.subjects:,} of those {who.could_switch:,}: the other "
                f"{who.could_switch - model.subjects:,} left follow-up in the first row in which they could switch, "
                "and a non-switcher's last row is no decision."
            )
