"""The sums of the multipliers that involve most subjects, and that no estimate changes.

They are delta theta and, at each edge of the grid, what the spells before any switch add to the running sums. These are
dense, so BLAS multiplies them, and every linearisation on one grid shares them.
"""

import numpy as np

from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.triangular import add_product

PANEL = 4096  # subjects. They are in order of exit, so the early panels can leave out the late edges


class OpeningSums:
    def __init__(self, grid: Grid, instrument: Instrument) -> None:
        n, terms = instrument.influence.shape
        self.size = terms + 4 * (len(grid.edges) - 1)
        self.rows = np.arange(terms, self.size).reshape(-1, 2, 2)  # [edge, d, j]
        own = np.flatnonzero(grid.unswitched)
        subject, joining = grid.subject[own], grid.weight[own] - grid.weight[own - 1] * (grid.lo[own] > 0)
        row = terms + 4 * np.searchsorted(grid.edges, grid.lo[own]) + 2 * grid.treated[own]
        self._panels = []
        for start in range(0, n, PANEL):
            some = slice(*np.searchsorted(subject, (start, start + PANEL)))
            panel = np.zeros((row[some].max(initial=terms) + 2, min(PANEL, n - start)))
            panel[:terms] = instrument.influence[start : start + PANEL].T
            panel[row[some], subject[some] - start] = joining[some]
            panel[row[some] + 1, subject[some] - start] = joining[some] * instrument.centred[subject[some]]
            self._panels.append((slice(start, start + panel.shape[1]), panel))

    def of(self, g: Floats, out: Floats) -> None:
        out[:] = 0.0
        for subjects, panel in self._panels:
            out[: len(panel)] += panel @ g[subjects]

    def add_derivatives(self, on_sums: Floats, out: Floats) -> None:
        for subjects, panel in self._panels:
            add_product(out[subjects], panel, on_sums[: len(panel)])
