"""What logistic regression and accelerated failure time models share, for R replicates at once.

Each row's likelihood depends on one linear predictor. That has an intercept, covariates that all replicates share, and
at most one varying column, which differs between replicates.
"""

from typing import NamedTuple

import numpy as np

from ivsw_cli.numerics.arrays import Floats
from ivsw_cli.numerics.newton import Derivatives, ReplicateIndex, independent_columns, standardise
from ivsw_cli.numerics.sums import weighted_products


class RowTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives with respect to the linear predictor. Each is (rows, R)."""

    log_likelihood: Floats
    slope: Floats  # the first derivative
    curvature: Floats  # minus the second


class LinearModel:
    """A regression whose likelihood depends on one linear predictor for each row."""

    def __init__(self, design: Floats) -> None:
        """Standardise the covariates `design` (rows, p), drop any that repeat earlier ones, and add an intercept."""
        columns, self._column_sd = standardise(design)
        self._kept = independent_columns(columns.T @ columns)
        self.design = np.column_stack((np.ones(len(design)), columns[:, self._kept]))

    def _linear_predictor(self, beta: Floats, varying: Floats | None) -> Floats:
        """Return the linear predictor (rows, R) for the coefficients `beta`, which has a row for each replicate.

        `varying` (rows, R) is a further covariate that differs between replicates. Its coefficient comes last.
        """
        shared = self.design.shape[1]
        predictor = self.design @ beta[:, :shared].T
        if varying is not None:
            predictor += varying * beta[:, shared]
        return predictor

    def _derivatives(self, terms: RowTerms, weight: Floats, varying: Floats | None) -> Derivatives:
        """Return each replicate's log-likelihood, score and information, as weighted sums of the rows' `terms`.

        `varying` (rows, R) is a further covariate that differs between replicates. Its coefficient comes last.
        """
        design = self.design
        log_likelihood = column_dots(weight, terms.log_likelihood)
        slope = weight * terms.slope
        curvature = weight * terms.curvature
        if varying is None:
            return log_likelihood, slope.T @ design, weighted_products(design, curvature)

        replicates = len(log_likelihood)
        shared = design.shape[1]
        score = np.empty((replicates, shared + 1))
        score[:, :shared] = slope.T @ design
        score[:, shared] = column_dots(slope, varying)
        information = np.empty((replicates, shared + 1, shared + 1))
        information[:, :shared, :shared] = weighted_products(design, curvature)
        curvature *= varying
        information[:, shared, :shared] = information[:, :shared, shared] = curvature.T @ design
        information[:, shared, shared] = column_dots(curvature, varying)
        return log_likelihood, score, information


def column_dots(left: Floats, right: Floats) -> Floats:
    """Return (left * right).sum(axis=0), without forming the product.

    If one array has a single column, that column is paired with every column of the other.
    """
    return np.einsum("ir,ir->r", left, right)


def for_replicates(values: Floats, replicates: ReplicateIndex) -> Floats:
    """Return these replicates' columns of `values`.

    A single column serves every replicate, and is returned as it is.
    """
    return values if values.shape[1] == 1 else values[:, replicates]
