"""A file beside the spec so far. Each step of a draft sees the answers, and the steps before it."""

from contextlib import suppress

import numpy as np

from ivsw_cli.common.text import quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.draft.names import USUAL_NAMES
from ivsw_cli.ingest.draft.sheet import Sheet
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.spec.data import Columns
from ivsw_cli.spec.documents import validate
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.versions import LATEST

TIMES = ("time", "start", "switch_time", "origin", "cutoff", "progression_time", "other_therapy_time")


class Drafter:
    rows: Selection

    def __init__(self, model: type[Spec], sheet: Sheet) -> None:
        self._model, self.sheet = model, sheet
        self.problems = Problems()  # faults in the values are for `ivsw check` to report
        sheet.put("spec_version", LATEST)

    @property
    def spec(self) -> Spec:
        return validate(self._model, self.sheet.settled, "--set")

    @property
    def cells(self) -> Cells:
        data = self.spec.data  # codes and labels that disagree are a question here, not a refusal
        return Cells(data.model_copy(update={"value_labels": data.value_labels or "codes"}), self.problems)

    def named(self, only: str | None = None) -> list[str]:
        columns = self.spec.data.columns
        return [name for role, name in columns.named() if role in columns.model_fields_set and only in (None, role)]

    def column(self, role: str) -> Column | None:
        return next(filter(None, map(self.readable, self.named(role))), None)

    def readable(self, name: str) -> Column | None:
        with suppress(DataError):
            if column := self.rows.find(name):
                self.cells.text(column)
                return column
        return None

    def candidates(self, role: str) -> list[str]:
        """By the file's own spelling."""
        spelt = {name_key(name): name for name in reversed(self.rows.names)}
        spelt |= {name_key(name): name for name in self.spec.data.derive}
        return [spelt[name] for name in USUAL_NAMES[role] if name in spelt]

    def choose(self, role: str, needed: bool = False, otherwise: str = "", names: list[str] | None = None) -> None:
        """One usual name settles a role. Of several, the first does only if all say the same."""
        names = self.candidates(role) if names is None else names
        about = str(Columns.model_fields[role].description).split(". ")[0].rstrip(".")
        if names and all(self._alike(role, names[0], name) for name in names[1:]):
            self.sheet.put(f"data.columns.{role}", names[0], about)
        elif names or needed:
            choice = f"{' or '.join(map(quote, names))}, which differ" if names else "which column"
            self.sheet.ask(f"data.columns.{role}", f"{choice}{otherwise and ', ' + otherwise}? {about}")

    def _alike(self, role: str, *names: str) -> bool:
        first, second = map(self.readable, names)
        if not first or not second:
            return False
        if role in TIMES or role == "event":
            read = self.cells.flags if role == "event" else self.cells.times
            return np.array_equal(read(first).values, read(second).values, equal_nan=True)
        codes = np.array([self.cells.labels(column).codes for column in (first, second)])
        return np.unique(codes, axis=1).shape[1] == len(np.unique(codes[0])) == len(np.unique(codes[1]))

    def times(self, role: str) -> list[Values]:
        return [self.cells.times(column, infinite=True) for column in map(self.readable, self.named(role)) if column]

    def switching_arms(self) -> list[str]:
        """The arms in which a switch time is recorded."""
        arm, flag, switched = self.column("arm"), self.column("switched"), np.zeros(len(self.rows), dtype=bool)
        for found in self.times("switch_time"):
            switched |= np.isfinite(found.values) & (found.values != 0)
        if flag:
            switched &= self.cells.flags(flag).values == 1
        labels = self.cells.labels(arm) if arm else None
        return [labels.keys[code] for code in np.unique(labels.codes[switched]) if code >= 0] if labels else []
