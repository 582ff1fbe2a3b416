"""The last step of most comparators: a Cox model and two Kaplan-Meier curves, on rows that the method prepared."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ivsw_cli.methods.diagnostics import fitted
from ivsw_cli.methods.fit import ArmSurvival, CoxRows, Replicates
from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.numerics.resampling import within_stratum
from ivsw_cli.numerics.sums import stack_columns
from ivsw_cli.results.diagnostics import FittedModel
from ivsw_cli.survival.cox import GroupCox
from ivsw_cli.survival.curves import Curve, CurveReplicates, product_limit
from ivsw_cli.survival.pieces import EarlierPieces, RiskTally
from ivsw_cli.survival.risk_index import RiskIndex
from ivsw_cli.survival.risk_sets import Sample
from ivsw_cli.trial import Trial


class OutcomeModel:
    def __init__(
        self,
        sample: Sample,
        covariates: Mapping[str, Floats],
        level: float,
        robust: bool = False,
        curve_weight: Floats | None = None,
        earlier: Sequence[EarlierPieces] = (),
        earlier_in_curves: Sequence[EarlierPieces] = (),
    ) -> None:
        """`covariates` are by row. Raises FitError if there is no hazard ratio."""
        curve_weight = sample.weight if curve_weight is None else curve_weight
        self._cox, self._sample = (
            GroupCox(sample, level, stack_columns(covariates, len(sample.stop)), robust, earlier),
            sample,
        )
        self.rows = CoxRows(sample, covariates, curve_weight, self._cox, earlier, earlier_in_curves)
        followed = replace(sample, weight=curve_weight)
        self.at_risk_rows = RiskTally.of(followed, earlier_in_curves) if earlier else followed.take(curve_weight > 0)
        self.log_ratio = self._cox.log_ratio
        self._groups = [np.flatnonzero((sample.group == side) & (curve_weight > 0)) for side in (False, True)]
        start = sample.start
        self._indexes = [
            RiskIndex.of(sample.stop[own], sample.event[own], None, None if start is None else start[own])
            for own in self._groups
        ]

    @classmethod
    def by_subject(cls, trial: Trial, sample: Sample, adjust_for: Iterable[str], level: float) -> "OutcomeModel":
        """With these baseline covariates."""
        return cls(sample, {name: x[sample.subject] for name, x in trial.baseline_terms(adjust_for).items()}, level)

    @property
    def fitted_model(self) -> FittedModel:
        sample, names = self._sample, ["experimental", *self.rows.covariates]
        return fitted(
            "the event",
            "Cox",
            None,
            np.count_nonzero(np.bincount(sample.subject)),
            sample.event.sum(),
            names,
            self._cox.coefficients,
        )

    def survival(self, ends_because: str = ArmSurvival.ends_because) -> ArmSurvival:
        return ArmSurvival(self.curves(), self.at_risk_rows, ends_because)

    def curves(self) -> tuple[Curve, Curve]:
        falls = self._falls(self._indexes, self.rows.curve_weight[:, None], self.rows.earlier_in_curves)
        control, experimental = (
            x.first_curve(float(self._sample.stop[own].max(initial=0)))
            for x, own in zip(falls, self._groups, strict=True)
        )
        return control, experimental

    def _falls(
        self, indexes: list[RiskIndex], weight: Floats, earlier: Sequence[EarlierPieces] = ()
    ) -> tuple[CurveReplicates, CurveReplicates]:
        control, experimental = (
            product_limit(index, weight[own], sum(x.at_risk(index.time[:, 0]) for x in earlier if x.group == side))
            for side, index, own in zip((False, True), indexes, self._groups, strict=True)
        )
        return control, experimental

    def replicate(self, counts: Floats) -> Replicates:
        """The same rows, resampled by subject."""
        count = counts[self._sample.subject]
        weight = self._sample.weight[:, None] * count
        return self.replicate_with_weights(count, weight, weight)

    def replicate_with_weights(
        self,
        count: Floats,
        weight: Floats,
        curve_weight: Floats,
        earlier: Sequence[EarlierPieces] = (),
        earlier_in_curves: Sequence[EarlierPieces] = (),
    ) -> Replicates:
        """Each array is (rows, R), and the weights include the count."""
        log_ratio = self._cox.replicates(weight, count, earlier=earlier)
        return Replicates(self._falls(self._indexes, curve_weight, earlier_in_curves), np.isnan(log_ratio), log_ratio)

    def replicate_with_times(
        self, counts: Floats, stop: Floats, event: Flags, psi: Floats, failed: Flags, whole: Flags | None = None
    ) -> Replicates:
        """For one row per subject, with each replicate's own counterfactual times. `whole` is as in Resampling."""
        weight = self._sample.weight[:, None] * counts
        index = RiskIndex.of(stop, event, self._sample.stratum)
        log_ratio = self._cox.replicates(weight, counts if whole is None else within_stratum(counts, whole), index)
        falls = self._falls([RiskIndex.of(stop[own], event[own]) for own in self._groups], weight)
        return Replicates(falls, failed | np.isnan(log_ratio), log_ratio, psi)


def with_times(sample: Sample, stop: Floats, event: Flags) -> Sample:
    """From arrays with one column."""
    return replace(sample, stop=stop[:, 0], event=event[:, 0])
