"""Columns with roles to a Trial."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivsw_cli.common.text import count_of
from ivsw_cli.errors import TooLittleError
from ivsw_cli.ingest.columns.arms import OTHER, Arms, exclusion
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.derivation import Derived
from ivsw_cli.ingest.columns.events import read_censored, read_event
from ivsw_cli.ingest.columns.roles import used_names, used_roles
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.ingest.layouts import baseline, course
from ivsw_cli.ingest.layouts.clock import align
from ivsw_cli.ingest.layouts.covariates import Covariates
from ivsw_cli.ingest.layouts.follow_up import follow_up, periods
from ivsw_cli.ingest.layouts.impossible import OPEN_ENDED, TimeChecks, check_study_days
from ivsw_cli.ingest.layouts.measured import Timeline, require_baseline
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.ingest.layouts.switches import meets_switch_where, read_switches, switch_times
from ivsw_cli.numerics.arrays import Flags
from ivsw_cli.results.account import AppliedFilter, DerivedColumn, Exclusion, Note
from ivsw_cli.spec.data import DAYS_PER
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Trial

TIMES = ("time", "start", "cutoff", *OPEN_ENDED)


@dataclass(frozen=True)
class Assembled:
    trial: Trial
    ids: pl.Series
    layout: str
    dated: bool
    exclusions: list[Exclusion]
    notes: list[Note]
    derived: list[DerivedColumn]
    strata: tuple[str, ...]
    filters: list[AppliedFilter]


def assemble(
    rows: Selection, derived: dict[str, Derived], spec: Spec, needs: Needs, arms: Arms | None, cells: Cells
) -> Assembled:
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
    idle = arm[subjects.of_row] == {"control": 1, "experimental": 0, "both": -1}[spec.data.switching_arm]
    for i, (role, c) in enumerate(timed):
        if role == "switch_time":  # it need not be known in an arm whose switches are ignored
            timed[i] = role, c.take(np.where(idle & cells.without_unknown(c)[1], -1, np.arange(len(rows))))
    read = [(role, cells.times(c, role in OPEN_ENDED)) for role, c in timed]
    if "period" in column:
        start, end = periods(cells.numbers(column["period"]), subjects, cells)
        read = [("time", end), ("start", start), *read]
    used = set(map(name_key, used_names(spec, needs)))
    measured = [own.at for key, own in derived.items() if own.at and key in used]
    aligned, clock = align([found for _, found in read], measured, rows, subjects, cells, notes)
    times: dict[str, Values] = {role: found for (role, _), found in zip(read, aligned, strict=True)}
    listed = [found for (role, _), found in zip(read, aligned, strict=True) if role == "switch_time"]
    met, filters = meets_switch_where(arm[subjects.of_row], rows, cells)
    switches = switch_times(listed, arm, met, rows, subjects, cells, notes)
    event = read_event(column["event"], cells, notes) if "event" in column else read_censored(column["censored"], cells)
    treated, switched, progressed, dropped = (
        cells.flags(column[role]) if role in column else None
        for role in ("treated", "switched", "progressed", "dropout")
    )

    in_use = [own for key, own in derived.items() if key in used]
    all_read = [rows.copies(name)[0] for name in used_names(spec, needs) if name != spec.data.columns.id]
    all_read += [own.column for own in in_use if own.at]
    checks = TimeChecks(clock, all_read, subjects, cells, notes)
    if clock.origin is not None and "origin" in column:
        checks.origin(column["origin"])
    checks.behind_aval(times["time"], event, rows)
    for role, time in times.items():
        if role != "switch_time":
            checks.time(role, time, event, progressed if role == "progression_time" else None)
    for time in switches:
        checks.time("switch_time", time, event, switched, ignored=idle)
    as_read = {role: [found for own, found in read if own == role] for role in times}
    check_study_days(as_read, in_use, rows, subjects, cells, notes)
    at_baseline = [
        *spec.analysis.strata,
        *spec.analysis.covariates,
        *(x for own in needs.baseline.values() for x in own),
    ]
    for own in in_use:
        if name_key(own.name) in map(name_key, at_baseline):
            require_baseline(own, rows, subjects, cells)

    weight = baseline.read_weight(column["weight"], subjects, cells, notes) if "weight" in column else None
    stratifiers = [rows.copies(name)[0] for name in spec.analysis.strata]
    strata = [baseline.read_category(own, subjects, cells) for own in stratifiers]
    covariates = [
        baseline.read_covariate(rows.copies(name)[0], name in spec.analysis.categorical, subjects, cells)
        for name in spec.analysis.covariates
    ]
    follow = follow_up(times["time"], event, times.get("start"), treated, bool(switches), subjects, cells)
    who, when = read_switches(switches, switched, treated, follow, arm, subjects, cells, notes)
    gaps, cutoff = list[course.Gap](), None
    if "cutoff" in times:
        cutoff = subjects.constant(times["cutoff"], required=False)
        what, remedy = "the cut-off is before the end of follow-up", "Correct it; both run from randomisation."
        subjects.complain(column["cutoff"], (cutoff < follow.time)[subjects.of_row], what, remedy)
        if not spec.data.cutoff_at:
            gaps.append(course.Gap("cutoff", column["cutoff"], np.isnan(cutoff), "a value is missing"))
        cutoff = np.where(np.isnan(cutoff), np.inf, cutoff)
    progression, other_therapy = (
        course.read_milestone(role, times[role], flag, needs.models(role), follow, subjects, cells, gaps, notes)
        if role in times
        else None
        for role, flag in (("progression_time", progressed), ("other_therapy_time", None))
    )
    if progression is not None:
        role = "progression_time"
        progression = course.progression_before_exit(
            progression, column[role], needs.models(role), follow, subjects, cells, notes
        )
    dropout = course.read_dropout(dropped, follow, subjects, gaps, notes) if dropped else None
    unborn = np.zeros(subjects.n, dtype=bool)
    if spec.data.cutoff_at:
        whole, (at, follow) = follow, course.cut_off(follow, clock, subjects, cells, notes)
        cutoff, unborn = at if cutoff is None else np.minimum(cutoff, at), (at <= 0) & (arm != OTHER)
        dropout = None if dropout is None else dropout & (whole.time <= at)
        who, when = who[when <= at[who]], when[when <= at[who]]
        subjects.aside |= unborn
    timelines = {key: Timeline(own, clock, follow.time, subjects) for key, own in derived.items()}
    series = {key: own.measured for key, own in timelines.items() if own.measured}
    changing = Covariates(rows, spec, needs, follow, series, subjects, cells, notes) if needs.covariates else None

    keep = ~subjects.aside
    if keep.any() and not np.any(event.values[~subjects.ignored[subjects.of_row]] != 0):
        cells.problems.add_too_little(event.column, "there are no events. Check its coding and data.event_value.")
    cells.problems.raise_any()
    scale = DAYS_PER[spec.data.rescale_to or "days"]

    def build(keep: Flags) -> Trial:
        if len(np.unique(arm[keep & (follow.time > 0)])) < 2 or not follow.event[keep].any():
            reason = (
                "Once subjects with missing values or no follow-up are left out, there are no events or only one "
                "arm. Check the columns' roles, their empty cells and any data.cutoff_at."
            )
            raise TooLittleError(f"{rows.source}: {reason}", reason=reason)
        n = int(keep.sum())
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
        if spec.analysis.strata_terms == "main":
            trial = replace(
                trial, main_effects=baseline.main_effects(stratifiers, [x[keep] for x in strata], subjects, cells)
            )
        return replace(
            trial, counts_switch_at_exit=spec.data.switch_at_exit == "count", efron=spec.analysis.ties == "efron"
        )

    # Which values the models read depends on the trial itself.
    trial = build(keep)
    for gap in gaps:
        for use in (use for use in needs.role_uses if gap.role in use.names and gap.who.any()):
            read_for = np.isin(np.arange(subjects.n), np.flatnonzero(keep)[trial.input_position[use.where(trial)]])
            subjects.lack(gap.column, gap.who & read_for, gap.what, gap.remedy)
    if changing:
        changing.require(trial, keep, needs)
    cells.problems.raise_any()
    if np.any(keep & subjects.aside):
        trial = build(keep := ~subjects.aside)
    exclusions = exclusion("in another arm", True, arm[arm == OTHER])
    exclusions += exclusion("randomised after data.cutoff_at", True, arm[unborn])
    exclusions += exclusion("a needed value is missing", False, arm[subjects.incomplete & (arm != OTHER) & ~unborn])
    notes += _harmless_oddities(trial, spec)
    switch_columns = {name_key(found.column.name) for found in listed}
    for key, timeline in timelines.items():
        notes += timeline.notes(keep, (keep & ~subjects.any(idle) if key in switch_columns else keep) & (key in used))
    numeric = {name: values[keep] for name, values, is_category in covariates if not is_category}
    for name, values in (numeric | (changing.numeric(keep) if changing else {})).items():
        source = derived.get(name_key(name))
        others = [x for x in all_read if name_key(x.name) != name_key(name) and not (source and x is source.column)]
        notes += baseline.coded_values(name, values, others, cells)
    notes += baseline.withheld_labels([*stratifiers, *(changing.categories if changing else ())], subjects, cells)
    ids, accounts = (
        subjects.ids.filter(keep).gather(trial.input_position),
        [x.account(keep, scale) for x in timelines.values()],
    )
    levels = baseline.named(stratifiers, [x[keep] for x in strata], subjects, cells)
    return Assembled(trial, ids, follow.layout, clock.origin is not None, exclusions, notes, accounts, levels, filters)


def _harmless_oddities(trial: Trial, spec: Spec) -> list[Note]:
    notes = []
    end = trial.time[trial.switch_subject]
    if late := int(np.sum(trial.switch_time >= end)):
        message = f"{count_of(late, 'switch', 'switches')} at or after the end of follow-up: no effect on the estimate"
        if spec.analysis.switch_at_event_time == "new" and np.any(trial.switch_time == end):
            message += ". Under switch_at_event_time: new, some methods count those at the very end"
        if trial.counts_switch_at_exit and np.any(trial.first_switch == trial.time):
            message += ". The methods that model switching count those at the very end (switch_at_exit)"
        notes.append(Note("switch_after_follow_up", late, message + "."))
    if crossed := int(np.sum(trial.first_switch == 0)):
        message = f"{count_of(crossed, 'subject')} started on the other arm's treatment: counted as a switch at time 0."
        notes.append(Note("switch_at_start", crossed, message))
    if spec.analysis.allocation == "estimated" and trial.in_single_arm_stratum.any():
        strata = count_of(len(np.unique(trial.stratum[trial.in_single_arm_stratum])), "stratum", "strata")
        message = (
            f"{count_of(int(trial.in_single_arm_stratum.sum()), 'subject')} in {strata} with only one arm: they say "
            "nothing of the "
            "effect within strata, but do enter the curves that pool the strata."
        )
        notes.append(Note("stratum_with_one_arm", int(trial.in_single_arm_stratum.sum()), message))
    if unfollowed := int(np.sum(trial.time == 0)):
        message = f"{count_of(unfollowed, 'subject')} censored at time 0: kept, but never at risk."
        notes.append(Note("censored_at_zero", unfollowed, message))
    return notes
