"""The linearised estimator as one sparse triangular system, y = L y + R g.

g perturbs the subjects' log weights. The unknowns y are delta theta, and then in time order:
h = g + delta a for each spell that a switch opens, the running sums over the risk set, delta B and, on
request, delta Lambda. A forward solve is a multiplier draw. A transposed solve is every subject's
influence on one functional.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.methods.scsm.equations import Equation, baseline_equation, effect_equation
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.opening import OpeningSums
from ivsw_cli.methods.scsm.recursion import Steps
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import expand_ranges
from ivsw_cli.numerics.triangular import Entries, TriangularSystem, concatenate_entries

STRIDE = 4
"""The running sums are unknowns only at every STRIDE-th event time, which keeps the system small.
Spells that open or close in between enter the equations directly. A time at which the weights step is one too."""


def batch_width(n: int) -> int:
    """Columns solved together: enough to amortise the sweep, few enough to keep memory linear in n.

    It also lays out the multipliers, so changing it changes the draws that stored bundles used.
    """
    return 200 if n <= 5_000 else 100 if n <= 50_000 else 50 if n <= 250_000 else 25


class Linearisation:
    def __init__(
        self, steps: Steps, instrument: Instrument, with_baseline: bool = False, like: "Linearisation | None" = None
    ) -> None:
        """`like` is one with the same grid and instrument."""
        grid = steps.grid
        self._opening: OpeningSums = like._opening if like else OpeningSums(grid, instrument)
        self.n, terms = instrument.influence.shape
        equations = [effect_equation(steps, instrument)]
        self.event_terms = equations[0].event
        if with_baseline:
            equations.append(baseline_equation(steps))
        sums = [(d, j) for d in (0, 1) for j in (0, 1) if any(eq.at_risk[d, j].any() for eq in equations)]

        # Number the unknowns.
        k = np.arange(len(grid.times))
        switches = (grid.lo > 0) & (grid.treated != np.roll(grid.treated, 1))
        later = np.flatnonzero(switches)
        later = later[np.argsort(grid.lo[later], kind="stable")]
        opened = np.bincount(grid.lo[later], minlength=len(k))
        reweighed = (grid.lo > 0) & ~switches
        checked = k % STRIDE == 0
        checked[grid.lo[reweighed]] = checked[grid.edges[:-1]] = True
        others = len(sums) * checked + len(equations)
        ends = terms + np.cumsum(opened + others)
        rows = ends - len(equations) + np.arange(len(equations))[:, None]  # (equations, K)
        sum_rows = (ends - others)[checked] + np.arange(len(sums))[:, None]
        offset_row = np.full(len(grid.lo), -1)
        offset_row[later] = terms + np.arange(len(later)) + (np.cumsum(others) - others)[grid.lo[later]]
        # Where only the weight steps, the jump in a is known, so the spell shares the unknown before it.
        offset_row = offset_row[np.maximum.accumulate(np.where(switches | (grid.lo == 0), np.arange(len(switches)), 0))]

        entries = list(_recurrences(equations, sums, rows, sum_rows, np.cumsum(checked) - 1))
        # h_e = h_prev + (d_prev - d) delta B just before e opens
        change = grid.treated[later - 1] - grid.treated[later].astype(float)
        entries.append((offset_row[later], rows[0, grid.lo[later] - 1], change))

        self._given, at_edges = self.n + self._opening.size, np.cumsum(checked)[grid.edges[:-1]] - 1
        inputs = [(np.arange(terms), self.n + np.arange(terms), np.ones(terms))]
        for (d, j), running in zip(sums, sum_rows, strict=True):
            inputs.append((running[at_edges], self.n + self._opening.rows[:, d, j], np.ones(len(at_edges))))
        # Until a subject's first switch h is g, whose coefficients belong to R.
        for row, spell, value in chain(
            [(offset_row[later], later - 1, np.ones(len(later)))],
            _spell_terms(steps, equations, sums, rows, sum_rows, np.flatnonzero(checked), reweighed),
        ):
            switched = offset_row[spell] >= 0
            inputs.append((row[~switched], grid.subject[spell[~switched]], value[~switched]))
            entries.append((row[switched], offset_row[spell[switched]], value[switched]))
        self._system = TriangularSystem(
            int(ends[-1]), self._given, concatenate_entries(entries), concatenate_entries(inputs), rows.ravel()
        )
        self.height, self.rows = self._system.height, self._system.place[rows]

    def open(self, work: Floats) -> None:
        """`work` has `height` rows or more, with multipliers in the first n. Once serves all that are `like` this."""
        self._opening.of(work[: self.n], work[self.n : self._given])

    def solve(self, work: Floats) -> None:
        """After `open`. The rows[0] of `work` become the changes in B."""
        self._system.solve(work)

    def perturb(self, g: Floats) -> Floats:
        """The change in B at every event time, (K, columns), for multipliers g of shape (n, columns)."""
        work = np.empty((self.height, g.shape[1]))
        work[: self.n] = g
        self.open(work)
        self.solve(work)
        return work[self.rows[0]]

    def influence(self, on_effect: Floats, on_baseline: Floats | None = None) -> Floats:
        """Each subject's influence on sum_k on_effect[k] B_k + on_baseline[k] Lambda_k."""
        work = np.zeros((self.height, 1))
        work[self.rows[0], 0] = on_effect
        if on_baseline is not None:
            work[self.rows[1], 0] = on_baseline
        return self._influences(work)[:, 0]

    def standard_errors(self, index: Ints, progress: Progress = silent, task: str = "") -> Floats:
        """Of B, at the event times with the ascending `index`."""
        return np.concatenate([_norms(self.influences_at(own)) for own in self.batches(index, progress, task)])

    def batches(self, index: Ints, progress: Progress, task: str) -> Iterator[Ints]:
        width = batch_width(self.n)
        for start in range(0, len(index), width):
            yield index[start : start + width]
            progress(task, min(start + width, len(index)), len(index))

    def influences_at(self, index: Ints, equation: int = 0) -> Floats:
        """Each subject's influence on B or, as equation 1, on Lambda: (n, times)."""
        rows = self.rows[equation, index]
        work = np.zeros((rows.max() + 1, len(rows)))
        work[rows, np.arange(len(rows))] = 1.0
        return self._influences(work)

    def survival_errors(self, index: Ints, of_effect: "Linearisation", progress: Progress) -> Floats:
        """Of Lambda and of Lambda + B, (2, times). `of_effect` may be a smaller system, without Lambda."""
        found = []
        for own in self.batches(index, progress, "Adjusted survival"):
            influences = self.influences_at(own, 1)
            never = _norms(influences)
            influences += of_effect.influences_at(own)
            found.append((never, _norms(influences)))
            del influences
        return np.hstack(found)

    def _influences(self, work: Floats) -> Floats:
        found = self._system.derivatives(work)
        self._opening.add_derivatives(found[self.n :], found[: self.n])
        return found[: self.n]


def _norms(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def _recurrences(
    equations: list[Equation], sums: list[tuple[int, int]], rows: Ints, sum_rows: Ints, checkpoint: Ints
) -> Iterator[Entries]:
    """The entries of L that link one time to the next. `checkpoint` numbers the last running sums at each time."""
    for own in (*rows, *sum_rows):
        yield own[1:], own[:-1], np.ones(len(own) - 1)
    for equation, own in zip(equations, rows, strict=True):
        yield own[1:], rows[0, :-1], equation.before[1:]
        if equation.now is not None:
            yield own, rows[0], equation.now
        if equation.model is not None:
            terms = equation.model.shape[1]
            yield np.repeat(own, terms), np.tile(np.arange(terms), len(own)), equation.model.ravel()
        for (d, j), running in zip(sums, sum_rows, strict=True):
            if equation.at_risk[d, j].any():
                yield own, running[checkpoint], equation.at_risk[d, j]


def _spell_terms(
    steps: Steps,
    equations: list[Equation],
    sums: list[tuple[int, int]],
    rows: Ints,
    sum_rows: Ints,
    checkpoints: Ints,
    reweighed: Flags,
) -> Iterator[Entries]:
    """The coefficients of h_e, as (row, spell, value). A `reweighed` spell joins with just its change in size.

    The joining of those before any switch is left to `OpeningSums`.
    """
    grid, K = steps.grid, rows.shape[1]
    ended = np.flatnonzero(grid.event)
    for equation, own in zip(equations, rows, strict=True):
        yield own[grid.hi[ended] - 1], ended, equation.event[ended]

    joining, leaves = steps.size - reweighed * np.roll(steps.size, 1), ~np.roll(reweighed, -1)
    for d in sorted({level for level, _ in sums}):
        for edges, change, moves in ((grid.lo, joining, ~grid.unswitched), (grid.hi, -steps.size, leaves)):
            on_d = np.flatnonzero((grid.treated == d) & moves)
            edge, size, centred = edges[on_d], change[on_d], steps.centred[on_d]
            checkpoint = np.searchsorted(checkpoints, edge)
            reached = checkpoint < sum_rows.shape[1]
            for (level, j), running in zip(sums, sum_rows, strict=True):
                if level == d:
                    yield running[checkpoint[reached]], on_d[reached], (size * centred**j)[reached]
            e, k = expand_ranges(edge, np.append(checkpoints, K)[checkpoint])
            for equation, own in zip(equations, rows, strict=True):
                if equation.at_risk[d].any():
                    plain, by_arm = equation.at_risk[d]
                    yield own[k], on_d[e], size[e] * (plain[k] + by_arm[k] * centred[e])
