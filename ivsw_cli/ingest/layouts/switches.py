"""Each subject's switches, from switch times, from a stated treatment, or from both."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivsw_cli.common.text import count_of, quote
from ivsw_cli.ingest.columns.cells import FLAGS, Cells, Values
from ivsw_cli.ingest.columns.filters import apply_filters
from ivsw_cli.ingest.columns.labels import label_key
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.ingest.layouts.course import before_randomisation
from ivsw_cli.ingest.layouts.follow_up import INTERVALS, ONE_ROW, PERIODS, SWITCH_ROWS, VISITS, FollowUp
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.results.account import AppliedFilter, Note
from ivsw_cli.spec.data import SwitchColumns
from ivsw_cli.spec.filters import Filter, is_by_arm

Switches = tuple[Ints, Floats]  # subject, time
FIRST_DOSE_DAYS = 14


def read_switches(
    times: list[Values],
    switched: Values | None,
    treated: Values | None,
    follow: FollowUp,
    arm: Floats,
    subjects: Subjects,
    cells: Cells,
    notes: list[Note],
) -> Switches:
    limit = cells.spec.switching_arm
    counts = np.ones(subjects.n, dtype=bool) if limit == "both" else arm == (limit == "experimental")
    implied = _implied(follow, arm, subjects)
    recorded = np.isin(np.arange(subjects.n), implied[0])
    for found in times:
        recorded |= subjects.any(np.isfinite(found.values) & (found.values != 0))
    if ignored := int(np.sum(recorded & ~counts & ~subjects.aside)):
        message = f"Switches of {count_of(ignored, 'subject')} outside the {limit} arm were ignored (switching_arm)."
        notes.append(Note("switches_in_other_arm", ignored, message))

    flag = None
    if switched is not None:
        if follow.layout in (INTERVALS, PERIODS, VISITS):  # the flag may turn on during follow-up
            flag = subjects.greatest(switched.values)
        else:
            flag = subjects.constant(switched, required=False)
        unclear = np.isnan(flag) & ~subjects.any(~switched.missing) & recorded & counts
        remedy = "Fill in the flag."
        if not np.any((flag == 0) & recorded & counts):  # or those times would begin to count
            remedy = "Fill in the flag or, if every switch time is a real one, set data.columns.switched to null."
        subjects.lack(switched.column, unclear, "the flag is empty beside a switch", remedy)
        if not times:
            what = "the flag is false but the treatment changes"
            subjects.complain(switched.column, ((flag == 0) & recorded & counts)[subjects.of_row], what, remedy)

    if times:
        who, when = _stated(times, flag, counts, follow.layout, subjects, cells, notes)
        if treated is not None:
            who, when = _reconcile((who, when), implied, treated, follow, arm, counts, subjects)
    else:
        who, when = (x[counts[implied[0]]] for x in implied)

    if switched is not None and flag is not None:
        timeless = (flag == 1) & counts & ~np.isin(np.arange(subjects.n), who)
        for found in times:
            timeless &= ~subjects.any(np.isnan(found.values) & ~found.missing)
        remedy = "Fill in the switch time, or correct the flag."
        subjects.lack(switched.column, timeless, "switched is true with no switch time", remedy)
    return who, when


def meets_switch_where(arm: Floats, rows: Selection, cells: Cells) -> tuple[Flags, list[AppliedFilter]]:
    """Return the rows whose switch times count, and what each filter kept. `arm` is by row."""
    met, applied = np.ones(len(rows), dtype=bool), list[AppliedFilter]()
    arms = cells.labels(rows.copies(cells.spec.columns.arm)[0])
    for code, side in enumerate(("control", "experimental")):
        own, filters = arm == code, cells.spec.switch_filters(side)
        key = f"data.switch_where.{side}" if is_by_arm(cells.spec.switch_where) else f"data.switch_where ({side} arm)"
        kept, counted = apply_filters(rows, filters, key, cells, own)
        names = [arms.shown[code] for code in np.unique(arms.codes[own])]
        for one in filters:
            kept = kept & ~cells.labels(rows.copies(one.column)[0]).among(_own_treatment(one, names))
        met[own] = kept[own]
        applied += counted
    return met, applied


def _own_treatment(one: Filter, arm_names: list[str]) -> tuple[str, ...]:
    """Return the values of a filter's column that mean staying on the arm's own treatment, which is no switch."""
    if one.one_of is not None:
        return tuple(value for value in one.one_of if value and label_key(value) in map(label_key, arm_names))
    # An arm's code, such as 1, may mean something else in a column that is only compared or excluded from.
    return tuple(name for name in arm_names if not name.isdigit() and label_key(name) not in FLAGS)


def switch_times(
    columns: Sequence[Values],
    arm: Floats,
    met: Flags,
    rows: Selection,
    subjects: Subjects,
    cells: Cells,
    notes: list[Note],
) -> list[Values]:
    """The switch columns, emptied where they belong to the other arm or data.switch_where is not `met`."""
    spec, by_arm = cells.spec, cells.spec.columns.switch_time
    sides = {side: arm[subjects.of_row] == code for code, side in enumerate(("control", "experimental"))}
    kept, unmet = [], np.zeros(subjects.n, dtype=bool)
    for found in columns:
        applies = np.ones(len(rows), dtype=bool)
        if isinstance(by_arm, SwitchColumns):
            for side, own in sides.items():
                applies[own] = name_key(found.column.name) in map(name_key, getattr(by_arm, side))
        for side, own in sides.items():
            if not isinstance(by_arm, SwitchColumns) and spec.switching_arm in ("both", side):
                applies &= ~own | (not _starts_own_treatment(found, own, rows, subjects, cells, notes))
        unmet |= subjects.any(applies & ~met & np.isfinite(found.values))
        applies &= met
        kept.append(replace(found, values=np.where(applies, found.values, np.nan), missing=found.missing | ~applies))
    if n := int(np.sum(unmet & ~subjects.aside)):
        message = (
            f"{count_of(n, 'subject')} had a switch time, but did not meet data.switch_where or stayed on their own "
            "treatment."
        )
        notes.append(Note("switch_where_unmet", n, message))
    return kept


def _starts_own_treatment(
    found: Values, own: Flags, rows: Selection, subjects: Subjects, cells: Cells, notes: list[Note]
) -> bool:
    """The first dose of a drug, from a table of doses, is a switch in one arm only."""
    rule = cells.spec.derive.get(found.column.name)
    if not rule or not rule.first or not (dosed := subjects.any(own & np.isfinite(found.values))).any():
        return False
    arms, name = cells.labels(rows.copies(cells.spec.columns.arm)[0]), quote(found.column.name)
    label = arms.shown[arms.codes[own].max()]
    if any(
        {label_key(label)} == set(map(label_key, values))
        for values in (filter(None, one.one_of or ()) for one in rule.filters)
    ):
        who = count_of(int(dosed.sum()), "subject")
        message = f"For {who} on {label}, {name} is the start of their own treatment, and no switch."
        notes.append(Note("own_treatment", int(dosed.sum()), message))
        return True
    early = subjects.any(own & (found.values <= FIRST_DOSE_DAYS * (found.dated or cells.spec.one_day > 0)))
    if early.sum() > 0.5 * subjects.any(own).sum():
        cells.problems.add(
            f"{found.column}: most subjects on {quote(label)} would switch as they start, so it may be their own "
            "treatment. Set data.switching_arm to the other arm, or give data.columns.switch_time for each arm."
        )
        subjects.aside |= dosed
    return False


def _implied(follow: FollowUp, arm: Floats, subjects: Subjects) -> Switches:
    """A switch wherever the stated treatment differs from the one before, or at first from the arm's."""
    who = subjects.of_row[follow.rows]
    before = np.where(np.diff(who, prepend=-1) != 0, arm[who], np.roll(follow.treated, 1))
    changed = follow.treated != before
    return who[changed], follow.since[changed]


def _stated(
    times: list[Values],
    flag: Floats | None,
    counts: Flags,
    layout: str,
    subjects: Subjects,
    cells: Cells,
    notes: list[Note],
) -> Switches:
    """The distinct switch times of each subject, in order."""
    of_row, zero_means = subjects.of_row, cells.spec.switch_time_zero
    believed = counts[of_row] if flag is None else (counts & (flag == 1))[of_row]
    overruled, zeros = np.zeros((2, subjects.n), dtype=bool)
    used = []
    for i, found in enumerate(times):
        filled = np.isfinite(found.values)
        overruled |= subjects.any(filled & ~believed) & counts
        filled &= believed
        zero = filled & (found.values == 0)
        if zero_means == "never":
            zeros |= subjects.any(zero)
            filled &= ~zero
        elif zero_means is None and flag is None:
            what = "a switch time of 0 means 'never' in ivsacim and 'from the start' elsewhere"
            remedy = "Set data.switch_time_zero to never or from-start, or name a flag in data.columns.switched."
            subjects.complain(found.column, zero, what, remedy)
        remedy = before_randomisation(found, cells)
        subjects.complain(found.column, filled & (found.values < 0), "a switch time is negative", remedy)
        twice = filled & np.any([found.values == earlier.values for earlier in times[:i]], axis=0)
        subjects.complain(found.column, twice, "two switches at one time", "Remove one, or both if they cancel.")
        used.append(filled)

    who = np.concatenate([of_row[filled] for filled in used])
    when = np.concatenate([found.values[filled] for found, filled in zip(times, used, strict=True)])
    order = np.lexsort((when, who))
    who, when = who[order], when[order]
    repeat = (np.diff(who, prepend=-1) == 0) & (np.diff(when, prepend=-1) == 0)
    repeated = np.isin(np.arange(subjects.n), who[repeat]) & (layout == SWITCH_ROWS)
    for code, group, text in (
        ("switch_flag_false", overruled, "had a switch time but a false flag; the flag was followed"),
        ("switch_time_zero", zeros, "had a switch time of 0, read as never switching"),
        ("switch_repeated", repeated, "had the same switch time on several rows; it counts once"),
    ):
        if n := int(np.sum(group & ~subjects.aside)):
            notes.append(Note(code, n, f"{count_of(n, 'subject')} {text}."))
    return who[~repeat], when[~repeat]


def _reconcile(
    stated: Switches,
    implied: Switches,
    treated: Values,
    follow: FollowUp,
    arm: Floats,
    counts: Flags,
    subjects: Subjects,
) -> Switches:
    """With both columns, `treated` gives the starting treatment and must agree with the switch times."""
    who, when = stated
    crossed = implied[0][(implied[1] == 0) & counts[implied[0]]]
    crossed = np.setdiff1d(crossed, who[when == 0])
    if follow.layout in (ONE_ROW, SWITCH_ROWS):
        switchers = np.unique(who[(arm[who] == 0) & (when < follow.time[who])])
        if len(switchers) >= 3 and np.isin(switchers, crossed).mean() > 0.5:
            what = "looks like 'ever treated', but beside switch_time it must be the starting treatment"
            remedy = "If it is, set data.columns.treated to null."
            subjects.complain(treated.column, np.isin(subjects.of_row, switchers), what, remedy)
    who, when = np.append(who, crossed), np.append(when, np.zeros(len(crossed)))

    # Count each subject's switches up to the start of each period, on one axis of (subject, time rank).
    owner = subjects.of_row[follow.rows]
    rank = np.unique(np.append(when, follow.since), return_inverse=True)[1]
    keys = np.sort(who * len(rank) + rank[: len(who)])
    base = owner * len(rank)
    flips = np.searchsorted(keys, base + rank[len(who) :], "right") - np.searchsorted(keys, base)
    wrong = counts[owner] & ((arm[owner] + flips) % 2 != follow.treated)
    rows = np.isin(np.arange(len(subjects.of_row)), follow.rows[wrong])
    remedy = "Find out which is right. Correct the other, or set its role in data.columns to null."
    subjects.complain(treated.column, rows, "contradicts the switch times", remedy)
    return who, when
