"""What the bootstrap draws. Drawing within arm and stratum loses about cells / subjects of the variance."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.streams import resample_counts

Scheme = Literal["within-cells", "small-strata-pooled", "small-strata-whole"]
SMALL_CELL = 10
MANY_STRATA = 25  # enough small ones for their own spread to be estimated


@dataclass(frozen=True)
class Resampling:
    scheme: Scheme
    group: Ints  # (units,) each is drawn from its own group
    unit: Ints  # (subjects,)
    in_whole_stratum: Flags  # (subjects,) drawn with their whole stratum, each copy of which is a stratum of its own

    @classmethod
    def of(cls, stratum: Ints, arm: Flags, for_ratio: bool = True) -> "Resampling":
        """Drawing subjects breaks small strata up, which overstates the spread of a stratified hazard ratio alone."""
        cell, n, sizes = 2 * stratum + arm, len(arm), np.bincount(stratum)
        small, nobody = sizes[stratum] < 2 * SMALL_CELL, np.zeros(n, dtype=bool)
        if not stratum.any() or SMALL_CELL * len(np.unique(cell)) <= n:
            return cls("within-cells", cell, np.arange(n), nobody)
        if not for_ratio or len(np.unique(stratum[small])) < MANY_STRATA:
            return cls("small-strata-pooled", np.where(small, arm, cell + 2), np.arange(n), nobody)
        _, first, unit = np.unique(np.where(small, n + stratum, np.arange(n)), return_index=True, return_inverse=True)
        return cls("small-strata-whole", np.where(small, 0, cell + 1)[first], unit, small)

    def counts(self, seed: int, batch: range) -> Floats:
        """How often each subject is drawn: (subjects, replicates)."""
        return resample_counts(self.group, seed, batch.start, batch.stop)[self.unit]


def within_stratum(count: Floats, whole: Flags) -> Floats:
    """How often each row stands in one stratum, which is what decides a stratified model's ties."""
    return np.where(whole[:, None], np.minimum(count, 1), count) if whole.any() else count
