"""An orthonormal basis for a design matrix.

Models are fitted on the basis, and not on the user's columns. The columns' units and origins, and
any redundant columns, then cannot affect a fit.

The basis also shows what the fitting rows leave undetermined. A null direction is a vector v with
Xv = 0 on those rows. Adding v to the coefficients does not change the fit, so a new row x can be
predicted only if xᵀv = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, Index, row_chunks
from surrofuse.models.linalg.sparse import SparseSplit

NEARLY_SINGULAR = 1e-6
"""Once the columns have been scaled, a singular value below this is treated as nearly zero."""


@dataclass(frozen=True)
class Basis:
    """The span of a design matrix X on the rows to which a model is fitted."""

    transform: Array
    """`X @ transform` has orthonormal columns on the fitting rows, unless the basis came from
    `from_transform`. The shape is (columns, rank), or (replicates, columns, rank) for several data
    sets that each have their own matrix."""
    independent_columns: Array
    """The positions of the columns that are not linear combinations of other columns."""
    null_directions: Array
    """The null directions, with shape (columns, directions). Each has length 1 after it is
    multiplied by `scale`."""
    scale: Array
    """The root mean square of each column."""
    null_tolerance: Array | float = 0.0
    """How far from zero `X @ null_directions` may be, if some directions are only nearly null."""

    @classmethod
    def from_rows(cls, fitting_rows: Array, all_rows: Array) -> Basis:
        """Find the basis of `fitting_rows`, which has the shape ([replicates,] rows, columns).

        `all_rows` also includes the rows that will be predicted. It sets the columns' scale.
        """
        if fitting_rows.ndim == 3:
            return cls._for_each_replicate(fitting_rows)
        n_rows, n_columns = fitting_rows.shape
        scale = np.sqrt(np.einsum("ij,ij->j", all_rows, all_rows) / len(all_rows))
        scale[scale == 0] = 1.0
        factor = triangular_factor(fitting_rows) / scale

        null = _null_directions(factor, n_rows)
        null_tolerance = np.zeros(null.shape[1])
        nearly_null = _nearly_null_directions(factor, _independent_columns(null), all_rows, scale)
        if nearly_null.size:
            null = np.linalg.qr(np.hstack([null, nearly_null]))[0]
            # A row counts as undetermined if its |xᵀv| is 100 times that of any fitting row.
            null_tolerance = 100 * np.abs(fitting_rows @ (null / scale[:, None])).max(axis=0)

        # If the independent columns are QR, then multiplying them by R⁻¹ gives the orthonormal Q.
        kept = _independent_columns(null)
        rank = len(kept)
        if rank < n_columns:
            factor = triangular_factor(factor[:, kept])
        transform = np.zeros((n_columns, rank))
        transform[kept] = np.linalg.inv(factor[:rank]) / scale[kept, None]
        return cls(transform, kept, null / scale[:, None], scale, null_tolerance)

    @classmethod
    def from_transform(cls, transform: Array) -> Basis:
        """Return a basis with this transform, which need not be orthonormal, and no null direction.

        This suits a penalised model, whose ridge determines every coefficient.
        """
        n_columns = transform.shape[-2]
        return cls(
            transform,
            independent_columns=np.arange(n_columns),
            null_directions=np.empty((n_columns, 0)),
            scale=np.ones(n_columns),
        )

    @classmethod
    def _for_each_replicate(cls, fitting_rows: Array) -> Basis:
        """Find each matrix's basis. A matrix without full rank gets a transform of zeros."""
        n_replicates, n_rows, n_columns = fitting_rows.shape
        factor = np.zeros((n_replicates, n_columns, n_columns))
        factor[:, :n_rows] = np.linalg.qr(fitting_rows, mode="r")
        lengths = np.linalg.norm(factor, axis=1, keepdims=True)
        singular_values = np.linalg.svd(factor / np.maximum(lengths, 1e-300), compute_uv=False)
        full_rank = singular_values[:, -1] > NEARLY_SINGULAR
        transform = np.zeros_like(factor)
        transform[full_rank] = np.linalg.inv(factor[full_rank])
        return cls.from_transform(transform)

    @property
    def rank(self) -> int:
        """The number of coefficients that the fitting rows determine."""
        return self.transform.shape[-1]

    def flag_undetermined_rows(self, values: Array) -> Array:
        """Flag the rows x of `values`, (rows, columns), that cannot be predicted since xᵀv ≠ 0."""
        if not self.null_directions.size:
            return np.zeros(values.shape[-2], dtype=bool)
        scaled_lengths = np.sqrt(np.einsum("ij,ij,j->i", values, values, self.scale**-2.0))
        rounding_error = 1e-9 * scaled_lengths[:, None]
        return np.any(
            np.abs(values @ self.null_directions) > rounding_error + self.null_tolerance, axis=1
        )


def triangular_factor(values: Array) -> Array:
    """Return R of the QR factorisation of a matrix X with shape (rows, columns).

    RᵀR = XᵀX, so R can replace X wherever only cross-products matter. R has at most as many rows
    as columns.
    """
    split = SparseSplit.from_matrix(values)
    if split is not None:
        root = split.gram_root()
        if root is not None:
            values = root
    factors = [np.linalg.qr(values[rows], mode="r") for rows in row_chunks(len(values))]
    if len(factors) == 1:
        return np.asarray(factors[0])
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))


def _null_directions(factor: Array, n_rows: int) -> Array:
    """Return the directions that are null up to rounding error, as (columns, directions).

    `factor` is the triangular factor of a matrix with `n_rows` rows.
    """
    _, singular_values, right_vectors = np.linalg.svd(factor)
    rounding_error = singular_values[0] * 10 * np.sqrt(n_rows + 100) * np.finfo(float).eps
    rank = int((singular_values > rounding_error).sum())
    return right_vectors[rank:].T


def _nearly_null_directions(factor: Array, kept: Index, all_rows: Array, scale: Array) -> Array:
    """Return the directions that are nearly null on the fitting rows, but not on the other rows.

    A direction that is nearly null on all rows, as when a column's mean is far from zero, does no
    harm to predictions and is not returned. `factor` is the triangular factor of the fitting rows
    divided by `scale`, and `kept` lists its independent columns. The result has the shape
    (columns, directions).
    """
    lengths = np.linalg.norm(factor[:, kept], axis=0)
    _, singular_values, right_vectors = np.linalg.svd(
        factor[:, kept] / lengths, full_matrices=False
    )
    is_small = singular_values < NEARLY_SINGULAR * singular_values.max(initial=0)
    directions = np.zeros((len(scale), is_small.sum()))
    if not is_small.any():
        return directions

    # Scale each direction v so that Xv has length 1 on the fitting rows. Then find the
    # combinations of those directions for which Xv is over 1,000 times as long on all rows.
    directions[kept] = right_vectors[is_small].T / singular_values[is_small] / lengths[:, None]
    factor_on_all_rows = triangular_factor(all_rows @ (directions / scale[:, None]))
    _, growth, combinations = np.linalg.svd(factor_on_all_rows)
    return directions @ combinations[growth**2 > 1 / NEARLY_SINGULAR].T


def _independent_columns(null: Array) -> Index:
    """Return the columns that remain after one is dropped for each direction in `null`.

    As in R, the column that is dropped is the last one with a non-negligible part in a null
    direction. `null` has the shape (columns, directions).
    """
    n_columns, n_directions = null.shape
    is_kept = np.ones(n_columns, dtype=bool)
    for _ in range(n_directions):
        involvement = np.linalg.norm(null, axis=1)
        dropped = np.flatnonzero(involvement > 0.01 * involvement.max())[-1]
        is_kept[dropped] = False
        # Keep only the null directions that do not involve the dropped column.
        direction = null[dropped] / involvement[dropped]
        null = null - np.outer(null @ direction, direction)
    return np.flatnonzero(is_kept)
