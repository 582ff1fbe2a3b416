"""Name each difference between the stored files of numbers and their rerun."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import translate
from functools import cache, cached_property
from typing import Any

from ivsw_cli.bundle.estimate import number_files
from ivsw_cli.bundle.releases import Release
from ivsw_cli.bundle.rewording import as_worded
from ivsw_cli.bundle.sentences import Witnesses, wording
from ivsw_cli.common.text import quote
from ivsw_cli.results.documents import Findings

PROSE = ("message", "reason", "sentence", "label", "caveats", "assumption", "withheld")
ALWAYS = re.compile(r"(results\.json|comparison\.csv)(, \w+)?")
"""Written whatever could be fitted."""


@cache
def _pattern(release: Release) -> re.Pattern[str]:
    return re.compile("|".join(map(translate, release.added)))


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


def _close(stored: float, rerun: float, tolerance: float, scale: float) -> bool:
    return math.isclose(stored, rerun, rel_tol=tolerance, abs_tol=max(tolerance * scale, 1e-14))


class Comparison:
    """Numbers agree within `tolerance`, relative to their own size or to the largest in their list.
    If one does not, that becomes the `widest` allowed.

    A bundle from before the `later` releases may lack all that they added, and have the sentences that they reworded.
    """

    def __init__(
        self,
        stored: Mapping[str, bytes],
        again: Findings,
        tolerance: float,
        widest: float,
        later: Sequence[Release],
    ) -> None:
        self.rerun, self._results, self.tolerance, self._later = number_files(again), again.results, tolerance, later
        self._widest = widest
        self._lacked, self._held = dict[Release, str](), dict[Release, str]()
        self._changed_notes = [code for release in later for code in release.notes]
        self.differences: list[str] = []
        self.incomplete = 0  # how many of them are something that no release would write, or leave out
        self.gutted = False  # one is something that no rounding could take away
        self.reworded: list[str] = []
        self._files(stored)
        for release in (x for x in later if x in self._lacked and x in self._held):
            self._missing(f"{self._lacked[release]}: not stored, although {self._held[release]} came with it", True)

    def _files(self, stored: Mapping[str, bytes]) -> None:
        for name in self.rerun.keys() - stored.keys():
            self._absent(name)
        for name, content in stored.items():
            self._note(name, self._held)
            if name.endswith((".json", ".csv")) and name not in self.rerun:
                self.differences.append(f"{name}: stored, but the rerun does not give it")
            elif name in self.rerun and content != self.rerun[name]:
                try:
                    own = parse(name, content)
                except ValueError as cause:
                    self._missing(f"{name}: can no longer be parsed ({cause})", True)
                else:
                    self._values(own, parse(name, self.rerun[name]), f"{name}, ")

    def _absent(self, place: str) -> None:
        if not self._note(place, self._lacked):
            self._missing(f"{place}: the rerun gives it, but it is not stored", bool(ALWAYS.fullmatch(place)))

    def _missing(self, difference: str, always_written: bool) -> None:
        self.differences.append(difference)
        self.incomplete, self.gutted = self.incomplete + 1, self.gutted or always_written

    def _note(self, place: str, seen: dict[Release, str]) -> bool:
        """Whether a later release added it."""
        release = next((x for x in self._later if _pattern(x).match(place)), None)
        if release:
            seen.setdefault(release, place)
        return release is not None

    def _values(self, stored: Any, rerun: Any, path: str, scale: float = 0.0, prose: bool = False) -> None:
        if isinstance(stored, dict) and isinstance(rerun, dict):
            for key in dict.fromkeys([*stored, *rerun]):
                place = f"{path}{'' if path.endswith(' ') else '.'}{key}"
                if key not in rerun:
                    self.differences.append(f"{place}: stored, but the rerun does not give it")
                elif key not in stored:
                    self._absent(place)
                else:
                    self._note(place, self._held)
                    self._values(stored[key], rerun[key], place, prose=key in PROSE and bool(self._later))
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
            if not _close(stored, rerun, self.tolerance, scale):
                self.tolerance = self._widest
                if not _close(stored, rerun, self._widest, scale):
                    self.differences.append(f"{path}: stored {stored!r}, rerun {rerun!r}")
        elif stored != rerun:
            if prose and isinstance(stored, str) and isinstance(rerun, str) and stored.strip():
                self._sentence(stored, rerun, path)
            else:
                self.differences.append(f"{path}: stored {quote(stored)}, rerun {quote(rerun)}")

    def _sentence(self, stored: str, rerun: str, path: str) -> None:
        forms = [rerun]
        for release in reversed(self._later):
            forms.append(as_worded(forms[-1], path, release.reworded, self._results))
        if (form := next((x for x in forms if wording(x) == wording(stored)), None)) is None:
            self.differences.append(f"{path}: no release words it as {quote(stored)}, and the rerun's is: {rerun}")
        elif (number := self._witnesses.unsupported(stored, form)) is not None:
            self.differences.append(f"{path}: the stored sentence says {number}, and the rerun's is: {rerun}")
        elif form != rerun:
            self.reworded.append(path)

    @cached_property
    def _witnesses(self) -> Witnesses:
        parsed = ((name, parse(name, content)) for name, content in self.rerun.items())
        sources = [own if name.endswith(".json") else own.get("time") for name, own in parsed]
        return Witnesses.of(_floats(sources), self._results.trial.rates.factor)
