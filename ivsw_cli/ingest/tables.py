"""Find and read every table that a spec names: each once, and only for the columns in use."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from ivsw_cli.common.files import Input
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.derived_evidence import evidence_for
from ivsw_cli.ingest.formats.frames import read_frame
from ivsw_cli.ingest.formats.read import read_table
from ivsw_cli.ingest.formats.table import Request, Table, name_key
from ivsw_cli.spec.data import DataSpec, derive_role
from ivsw_cli.spec.model import Spec


def find_tables(spec: Spec, folder: Path, data: object) -> dict[str, Path]:
    """By role. Each is sought in the spec's `folder`, then beside the data."""
    named = {"join": spec.data.join} | {derive_role(name): rule.table for name, rule in spec.data.derive.items()}
    folders, found = [folder, data.parent] if isinstance(data, Path) else [folder], {}
    for role, name in named.items():
        if name is not None:
            places = [folder / name.replace("\\", "/") for folder in folders]
            # Unlike Path.is_file, os.path.isfile does not raise on an impossible name.
            found[role] = next(filter(os.path.isfile, places), places[0])
    return found


class Shelf:
    """The tables read so far. One is read again only for a column that it lacks."""

    def __init__(self) -> None:
        self._held: dict[object, tuple[frozenset[str], Table]] = {}
        self.inputs: dict[Path, Input] = {}

    def table(self, source: object, request: Request) -> Table:
        key = _identity(source), request.encoding, request.sheet, request.time_zone
        keys, table = self._held.get(key, (frozenset(), None))
        if table is None or not request.names <= keys:
            wider = replace(request, names=request.names | keys)
            if isinstance(source, Path):
                table, read = read_table(source, wider)
                self.inputs[source.resolve()] = read
            else:
                table = read_frame(source, wider)
            self._held[key] = wider.names, table
        wanted = request.names | {name_key(part) for parts in table.outcomes.values() for part in parts.values()}
        return replace(table, values={i: x for i, x in table.values.items() if name_key(table.names[i]) in wanted})


def read_tables(
    data: object, paths: Mapping[str, Path], names: Iterable[str], spec: DataSpec, shelf: Shelf | None = None
) -> tuple[dict[str, Table], dict[str, Input]]:
    """By role, from a file or a frame and the `paths`. `names` are the columns of the main and the joined table."""
    names, sources = list(names), {"data": data, **{role: path for role, path in paths.items() if role != "data"}}
    wanted = {"data": (names, spec.sheet, "data.sheet"), "join": (names, spec.join_sheet, "data.join_sheet")}
    wanted = {role: own for role, own in wanted.items() if role in sources}
    for name, rule in spec.derive.items():
        role = derive_role(name)
        main = _identity(sources.setdefault(role, data)) == _identity(data)
        sheet = rule.sheet or (spec.sheet if main else None)
        wanted[role] = (
            [spec.columns.id or "id", "PARAMCD", *rule.names, *evidence_for(rule)],
            sheet,
            f"data.{role}.sheet",
        )

    sharing, shelf = defaultdict(list), shelf or Shelf()
    for role, (_, sheet, _) in wanted.items():
        sharing[_identity(sources[role]), sheet].append(role)
    tables, inputs = dict[str, Table](), dict[str, Input]()
    for roles in sharing.values():
        source, keys = sources[roles[0]], frozenset(name_key(name) for role in roles for name in wanted[role][0])
        request = Request(keys, spec.encoding, *wanted[roles[0]][1:], spec.time_zone)
        table = shelf.table(source, request)
        if isinstance(source, Path):
            inputs |= {role: shelf.inputs[source.resolve()] for role in roles if role == "data" or role in paths}
        if not len(table.rows):
            raise DataError(f"{table.source}: there is a header but no rows of data. Export the data again.")
        tables |= dict.fromkeys(roles, table)
    return tables, inputs


def _identity(source: object) -> object:
    return os.path.realpath(source) if isinstance(source, Path) and "\0" not in str(source) else id(source)
