"""The methods' covariates, row by row. A value need be known only where a model reads it."""

from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli import limits
from ivsw_cli.common.text import count_of, quote
from ivsw_cli.errors import DataError, FitError
from ivsw_cli.ingest.columns.cells import Cells, Values
from ivsw_cli.ingest.columns.problems import Problems
from ivsw_cli.ingest.columns.selection import Selection
from ivsw_cli.ingest.formats.table import Column, name_key
from ivsw_cli.ingest.layouts.baseline import level_names
from ivsw_cli.ingest.layouts.follow_up import FollowUp
from ivsw_cli.ingest.layouts.measured import Measured
from ivsw_cli.ingest.layouts.subjects import Subjects
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.results.account import Note
from ivsw_cli.spec.model import Spec
from ivsw_cli.spec.needs import Needs
from ivsw_cli.trial import AT_BASELINE, Trial, Visits


@dataclass(frozen=True)
class _Covariate:
    """Each value holds from its time until the subject's next."""

    column: Column
    levels: list[str] | None
    subject: Ints
    since: Floats
    values: Floats
    own_dates: bool = False  # a measurement opens a row
    rows: Ints | None = None  # of the main table, if the value changes from one to the next
    cells: Column | None = None  # behind the values of a derived column, which are NaN where they cannot be read


class Covariates:
    """A column that changes for nobody may stand on any of a subject's rows."""

    def __init__(
        self,
        rows: Selection,
        spec: Spec,
        needs: Needs,
        follow: FollowUp,
        measured: dict[str, Measured],
        subjects: Subjects,
        cells: Cells,
        notes: list[Note],
    ) -> None:
        self._subjects, self._cells, self._notes, self._end = subjects, cells, notes, follow.time
        self._listed = (*spec.analysis.categorical, *spec.analysis.strata)
        everyone, self._columns = np.arange(subjects.n), dict[str, _Covariate]()
        first = np.unique(subjects.of_row, return_index=True)[1]
        self._rows, self._start = follow.spans or (first, np.zeros(subjects.n))
        self._who = subjects.of_row[self._rows]
        self._first = np.diff(self._who, prepend=-1) != 0
        fixed = {name: key for key, names in needs.baseline.items() for name in names}
        varying = {name for names in needs.varying.values() for name in names}
        for name in dict.fromkeys(name for names in needs.covariates.values() for name in names):
            column, source = rows.copies(name)[0], name
            if (series := measured.get(name_key(name))) and name in varying:
                # A cell that cannot be read stops the run only if a model needs it.
                lenient = Cells(spec.data, quiet := Problems())
                found, levels = self._read(name, cells.without_unknown(series.column)[0], lenient)
                if quiet.mention("data.decimal"):
                    cells.measurements(series.column)
                self._columns[name] = _Covariate(
                    column, levels, series.subject, series.since, found.values, True, cells=series.column
                )
                if name not in fixed:
                    continue
                source += AT_BASELINE
            found, levels = self._read(name, column, cells)
            if name in fixed or follow.spans is None or not subjects.varies(found.values).any():
                remedy = (
                    f"{fixed[name]} takes only baseline values."
                    if name in fixed
                    else "Only intervals, periods and visits can hold a value that changes."
                )
                values = subjects.constant(found, remedy, required=name in fixed)
                self._columns[source] = _Covariate(column, levels, everyone, np.zeros(subjects.n), values)
            else:
                self._columns[name] = _Covariate(
                    column, levels, self._who, self._start, self._changing(found), True, self._rows
                )

    def _read(self, name: str, column: Column, cells: Cells) -> tuple[Values, list[str] | None]:
        if name in self._listed or cells.is_category(column):
            labels = cells.labels(column)
            return Values(column, np.where(labels.codes < 0, np.nan, labels.codes), labels.codes < 0), level_names(
                column, self._subjects, cells
            )
        return cells.measurements(column), None

    def numeric(self, keep: Flags) -> dict[str, Floats]:
        """Return the values of each numeric covariate, for the subjects in `keep`."""
        return {
            name: own.values[keep[own.subject]]
            for name, own in self._columns.items()
            if own.levels is None and not name.endswith(AT_BASELINE)
        }

    @property
    def categories(self) -> list[Column]:
        return [
            self._cells.without_unknown(own.cells or own.column)[0]
            for own in self._columns.values()
            if own.levels is not None
        ]

    def _changing(self, found: Values) -> Floats:
        values, missing, column = found.values[self._rows], found.missing[self._rows], found.column
        if name_key(column.name) not in map(name_key, self._cells.spec.carry_forward):
            return values
        source = np.maximum.accumulate(np.where(missing & ~self._first, 0, np.arange(len(values))))
        if n := int(np.sum(missing & ~missing[source] & ~self._subjects.aside[self._who])):
            self._notes.append(
                Note("carried_forward", n, f"{count_of(n, 'value')} of {quote(column.name)} carried forward.")
            )
        return values[source]

    def _cut(self, keep: Flags) -> tuple[Visits, dict[str, Ints]]:
        """Follow-up cut at the table's rows and at every measurement, and which of each covariate's values holds."""
        series = [name for name, own in self._columns.items() if own.own_dates]
        parts = [(self._who, np.where(self._first, 0.0, self._start), 1)]
        for k, name in enumerate(series):
            own = self._columns[name]
            opens = self._first if own.rows is not None else slice(None)  # a first visit may come late
            parts.append((own.subject[opens], own.since[opens], 2 << k))
        who, start, bit = (np.concatenate([np.broadcast_to(part[i], len(part[0])) for part in parts]) for i in range(3))
        order = np.lexsort((start, who))
        order = order[keep[who[order]] & ((start[order] < self._end[who[order]]) | (start[order] == 0))]
        who, start = who[order], start[order]
        new = np.flatnonzero((np.diff(who, prepend=-1) != 0) | (np.diff(start, prepend=-1) != 0))
        who, start, opened_by = who[new], start[new], np.bitwise_or.reduceat(bit[order], new)
        stop = np.where(np.diff(who, append=-1) != 0, self._end[who], np.roll(start, -1))
        holding = {}
        for name, own in self._columns.items():
            row = Visits(own.subject, own.since, own.since, np.empty(0)).row_at(who, start)
            holding[name] = np.where(np.append(own.subject, -1)[row] == who, row, -1)
        rows = Visits(who, start, stop, np.empty((len(who), 0)))
        return replace(rows, opened_by=opened_by, series=tuple(series)) if not np.all(opened_by & 1) else rows, holding

    def visits(self, keep: Flags, scale: float) -> Visits:
        """For the subjects in `keep`. A category becomes indicators against its first level."""
        (rows, holding), blocks = self._cut(keep), list[tuple[str, str, Floats]]()
        for name, own in self._columns.items():
            values = np.append(own.values, np.nan)[holding[name]]
            if own.levels is None:
                blocks.append((name, name, values))
                continue
            present = np.unique(values[~np.isnan(values)])
            if len(present) > limits.MODEL_TERMS or len(present) * len(values) > limits.MODEL_CELLS:
                raise DataError(
                    f"The covariate {quote(name)} has {len(present):,} categories, too many for a model. Merge them."
                )
            blocks += [(name, f"{name}: {own.levels[int(x)]}", (values == x) + 0 * values) for x in present[1:]]
        return replace(
            rows,
            subject=(np.cumsum(keep) - 1)[rows.subject],
            start=rows.start / scale,
            stop=rows.stop / scale,
            values=np.column_stack([rows.values, *(block for _, _, block in blocks)]),
            sources=tuple(name for name, _, _ in blocks),
            terms=tuple(term for _, term, _ in blocks),
        )

    def require(self, trial: Trial, keep: Flags, needs: Needs) -> None:
        """Refuse or exclude the subjects who lack a value that a model reads."""
        rows, holding = self._cut(keep)
        unknown = {name: np.isnan(np.append(own.values, np.nan)[holding[name]]) for name, own in self._columns.items()}
        # Each row carries its own number through a method's choice of rows.
        numbered = replace(
            rows, subject=(np.cumsum(keep) - 1)[rows.subject], values=np.arange(len(rows.stop), dtype=float)[:, None]
        )
        traced = replace(
            trial.covariate_rows, values=numbered.of_subjects(trial.input_position).values, sources=("",), terms=("",)
        )
        for use in needs.covariate_uses:
            if not any(unknown[name].any() for name in use.names):
                continue
            try:
                read = use.where(replace(trial, visits=traced)).values[:, 0].astype(np.intp)
            except FitError:  # the method will give its own reason
                continue
            for name in use.names:
                lacking = read[unknown[name][read]]
                self._lack(self._columns[name], rows.subject[lacking], holding[name][lacking], use.by)

    def _lack(self, own: _Covariate, who: Ints, holding: Ints, by: str) -> None:
        subjects, everyone, early = self._subjects, np.arange(self._subjects.n), holding < 0
        if own.cells is not None and not early.all():
            self._cells.numbers(own.cells.take(np.unique(holding[~early])))  # says why not
            who, holding, early = who[early], holding[early], early[early]
        remedy = (
            "Add a value on or before randomisation. If the first one was measured later but before any treatment, as "
            "ABLFL may show, give that row the date of randomisation."
        )
        subjects.lack(own.column, np.isin(everyone, who[early]), f"{by} needs it before its first value", remedy)
        rows: Flags | bool = True
        remedy = "Fill it in."
        if own.rows is not None:
            rows = np.isin(np.arange(len(subjects.of_row)), own.rows[holding[~early]])
            remedy = "Fill it in, or list the column in data.carry_forward, which needs a value on the first row."
        subjects.lack(
            own.column, np.isin(everyone, who[~early]), f"a value is missing where {by} needs it", remedy, rows
        )
