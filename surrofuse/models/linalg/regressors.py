"""The products that a fit needs of its matrix, for many replicates at once."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from surrofuse.arrays import Array, chunks, flip, row_dots, times, weighted_gram
from surrofuse.models.linalg.sparse import Split

MAX_PRODUCT_CELLS = 2**22
"""The most outer-product cells to keep. Past it, each Hessian is computed on its own."""
CACHED_CELLS, FEW_REPLICATES = 2**18, 5
"""Products that outgrow the processor's cache do not repay reading them for a few replicates."""


def regressors(columns: Array, transform: Array) -> Regressors:
    """`columns @ transform`, for one matrix or a stack with one for each replicate.

    It may overwrite `columns`.
    """
    if columns.ndim == 3:
        return StackedRegressors(columns @ transform)
    if (split := Split.of(columns)) is not None:
        return SparseRegressors(*split.factored(transform))
    values = columns[:, : transform.shape[1]]
    for rows in chunks(len(columns)):
        values[rows] = (transform.T @ columns[rows].T).T
    return Regressors(values)


class Regressors:
    """One matrix under many sets of row weights, as in the bootstrap."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self.n, self.rank = values.shape[-2:]

    @property
    def values(self) -> Array:
        """The matrix itself."""
        return self._values

    def subset(self, replicates: Array) -> Regressors:
        """The regressors of some replicates."""
        return self

    def at(self, rows: Any) -> Regressors:
        """The regressors of some rows."""
        return Regressors(np.asfortranarray(self.values[rows]))

    def predict(self, coef: Array) -> Array:
        """Xβ for each β."""
        return times(self.values, coef)

    def project(self, residuals: Array) -> Array:
        """Xᵀr for each replicate."""
        return residuals @ self.values

    def gram(self, weights: Array) -> Array:
        """XᵀWX for each replicate, all from one product with the rows' outer products."""
        if weights.ndim == 1:
            return self._one_gram(weights)
        if not self._worth_products(len(weights)):
            return np.stack([self._one_gram(row) for row in weights])
        return (weights @ self._products)[:, self._places]

    def quadratic(self, matrices: Array) -> Array:
        """xᵀMx for each replicate and row."""
        if matrices.ndim == 2:
            return self._one_quadratic(matrices)
        if not self._worth_products(len(matrices)):
            return np.stack([self._one_quadratic(matrix) for matrix in matrices])
        first, second = np.triu_indices(self.rank)
        return (matrices[:, first, second] * np.where(first == second, 1, 2)) @ self._products.T

    def squared_lengths(self, root: Array) -> Array:
        """|xᵀR|² for each row. Unlike `quadratic`, it is accurate if RRᵀ is nearly singular."""
        parts = (root.T @ self.values[rows].T for rows in chunks(self.n))
        return np.hstack([np.einsum("ji,ji->i", part, part) for part in parts])

    @cached_property
    def telling(self) -> tuple[Array, Regressors] | None:
        """In a long matrix, the rows of most leverage. What they determine, all rows do."""
        if self.n < 50 * self.rank or self.values.size < CACHED_CELLS // 8:
            return None
        rows = np.argsort(-self.squared_lengths(np.eye(self.rank)))[: 12 * self.rank]
        return rows, self.at(rows)

    def _one_gram(self, weights: Array) -> Array:
        return weighted_gram(self.values, weights)

    def _one_quadratic(self, matrix: Array) -> Array:
        parts = (self.values[rows].T for rows in chunks(self.n))
        return np.hstack([np.einsum("ji,ji->i", matrix @ part, part) for part in parts])

    def _worth_products(self, replicates: int) -> bool:
        cells = self.n * self.rank * (self.rank + 1) // 2
        return cells <= MAX_PRODUCT_CELLS and replicates > (
            FEW_REPLICATES if cells > CACHED_CELLS else 1
        )

    @cached_property
    def _products(self) -> Array:
        first, second = np.triu_indices(self.rank)
        return self.values[:, first] * self.values[:, second]

    @cached_property
    def _places(self) -> Array:
        """Where each entry of a symmetric matrix lies in its upper triangle."""
        first, second = np.triu_indices(self.rank)
        places = np.empty((self.rank, self.rank), dtype=int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return places


class SparseRegressors(Regressors):
    """A sparse matrix times a small dense one, as a factor with hundreds of levels gives."""

    telling = None

    def __init__(self, sparse: Any, transform: Array) -> None:
        self._sparse, self._transform = sparse, transform
        self.n, self.rank = sparse.shape[0], transform.shape[1]

    @property
    def values(self) -> Array:
        """The product in full, which is large and is not kept."""
        return self._sparse @ self._transform

    def at(self, rows: Any) -> Regressors:
        """The regressors of some rows."""
        return SparseRegressors(self._sparse[rows], self._transform)

    def predict(self, coef: Array) -> Array:
        """Xβ for each β."""
        return (self._sparse @ (self._transform @ coef.T)).T

    def project(self, residuals: Array) -> Array:
        """Xᵀr for each replicate."""
        return (self._sparse.T @ residuals.T).T @ self._transform

    def squared_lengths(self, root: Array) -> Array:
        """|xᵀR|² for each row."""
        both = self._transform @ root
        parts = (self._sparse[rows] @ both for rows in chunks(self.n))
        return np.hstack([row_dots(part, part) for part in parts])

    def _one_gram(self, weights: Array) -> Array:
        inner = self._sparse.T @ self._sparse.multiply(weights[:, None]).tocsr()
        return self._transform.T @ (inner @ self._transform)

    def _one_quadratic(self, matrix: Array) -> Array:
        inner = self._transform @ matrix @ self._transform.T
        parts = (self._sparse[rows] for rows in chunks(self.n))
        return np.hstack([np.ravel(part.multiply(part @ inner).sum(axis=1)) for part in parts])

    def _worth_products(self, replicates: int) -> bool:
        return False


class StackedRegressors(Regressors):
    """A different matrix for each replicate: shape (replicates, rows, rank)."""

    telling = None

    def __init__(self, values: Array) -> None:
        # Rows lie innermost in memory, where numpy's loops over them are fastest.
        super().__init__(flip(np.ascontiguousarray(flip(values))))

    def subset(self, replicates: Array) -> Regressors:
        """The regressors of some replicates."""
        return StackedRegressors(flip(flip(self.values)[replicates]))

    def predict(self, coef: Array) -> Array:
        """Xβ for each replicate's β, or for each of its several."""
        return times(self.values, coef) if coef.ndim == 2 else coef @ flip(self.values)

    def project(self, residuals: Array) -> Array:
        """Xᵀr for each replicate."""
        return (residuals[:, None] @ self.values)[:, 0]

    def gram(self, weights: Array) -> Array:
        """XᵀWX for each replicate."""
        return weighted_gram(self.values, weights)

    def quadratic(self, matrices: Array) -> Array:
        """xᵀMx for each replicate and row."""
        return row_dots(self.values @ matrices, self.values)

    def squared_lengths(self, root: Array) -> Array:
        """|xᵀR|² for each replicate and row."""
        white = flip(flip(root) @ flip(self.values))
        return row_dots(white, white)
