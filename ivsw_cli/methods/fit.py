"""What a method gives back: its fit, its survival curves, its Cox model's rows and its bootstrap replicates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from ivsw_cli.numerics.arrays import Flags, Floats
from ivsw_cli.results.cautions import Caution
from ivsw_cli.results.comparison import Means
from ivsw_cli.results.diagnostics import Diagnostics
from ivsw_cli.results.estimates import MethodEstimate
from ivsw_cli.survival.cox import GroupCox
from ivsw_cli.survival.curves import Curve, CurveReplicates
from ivsw_cli.survival.pieces import EarlierPieces, expand_pieces, piece_counts
from ivsw_cli.survival.risk_sets import Sample

LEAST_WEIGHT = 1e-300  # a weight may underflow, and its row is in the curves all the same
Diagnosis = tuple[Diagnostics, Mapping[str, pl.DataFrame]]


@dataclass(frozen=True)
class Replicates:
    """Estimates from a batch of R resamples."""

    curves: tuple[CurveReplicates, CurveReplicates]  # control, experimental
    failed: Flags  # (R,) the other values mean nothing there
    log_ratio: Floats | None = None
    psi: Floats | None = None


def join_replicates(parts: Sequence[Replicates]) -> Replicates:
    """Batches whose curves share their times, side by side."""
    control, experimental = (
        CurveReplicates(parts[0].curves[z].time, np.hstack([x.curves[z].drop for x in parts])) for z in (0, 1)
    )
    ratios = [part.log_ratio for part in parts if part.log_ratio is not None]
    return Replicates((control, experimental), np.concatenate([part.failed for part in parts]), np.concatenate(ratios))


@dataclass(frozen=True)
class CoxRows:
    """The rows of a method's Cox model, for its diagnostics and `ivsw export`."""

    sample: Sample
    covariates: Mapping[str, Floats]
    curve_weight: Floats  # what the curves were weighted by; 0 for a row that is not in them
    cox: GroupCox
    earlier: Sequence[EarlierPieces] = ()  # where a weight changes within a row, `sample` has only the last piece
    earlier_in_curves: Sequence[EarlierPieces] = ()

    @property
    def pieces(self) -> int:
        return int(piece_counts(self.sample, self.earlier).sum())

    def with_all_pieces(self) -> "CoxRows":
        """With a row for every piece."""
        row, sample = expand_pieces(self.sample, self.earlier)
        weight = expand_pieces(replace(self.sample, weight=self.curve_weight), self.earlier_in_curves)[1].weight
        covariates = {name: x[row] for name, x in self.covariates.items()}
        return CoxRows(sample, covariates, np.maximum(weight, LEAST_WEIGHT) * (self.curve_weight[row] > 0), self.cox)


@dataclass(frozen=True)
class ArmSurvival:
    """Each arm's survival under one method."""

    curves: tuple[Curve, Curve]  # control, experimental
    at_risk: Sample | None = None  # the weighted rows behind the curves
    ends_because: str = "follow-up ends there"
    means: Callable[[float], Means] | None = None  # to a horizon, if they need no bootstrap; raises FitError
    influence: Callable[[float], Floats] | None = None  # each subject's, on the time gained by a horizon


@dataclass(frozen=True)
class Fit:
    record: Any  # its part of results.json, which has `as_estimate`; or else just a MethodEstimate
    cautions: tuple[Caution, ...] = ()
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    survival: ArmSurvival | None = None
    replicate: Callable[[Floats], Replicates] | None = None  # from counts (subjects, R); it must pickle
    rows: CoxRows | None = None
    internals: Any = None  # the method's own objects, for its later steps

    @property
    def estimate(self) -> MethodEstimate:
        return self.record if isinstance(self.record, MethodEstimate) else self.record.as_estimate
