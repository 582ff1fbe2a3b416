"""Name each difference between the stored files of numbers and their rerun."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

from ivsw_cli.bundle.releases import Release
from ivsw_cli.bundle.sentences import Witnesses, wording
from ivsw_cli.common.text import quote

PROSE = ("message", "reason", "sentence", "label", "caveats", "assumption", "withheld")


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


def _floats(value: Any) -> Iterator[float]:
    if isinstance(value, float):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _floats(item)


class Comparison:
    """Numbers agree within `tolerance`, relative to their own size or to the largest in their list.

    Other code may reword a sentence, but must give its numbers. Only what the `later` releases added may be absent.
    """

    def __init__(
        self,
        rerun: Mapping[str, bytes],
        tolerance: float,
        same_code: bool,
        later: Sequence[Release],
        rate_factor: float,
    ) -> None:
        self._rerun, self._tolerance, self._same_code, self._rate_factor = rerun, tolerance, same_code, rate_factor
        self._added = [pattern for release in later for pattern in release.added]
        self._changed_notes = [code for release in later for code in release.notes]
        self.differences: list[str] = []
        self.incomplete = 0  # how many of them are something that no release would write, or leave out
        self.reworded: list[str] = []

    def files(self, stored: Mapping[str, bytes]) -> None:
        for name in self._rerun.keys() - stored.keys():
            self._absent(name)
        for name, content in stored.items():
            if name.endswith((".json", ".csv")) and name not in self._rerun:
                self.differences.append(f"{name}: stored, but the rerun does not give it")
            elif name in self._rerun and content != self._rerun[name]:
                try:
                    own = parse(name, content)
                except ValueError as cause:
                    self.differences.append(f"{name}: can no longer be parsed ({cause})")
                    self.incomplete += 1
                else:
                    self._values(own, parse(name, self._rerun[name]), f"{name}, ")

    def _absent(self, place: str) -> None:
        if not any(fnmatchcase(place, pattern) for pattern in self._added):
            self.differences.append(f"{place}: the rerun gives it, but it is not stored")
            self.incomplete += 1

    def _values(self, stored: Any, rerun: Any, path: str, scale: float = 0.0, prose: bool = False) -> None:
        if isinstance(stored, dict) and isinstance(rerun, dict):
            for key in dict.fromkeys([*stored, *rerun]):
                place = f"{path}{'' if path.endswith(' ') else '.'}{key}"
                if key not in rerun:
                    self.differences.append(f"{place}: stored, but the rerun does not give it")
                elif key not in stored:
                    self._absent(place)
                else:
                    self._values(stored[key], rerun[key], place, prose=key in PROSE and not self._same_code)
        elif isinstance(stored, list) and isinstance(rerun, list):
            if path.endswith("trial.notes"):
                stored, rerun = (
                    [x for x in notes if not isinstance(x, dict) or x.get("code") not in self._changed_notes]
                    for notes in (stored, rerun)
                )
            if len(stored) != len(rerun):
                self.differences.append(f"{path}: {len(stored)} entries stored, {len(rerun)} in the rerun")
                return
            # A curve passes through zero, where only a share of its overall size can be asked for.
            scale = 1e-4 * max((abs(x) for x in rerun if isinstance(x, float)), default=0.0)
            for i, (old, new) in enumerate(zip(stored, rerun, strict=True)):
                self._values(old, new, f"{path}[{i}]", scale, prose)
        elif type(stored) is float and type(rerun) is float:
            if not math.isclose(stored, rerun, rel_tol=self._tolerance, abs_tol=max(self._tolerance * scale, 1e-14)):
                self.differences.append(f"{path}: stored {stored!r}, rerun {rerun!r}")
        elif stored != rerun:
            if prose and isinstance(stored, str) and isinstance(rerun, str) and stored.strip():
                self._sentence(stored, rerun, path)
            else:
                self.differences.append(f"{path}: stored {quote(stored)}, rerun {quote(rerun)}")

    def _sentence(self, stored: str, rerun: str, path: str) -> None:
        if (number := self._witnesses.unsupported(stored, rerun)) is not None:
            self.differences.append(f"{path}: the stored sentence says {number}, and the rerun's is: {rerun}")
        elif wording(stored) != wording(rerun):
            self.reworded.append(path)

    @cached_property
    def _witnesses(self) -> Witnesses:
        parsed = ((name, parse(name, content)) for name, content in self._rerun.items())
        sources = [own if name.endswith(".json") else own.get("time") for name, own in parsed]
        return Witnesses.of(_floats(sources), self._rate_factor)
