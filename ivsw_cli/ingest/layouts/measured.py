"""Derived columns on the trial's clock, and the account of what was used of each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivsw_cli.common.text import as_yaml, count_of
from ivsw_cli.ingest.columns.cells import Cells
from ivsw_cli.ingest.columns.derivation import NOT_ANALYSED, Derived, positions
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column
from ivsw_cli.ingest.layouts.clock import Clock
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.results.account import DerivedColumn, Note


@dataclass(frozen=True)
class Measured:
    """The values of a changing column that hold during follow-up, by subject and then time."""

    column: Column
    subject: Ints
    since: Floats  # 0 for the baseline value


class Timeline:
    def __init__(self, derived: Derived, clock: Clock, end: Floats, subjects: Subjects) -> None:
        self._derived, self._who = derived, positions(derived.ids, subjects.ids)
        self._subject_ids = subjects.ids
        self._unused: dict[str, Flags] = {}
        self.measured = None
        if derived.at is None or derived.baseline is None:
            return
        who, baseline = self._who, derived.baseline
        since = np.where(baseline, 0.0, clock.snapped(clock.times(derived.at, who)))
        overtaken = (np.diff(who, append=-2) == 0) & (np.diff(since, append=-1) == 0)
        repeated = overtaken & (np.diff(derived.at.values, append=np.nan) == 0)
        self._unused = {
            "on or after the day of exit": ~(since < end[who]) & ~baseline,
            "repeating another on its date": repeated,
            "before a later baseline value": overtaken,
        }
        used = np.flatnonzero(~np.any(list(self._unused.values()), axis=0) & (who >= 0) & ~subjects.aside[who])
        used = used[np.argsort(who[used], kind="stable")]
        self.measured = Measured(derived.column.take(used), who[used], since[used])

    def notes(self, keep: Flags, read_for: Flags) -> Iterator[Note]:
        """Yield what is doubtful about the rows. `keep` marks who is analysed, and `read_for` whose value is used."""
        derived, key = self._derived, f"data.derive.{self._derived.name}"
        analysed = (self._who >= 0) & keep[self._who]
        if not analysed.any():
            message = (
                f"{key} matches no usable row of any subject who is analysed, so {derived.name} is empty for "
                "everyone. Check its filters: `ivsw check` shows the rows that each keeps."
            )
            yield Note("suspect_rows", 0, message)
        counted = analysed & derived.counted & read_for[self._who]
        for rows in self._unused.values():
            counted &= ~rows
        for suspect in derived.suspects:
            if n := int(np.sum(suspect.rows & counted)):
                whose = count_of(len(np.unique(self._who[suspect.rows & counted])), "subject")
                remedy = suspect.remedy.replace("{key}", key)
                if suspect.condition:
                    remedy = (
                        f"To leave such rows out, add {suspect.column}: {as_yaml(suspect.condition)} to {key}.where."
                    )
                yield Note(
                    "suspect_rows",
                    n,
                    f"For {whose}, {key} takes {count_of(n, 'row')} {suspect.what}. {remedy}",
                )
        for ids, code, how in derived.left_empty:
            who = positions(ids, self._subject_ids)
            if n := int(np.sum((who >= 0) & read_for[who])):
                message = f"{derived.name} is empty, and so means never, for {count_of(n, 'subject')} {how}"
                yield Note(code, n, message)
        if n := int(np.sum(derived.beyond_limit & counted)):
            read_as = {"half": "read as half a lower limit, or as an upper limit", "limit": "read as that limit"}
            how = read_as.get(derived.rule.below_limit or "", "not needed by any model")
            yield Note("below_limit", n, f"{count_of(n, 'result')} of {derived.name} beyond the assay's limit: {how}.")

    def account(self, keep: Flags, scale: float) -> DerivedColumn:
        found, left = self._derived, (self._who >= 0) & keep[self._who]
        ignored = found.ignored | {NOT_ANALYSED: found.ignored.get(NOT_ANALYSED, 0) + int(np.sum(~left))}
        for reason, rows in self._unused.items():
            ignored[reason], left = int(np.sum(left & rows)), left & ~rows
        at_baseline, gap = None, None
        if self.measured:
            who, since = (x[keep[self.measured.subject]] for x in (self.measured.subject, self.measured.since))
            gaps, at_baseline = np.diff(since)[np.diff(who) == 0], int(np.sum(since == 0))
            gap = float(np.median(gaps)) / scale if len(gaps) else None
        return DerivedColumn(
            name=found.name,
            table=re.split(r"[/\\]", found.rule.table or "the main table")[-1],  # as the spec names it, whatever moves
            rule=found.words,
            subjects=len(np.unique(self._who[left])),
            rows=int(left.sum()),
            ignored={reason: n for reason, n in ignored.items() if n},
            at_baseline=at_baseline,
            median_gap=gap,
        )


def require_baseline(derived: Derived, rows: Selection, subjects: Subjects, cells: Cells) -> None:
    """Explain an empty baseline where the subject does have later values."""
    if derived.baseline is None or cells.spec.missing == "exclude":
        return
    who, rule = positions(derived.ids, subjects.ids), derived.rule
    late = np.isin(np.arange(subjects.n), np.setdiff1d(who, who[derived.baseline]))
    flagged: dict[str, object] = {"from": rule.table} if rule.table else {}
    flagged |= {"where": {**rule.where, "ABLFL": "Y"}, "value": rule.value}
    what = f"the first {rule.value} is dated after randomisation, so it is not taken as a baseline value"
    remedy = (
        "If it was measured before any treatment, as on the day of the first dose, derive the baseline from the "
        f"table's own flag and with no `at`: {as_yaml(flagged)}."
    )
    if not derived.column.table.has("ABLFL"):
        remedy = "If it was measured before any treatment, filter to those rows, and derive the baseline with no `at`."
    subjects.lack(rows.copies(derived.name)[0], late, what, remedy)
    subjects.ignored |= late
