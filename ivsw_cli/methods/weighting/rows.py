"""The weighted rows of the outcome model, for the data and for replicates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ivsw_cli import limits
from ivsw_cli.errors import FitError
from ivsw_cli.methods.censoring.weights import Reweighting
from ivsw_cli.methods.diagnostics import arm_name
from ivsw_cli.methods.outcome import Outcome
from ivsw_cli.methods.shape import Replicates, joined
from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.weighting.models import CoxSwitching, LogisticSwitching
from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.sums import expand
from ivsw_cli.results.diagnostics import WeightSet
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Visits

LARGEST_LOG_WEIGHT = 30.0
CELLS_AT_ONCE = 150_000  # rows times replicates
Model = CoxSwitching | LogisticSwitching


@dataclass(frozen=True)
class Design:
    covariates: tuple[str, ...]  # of the denominator
    stabilise: tuple[str, ...]
    conditional_on: tuple[str, ...]
    truncate: float
    by_cox: bool
    keep_switched: bool  # the marginal structural model


@dataclass(frozen=True)
class _Arm:
    rows: Ints  # its rows in the outcome model
    denominator: Model
    numerator: Model
    time_alone: Model  # the numerator for the curves, which must be marginal


class WeightedRows:
    def __init__(self, switching: Switching, design: Design, level: float, dropout: Reweighting | None) -> None:
        trial, self._truncate, self._dropout = switching.trial, design.truncate, dropout
        rows = switching.timed_rows() if design.by_cox else switching.rows()
        if not design.keep_switched:
            rows = rows.take(rows.start < switching.time[rows.subject])
        parent, cut = np.arange(len(rows.stop)), rows
        if design.by_cox:
            deaths = np.unique(trial.time[trial.event & (trial.time <= switching.time)])
            parent, cut = _cut_at(rows, deaths, switching.adjusted[rows.subject])
        self._arms = [self._arm(switching, design, rows, parent, cut, arm) for arm in switching.arms]
        self.models = [model.fitted for arm in self._arms for model in (arm.denominator, arm.numerator)]
        self._subject, self._group = cut.subject, trial.arm[cut.subject]
        self._after = cut.start >= switching.time[cut.subject]
        if dropout and (steps := dropout.trial.steps):
            self._piece_of, cut = _cut_at(cut, steps.cuts, np.ones(len(cut.stop), dtype=bool))
            self._step = np.searchsorted(steps.cuts, cut.start, "right")
        who = cut.subject
        self._case, self._who = trial.weight[who, None], who

        self.weight, self._for_curves = (x[:, 0] for x in self._weights(None))
        event, after = trial.event[who] & (cut.stop == trial.time[who]), cut.start >= switching.time[who]
        covariates = {name: x[who] for name, x in trial.baseline(design.conditional_on).items()}
        if after.any():
            covariates["switched"] = after.astype(float)
        if len(np.unique(trial.arm[who[after]])) == 2:
            covariates["switched_experimental"] = (after & trial.arm[who]).astype(float)
        weight = self._case[:, 0] * self.weight
        self.sample = Sample(cut.stop, event, trial.arm[who], weight, trial.stratum[who], who, cut.start, trial.efron)
        # A weight may underflow, and the row is in the curves all the same.
        in_curves = np.maximum(self._case[:, 0] * self._for_curves, 1e-300) * ~after
        self.outcome = Outcome(self.sample, covariates, level, True, in_curves)

    def weight_sets(self) -> Iterator[WeightSet]:
        """Those for switching in the arms that have a model, and then their products with any for dropout."""
        stages = {"before the cap": self._for_switching(None, capped=False), "after the cap": self._for_switching(None)}
        for arm in sorted(self._arms, key=lambda arm: not self._group[arm.rows[0]]):
            alike = arm.time_alone is arm.numerator and not self._after.any()
            uses = {"Cox model and curves": 0} if alike else {"Cox model": 0, "Curves": 1}
            for (use, i), (stage, weights) in product(uses.items(), list(stages.items())[: 1 + bool(self._truncate)]):
                own = weights[i, arm.rows[~self._after[arm.rows] | (i == 0)], 0]
                name = arm_name(self._group[arm.rows[0]])
                yield WeightSet(
                    use, name, stage * bool(self._truncate), own.min(), np.median(own), own.mean(), own.max()
                )
        for side in (True, False) if self._dropout else ():
            own, stage = self.weight[self.sample.group == side], "times those for dropout"
            yield WeightSet("Cox model", arm_name(side), stage, own.min(), np.median(own), own.mean(), own.max())

    @staticmethod
    def _arm(switching: Switching, design: Design, rows: Visits, parent: Ints, cut: Visits, arm: bool) -> _Arm:
        own = switching.trial.arm[rows.subject] == arm
        wanted = np.flatnonzero(own[parent])
        at = (np.cumsum(own) - 1)[parent[wanted]], cut.stop[wanted]

        def model(names: tuple[str, ...], of: str, after_progression: bool = False, stratified: bool = True) -> Model:
            given = switching, rows.take(own).only(names), after_progression, stratified
            return CoxSwitching(*given, at, of) if design.by_cox else LogisticSwitching(*given, of)

        denominator = model(design.covariates, "switching", switching.after_progression)
        numerator = model(design.stabilise, "switching, for the numerator")
        plain = not design.stabilise and not switching.trial.stratum.any()
        return _Arm(wanted, denominator, numerator, numerator if plain else model((), "", stratified=False))

    def _weights(self, counts: Floats | None) -> Floats:
        """For the Cox model and for the curves: (2, rows, R)."""
        found = self._for_switching(counts)
        return (
            found[:, self._piece_of] * self._dropout.factors(counts)[self._who, self._step] if self._dropout else found
        )

    def _for_switching(self, counts: Floats | None, capped: bool = True) -> Floats:
        """Likewise, before the rows are cut where the weights for dropout step."""
        found = np.ones((2, len(self._subject), 1 if counts is None else counts.shape[1]))
        for arm in self._arms:
            below = arm.denominator.log_probability(counts)
            count = np.ones((len(arm.rows), 1)) if counts is None else counts[self._subject[arm.rows]]
            for i, model in enumerate((arm.numerator, arm.time_alone)):
                if i == 0 or model is not arm.numerator:
                    weight = np.exp(np.minimum(model.log_probability(counts) - below, LARGEST_LOG_WEIGHT))
                    if self._truncate and capped:
                        weight = np.minimum(weight, quantiles(weight, count, 1 - self._truncate))
                found[i, arm.rows] = weight
        return found

    def replicate(self, counts: Floats) -> Replicates:
        width, parts = max(CELLS_AT_ONCE // len(self._who), 1), []
        with np.errstate(all="ignore"):
            for first in range(0, counts.shape[1], width):
                some = counts[:, first : first + width]
                count, weights = some[self._who], self._weights(some)
                weights *= self._case * count
                parts.append(self.outcome.reweighted(count, *weights))
        return joined(parts)


def _cut_at(rows: Visits, times: Floats, chosen: Flags) -> tuple[Ints, Visits]:
    """Cut the `chosen` rows at the `times` strictly inside them. Gives each piece's row, and the pieces."""
    first = np.searchsorted(times, rows.start, "right")
    last = np.where(chosen, np.searchsorted(times, rows.stop), first)
    if np.sum(last - first + 1) > limits.MODEL_ROWS:
        raise FitError(
            f"Cutting follow-up wherever a weight changes would make more than {limits.MODEL_ROWS:,} rows. Set "
            "ipcw.model to logistic, or make visits_every longer."
        )
    parent, k = expand(first, last + 1)
    stop = np.where(k == last[parent], rows.stop[parent], np.append(times, np.inf)[k])
    start = np.where(k == first[parent], rows.start[parent], np.roll(stop, 1))
    return parent, replace(rows.only(()).take(parent), start=start, stop=stop)


def quantiles(values: Floats, count: Floats, share: float) -> Floats:
    """R's type 7, down each column, of values that each stand `count` times."""
    order = np.argsort(values, axis=0)
    ranked, reached = np.take_along_axis(values, order, 0), np.cumsum(np.take_along_axis(count, order, 0), axis=0)
    position, columns = (reached[-1] - 1) * share, np.arange(values.shape[1])
    low, high = (
        ranked[np.minimum(np.sum(reached <= x, axis=0), len(ranked) - 1), columns]
        for x in (np.floor(position), np.ceil(position))
    )
    return low + (high - low) * (position % 1)
