"""Draft the keys that say what counts as a treatment switch."""

from ivsw_cli.ingest.draft.drafter import Drafter
from ivsw_cli.ingest.draft.names import LAST_DOSES, SECOND_TREATMENTS
from ivsw_cli.ingest.formats.table import name_key


def draft_switches(draft: Drafter) -> None:
    """Add to a draft spec the keys, or open questions, that decide which recorded times are treatment switches."""
    _ask_about_zero_times(draft)
    _ask_about_visits(draft)
    _ask_about_second_treatments(draft)
    _draft_switching_arm(draft)


def _ask_about_zero_times(draft: Drafter) -> None:
    """Add a question to a draft spec if a switch or progression time is 0, and no flag says whether it happened."""
    has_zero_switch = any(not times.dated and (times.values == 0).any() for times in draft.times("switch_time"))
    if has_zero_switch and not draft.named("switched"):
        question = "does a switch time of 0 mean no switch (never), or a switch at randomisation (from-start)?"
        draft.sheet.ask("data.switch_time_zero", question)
    has_zero_progression = any((times.values == 0).any() for times in draft.times("progression_time"))
    if has_zero_progression and not draft.named("progressed"):
        question = "does a progression time of 0 mean no progression (never), or one at randomisation (from-start)?"
        draft.sheet.ask("data.progression_time_zero", question)


def _ask_about_visits(draft: Drafter) -> None:
    """If the file seems to have a row per visit, add a question to the draft spec on when each row's values apply."""
    if draft.named("start") or draft.named("period"):
        return
    meanings = (
        "apply after that visit (from-visit) or before it (up-to-visit)? If each row is a period, use columns.period"
    )
    if draft.times("switch_time"):
        if _has_several_times_per_subject(draft):
            question = f"subjects have rows at several times. If they are visits, do a row's values {meanings}"
            draft.sheet.ask("data.treated_holds", question)
    elif draft.named("treated") and _has_several_rows_per_subject(draft):
        draft.sheet.ask("data.treated_holds", f"does the treatment on a visit's row {meanings}")


def _ask_about_second_treatments(draft: Drafter) -> None:
    """If the switch time is the start of ADaM's second period (TR02SDT), ask which of its treatments are a switch."""
    second_treatment = draft.first_readable(SECOND_TREATMENTS)
    if second_treatment and "tr02sdt" in map(name_key, draft.named("switch_time")):
        question = f"which second treatments are a switch: {draft.cells.labels(second_treatment)}"
        draft.sheet.ask(f"data.switch_where.{second_treatment.name}", question)


def _draft_switching_arm(draft: Drafter) -> None:
    """Add `data.switching_arm` to a draft spec: as a question, unless at most one arm has switch times.

    That key says in which arm a recorded time is a real switch. Nothing is added if the spec gives switch times
    separately for each arm, or has a `treated` column. The question is also asked if the switch column or the arm
    column is still undecided.
    """
    has_column_per_arm = not isinstance(draft.spec.data.columns.switch_time, str | tuple | None)
    if has_column_per_arm or draft.named("treated"):
        return
    key = "data.switching_arm"
    switch_times = draft.times("switch_time")
    if len(draft.switching_arms()) > 1:
        question = (
            "both arms have switch times. Whose are real switches to the other arm's treatment: both, control or "
            "experimental"
        )
        draft.sheet.ask(key, question)
    elif "data.columns.switch_time" in draft.sheet.questions or (switch_times and not draft.column("arm")):
        draft.sheet.ask(key, "in which arm are the switch times real switches: both, control or experimental")
    elif switch_times:
        comment = "all recorded switches count; at most one arm has any"
        last_dose = next(filter(draft.rows.has, LAST_DOSES), None)
        if last_dose:
            comment += f"; if stopping at {last_dose} is a switch, give switch_time for each arm"
        draft.sheet.put(key, "both", comment)


def _has_several_rows_per_subject(draft: Drafter) -> bool:
    """Return whether any subject id occurs on more than one row of the file that a spec is being drafted for."""
    ids = draft.column("id")
    return bool(ids and draft.cells.ids(ids).is_duplicated().any())


def _has_several_times_per_subject(draft: Drafter) -> bool:
    """Return whether some subject has rows with different times, which suggests that the rows are visits.

    An ADaM time-to-event table (one with PARAMCD) never counts: its rows differ by endpoint or assessor.
    """
    ids = draft.column("id")
    time = draft.column("time")
    if not ids or not time or draft.rows.has("PARAMCD"):
        return False
    rows = draft.cells.ids(ids).to_frame("id").with_columns(time=draft.cells.text(time)).drop_nulls()
    return bool(rows.unique()["id"].is_duplicated().any())
