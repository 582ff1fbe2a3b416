"""The bootstrap's resampling schemes.

A cell is one arm of one stratum. Resampling within cells loses a share of the variance of about cells / subjects, so
small strata are treated separately. docs/methods.md describes the three schemes.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats, Ints
from ivsw_cli.numerics.streams import resample_counts

Scheme = Literal["within-cells", "small-strata-pooled", "small-strata-whole"]
SMALL_CELL = 10  # subjects
MANY_STRATA = 25  # enough small strata for the variation between them to be estimated


@dataclass(frozen=True)
class Resampling:
    """A resampling scheme. A unit is what is drawn: one subject, or one whole small stratum."""

    scheme: Scheme
    group: Ints  # (units,) each unit is drawn from its own group
    unit: Ints  # (subjects,) the unit to which each subject belongs
    in_whole_stratum: Flags  # (subjects,) drawn with their whole stratum, each copy of which is a stratum of its own

    @classmethod
    def of(cls, stratum: Ints, arm: Flags, for_ratio: bool = True) -> "Resampling":
        """Choose how to resample subjects with these strata and randomised arms.

        Subjects are drawn within arm and stratum if those cells are large enough. Otherwise the small strata are
        pooled. Pooling breaks them up, which overstates the variance of a stratified hazard ratio. So for such a ratio
        (`for_ratio`), small strata are drawn whole if there are many of them.

        Large enough means an average of SMALL_CELL subjects, a small stratum has fewer than twice that, and many means
        at least MANY_STRATA. A unit is what is drawn: a subject, or a whole small stratum. The result has the scheme's
        name, the group within which each unit is drawn, each subject's unit, and who is drawn with their whole stratum.
        """
        subjects = np.arange(len(arm))
        cell = 2 * stratum + arm
        in_small_stratum = np.bincount(stratum)[stratum] < 2 * SMALL_CELL
        nobody = np.zeros(len(arm), dtype=bool)
        if not stratum.any() or SMALL_CELL * len(np.unique(cell)) <= len(arm):
            return cls("within-cells", group=cell, unit=subjects, in_whole_stratum=nobody)

        if not for_ratio or len(np.unique(stratum[in_small_stratum])) < MANY_STRATA:
            group = np.where(in_small_stratum, arm, cell + 2)  # groups 0 and 1 are the arms of the pooled strata
            return cls("small-strata-pooled", group=group, unit=subjects, in_whole_stratum=nobody)

        unit_key = np.where(in_small_stratum, len(arm) + stratum, subjects)
        _, first_member, unit = np.unique(unit_key, return_index=True, return_inverse=True)
        group = np.where(in_small_stratum, 0, cell + 1)[first_member]  # group 0 holds all the small strata
        return cls("small-strata-whole", group=group, unit=unit, in_whole_stratum=in_small_stratum)

    def counts(self, seed: int, batch: range) -> Floats:
        """Return how often each subject is drawn in this batch of bootstrap replicates, shape (subjects, R).

        `batch` is the range of the R replicates' numbers. Units (subjects, or whole small strata) are drawn with
        replacement within their `group`, and each subject takes the count of their `unit`.
        """
        return resample_counts(self.group, seed, batch.start, batch.stop)[self.unit]


def within_stratum(count: Floats, in_whole_stratum: Flags) -> Floats:
    """Return how often each row appears within any one stratum of a bootstrap replicate, shape (rows, R).

    That decides the ties in a stratified model. It is the bootstrap `count`, except in strata that are drawn whole:
    each copy of those is a separate stratum, which holds the row once.
    """
    if not in_whole_stratum.any():
        return count
    return np.where(in_whole_stratum[:, None], np.minimum(count, 1), count)
