"""What counts as a switch."""

from ivsw_cli.ingest.draft.drafter import Drafter
from ivsw_cli.ingest.draft.names import LAST_DOSES, SECOND_TREATMENTS
from ivsw_cli.ingest.formats.table import name_key


def switches(draft: Drafter) -> None:
    times, sheet = draft.times("switch_time"), draft.sheet
    if not draft.named("switched") and any(not found.dated and (found.values == 0).any() for found in times):
        sheet.ask("data.switch_time_zero", "does a switch time of 0 mean never, or from-start")
    if not draft.named("progressed") and any((found.values == 0).any() for found in draft.times("progression_time")):
        sheet.ask("data.progression_time_zero", "does a progression time of 0 mean never, or from-start")
    by_visit = draft.named("treated") and not (draft.named("start") or draft.named("period") or times)
    if by_visit and _repeated(draft):
        question = "does `treated` hold from-visit on, or up-to-visit? If each row is a period, use columns.period"
        sheet.ask("data.treated_holds", question)
    if times and not (draft.named("start") or draft.named("period")) and _times_vary(draft):
        question = (
            "subjects have rows at several times. If they are visits, do a row's values hold from-visit on, or "
            "up-to-visit? If each row is a period, use columns.period"
        )
        sheet.ask("data.treated_holds", question)
    second = next(filter(None, map(draft.readable, SECOND_TREATMENTS)), None)
    if second and "tr02sdt" in map(name_key, draft.named("switch_time")):
        sheet.ask(
            f"data.switch_where.{second.name}", f"which second treatments are a switch: {draft.cells.labels(second)}"
        )
    by_arm = not isinstance(draft.spec.data.columns.switch_time, str | tuple | None)
    unknown = "data.columns.switch_time" in sheet.questions or (times and not draft.column("arm"))
    if by_arm or draft.named("treated"):
        return
    if len(draft.switching_arms()) > 1:
        question = (
            "both arms have switch times. Whose are real switches to the other arm's treatment: both, control or "
            "experimental"
        )
        sheet.ask("data.switching_arm", question)
    elif unknown:
        sheet.ask("data.switching_arm", "whose switch times are real switches: both, control or experimental")
    elif times:
        dose = next((name for name in LAST_DOSES if draft.rows.has(name)), None)
        hint = f"; if stopping at {dose} is a switch, give switch_time for each arm" * bool(dose)
        sheet.put("data.switching_arm", "both", f"at most one arm has switch times{hint}")


def _repeated(draft: Drafter) -> bool:
    ids = draft.column("id")
    return bool(ids and draft.cells.ids(ids).is_duplicated().any())


def _times_vary(draft: Drafter) -> bool:
    """An ADTTE's rows differ by endpoint or reader, and are never visits."""
    ids, time = draft.column("id"), draft.column("time")
    if not ids or not time or draft.rows.has("PARAMCD"):
        return False
    rows = draft.cells.ids(ids).to_frame("id").with_columns(time=draft.cells.text(time)).drop_nulls()
    return bool(rows.unique()["id"].is_duplicated().any())
