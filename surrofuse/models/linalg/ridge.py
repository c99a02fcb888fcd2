"""Ridge penalties on whitened columns.

Whitening replaces the columns of a design matrix by [1, z], where the columns z have mean 0,
variance 1 and no correlation. A ridge penalty on z does not depend on the original columns' units,
on the reference levels of factors, or on redundant columns.

An interacted model has the columns [1, z], followed by the same columns multiplied by a centred
indicator such as T − ½. In the shapes below, "..." is an optional leading axis of replicates, which
are several data sets, such as imputed ones. Each replicate gets its own whitening.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrofuse.arrays import Array, matvec, row_chunks, transpose
from surrofuse.models.linalg.basis import NEARLY_SINGULAR, Basis

ROUNDING_ERROR = 1e-13
"""The relative error of a column that was computed in double precision."""


@dataclass(frozen=True)
class Ridge:
    """The penalty λ for each kind of coefficient β, which adds λ·β²/2 to the model's loss.

    Each λ is a number, or an array with one number for each replicate.
    """

    slopes: Any = 0.0
    interactions: Any = 0.0
    """The penalty on the products of z with the indicator, in an interacted model."""
    intercept: Any = 0.0


@dataclass(frozen=True)
class Whitening:
    """The linear map from a design matrix, whose first column is the intercept, to [1, z]."""

    transform: Array
    """`X @ transform` is [1, z]. The shape is (..., columns, 1 + columns of z). A replicate with a
    lower rank than the others is padded with columns of zeros."""
    n_columns: Array
    """The number of columns of z in each replicate, without any padding."""

    @classmethod
    def from_matrix(cls, values: Array, weights: Array, related: Array) -> Whitening:
        """Whiten `values`, with shape (..., rows, columns), under `weights` with (..., rows).

        `related` has the shape (columns,). It flags the columns that were computed from the same
        variable as another column, as x and x² are.
        """
        shares = weights / weights.sum(axis=-1, keepdims=True)
        columns = values[..., 1:]
        mean = matvec(transpose(columns), shares)
        root = _covariance_root(columns, mean, shares)

        # Dividing by infinity removes a constant column here, and a dropped direction below.
        sd = np.linalg.norm(root, axis=-2)
        sd = np.where(sd > ROUNDING_ERROR * np.abs(mean), sd, np.inf)
        _, singular_values, directions = np.linalg.svd(root / sd[..., None, :], full_matrices=False)
        is_kept = _real_directions(singular_values, directions, np.abs(mean) / sd, related[1:])
        direction_sd = np.where(is_kept, singular_values, np.inf)

        # z = (columns − mean) @ loadings.
        loadings = transpose(directions) / direction_sd[..., None, :] / sd[..., None]
        kept_in_any_replicate = np.atleast_2d(is_kept).any(axis=0)
        loadings = loadings[..., kept_in_any_replicate]

        *replicate_shape, n_columns, n_directions = loadings.shape
        transform = np.zeros((*replicate_shape, 1 + n_columns, 1 + n_directions))
        transform[..., 0, 0] = 1
        transform[..., 0, 1:] = -matvec(transpose(loadings), mean)
        transform[..., 1:, 1:] = loadings
        return cls(transform, is_kept.sum(axis=-1))

    def basis(self, interacted: bool) -> Basis:
        """Return the basis on which to fit. Both halves of an interacted model are whitened."""
        if not interacted:
            return Basis.from_transform(self.transform)
        zeros = np.zeros_like(self.transform)
        return Basis.from_transform(np.block([[self.transform, zeros], [zeros, self.transform]]))

    def penalties(self, ridge: Ridge, interacted: bool) -> Array:
        """Return λ for each coefficient on the basis, with shape (..., coefficients)."""
        main_effects = self._penalty_vector(ridge.intercept, ridge.slopes)
        if not interacted:
            return main_effects
        # The indicator's own coefficient is not penalised.
        interactions = self._penalty_vector(0.0, ridge.interactions)
        return np.concatenate(np.broadcast_arrays(main_effects, interactions), axis=-1)

    def _penalty_vector(self, on_constant: Any, on_z: Any) -> Array:
        """Return the penalty on each column of [1, z]."""
        is_z = np.arange(self.transform.shape[-1]) > 0
        return np.where(is_z, np.asarray(on_z)[..., None], np.asarray(on_constant)[..., None])


def _covariance_root(columns: Array, mean: Array, shares: Array) -> Array:
    """Return a short matrix A for which AᵀA is the weighted covariance matrix of the columns.

    `shares` are row weights that sum to 1. A stacks the triangular factors of chunks of rows.
    """
    factors = []
    for rows in row_chunks(columns.shape[-2]):
        deviations = (columns[..., rows, :] - mean[..., None, :]) * shares[..., rows, None] ** 0.5
        factors.append(np.linalg.qr(deviations, "r"))
    return np.concatenate(factors, axis=-2)


def _real_directions(
    singular_values: Array, directions: Array, mean_in_sds: Array, related: Array
) -> Array:
    """Flag the principal directions of the standardised columns that are not rounding error.

    Columns that agree to 6 digits are taken to be rounded copies of one another. But `related`
    columns, such as the powers of a calendar year, were computed by this package from one variable
    and are accurate to 13 digits. A direction that lies largely in those columns may therefore be
    much smaller. `directions` has the shape (..., directions, columns).
    """
    is_large = singular_values > NEARLY_SINGULAR * singular_values[..., :1]
    # A direction has length 1, so this is the share of its squared length in those columns.
    in_related_columns = directions**2 @ related > 0.25
    # Centring loses digits when a column's mean is large compared with its standard deviation.
    rounding_error = matvec(np.abs(directions), ROUNDING_ERROR * (1 + mean_in_sds))
    return is_large | (in_related_columns & (singular_values > rounding_error))
