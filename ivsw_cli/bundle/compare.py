"""Name each difference between a bundle's stored numbers and their rerun."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from pydantic import BaseModel

from ivsw_cli.bundle.estimate import RESULTS, number_files
from ivsw_cli.bundle.releases import RELEASES, Version, version_of
from ivsw_cli.common.text import quote
from ivsw_cli.methods.table import COMPARATORS
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.record import is_wording, to_plain, written_fields
from ivsw_cli.results.report_context import NOT_RECENSORED
from ivsw_cli.version import __version__

ON_REQUEST = ("primary", "censoring_weights", "cross_check", "alternatives")
"""A release that lacked one of these sections would have refused a spec that asks for it."""


@dataclass(frozen=True)
class Place:
    name: str  # as it is printed: the file, and then the keys or the column
    method: str | None = None  # whose result stands there

    def key(self, key: str) -> "Place":
        method = key if self.name.endswith((", comparators", ", comparison.methods")) else self.method
        if key == "without_recensoring":
            method = f"{method}{NOT_RECENSORED}"
        return Place(f"{self.name}{'.' if ', ' in self.name else ', '}{key}", method)

    def item(self, index: int) -> "Place":
        return Place(f"{self.name}[{index}]", self.method)


@dataclass(frozen=True)
class Difference:
    place: Place
    what: str
    code: str | None = None  # of a warning or note that only one side has
    was_empty: bool = False  # the bundle has no value there
    was_number: bool = False  # the bundle has a number there
    missing: bool = False  # the bundle lacks the place itself, or is malformed there

    def __str__(self) -> str:
        return f"{self.place.name}: {self.what}"


def parse(name: str, content: bytes) -> Any:
    """JSON as it is, and CSV as a list of cells for each column. Raises ValueError, with the reason."""
    try:
        if name.endswith(".json"):
            return json.loads(content, object_pairs_hook=_once_each)
        header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
        if any(len(row) != len(header) for row in rows):
            raise ValueError("a row is not as long as the header")
        return _once_each([(column, [_cell(row[i]) for row in rows]) for i, column in enumerate(header)])
    except (csv.Error, RecursionError) as cause:
        raise ValueError(cause) from cause


def _once_each(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{quote(key)} stands twice")
        found[key] = value
    return found


def _cell(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _owner(table: str, primary: str | None) -> str | None:
    """Return the method whose table this is, if it is one method's."""
    stems = {name.removesuffix("-hr").replace("-", "_") + "_": name for name in COMPARATORS}
    stem = max(filter(table.startswith, stems), key=len, default="")
    return primary if table == "sensitivity_primary.csv" else stems.get(stem)


def _rows_by_method(columns: Mapping[str, list[Any]], owner: str | None) -> dict[Any, list[int]]:
    rows: dict[Any, list[int]] = {}
    for i, method in enumerate(columns.get("method") or [owner] * max(map(len, columns.values()), default=0)):
        rows.setdefault(method, []).append(i)
    return rows


def _scale(values: Iterable[Any]) -> float:
    """A curve passes through zero, where only a share of its overall size can be asked for."""
    return 1e-4 * max((abs(x) for x in map(to_plain, values) if isinstance(x, float)), default=0.0)


def _failure_differs(stored: Any, rerun: Any, place: Place) -> bool:
    """A reason's words may change, but whether there is one is a result."""
    return bool(re.search(r"reason(\[\d+\])?$", place.name)) and bool(stored) != bool(rerun)


class Comparison:
    """Numbers agree within `tolerance` or, once one does not, within the `widest` allowed.

    `release` is the bundle's, or None if this very code wrote it. Other code may word its sentences otherwise, and an
    earlier release may lack what came after it. `stated` holds the keys of `analysis` in the bundle's spec.yaml.
    """

    def __init__(
        self,
        stored: Mapping[str, bytes],
        again: Findings,
        tolerance: float,
        widest: float,
        release: Version | None,
        stated: Iterable[str] = (),
    ) -> None:
        self.rerun, self.tolerance, self._widest = number_files(again), tolerance, widest
        self._other_code, self._stated, self._settings = release is not None, set(stated), again.results.settings
        self.release = release or version_of(__version__)  # raised by anything in the bundle that came later
        self.differences: list[Difference] = []
        self.reworded: list[str] = []
        self._lacked: list[tuple[Difference, Version]] = []  # with the release that first had it

        for name in dict.fromkeys((RESULTS, *self.rerun, *(x for x in stored if x.endswith((".json", ".csv"))))):
            place = Place(name, _owner(name, self._settings.primary))
            if self._on_both_sides(place, name in stored, name in self.rerun) and stored[name] != self.rerun[name]:
                try:
                    content = parse(name, stored[name])
                except ValueError as cause:
                    self.differences.append(Difference(place, f"can no longer be parsed ({cause})", missing=True))
                    continue
                if name == RESULTS:
                    self._values(content, again.results, place)
                else:
                    self._table(content, parse(name, self.rerun[name]), place)
        self.differences += [lack for lack, since in self._lacked if since <= self.release]

    def _on_both_sides(self, place: Place, is_stored: bool, is_rerun: bool, added: str = "") -> bool:
        """Record it if it is not. `added` names the release that first wrote a key."""
        if RESULTS not in place.name:
            added = next((x.name for x in RELEASES if any(fnmatchcase(place.name, own) for own in x.tables)), "")
        if not is_stored:
            lack = Difference(place, "the rerun gives it, but it is not stored", was_empty=True, missing=True)
            self._lacked.append((lack, version_of(added)))
        elif not is_rerun:
            self.differences.append(Difference(place, "stored, but the rerun does not give it"))
        else:
            self.release = max(self.release, version_of(added))
        return is_stored and is_rerun

    def _table(self, stored: Mapping[str, list[Any]], rerun: Mapping[str, list[Any]], place: Place) -> None:
        """Each method's rows are compared apart, so that a difference in one cannot shift another's."""
        names = dict.fromkeys((*stored, *rerun))
        columns = [name for name in names if self._on_both_sides(place.key(name), name in stored, name in rerun)]
        if ("method" in stored) != ("method" in rerun):
            return
        old_rows, new_rows = (_rows_by_method(table, place.method) for table in (stored, rerun))
        if [x for x in old_rows if x in new_rows] != [x for x in new_rows if x in old_rows]:
            self.differences.append(Difference(place, "the methods stand in another order"))
        for method in dict.fromkeys((*old_rows, *new_rows)):
            old, new, own = old_rows.get(method, []), new_rows.get(method, []), replace(place, method=method)
            if len(old) != len(new):
                what = f"{len(old)} rows stored{f' for {quote(method)}' if method else ''}, {len(new)} in the rerun"
                # A curve has a row at each requested time only if its bootstrap succeeded.
                old, new = (self._not_requested(*side) for side in ((stored, old), (rerun, new)))
                self.differences.append(Difference(own.key("requested times") if len(old) == len(new) else own, what))
                if len(old) != len(new):
                    continue
            for name in columns:
                wording, scale = name == "reason" or (name == "label" and "method" in rerun), _scale(rerun[name])
                for i, j in zip(old, new, strict=True):
                    if stored[name][i] != rerun[name][j]:
                        self._leaf(stored[name][i], rerun[name][j], own.key(name).item(i), scale, wording)

    def _not_requested(self, table: Mapping[str, list[Any]], rows: list[int]) -> list[int]:
        return [i for i in rows if "time" not in table or table["time"][i] not in self._settings.times]

    def _values(self, stored: Any, rerun: Any, place: Place, scale: float = 0.0) -> None:
        """`stored` is plain JSON, and `rerun` is typed, so it knows which of its parts are wording or were added."""
        if isinstance(stored, dict) and is_dataclass(rerun):
            self._record(stored, rerun, place)
        elif isinstance(stored, dict) and isinstance(rerun, Mapping | BaseModel):
            items = to_plain(rerun) if isinstance(rerun, BaseModel) else rerun
            for key in dict.fromkeys((*stored, *items)):
                unknown_then = self._other_code and isinstance(rerun, BaseModel) and key not in {*self._stated, *stored}
                if not unknown_then and self._on_both_sides(place.key(key), key in stored, key in items):
                    self._values(stored[key], items[key], place.key(key))
        elif isinstance(stored, list) and isinstance(rerun, list | tuple):
            if self._other_code and place.name.endswith(("warnings", "advice", "notes")):
                self._by_code(stored, rerun, place)
            elif len(stored) != len(rerun):
                self.differences.append(Difference(place, f"{len(stored)} entries stored, {len(rerun)} in the rerun"))
            else:
                scale = _scale(x for x in rerun if isinstance(x, float))
                for i, (old, new) in enumerate(zip(stored, rerun, strict=True)):
                    self._values(old, new, place.item(i), scale)
        else:
            self._leaf(stored, to_plain(rerun), place, scale)

    def _record(self, stored: Mapping[str, Any], rerun: Any, place: Place) -> None:
        place = replace(place, method=getattr(rerun, "method", place.method))
        written = {field.name: (field, value) for field, value in written_fields(rerun)}
        for key in stored.keys() - written.keys():
            self._on_both_sides(place.key(key), True, False)
        for key, (field, value) in written.items():
            added = "" if key in ON_REQUEST and value else field.metadata.get("added", "")
            if not self._on_both_sides(place.key(key), key in stored, True, added):
                continue
            if self._other_code and is_wording(field.type):
                self._leaf(stored[key], to_plain(value), place.key(key), wording=True)
            else:
                self._values(stored[key], value, place.key(key))

    def _by_code(self, stored: list[Any], rerun: Sequence[Any], place: Place) -> None:
        """Pair warnings, advice or notes by their codes. A later release may add advice and notes, but no warning."""
        left = list(rerun)
        for i, old in enumerate(stored):
            keys = old if isinstance(old, dict) else {}
            alike = (x for x in left if x.code == keys.get("code"))
            new = next((x for x in alike if "method" not in keys or keys["method"] == getattr(x, "method", None)), None)
            if new:
                left.remove(new)
                self._values(old, new, place.item(i))
            else:
                code, own = str(keys.get("code")), replace(place, method=str(keys.get("method")))
                self.differences.append(
                    Difference(own, f"{quote(code)} is stored, but the rerun does not give it", code)
                )
        for new in left:
            own = replace(place, method=getattr(new, "method", None))
            lack = Difference(own, f"the rerun gives {quote(new.code)}, but it is not stored", new.code, was_empty=True)
            self._lacked.append((lack, () if place.name.endswith("warnings") else version_of(__version__)))

    def _leaf(self, stored: Any, rerun: Any, place: Place, scale: float = 0.0, wording: bool = False) -> None:
        def close(tolerance: float) -> bool:
            return math.isclose(stored, rerun, rel_tol=tolerance, abs_tol=max(tolerance * scale, 1e-14))

        if type(stored) is float and type(rerun) is float:
            if not close(self.tolerance):
                self.tolerance = self._widest
                if not close(self._widest):
                    self.differences.append(Difference(place, f"stored {stored!r}, rerun {rerun!r}", was_number=True))
        elif stored != rerun and wording and self._other_code and not _failure_differs(stored, rerun, place):
            self.reworded.append(place.name)
        elif stored != rerun:
            what = f"stored {quote(stored)}, rerun {quote(rerun)}"
            self.differences.append(
                Difference(place, what, was_empty=stored in (None, ""), was_number=type(stored) is float)
            )
