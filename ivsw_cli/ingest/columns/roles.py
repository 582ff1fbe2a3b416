"""Settle which column plays each role."""

from ivsw_cli.common.text import first_few, quote
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.spec.data import Columns
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs


def role_names(columns: Columns) -> list[tuple[str, str]]:
    """Each (role, column name). switch_time may have several."""
    return [(role, name) for role, names in columns for name in ((names,) if isinstance(names, str) else names or ())]


def used_names(spec: Spec) -> list[str]:
    roles = [name for _, name in role_names(spec.data.columns)]
    return [*roles, *spec.analysis.covariates, *spec.analysis.strata, *spec.data.where]


def resolve_roles(rows: Selection, spec: Spec, needs: Needs, problems: Problems) -> Columns:
    """The spec's columns with every role stated: a name that exists, or None."""
    given = spec.data.columns
    claimed = {name_key(name) for role, name in role_names(given) if role in given.model_fields_set}
    claimed |= {name_key(name) for name in (*spec.analysis.covariates, *spec.analysis.strata)}
    found = given.model_dump()
    for role, name in role_names(given):
        required = role in given.model_fields_set or role in ("time", "arm")
        if not required and (name_key(name) in claimed or not rows.find(name)):
            found[role] = None  # a default yields to a column that the spec uses for something else
        elif not rows.find(name):
            problems.add(rows.lacks(name, f"data.columns.{role}"))
    for key, names in (("covariates", spec.analysis.covariates), ("strata", spec.analysis.strata)):
        for name in names:
            if not rows.find(name):
                problems.add(rows.lacks(name, f"analysis.{key}"))

    for stated, default in (("event", "censored"), ("censored", "event")):
        if found[stated] and given.model_fields_set & {stated, default} == {stated}:
            found[default] = None
    if found["event"] and found["censored"]:
        problems.add(f"{rows.source}: name one of data.columns.event and data.columns.censored, not both.")
    if not found["event"] and not found["censored"]:
        problems.add(rows.lacks("event", "data.columns.event (or data.columns.censored, for CNSR)"))
    if found["censored"] and spec.data.event_value:
        problems.add("data.event_value applies to data.columns.event, not to data.columns.censored. Remove it.")
    for role, absent in needs.roles.items():
        if not found[role]:
            problems.add(absent)

    resolved = Columns.model_construct(**found)
    _check_omissions(rows, spec, resolved, problems)
    seen: dict[str, str] = {}
    for role, name in role_names(resolved):
        earlier = seen.setdefault(name_key(name), role)
        if earlier != role and {earlier, role} != {"arm", "treated"}:
            problems.add(f"data.columns gives {quote(name)} to both {earlier} and {role}. Give each its own.")
    return resolved


def _check_omissions(rows: Selection, spec: Spec, resolved: Columns, problems: Problems) -> None:
    """Ids or switches under a name that the spec does not give would be ignored in silence."""
    used = {name_key(name) for name in used_names(spec)}
    spare = first_few([quote(name) for name in rows.names if name_key(name) not in used], most=25)
    stated = spec.data.columns.model_fields_set
    if spare and not resolved.id and "id" not in stated:
        problems.add(
            f"{rows.source}: there is no column 'id'. Name it in data.columns.id, or set that to null if "
            f"each row is one subject. The unused columns are {spare}."
        )
    if spare and not resolved.switch_time and not resolved.treated and "switch_time" not in stated:
        problems.add(
            f"{rows.source}: there is no column 'switch_time' or 'treated'. Name one in "
            f"data.columns.switch_time or data.columns.treated, or set switch_time to null if nobody "
            f"switched. The unused columns are {spare}."
        )
