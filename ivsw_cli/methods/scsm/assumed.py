"""The curve under a direct effect alpha of assignment, and a dose kappa for treated time in the control arm.

Spells fall into four groups, by arm and treatment. In each, w E = size exp(dose B + alpha Z t), so the cost is still
linear. Influences come from one backward pass, which needs only each step's derivatives in its own sums.
"""

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.methods.scsm.grid import Grid
from ivsw_cli.methods.scsm.instrument import Instrument
from ivsw_cli.methods.scsm.recursion import LARGEST_EXPONENT, SMALLEST_DENOMINATOR, Diverged, RunningSum
from ivsw_cli.numerics.arrays import Flags, Floats

ARM = np.array([0.0, 0.0, 1.0, 1.0])  # of each group


class AssumedCurve:
    def __init__(
        self, grid: Grid, arm: Flags, instrument: Instrument, risk_set: bool, alpha: float, kappa: float
    ) -> None:
        self._grid, self._instrument, self._risk_set = grid, instrument, risk_set
        self._group, self._centred = 2 * arm[grid.subject] + grid.treated, instrument.centred[grid.subject]
        self._dose, K = np.array([0.0, kappa, 0.0, 1.0]), len(grid.times)
        dose = self._dose[self._group]
        self._change = (np.roll(dose, 1) - dose) * (grid.lo > 0)  # E is continuous across a switch
        self._direct = alpha * np.outer(np.append(0.0, grid.times), ARM)  # accrued by each time
        self._opening, closing = (
            np.split(np.argsort(x, kind="stable"), np.cumsum(np.bincount(x, minlength=K + 1)))
            for x in (grid.lo, grid.hi)
        )
        self._size, offset, running = grid.weight.copy(), np.zeros(len(dose)), [RunningSum() for _ in ARM]
        self._sums = np.zeros((K, 2, 2, len(ARM)))  # at risk or with an event; plain or times Zc; group
        self.effect, B = np.zeros(K), 0.0
        for k in range(K):
            for e in closing[k].tolist():
                running[self._group[e]].close(e)
            own = self._opening[k]
            offset[own] = (offset[own - 1] + self._change[own] * B) * (k > 0)
            if (
                max(np.abs(offset[own]).max(initial=0), abs(B) * max(abs(kappa), 1), abs(self._direct[k, -1]))
                > LARGEST_EXPONENT
            ):
                raise Diverged(k)
            self._size[own] *= np.exp(offset[own])
            for e, size, centred in zip(
                own.tolist(), self._size[own].tolist(), self._centred[own].tolist(), strict=True
            ):
                running[self._group[e]].open(e, size, size * centred)
                if grid.event[e]:
                    self._sums[grid.hi[e] - 1, 1, :, self._group[e]] += size, size * centred
            self._sums[k, 0] = [[x.plain for x in running], [x.centred for x in running]]
            self.effect[k] = B = B + self._steps(slice(k, k + 1), self._sums[k : k + 1], np.array([B]))[0, 0]
        self._before = np.append(0.0, self.effect[:-1])
        self.baseline = np.cumsum(self._steps(slice(None), self._sums, self._before)[1])
        self._check_gap(kappa)

    def _check_gap(self, kappa: float) -> None:
        untreated, treated = (self._sums[:, 0, 0, d::2].T for d in (0, 1))
        control, experimental = treated / np.maximum(untreated + treated, 1e-300)
        if np.any((experimental > control) & (experimental <= kappa * control)):
            raise FitError("With that effect in switchers, the arms no longer differ all the way to tau.")

    def _steps(self, at: slice, sums: Floats, before: Floats) -> Floats:
        """dB and dLambda, (2, times). Complex numbers pass through, to give derivatives."""
        direct = self._direct[:-1][at]
        at_risk, events = (sums * np.exp(np.outer(before, self._dose) + direct)[:, None, None]).transpose(1, 2, 0, 3)
        events = (events - at_risk * (self._direct[1:][at] - direct)).sum(axis=-1)
        total, dosed = at_risk.sum(axis=-1), at_risk @ self._dose
        centre = total[1] / total[0] * self._risk_set
        below = dosed[1] - centre * dosed[0]
        kept = np.abs(below.real) >= SMALLEST_DENOMINATOR
        step = kept * (events[1] - centre * events[0]) / np.where(kept, below, 1)
        return np.array([step, (events[0] - dosed[0] * step) / total[0]])

    def standard_errors(self, on_effect: Floats, on_baseline: Floats) -> Floats:
        """Of sum_k on_effect[k, j] B_k + on_baseline[k, j] Lambda_k, for each column j."""
        grid, (K, columns), every, tiny = self._grid, on_effect.shape, slice(None), 1e-30
        in_before = self._steps(every, self._sums, self._before + 1j * tiny).imag / tiny
        nudges = 1j * tiny * np.eye(self._sums[0].size).reshape(-1, *self._sums.shape[1:])
        in_sums = np.array([self._steps(every, self._sums + x, self._before).imag / tiny for x in nudges])
        in_sums = in_sums.transpose(2, 0, 1).reshape(*self._sums.shape, 2)
        on_sums = np.zeros((K + 1, *self._sums.shape[1:], columns))  # those at risk are added up from each time on
        onward, on_centred = np.zeros((len(grid.lo) + 1, columns)), np.zeros((len(grid.lo), columns))
        on_steps, continued = np.zeros((2, columns)), np.append(grid.lo[1:] > 0, False)
        for k in reversed(range(K)):
            on_steps += on_effect[k], on_baseline[k]
            on_sums[k] = in_sums[k] @ on_steps
            on_sums[k, 0] += on_sums[k + 1, 0]
            on_steps[0] += in_before[:, k] @ on_steps
            if len(own := self._opening[k]):
                group, hi = self._group[own], grid.hi[own]
                terms = on_sums[k, 0][:, group].transpose(1, 0, 2) - on_sums[hi, 0, :, group]
                terms = (terms + grid.event[own, None, None] * on_sums[hi - 1, 1, :, group]) * self._size[
                    own, None, None
                ]
                on_centred[own] = terms[:, 1]
                onward[own] = (
                    terms[:, 0] + self._centred[own, None] * terms[:, 1] + continued[own, None] * onward[own + 1]
                )
                on_steps[0] += self._change[own] @ onward[own]
        model, first = self._instrument, self._opening[0]
        influences = model.influence @ (model.slope[grid.subject].T @ on_centred)
        influences[grid.subject[first]] += onward[first]
        return np.linalg.norm(influences, axis=0)
