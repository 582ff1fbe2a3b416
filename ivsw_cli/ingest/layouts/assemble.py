"""Columns with roles to a Trial."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ivsw_cli.common.text import count
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.arms import OTHER, Arms, exclusion
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.events import read_censored, read_event
from ivsw_cli.ingest.columns.roles import used_roles
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.layouts import baseline, course
from ivsw_cli.ingest.layouts.clock import align
from ivsw_cli.ingest.layouts.evidence import implausible
from ivsw_cli.ingest.layouts.follow_up import follow_up, periods
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.ingest.layouts.switches import read_switches, switch_times
from ivsw_cli.results.account import Exclusion, Note
from ivsw_cli.spec.data import DAYS_PER
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial

OPEN_ENDED = ("switch_time", "progression_time", "other_therapy_time")  # Inf means never
TIMES = ("time", "start", "cutoff", *OPEN_ENDED)


@dataclass(frozen=True)
class Assembled:
    trial: Trial
    ids: pl.Series
    layout: str
    dated: bool
    exclusions: list[Exclusion]
    notes: list[Note]


def assemble(rows: Selection, spec: Spec, needs: Needs, arms: Arms | None, cells: Cells) -> Assembled:
    """`spec` has its roles resolved. Without `arms` the other checks still run, so that all are reported."""
    notes: list[Note] = []
    named = [(role, rows.copies(name)[0]) for role, name in used_roles(spec, needs)]
    column = dict(named)
    subjects = Subjects(column.get("id"), len(rows), cells)
    if arms is None:
        arm = np.minimum(baseline.read_category(column["arm"], subjects, cells), 1)
    else:
        arm = subjects.constant(arms.code(column["arm"], cells))
    subjects.ignored |= arm == OTHER
    subjects.aside |= arm == OTHER

    timed = [(role, c) for wanted in TIMES for role, c in named if role == wanted]
    read = [(role, cells.times(c, role in OPEN_ENDED)) for role, c in timed]
    if "period" in column:
        start, end = periods(cells.numbers(column["period"]), subjects, cells)
        read = [("time", end), ("start", start), *read]
    aligned = align([found for _, found in read], rows, subjects, cells, notes)
    times: dict[str, Values] = {role: found for (role, _), found in zip(read, aligned, strict=True)}
    listed = [found for (role, _), found in zip(read, aligned, strict=True) if role == "switch_time"]
    switches = switch_times(listed, arm, rows, subjects, cells, notes)
    event = read_event(column["event"], cells, notes) if "event" in column else read_censored(column["censored"], cells)
    treated, switched, progressed, dropped = (
        cells.flags(column[role]) if role in column else None
        for role in ("treated", "switched", "progressed", "dropout")
    )

    weight = baseline.read_weight(column["weight"], subjects, cells, notes) if "weight" in column else None
    strata = [baseline.read_category(rows.copies(name)[0], subjects, cells) for name in spec.analysis.strata]
    covariates = [
        baseline.read_covariate(rows.copies(name)[0], name in spec.analysis.categorical, subjects, cells)
        for name in spec.analysis.covariates
    ]
    cutoff = subjects.constant(times["cutoff"]) if "cutoff" in times else None
    follow = follow_up(times["time"], event, times.get("start"), treated, bool(switches), subjects, cells)
    who, when = read_switches(switches, switched, treated, follow, arm, subjects, cells, notes)
    if cutoff is not None:
        what, remedy = (
            "the cut-off is before the end of follow-up",
            "Correct it; both run from randomisation.",
        )
        subjects.complain(column["cutoff"], (cutoff < follow.time)[subjects.of_row], what, remedy)

    progression, other_therapy = (
        course.read_milestone(times[role], flag, follow, subjects, notes) if role in times else None
        for role, flag in (("progression_time", progressed), ("other_therapy_time", None))
    )
    dropout = course.read_dropout(dropped, follow, subjects, notes) if dropped else None
    changing = course.Covariates(rows, spec, needs, follow, subjects, cells, notes) if needs.covariates else None

    keep = ~subjects.aside
    if keep.any() and not np.any(event.values[~subjects.ignored[subjects.of_row]] != 0):
        cells.problems.add(f"{event.column}: there are no events. Check its coding and data.event_value.")
    cells.problems.raise_any()
    followed = keep & (follow.time > 0)
    if len(np.unique(arm[followed])) < 2 or not follow.event[keep].any():
        raise DataError(
            f"{rows.source}: once subjects with missing values or no follow-up are left out, there are no "
            "events or only one arm. Check the columns' roles and their empty cells."
        )

    n, scale = int(keep.sum()), DAYS_PER[spec.data.rescale_to or "days"]
    stratum = baseline.cross([codes[keep] for codes in strata], n)
    stratum_terms = int(stratum.max()) if spec.analysis.allocation == "estimated" else 0
    design, names = baseline.design([(name, x[keep], kind) for name, x, kind in covariates], stratum_terms, n)
    trial = Trial.build(
        follow.time[keep] / scale,
        follow.event[keep] == 1,
        arm[keep] == 1,
        (np.cumsum(keep) - 1)[who[keep[who]]],
        when[keep[who]] / scale,
        weight=None if weight is None else weight[keep],
        stratum=stratum,
        covariates=design,
        covariate_names=names,
        cutoff=None if cutoff is None else cutoff[keep] / scale,
        visits=changing.visits(keep, scale) if changing else None,
        progression=None if progression is None else progression[keep] / scale,
        dropout=None if dropout is None else dropout[keep],
        other_therapy=None if other_therapy is None else other_therapy[keep] / scale,
    )
    exclusions = exclusion("in another arm", True, arm[arm == OTHER])
    exclusions += exclusion("a needed value is missing", False, arm[subjects.incomplete & (arm != OTHER)])
    notes += _harmless_oddities(trial, spec) + implausible(trial, spec, scale)
    ids = subjects.ids.filter(keep).gather(trial.source)
    return Assembled(trial, ids, follow.layout, any(found.dated for found in aligned), exclusions, notes)


def _harmless_oddities(trial: Trial, spec: Spec) -> list[Note]:
    notes = []
    end = trial.time[trial.switch_subject]
    if late := int(np.sum(trial.switch_time >= end)):
        message = f"{count(late, 'switch', 'switches')} at or after the end of follow-up: no effect on the estimate"
        if spec.analysis.switch_at_event_time == "new" and np.any(trial.switch_time == end):
            message += ", except for those at the very end, since switch_at_event_time is new"
        notes.append(Note("switch_after_follow_up", late, message + "."))
    if crossed := int(np.sum(trial.first_switch == 0)):
        message = f"{count(crossed, 'subject')} started on the other arm's treatment: counted as a switch at time 0."
        notes.append(Note("switch_at_start", crossed, message))
    if spec.analysis.allocation == "estimated" and trial.alone.any():
        strata = count(len(np.unique(trial.stratum[trial.alone])), "stratum", "strata")
        message = (
            f"{count(int(trial.alone.sum()), 'subject')} in {strata} with only one arm: counted, but no information "
            "on the effect."
        )
        notes.append(Note("stratum_with_one_arm", int(trial.alone.sum()), message))
    if unfollowed := int(np.sum(trial.time == 0)):
        message = f"{count(unfollowed, 'subject')} censored at time 0: kept, but never at risk."
        notes.append(Note("censored_at_zero", unfollowed, message))
    return notes
