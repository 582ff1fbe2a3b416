"""The trial as randomised: counts by arm, and the warnings that the data alone raise."""

from collections.abc import Iterator

import numpy as np

from ivsw_cli.common.text import count
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.results.account import Account
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.cautions import CODES, Caution
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.trial import Count, Counts, TrialSummary
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.proportions import difference
from ivsw_cli.trial import Trial


def trial_summary(trial: Trial, account: Account, spec: Spec) -> TrialSummary:
    """The paper's Table 2, in subjects and without case weights, and how the file was read."""
    sizes, began = ByArm(int(trial.arm.sum()), int((~trial.arm).sum())), trial.other_therapy

    def counted(has: Flags) -> Count:
        one, zero = int(np.sum(has & trial.arm)), int(np.sum(has & ~trial.arm))
        return Count(one, zero, *difference(one, sizes.experimental, zero, sizes.control, spec.analysis.level))

    return TrialSummary(
        synthetic=spec.data.synthetic,
        time_unit=spec.data.time_unit,
        layout=account.layout,
        rows=account.rows,
        arms=ByArm(account.experimental, account.control),
        subjects=sizes,
        counts=Counts(counted(trial.event), counted(np.isfinite(trial.first_switch)), counted(trial.switched)),
        last_follow_up=trial.time[-1],
        weighted=trial.weighted,
        exclusions=account.exclusions,
        notes=account.notes,
        derived=account.derived or None,
        strata=account.strata or None,
        other_therapy=None
        if began is None
        else ByArm(*(Quartiles.of(began[np.isfinite(began) & own]) for own in (trial.arm, ~trial.arm))),
    )


def data_cautions(trial: TrialSummary, spec: Spec) -> Iterator[Caution]:
    switched = trial.counts.switched_before_event
    began = trial.other_therapy if spec.other_therapy.strategy == "censor" else None
    taken_away = bool(began and began.experimental.subjects + began.control.subjects)
    as_switch = taken_away and any(map(spec.switches_at_other_therapy, spec.comparators))
    if not switched.experimental + switched.control and not as_switch:
        yield Caution(
            "no_switching",
            "Nobody switched to the other arm's treatment during follow-up, so no crossover was adjusted for."
            if taken_away
            else "Nobody switched treatment during follow-up, so nothing was adjusted: the estimates compare the "
            "arms as randomised.",
        )
    for group in trial.exclusions:
        if not group.requested:
            yield Caution(
                "subjects_excluded",
                f"{count(group.total, 'subject')} left out ({group.reason}): {group.experimental} experimental, "
                f"{group.control} control and {group.other} in neither. They are left out of every method, "
                "whichever needed the value, and leaving out randomised patients can bias every result.",
            )
    yield from (Caution(note.code, note.message) for note in trial.notes if note.code in CODES)
