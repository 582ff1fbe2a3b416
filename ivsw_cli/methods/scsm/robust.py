"""A constant effect from one estimating equation, which never divides by the gap between the arms."""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ivsw_cli.errors import FitError
from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.inversion import Inversion, invert_test
from ivsw_cli.numerics.normal import critical_value
from ivsw_cli.numerics.sums import at_risk_sum, range_sum, ratio_or_zero, sum_by_index
from ivsw_cli.survival.information import InformationPeriod
from ivsw_cli.trial import Trial

LARGEST_EXPONENT = 25.0
"""The search keeps |beta| t below this, where the sums still hold several digits."""
STEPS_PER_RATE = 6
ALWAYS_SEARCHED = 2.0
WIDEST_SEARCH = 20.0
"""The search, in multiples of the larger arm's event rate: its spacing, and its least and most reach."""
FEWEST_SUBJECTS = 10
"""Far from the root, exp(beta A) hands all the weight to a few subjects. z then drifts to +-1 whatever
the data say, which would look like further roots. Once z has rejected, the search ends where its
variance rests on fewer subjects than this."""


class _Stratum:
    """The subjects who share one gap and one set of means."""

    def __init__(
        self, trial: Trial, centred: Floats, tau: float, switcher_effect: float, with_direct_effect: bool
    ) -> None:
        spells = trial.weighted_spells
        end = min(tau, trial.time[trial.arm].max(), trial.time[~trial.arm].max())
        knots = np.unique(np.append(spells.stop[spells.stop <= end], (0.0, end)))
        counted = trial.event & (trial.time <= end)
        self.n, self.end = trial.n, float(knots[-1])
        self._length, self._middle = np.diff(knots), (knots[1:] + knots[:-1]) / 2
        J = len(self._length)

        subject, arm = spells.subject, trial.arm[spells.subject]
        lo, hi = (np.searchsorted(knots[1:], t, "right") for t in (spells.start, spells.stop))
        dose = spells.treated * np.where(arm, 1.0, switcher_effect)
        taken = dose * (spells.stop - spells.start)
        exposure = range_sum(np.searchsorted(subject, subject), np.arange(len(subject)), taken)
        exposure -= dose * spells.start
        event = counted[subject] & (spells.stop == trial.time[subject])
        weight = spells.weight

        control, experimental = (
            ratio_or_zero(at_risk_sum(lo, hi, w * spells.treated, J), at_risk_sum(lo, hi, w, J))
            for w in (weight * ~arm, weight * arm)
        )
        gap = experimental - control
        self._gap = np.where(gap > 1e-12, gap, 0.0)
        self.informative = bool(self._gap[hi[event] - 1].any())
        control, experimental = (at_risk_sum(lo, hi, weight * side, J) for side in (~arm, arm))
        self.knots, self.event_times = knots[1:], trial.time[counted]
        self.information = self._gap**2 * ratio_or_zero(control * experimental, control + experimental) * self._length

        # Spells with one dose and arm form a group, whose log weights grow at the same rate. The groups follow each
        # other on one axis of intervals. A(t) = exposure + dose t within a spell.
        e, sides = np.flatnonzero(lo < hi), np.array([0.0, 1.0][: 1 + with_direct_effect])
        doses = np.unique((0.0, 1.0, switcher_effect))
        self._dose, self._arm = np.repeat(doses, len(sides))[:, None], np.tile(sides, len(doses))[:, None]
        base = (np.searchsorted(doses, dose[e]) * len(sides) + arm[e] * with_direct_effect) * (J + 1)
        self._subject, self._lo, self._hi = subject[e], base + lo[e], base + hi[e]
        self._weight, self._centred, self._exposure = weight[e], centred[subject[e]], exposure[e]
        self._ended = np.flatnonzero(event[e])
        self._end = hi[e][self._ended] - 1
        self._group_at_end = base[self._ended] // (J + 1) * J + self._end

    def _at_risk(self, value: Floats) -> Floats:
        """By group, as `at_risk_sum` gives it."""
        size = len(self._dose) * (len(self._length) + 1)
        change = (sum_by_index(self._hi, value, size) - sum_by_index(self._lo, value, size)).reshape(
            len(self._dose), -1
        )
        return change[:, :0:-1].cumsum(axis=1)[:, ::-1]

    def _while_at_risk(self, value: Floats) -> Floats:
        total = np.zeros((len(value), value.shape[1] + 1))
        value.cumsum(axis=1, out=total[:, 1:])
        return total.take(self._hi) - total.take(self._lo)

    def contributions(self, beta: float, direct_effect: float, by_gap: bool) -> Floats:
        """U_i = sum_j gap_j e_i (Zc_i - mean Zc) (r_i - mean r), with e and r as in docs/methods.md."""
        slope, ended, end, J = beta * self._dose + direct_effect * self._arm, self._ended, self._end, len(self._length)
        size, growth = self._weight * np.exp(beta * self._exposure), np.exp(slope * self._middle)
        at_risk, at_event = growth * self._at_risk(size), size[ended] * growth.take(self._group_at_end)
        total, added = at_risk.sum(axis=0), slope * self._length
        mean_instrument = ratio_or_zero((growth * self._at_risk(size * self._centred)).sum(axis=0), total)
        mean_residual = ratio_or_zero(sum_by_index(end, at_event, J) - (added * at_risk).sum(axis=0), total)

        gap = self._gap if by_gap else np.ones(J)
        expected = gap * growth * (added + mean_residual)
        u = size * (self._while_at_risk(expected * mean_instrument) - self._centred * self._while_at_risk(expected))
        u[ended] += gap[end] * at_event * (self._centred[ended] - mean_instrument[end])
        return sum_by_index(self._subject, u, self.n)


class RobustScore:
    """z(beta). Setting up costs O(n log n), and each value O(n).

    `switcher_effect` is kappa, the dose of treated time in the control arm; the gap that weights
    the equation stays as observed. `with_direct_effect` prepares for a non-zero alpha.
    """

    def __init__(
        self,
        trial: Trial,
        centred: Floats,
        tau: float,
        switcher_effect: float = 1.0,
        with_direct_effect: bool = False,
        within_strata: bool = False,
    ) -> None:
        groups = (
            [np.flatnonzero((trial.stratum == s) & ~trial.in_single_arm_stratum) for s in np.unique(trial.stratum)]
            if within_strata
            else []
        )
        self._n, self._strata = (
            trial.n,
            [
                (
                    index,
                    _Stratum(
                        trial.take(index) if groups else trial, centred[index], tau, switcher_effect, with_direct_effect
                    ),
                )
                for index in groups or [np.arange(trial.n)]
                if len(index)
            ],
        )
        strata = [stratum for _, stratum in self._strata]
        if not any(len(stratum.event_times) for stratum in strata):
            raise FitError("No event happens while both arms are followed.")
        if not any(stratum.informative for stratum in strata):
            raise FitError("No event happens while the experimental arm is more treated than control.")
        self.end = max(stratum.end for stratum in strata)
        counted, followed = trial.event & (trial.time <= self.end), trial.weight * np.minimum(trial.time, self.end)
        self.rate = max(
            float(trial.weight[side] @ counted[side] / followed[side].sum()) for side in (trial.arm, ~trial.arm)
        )
        self.largest = LARGEST_EXPONENT / (self.end * max(1.0, abs(switcher_effect)))

    @cached_property
    def information(self) -> InformationPeriod:
        parts = ((stratum.knots, stratum.information, stratum.event_times) for _, stratum in self._strata)
        return InformationPeriod.of(*map(np.concatenate, zip(*parts, strict=True)))

    def contributions(self, beta: float, direct_effect: float = 0.0, by_gap: bool = True) -> Floats:
        """Each subject's U_i. Unless `by_gap`, every period has a weight of 1."""
        found = np.zeros(self._n)
        for index, stratum in self._strata:
            found[index] = stratum.contributions(beta, direct_effect, by_gap)
        return found

    def z(self, beta: float, direct_effect: float = 0.0) -> float:
        return self._evaluate(beta, direct_effect)[0]

    def _evaluate(self, beta: float, direct_effect: float) -> tuple[float, float]:
        """z, and the effective number of subjects behind its variance."""
        u = self.contributions(beta, direct_effect)
        squares = u * u
        variance = float(squares.sum())
        if variance < 1e-24:
            return 0.0, 0.0
        return float(u.sum()) / math.sqrt(variance), variance**2 / float(squares @ squares)

    def solve(self, level: float, direct_effect: float = 0.0) -> Inversion:
        """The values of beta that the data support, given alpha."""
        if abs(direct_effect) > self.largest:
            raise FitError("The assumed direct effect is too large for the length of follow-up.")
        return self._search(lambda beta: self._evaluate(beta, direct_effect), level)

    def explain_away(self, level: float) -> Inversion:
        """The values of alpha under which the data agree with beta = 0."""
        return self._search(lambda alpha: self._evaluate(0.0, alpha), level)

    def _search(self, evaluate: Callable[[float], tuple[float, float]], level: float) -> Inversion:
        """Walk outward from zero, on each side until z has rejected and nothing more can be learnt."""
        evaluate, critical = cache(evaluate), critical_value(level)
        step = min(self.rate, self.largest / ALWAYS_SEARCHED) / STEPS_PER_RATE
        grid = [0.0]
        for side in (-1, 1):
            reach, rejected = 0.0, False
            while reach < min(self.largest, WIDEST_SEARCH * self.rate):
                reach = min(reach + max(step, reach / STEPS_PER_RATE / ALWAYS_SEARCHED), self.largest)
                z, subjects = evaluate(side * reach)
                if rejected and subjects < FEWEST_SUBJECTS:
                    break
                grid.append(side * reach)
                rejected |= side * z < -critical  # z falls as the effect grows
                if rejected and reach >= ALWAYS_SEARCHED * self.rate and abs(z) > critical:
                    break
        return invert_test(lambda x: evaluate(x)[0], np.sort(grid), critical)
