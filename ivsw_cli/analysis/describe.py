"""The trial as randomised: counts by arm, and the warnings that the data alone raise."""

import re
from collections.abc import Iterator

import numpy as np

from ivsw_cli.common.text import count_of, format_number
from ivsw_cli.ingest.columns.evidence import far_from_zero
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.results.account import Account, Note
from ivsw_cli.results.arms import ByArm
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.diagnostics import Quartiles
from ivsw_cli.results.trial import Count, Counts, TrialSummary
from ivsw_cli.results.warning_rules import AFTER_EVERY_EXIT, RULES, counts
from ivsw_cli.spec.data import DAYS_PER
from ivsw_cli.spec.model import Spec
from ivsw_cli.survival.proportions import difference_in_proportions
from ivsw_cli.trial import Trial

FEWEST_LATE = 5


def trial_summary(trial: Trial, account: Account, spec: Spec) -> TrialSummary:
    """The paper's Table 2, in subjects and without case weights, and how the file was read."""
    sizes, began = ByArm(int(trial.arm.sum()), int((~trial.arm).sum())), trial.other_therapy

    def counted(has: Flags) -> Count:
        one, zero = int(np.sum(has & trial.arm)), int(np.sum(has & ~trial.arm))
        return Count(
            one, zero, *difference_in_proportions(one, sizes.experimental, zero, sizes.control, spec.analysis.level)
        )

    return TrialSummary(
        synthetic=spec.data.synthetic,
        time_unit=spec.data.unit,
        layout=account.layout,
        rows=account.rows,
        arms=ByArm(account.experimental, account.control),
        subjects=sizes,
        counts=Counts(counted(trial.event), counted(np.isfinite(trial.first_switch)), counted(trial.switched)),
        last_follow_up=trial.time[-1],
        weighted=trial.weighted,
        exclusions=account.exclusions,
        notes=(*account.notes, *(note for note, case in _implausible(trial, spec) if counts(spec, note.code, case))),
        derived=account.derived or None,
        strata=account.strata or None,
        filters=account.filters or None,
        other_therapy=None
        if began is None
        else ByArm(*(Quartiles.of(began[np.isfinite(began) & own]) for own in (trial.arm, ~trial.arm))),
    )


def _implausible(trial: Trial, spec: Spec) -> Iterator[tuple[Note, str]]:
    """Yield each sign that a unit or an origin is wrong, with the case of its warning."""
    switches, scale = trial.switch_time, DAYS_PER[spec.data.rescale_to or "days"]
    late = int(np.sum(switches > trial.time[trial.switch_subject]))
    if late >= FEWEST_LATE and 2 * late > len(switches):
        message = (
            f"{late:,} of {len(switches):,} switches fall after the end of follow-up, so they adjust nothing. Unless "
            "patients switched after the event, the switch times have another unit or origin than the follow-up."
        )
        plausible = np.mean(switches > trial.time[-1]) < AFTER_EVERY_EXIT  # as after an event that is not fatal
        yield Note("switches_after_follow_up", late, message), "plausible" if plausible else ""
    if far_from_zero(trial.time * scale) and not re.match(r"(?i)\s*(h|mi|s)", spec.data.time_unit or ""):
        message = (
            f"Nobody's follow-up ends before {format_number(trial.time[0] * scale)}, so these may be calendar day "
            "numbers, or "
            "count from the wrong origin. Times must run from randomisation."
        )
        yield Note("follow_up_far_from_zero", trial.n, message), ""


def data_cautions(trial: Trial, account: Account, summary: TrialSummary, spec: Spec) -> Iterator[Caution]:
    switched = summary.counts.switched_before_event
    began = summary.other_therapy if spec.other_therapy.strategy == "censor" else None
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
    for group in account.exclusions:
        if not group.requested:
            yield Caution(
                "subjects_excluded",
                f"{count_of(group.total, 'subject')} left out ({group.reason}): {group.experimental} experimental, "
                f"{group.control} control and {group.other} in neither. They are left out of every method, "
                "whichever needed the value, and leaving out randomised patients can bias every result.",
            )
    yield from (Caution(note.code, note.message) for note in account.notes if note.code in RULES)
    yield from (Caution(note.code, note.message, case=case) for note, case in _implausible(trial, spec))
