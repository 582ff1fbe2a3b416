"""A fitted regression's coefficients, in the covariates' own units."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of a regression. Each array has an entry for each column of the design."""

    estimate: Floats  # NaN for a column that is a combination of earlier ones, and so was left out
    se: Floats
    undetermined: Flags  # the likelihood has no maximum in this direction: separation
    log_likelihood_gain: float = np.nan  # over the model without covariates

    @classmethod
    def from_standardised(
        cls,
        estimate: Floats,
        variance: Floats,
        column_sd: Floats,
        kept: Flags,
        undetermined: Flags,
        log_likelihood_gain: float = np.nan,
    ) -> "Coefficients":
        """Return the coefficients in the covariates' own units, from a fit to standardised covariates.

        The fit used the design's `kept` columns, each divided by its `column_sd`. `estimate`, its `variance` matrix and
        the `undetermined` flags cover only those columns. The others get NaN.
        """
        every_estimate = np.full(len(kept), np.nan)
        every_estimate[kept] = estimate
        every_se = np.full(len(kept), np.nan)
        every_se[kept] = np.sqrt(np.abs(np.diagonal(variance)))
        every_undetermined = np.zeros(len(kept), dtype=bool)
        every_undetermined[kept] = undetermined
        return cls(every_estimate / column_sd, every_se / column_sd, every_undetermined, log_likelihood_gain)
