"""What happened on the way: changing covariates, progression, dropout and other therapies."""

import numpy as np

from ivsw_cli import limits
from ivsw_cli.common.text import count, quote
from ivsw_cli.errors import DataError
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import name_key
from ivsw_cli.ingest.layouts.follow_up import FollowUp
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.results.account import Note
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import Flags, Floats, Visits


def read_milestone(
    time: Values, flag: Values | None, follow: FollowUp, subjects: Subjects, notes: list[Note]
) -> Floats:
    """When each subject first progressed, or began another therapy; infinite for never."""
    when = subjects.least(time.values)
    if flag is not None:
        marked = subjects.greatest(flag.values)
        subjects.lack(
            flag.column, np.isnan(marked) & np.isfinite(when), "the flag is empty beside a time", "Fill it in."
        )
        subjects.lack(time.column, (marked == 1) & ~np.isfinite(when), "the flag is true with no time", "Fill it in.")
        if n := int(np.sum((marked == 0) & np.isfinite(when) & ~subjects.aside)):
            message = (
                f"{count(n, 'subject')} had a time in {quote(time.column.name)} but a false flag; the flag was "
                "followed."
            )
            notes.append(Note("progression_flag_false", n, message))
        when = np.where(marked == 1, when, np.nan)
    subjects.complain(time.column, (when < 0)[subjects.of_row], "a time is negative", "Leave the cell empty for never.")
    if n := int(np.sum(np.isfinite(when) & (when > follow.time) & ~subjects.aside)):
        message = (
            f"{count(n, 'subject')} had a time in {quote(time.column.name)} after the end of follow-up; it is ignored."
        )
        notes.append(Note("time_after_follow_up", n, message))
    return np.where(np.isnan(when), np.inf, when)


def read_dropout(flag: Values, follow: FollowUp, subjects: Subjects, notes: list[Note]) -> Flags:
    marked = subjects.greatest(flag.values)
    remedy = f"Fill it in or, if empty means no, set data.blank_means_no to [{flag.column.name}]."
    subjects.lack(flag.column, np.isnan(marked) & (follow.event == 0), "empty for a censored subject", remedy)
    if n := int(np.sum((marked == 1) & (follow.event == 1) & ~subjects.aside)):
        message = f"{count(n, 'subject')} marked as dropping out had the event; the event was kept."
        notes.append(Note("dropout_with_event", n, message))
    return marked == 1


class Covariates:
    """The methods' covariates, row by row. A column that changes for nobody may stand on any of a subject's rows."""

    def __init__(
        self,
        rows: Selection,
        spec: Spec,
        needs: Needs,
        follow: FollowUp,
        subjects: Subjects,
        cells: Cells,
        notes: list[Note],
    ) -> None:
        self._subjects, self._cells, self._notes = subjects, cells, notes
        first = np.unique(subjects.of_row, return_index=True)[1]
        self._rows, start, self._stop = follow.spans or (first, np.zeros(subjects.n), follow.time)
        self._who = subjects.of_row[self._rows]
        self._first = np.diff(self._who, prepend=-1) != 0
        self._late, self._start = self._first & (start > 0) & (self._stop > 0), np.where(self._first, 0.0, start)
        self._columns: dict[str, tuple[Floats, list[str] | None]] = {}
        fixed = {name: key for key, names in needs.baseline.items() for name in names}
        for name in dict.fromkeys(name for names in needs.covariates.values() for name in names):
            column, levels = rows.copies(name)[0], None
            if name in (*spec.analysis.categorical, *spec.analysis.strata) or cells.numeric_share(column) < 0.5:
                labels = cells.labels(column)
                found, levels = (
                    Values(column, np.where(labels.codes < 0, np.nan, labels.codes), labels.codes < 0),
                    labels.shown,
                )
            else:
                found = cells.numbers(column, what="a number (if it is a category, list it in analysis.categorical)")
            if name in fixed or follow.spans is None or not subjects.varies(found.values).any():
                remedy = (
                    f"{fixed[name]} takes only baseline values."
                    if name in fixed
                    else "Only intervals, periods and visits can hold a value that changes."
                )
                self._columns[name] = subjects.constant(found, remedy)[self._who], levels
            else:
                self._columns[name] = self._changing(found), levels

    def _changing(self, found: Values) -> Floats:
        values, missing, column = found.values[self._rows], found.missing[self._rows], found.column
        if name_key(column.name) in map(name_key, self._cells.spec.carry_forward):
            source = np.maximum.accumulate(np.where(missing & ~self._first, 0, np.arange(len(values))))
            if n := int(np.sum(missing & ~missing[source] & ~self._subjects.aside[self._who])):
                self._notes.append(
                    Note("carried_forward", n, f"{count(n, 'value')} of {quote(column.name)} carried forward.")
                )
            values, missing = values[source], missing[source]
        remedy = "Fill it in, or list the column in data.carry_forward, which needs a value on the first row."
        for lacking, what, advice in (
            (missing, "a value is missing", remedy),
            (self._late, "its value before the first visit is unknown", "Add a visit at time 0."),
        ):
            rows = np.isin(np.arange(len(found.values)), self._rows[lacking])
            self._subjects.lack(column, self._subjects.any(rows), what, advice, rows)
        return values

    def visits(self, keep: Flags, scale: float) -> Visits:
        """For the subjects in `keep`. A category becomes indicators against its first level."""
        kept = keep[self._who]
        blocks: list[tuple[str, str, Floats]] = []
        for name, (values, levels) in self._columns.items():
            if levels is None:
                blocks.append((name, name, values[kept]))
                continue
            present = np.unique(values[kept])
            if len(present) > limits.MODEL_TERMS or len(present) * len(values) > limits.MODEL_CELLS:
                raise DataError(
                    f"The covariate {quote(name)} has {len(present):,} categories, too many for a model. Merge them."
                )
            blocks += [
                (name, f"{name}: {levels[int(code)]}", (values[kept] == code).astype(float)) for code in present[1:]
            ]
        return Visits(
            subject=(np.cumsum(keep) - 1)[self._who[kept]],
            start=self._start[kept] / scale,
            stop=self._stop[kept] / scale,
            values=np.column_stack([np.empty((int(kept.sum()), 0)), *(block for _, _, block in blocks)]),
            sources=tuple(name for name, _, _ in blocks),
            terms=tuple(term for _, term, _ in blocks),
        )
