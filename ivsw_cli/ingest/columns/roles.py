"""Settle which column plays each role."""

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Table, name_key
from ivsw_cli.spec.data import Columns
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs

SHARED = ({"arm", "treated"}, {"switch_time", "progression_time"}, {"switched", "progressed"})
"""Pairs of roles that one column may play."""
EVENT_NAMES = {"outcome", "status", "died", "death", "dead"}
ON_DEMAND = ("cutoff", "progression_time", "progressed", "dropout")
"""Roles that are read only if a method needs them."""


def _covariates(spec: Spec, needs: Needs) -> dict[str, tuple[str, ...]]:
    """The columns that keys other than the roles name, by key."""
    switching = (one.column for arm in ("experimental", "control") for one in spec.data.switch_filters(arm))
    return {
        "analysis.covariates": spec.analysis.covariates,
        "analysis.strata": spec.analysis.strata,
        "data.switch_where": tuple(switching),
        **needs.covariates,
    }


def used_roles(spec: Spec, needs: Needs) -> list[tuple[str, str]]:
    wanted = {*needs.roles, *needs.optional}
    return [(role, name) for role, name in spec.data.columns.named() if role in wanted or role not in ON_DEMAND]


def used_names(spec: Spec, needs: Needs) -> list[str]:
    others = [name for names in _covariates(spec, needs).values() for name in names]
    return [*(name for _, name in used_roles(spec, needs)), *others, *spec.data.where]


def with_outcome_parts(spec: Spec, table: Table) -> Spec:
    """Return the spec with each part of an R Surv column in its role, if the spec names that column."""
    columns = spec.data.columns
    for name, parts in table.outcomes.items():
        if name_key(name) in (name_key(columns.time or ""), name_key(columns.event or "")):
            # Another column that is named in one of these roles keeps it.
            given = {role: own for role, own in columns.named() if role in columns.model_fields_set}
            taken = {role: part for role, part in parts.items() if name_key(given.get(role, name)) == name_key(name)}
            columns = columns.model_copy(update=taken)
    return spec if columns is spec.data.columns else spec.with_data(columns=columns)


def resolve_roles(rows: Selection, spec: Spec, needs: Needs, problems: Problems) -> Columns:
    """The spec's columns with every role stated: a name that exists, or None."""
    given, others = spec.data.columns, _covariates(spec, needs)
    stated = given.model_fields_set
    claimed = {name_key(name) for role, name in given.named() if role in stated}
    claimed |= {name_key(name) for names in others.values() for name in names}
    found = dict(given)
    # Periods stand in for times only where the spec says so, or the file has no times.
    timed = given.time and ("time" in stated or rows.has(given.time))
    by_period = given.period and ("period" in stated or (rows.has(given.period) and not timed))
    for role in ("time", "start") if by_period else ("period",):
        if role in stated and found[role]:
            problems.add(f"data.columns.period stands in place of start and time. Remove data.columns.{role}.")
        found[role] = None
    if by_period and spec.data.first_period is None:
        problems.add(
            f"{rows.source}: with a row per period, set data.first_period to the number of the period (0, 1] in "
            f"{quote(given.period)}: usually 0 or 1."
        )
    if not by_period and not given.time:
        problems.add("Name the end of follow-up in data.columns.time, or each row's period in data.columns.period.")
    for role, name in Columns.model_construct(**found).named():
        required = role in stated or role in ("time", "arm")
        if not required and (name_key(name) in claimed or not rows.has(name)):
            found[role] = None  # a default yields to a column that the spec uses for something else
        elif not rows.has(name):
            problems.add(rows.lacks(name, f"data.columns.{role}"))
    listed = {"data.blank_means_no": spec.data.blank_means_no, "data.carry_forward": spec.data.carry_forward}
    for key, names in (others | listed).items():
        for name in names:
            if not rows.has(name):
                problems.add(rows.lacks(name, key))

    if not set(spec.analysis.categorical) <= {name for names in others.values() for name in names}:
        problems.add("Each column in analysis.categorical must also be listed in analysis.covariates, or a method's.")

    for one, default in (("event", "censored"), ("censored", "event")):
        if found[one] and stated & {one, default} == {one}:
            found[default] = None
    if found["event"] and found["censored"]:
        problems.add(f"{rows.source}: name one of data.columns.event and data.columns.censored, not both.")
    if not found["event"] and not found["censored"]:
        problems.add(rows.lacks("event", "data.columns.event (or data.columns.censored, for CNSR)"))
    if found["censored"] and spec.data.event_value:
        problems.add("data.event_value applies to data.columns.event, not to data.columns.censored. Remove it.")
    for role, absent in needs.roles.items():
        if not found[role] and not (role == "cutoff" and spec.data.cutoff_at):
            problems.add(absent)

    resolved = Columns.model_construct(**found)
    _check_omissions(rows, spec, needs, resolved, problems)
    seen: dict[str, str] = {}
    for role, name in resolved.named():
        earlier = seen.setdefault(name_key(name), role)
        if earlier != role and {earlier, role} not in SHARED:
            problems.add(f"data.columns gives {quote(name)} to both {earlier} and {role}. Give each its own.")
    return resolved


def _check_omissions(rows: Selection, spec: Spec, needs: Needs, resolved: Columns, problems: Problems) -> None:
    """Ids or switches under a name that the spec does not give would be ignored in silence."""
    used = {name_key(name) for name in (*used_names(spec, needs), *(name for _, name in resolved.named()))}
    spare = first_few([quote(name) for name in rows.names if name_key(name) not in used], most=25)
    stated = spec.data.columns.model_fields_set
    if spare and not resolved.id and "id" not in stated:
        problems.add(
            f"{rows.source}: there is no column 'id'. Name it in data.columns.id, or set that to null if "
            f"each row is one subject. The unused columns are {spare}."
        )
    outcome = next((name for name in rows.names if name_key(name) in EVENT_NAMES - used), None)
    if outcome and resolved.censored and "censored" not in stated:
        problems.add(
            f"{rows.source}: {quote(resolved.censored)} could mark dropout alone, and {quote(outcome)} the event. Name "
            "one, in data.columns.censored or data.columns.event."
        )
    if spare and not resolved.switch_time and not resolved.treated and "switch_time" not in stated:
        problems.add(
            f"{rows.source}: there is no column 'switch_time' or 'treated'. Name one in "
            f"data.columns.switch_time or data.columns.treated, or set switch_time to null if nobody "
            f"switched. The unused columns are {spare}."
        )
