"""One arm's weights for switching: the ratio of two models' probabilities, and its cap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ivsw_cli.methods.switching import Switching
from ivsw_cli.methods.weighting.models import CoxSwitching, History, LogisticSwitching
from ivsw_cli.numerics.arrays import Floats, Ints
from ivsw_cli.numerics.quantiles import condense_for_quantiles, counted_quantiles
from ivsw_cli.survival.pieces import EarlierPieces
from ivsw_cli.trial import Visits

LARGEST_LOG_WEIGHT = 30.0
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
class _Places:
    """Where the ends of the pieces fall among a model's risk sets."""

    last: Ints  # (rows,)
    events: Ints  # (strata, event times)
    line: Ints  # (rows with earlier pieces,) of `events`

    def earlier(self, rows: Ints, each: Ints, time: Ints) -> Ints:
        strata, times = self.events.shape
        return self.events.take(time + np.repeat(self.line[rows] * times, each) if strata > 1 else time)


@dataclass(frozen=True)
class _Ratio:
    """The factor of an `EarlierPieces`."""

    parent: Ints  # its rows in the models
    denominator: tuple[History, _Places]
    numerator: tuple[History, _Places]
    cap: Floats | None = None

    def __call__(self, rows: Ints, each: Ints, time: Ints) -> Floats:
        (below, own), (above, other), parent = self.denominator, self.numerator, self.parent[rows]
        place = own.earlier(rows, each, time)
        found = below.upto(parent, each, place)
        found -= above.upto(parent, each, place if other is own else other.earlier(rows, each, time))
        np.exp(np.minimum(found, LARGEST_LOG_WEIGHT, out=found), out=found)
        return found if self.cap is None else np.minimum(found, self.cap, out=found)


class ArmWeights:
    def __init__(
        self, switching: Switching, design: Design, rows: Visits, parent: Ints, cut: Visits, events: Floats, arm: bool
    ) -> None:
        """The models take `rows`. The outcome model takes `cut`, which has parts of them, cut again at the `events`."""
        trial, own = switching.trial, switching.trial.arm[rows.subject] == arm
        self.arm, self.rows, self._truncate, self._events = arm, np.flatnonzero(own[parent]), design.truncate, events
        self._who, start, stop = cut.subject[self.rows], cut.start[self.rows], cut.stop[self.rows]
        self._parent, stratum = (np.cumsum(own) - 1)[parent[self.rows]], trial.stratum[self._who]
        following = np.searchsorted(events, stop)
        self.last_start = np.maximum(start, np.append(0.0, events)[following])
        self._long = np.flatnonzero(self.last_start > start)
        self._span = start[self._long], self.last_start[self._long]
        # A piece has the weight at the next event or its model row's end. A step for dropout may end it sooner.
        weighed_at = np.minimum(np.append(events, np.inf)[following], rows.stop[parent[self.rows]])
        self.counted, modelled = weighed_at == stop, rows.take(np.flatnonzero(own))

        def model(names: tuple[str, ...], of: str, after_progression: bool = False, stratified: bool = True) -> Model:
            kind = CoxSwitching if design.by_cox else LogisticSwitching
            return kind(switching, modelled.with_covariates(names), after_progression, stratified, of)

        def places(model: Model, stratum: Ints) -> _Places:
            strata, line = np.unique(stratum[self._long], return_inverse=True)
            return _Places(model.places(stratum, weighed_at), model.places(strata[:, None], events), line)

        self.denominator = model(design.covariates, "switching", switching.after_progression)
        self._places = places(self.denominator, stratum)
        # For the Cox model, and then for the curves, which must be marginal.
        self.numerators = [(model(design.stabilise, "switching, for the numerator"), self._places)]
        if design.stabilise or trial.stratum.any():
            alone = model((), "", stratified=False)
            self.numerators.append((alone, places(alone, 0 * stratum) if trial.stratum.any() else self._places))

    def uncapped(self, counts: Floats | None) -> list[tuple[Floats, EarlierPieces]]:
        """For each numerator: the last pieces' weights (rows, R), and the earlier pieces, scaled by their counts."""
        below, found = self.denominator.history(counts), []
        logs = below.upto(self._parent, 1, self._places.last)
        count = np.ones((len(self._long), 1)) if counts is None else counts[self._who[self._long]]
        for model, places in self.numerators:
            above = model.history(counts)
            last = np.exp(np.minimum(logs - above.upto(self._parent, 1, places.last), LARGEST_LOG_WEIGHT))
            ratio = _Ratio(self._parent[self._long], (below, self._places), (above, places))
            found.append(
                (last, EarlierPieces(self.arm, self.rows[self._long], *self._span, self._events, ratio, count))
            )
        return found

    def capped(self, last: Floats, earlier: EarlierPieces, counts: Floats | None) -> tuple[Floats, EarlierPieces]:
        """At a quantile over all the pieces."""
        if not self._truncate:
            return last, earlier
        own, share = last[self.counted], 1 - self._truncate

        def stream() -> Iterator[tuple[Floats, Floats]]:
            yield own, np.ones(own.shape) if counts is None else counts[self._who[self.counted]]
            yield from ((some.factor, some.scale) for some in earlier.pieces())

        cap = counted_quantiles(
            *condense_for_quantiles(stream, (len(own) + earlier.counts.sum(), own.shape[1]), share), share
        )
        assert isinstance(earlier.factor, _Ratio)
        return np.minimum(last, cap), replace(earlier, factor=replace(earlier.factor, cap=cap))
