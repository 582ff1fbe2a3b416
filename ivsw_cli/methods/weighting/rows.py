"""The weighted rows of the outcome model, for the data and for replicates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ivsw_cli import limits
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import Reweighting
from ivsw_cli.methods.diagnostics import arm_name, weight_summary
from ivsw_cli.methods.fit import LEAST_WEIGHT, Replicates, join_replicates
from ivsw_cli.methods.outcome import OutcomeModel
from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.weighting.arm import ArmWeights, Design
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.sums import expand_ranges
from ivsw_cli.results.diagnostics import WeightSet
from ivsw_cli.survival.pieces import EarlierPieces
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Visits

CELLS_AT_ONCE, PIECES_AT_ONCE = 150_000, 2_500_000  # rows, and their pieces, times replicates
Weighed = Sequence[Sequence[tuple[Floats, EarlierPieces]]]  # by arm and numerator


class WeightedRows:
    def __init__(self, switching: Switching, design: Design, level: float, dropout: Reweighting | None) -> None:
        trial, self._truncate, self._dropout = switching.trial, design.truncate, dropout
        rows = switching.timed_rows() if design.by_cox else switching.rows()
        if not design.keep_switched:
            rows = rows.take(np.flatnonzero(rows.start < switching.time[rows.subject]))
        parent, cut = np.arange(len(rows.stop)), rows
        if dropout and (steps := dropout.trial.weight_steps):
            parent, cut = _cut_at(rows, steps.cuts)
            self._step = np.searchsorted(steps.cuts, cut.start, "right")
        deaths = np.unique(trial.time[trial.event & (trial.time <= switching.time) & design.by_cox])
        self._arms = [ArmWeights(switching, design, rows, parent, cut, deaths, arm) for arm in switching.arms]
        self.models = [model.fitted for arm in self._arms for model in (arm.denominator, arm.numerators[0][0])]
        who, start = cut.subject, cut.start.copy()
        for arm in self._arms:
            start[arm.rows] = arm.last_start
        self._case, self._who, self._after = trial.weight[who, None], who, cut.start >= switching.time[who]

        self._uncapped, self._capped = self._for_switching(None)
        scale = self._for_dropout(None)
        weight, self.earlier = _scaled(self._arms, self._capped, 0, scale)
        self.weight = weight[:, 0]
        (weight, earlier), (for_curves, in_curves) = (
            _scaled(self._arms, self._capped, use, scale * self._case) for use in (0, -1)
        )
        event, after = trial.event[who] & (cut.stop == trial.time[who]), self._after
        covariates = {name: x[who] for name, x in trial.baseline_terms(design.conditional_on).items()}
        if after.any():
            covariates["switched"] = after.astype(float)
        if len(np.unique(trial.arm[who[after]])) == 2:
            covariates["switched_experimental"] = (after & trial.arm[who]).astype(float)
        self.sample = Sample(cut.stop, event, trial.arm[who], weight[:, 0], trial.stratum[who], who, start, trial.efron)
        curve_weight = np.maximum(for_curves[:, 0], LEAST_WEIGHT) * ~after
        self.outcome = OutcomeModel(self.sample, covariates, level, True, curve_weight, earlier, in_curves)

    def weight_sets(self) -> Iterator[WeightSet]:
        """Those for switching in the arms that have a model, and then their products with any for dropout."""
        stages = {"before the cap": self._uncapped, "after the cap": self._capped}
        for k, arm in reversed(list(enumerate(self._arms))):
            alike = len(arm.numerators) == 1 and not self._after.any()
            uses = {"Cox model and curves": 0} if alike else {"Cox model": 0, "Curves": -1}
            for (use, i), (stage, found) in product(
                uses.items(), stages.items() if self._truncate else [("", self._capped)]
            ):
                last, earlier = found[k][i]
                own = last[arm.counted & (~self._after[arm.rows] | (i == 0)), 0]
                yield _weight_set(use, arm.arm, stage, own, [earlier])
        for side in (True, False) if self._dropout else ():
            own, parts = self.weight[self.sample.group == side], [x for x in self.earlier if x.group == side]
            yield _weight_set("Cox model", side, "times those for dropout", own, parts)

    def _for_switching(self, counts: Floats | None) -> tuple[Weighed, Weighed]:
        """Before and after the cap."""
        found = [arm.uncapped(counts) for arm in self._arms]
        return found, [[arm.capped(*x, counts) for x in own] for arm, own in zip(self._arms, found, strict=True)]

    def _for_dropout(self, counts: Floats | None) -> Floats:
        return self._dropout.factors(counts)[self._who, self._step] if self._dropout else np.ones((len(self._who), 1))

    def replicate(self, counts: Floats) -> Replicates:
        rows, parts = self.outcome.rows, []
        pieces = max(rows.pieces, rows.cox.exposure.size if rows.cox.exposure else 0)
        width = max(min(CELLS_AT_ONCE // len(self._who), PIECES_AT_ONCE // pieces), 1)
        with np.errstate(all="ignore"):
            for first in range(0, counts.shape[1], width):
                some = counts[:, first : first + width]
                count, found = some[self._who], self._for_switching(some)[1]
                scale = self._for_dropout(some) * self._case * count
                (weight, earlier), (for_curves, in_curves) = (_scaled(self._arms, found, use, scale) for use in (0, -1))
                parts.append(self.outcome.replicate_with_weights(count, weight, for_curves, earlier, in_curves))
        return join_replicates(parts)


def _scaled(arms: Sequence[ArmWeights], found: Weighed, use: int, scale: Floats) -> tuple[Floats, list[EarlierPieces]]:
    """`scale` (rows, R) times the weights for switching that have one of the numerators."""
    weight, parts = scale.copy(), []
    for arm, own in zip(arms, found, strict=True):
        last, earlier = own[use]
        weight[arm.rows] *= last
        if len(earlier.row):
            parts.append(replace(earlier, scale=scale[earlier.row]))
    return weight, parts


def _weight_set(use: str, arm: bool, stage: str, weight: Floats, earlier: Sequence[EarlierPieces]) -> WeightSet:
    _, mean, (least, median, most) = weight_summary(weight, earlier, np.array([0, 0.5, 1]))
    return WeightSet(use, arm_name(arm), stage, least, median, mean, most)


def _cut_at(rows: Visits, times: Floats) -> tuple[Ints, Visits]:
    """Cut the rows at the `times` strictly inside them. Gives each part's row, and the parts."""
    first, last = np.searchsorted(times, rows.start, "right"), np.searchsorted(times, rows.stop)
    if np.sum(last - first + 1) > limits.MODEL_ROWS:
        raise FitError(
            f"Cutting follow-up wherever a weight for dropout changes would make more than {limits.MODEL_ROWS:,} "
            "rows. Take this method out of dropout.methods, or make visits_every longer."
        )
    parent, k = expand_ranges(first, last + 1)
    stop = np.where(k == last[parent], rows.stop[parent], np.append(times, np.inf)[k])
    start = np.where(k == first[parent], rows.start[parent], np.roll(stop, 1))
    return parent, replace(rows.with_covariates(()).take(parent), start=start, stop=stop)
