"""What happened on the way: progression, dropout, other therapies and the cut-off."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from ivsw_cli.common.text import count_of, format_time, quote
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.ingest.layouts.clock import Clock
from ivsw_cli.ingest.layouts.follow_up import FollowUp
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.results.account import Note
from ivsw_cli.spec.data import DAYS_PER


@dataclass(frozen=True)
class Gap:
    """Subjects who lack a role's value. That matters only if a model reads it for them."""

    role: str
    column: Column
    who: Flags
    what: str
    remedy: str = "Fill it in."


def before_randomisation(time: Values, cells: Cells) -> str:
    """Return the cause and remedy for a negative time of something that can come only during follow-up."""
    rule = cells.spec.derive.get(time.column.name)
    if rule and rule.first:
        return (
            "Its table has rows from before randomisation. If a year is mistyped, correct it. If they are of prior "
            "therapy, set "
            f"data.derive.{time.column.name}.after_origin to true."
        )
    return (
        "It lies before randomisation. Correct it to the first such time during follow-up. Leave the cell empty "
        "only if there is none."
    )


def read_milestone(
    role: str,
    time: Values,
    flag: Values | None,
    modelled: bool,
    follow: FollowUp,
    subjects: Subjects,
    cells: Cells,
    gaps: list[Gap],
    notes: list[Note],
) -> Floats:
    """When each subject first progressed, or began another therapy; infinite for never."""
    values, zero, zero_means = time.values, time.values == 0, getattr(cells.spec, f"{role}_zero")
    if zero_means == "never":
        values = np.where(zero, np.nan, values)
    elif zero_means is None and flag is None and modelled:
        what = "a time of 0 could mean 'never' or 'from the start'"
        subjects.complain(time.column, zero, what, f"Set data.{role}_zero to never or from-start.")
    if flag is None and (n := int(np.sum(subjects.any(zero) & ~subjects.aside))):
        meaning = "never" if zero_means == "never" else "from the start"
        notes.append(
            Note("time_zero", n, f"{count_of(n, 'subject')} had 0 in {quote(time.column.name)}, read as {meaning}.")
        )
    when = subjects.least(values)
    if flag is not None:
        marked = subjects.greatest(flag.values)
        gaps.append(Gap(role, flag.column, np.isnan(marked) & np.isfinite(when), "the flag is empty beside a time"))
        gaps.append(Gap(role, time.column, (marked == 1) & ~np.isfinite(when), "the flag is true with no time"))
        if n := int(np.sum((marked == 0) & np.isfinite(when) & ~subjects.aside)):
            message = (
                f"{count_of(n, 'subject')} had a time in {quote(time.column.name)} but a false flag; the flag was "
                "followed."
            )
            notes.append(Note("progression_flag_false", n, message))
        when = np.where(marked == 1, when, np.nan)
    subjects.complain(time.column, (when < 0)[subjects.of_row], "a time is negative", before_randomisation(time, cells))
    if n := int(np.sum(np.isfinite(when) & (when > follow.time) & ~subjects.aside)):
        message = (
            f"{count_of(n, 'subject')} had a time in {quote(time.column.name)} after the end of follow-up; it is "
            "ignored."
        )
        notes.append(Note("time_after_follow_up", n, message))
    return np.where(np.isnan(when), np.inf, when)


def progression_before_exit(
    when: Floats, column: Column, modelled: bool, follow: FollowUp, subjects: Subjects, cells: Cells, notes: list[Note]
) -> Floats:
    """Progression-free survival, given as progression, makes every death without one a progression that day."""
    at_exit, died, said = (
        (when == follow.time) & ~subjects.aside,
        (follow.event == 1) & ~subjects.aside,
        cells.spec.progression_at_exit,
    )
    if said == "none":
        if n := int(at_exit.sum()):
            message = f"{count_of(n, 'subject')} had {quote(column.name)} on the day of exit, read as no progression."
            notes.append(Note("progression_at_exit", n, message))
        return np.where(at_exit, np.inf, when)
    tied, free, deaths = np.sum(died & at_exit), np.sum(died & (when > follow.time)), follow.time[died]
    coarse = 2 * len(np.unique(deaths)) < len(deaths)  # then many coincide by chance
    if said is None and modelled and (tied > max(free, 1) or (not coarse and tied > max(4, 0.05 * len(deaths)))):
        what = f"{tied:,} of {len(deaths):,} events come on the very day of progression, as when the column holds PFS"
        remedy = "Set data.progression_at_exit to none if those are deaths without progression, or else to progression."
        subjects.complain(column, (died & at_exit)[subjects.of_row], what, remedy)
    return when


def cut_off(
    follow: FollowUp, clock: Clock, subjects: Subjects, cells: Cells, notes: list[Note]
) -> tuple[Floats, FollowUp]:
    """Each subject's time at data.cutoff_at, and follow-up ended there."""
    at = cells.spec.cutoff_at
    if isinstance(at, date):
        cutoff = (at - date(1970, 1, 1)).days - (np.full(subjects.n, np.nan) if clock.origin is None else clock.origin)
    else:
        cutoff = clock.snapped(np.full(subjects.n, at))
    longer = follow.time > cutoff
    counted = longer & ~subjects.aside & (cutoff > 0)
    lost, events = int(np.sum(counted & (follow.event == 1))), int(np.sum(~subjects.aside & (follow.event == 1)))
    # Read in the results' unit, it would be a likely cut-off.
    slip = isinstance(at, float) and at * DAYS_PER[cells.spec.rescale_to or "days"] < 2 * np.nanmax(follow.time)
    if isinstance(at, float) and cells.spec.rescale_to and slip and lost > events / 2:
        cells.problems.add(
            f"data.cutoff_at is {format_time(at)} days, since it is in the file's unit, and would drop {lost:,} of "
            f"{events:,} events. If you meant {cells.spec.rescale_to}, give it in days. If not, give a date, or "
            "remove data.rescale_to."
        )
    if n := int(counted.sum()):
        message = (
            f"data.cutoff_at ends the follow-up of {count_of(n, 'subject')}, and leaves out "
            f"{count_of(lost, 'later event')}."
        )
        notes.append(Note("cut_off", n, message))
    return cutoff, replace(follow, time=np.where(longer, cutoff, follow.time), event=np.where(longer, 0, follow.event))


def read_dropout(flag: Values, follow: FollowUp, subjects: Subjects, gaps: list[Gap], notes: list[Note]) -> Flags:
    marked = subjects.greatest(flag.values)
    remedy = f"Fill it in or, if empty means no, set data.blank_means_no to [{flag.column.name}]."
    gaps.append(
        Gap("dropout", flag.column, np.isnan(marked) & (follow.event == 0), "empty for a censored subject", remedy)
    )
    if n := int(np.sum((marked == 1) & (follow.event == 1) & ~subjects.aside)):
        message = f"{count_of(n, 'subject')} marked as dropping out had the event; the event was kept."
        notes.append(Note("dropout_with_event", n, message))
    return marked == 1
