"""The sums of the multipliers g that involve most subjects, and that do not depend on the estimate of B.

They are delta theta, the change in the parameters of E(Z|L), and what the spells before any switch add to the sums over
the risk set at the start of each period of constant dropout weights. These sums are dense, so BLAS computes them, and
every linearisation on the same grid shares them.
"""

import numpy as np

from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.triangular import add_product

PANEL = 4096
"""The matrix is held in panels of this many subjects.

They are in order of exit, so early panels omit the late periods.
"""


class SharedSums:
    """A dense matrix M of shape (size, n), such that the sums are M @ g."""

    def __init__(self, grid: Grid, instrument: Instrument) -> None:
        """Build the matrix that turns the subjects' bootstrap multipliers into sums that are free of the estimate.

        It has a column for each subject. Its first rows are their influences on the parameters of the model that
        centres the instrument. Then each period of constant dropout weights has four rows: untreated and treated, each
        as a plain weight (power 0) and times the centred instrument (power 1). These hold the change in the subject's
        weight at the start of the period, if they have not yet switched. In the first period that is their whole
        weight.

        The matrix is stored in panels of PANEL subjects. Subjects are in order of exit, so a panel can leave off the
        rows of late periods, which would be all zero.
        """
        n, parameters = instrument.influence.shape
        periods = len(grid.period_edges) - 1
        self.size = parameters + 4 * periods
        self.risk_sum_rows = np.arange(parameters, self.size).reshape(periods, 2, 2)  # [period, treatment, power]

        spells = np.flatnonzero(grid.before_first_switch)
        subject = grid.subject[spells]
        previous_weight = grid.weight[spells - 1] * (grid.lo[spells] > 0)
        added_weight = grid.weight[spells] - previous_weight
        period = np.searchsorted(grid.period_edges, grid.lo[spells])
        row = parameters + 4 * period + 2 * grid.treated[spells]

        self._panels: list[tuple[slice, Floats]] = []
        for start in range(0, n, PANEL):
            subjects = slice(start, min(start + PANEL, n))
            in_panel = slice(*np.searchsorted(subject, (start, start + PANEL)))
            column = subject[in_panel] - start
            panel = np.zeros((row[in_panel].max(initial=parameters) + 2, subjects.stop - start))
            panel[:parameters] = instrument.influence[subjects].T
            panel[row[in_panel], column] = added_weight[in_panel]
            panel[row[in_panel] + 1, column] = added_weight[in_panel] * instrument.centred[subject[in_panel]]
            self._panels.append((subjects, panel))

    def multiply(self, multipliers: Floats, out: Floats) -> None:
        """Set `out` to M @ `multipliers`, where the matrix M is held as panels of consecutive subjects.

        M turns the subjects' bootstrap multipliers (subjects, draws) into weighted sums of them. A panel leaves off its
        trailing rows of zeros.
        """
        out[:] = 0.0
        for subjects, panel in self._panels:
            out[: len(panel)] += panel @ multipliers[subjects]

    def add_transposed_product(self, coefficients: Floats, out: Floats) -> None:
        """Add M.T @ `coefficients` to `out`, where the matrix M is held as panels of consecutive subjects.

        M turns the subjects' log weights into sums, so this passes derivatives with respect to the sums back to the
        subjects. A panel leaves off its trailing rows of zeros.
        """
        for subjects, panel in self._panels:
            add_product(out[subjects], panel, coefficients[: len(panel)])
