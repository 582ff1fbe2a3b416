"""A fitted regression's coefficients, in the covariates' own units."""

from dataclasses import dataclass

import numpy as np

from ivsw_cli.numerics.arrays import Flags, Floats


@dataclass(frozen=True)
class Coefficients:
    estimate: Floats  # NaN for a column that is a combination of earlier ones, and so was left out
    se: Floats
    undetermined: Flags  # the likelihood has no maximum in this direction: separation
    log_likelihood_gain: float = np.nan  # in log-likelihood, over the model without covariates

    @classmethod
    def of(
        cls, at: Floats, variance: Floats, spread: Floats, kept: Flags, undetermined: Flags, gain: float = np.nan
    ) -> "Coefficients":
        """From a fit to the `kept` columns, each divided by its `spread`."""
        estimate, se, separated = (
            np.full(len(kept), np.nan),
            np.full(len(kept), np.nan),
            np.zeros(len(kept), dtype=bool),
        )
        estimate[kept], se[kept], separated[kept] = at, np.sqrt(np.abs(np.diagonal(variance))), undetermined
        return cls(estimate / spread, se / spread, separated, gain)
