"""What the methods that model the decision to switch say of those who took it."""

from collections.abc import Iterable, Iterator

from ivsw_cli.common.text import count
from ivsw_cli.methods.switching import WhoSwitched
from ivsw_cli.results.arms import ARMS, ByArm
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.results.telling import Telling


def who_switched(found: ByArm[WhoSwitched | None], after_progression: bool, tell: Telling) -> Iterator[str]:
    if not found.experimental and not found.control:
        yield "Nobody switched, so nothing was adjusted."
    for arm in ARMS:
        if who := found[arm]:
            if after_progression:
                yield (
                    f"On {tell.arms[arm]}, {who.could_switch:,} could switch, from progression on, "
                    f"and {who.switched:,} did."
                )
            else:
                yield (
                    f"On {tell.arms[arm]}, the model lets all {who.could_switch:,} switch at any time, "
                    f"and {who.switched:,} did."
                )
            if who.given_a_progression:
                yield f"For {who.given_a_progression:,} of those who did, no earlier progression was recorded."
            if who.at_start:
                yield f"{count(who.at_start, 'switch', 'switches')} at time 0 came, for the model, an instant later."
            if who.switched_again:
                yield f"{count(who.switched_again, 'subject')} switched again, which was ignored."


def decisions_note(found: ByArm[WhoSwitched | None], models: Iterable[FittedModel], tell: Telling) -> Iterator[str]:
    for model in models:
        if model.kind == "Logistic" and model.arm and (who := found[model.arm]) and model.subjects < who.could_switch:
            yield (
                f"The model for {tell.arms[model.arm]} has {model.subjects:,} of those {who.could_switch:,}: the other "
                f"{who.could_switch - model.subjects:,} left follow-up in the first row in which they could switch, "
                "and a non-switcher's last row is no decision."
            )
