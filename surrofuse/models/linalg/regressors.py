"""The products of a design matrix X that a regression needs, for many replicates at once.

A replicate is one of several fits of the same model that are computed together, such as a bootstrap
resample or a cross-fitting fold. Usually the replicates share X and differ in their row weights.
Imputed and simulated data sets each have their own X.

X has the shape (rows, rank). It is the user's matrix on the basis on which the model is fitted. In
the shapes below, "..." is the replicate axis, which a single fit does not have.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index, matvec, row_chunks, row_dots, transpose, weighted_gram
from surrofuse.models.linalg.sparse import SparseSplit

MAX_PRODUCT_CELLS = 2**22
"""The largest table of the columns' pairwise products to store. If the table would be larger, each
replicate's XᵀWX is computed separately."""

CPU_CACHE_CELLS = 2**18
FEW_REPLICATES = 5
"""A table that does not fit in the processor's cache is slow to read, so it is used only for more
than a few replicates."""


def build_regressors(columns: Array, transform: Array) -> Regressors:
    """Return X = `columns @ transform` in the storage that suits it. This may overwrite `columns`.

    `columns` has the shape (..., rows, columns), and `transform` has (..., columns, rank).
    """
    if columns.ndim == 3:
        return StackedRegressors(columns @ transform)
    split = SparseSplit.from_matrix(columns)
    if split is not None:
        return SparseRegressors(*split.factor_product(transform))
    # Writing the product over `columns`, a chunk at a time, avoids a second large matrix.
    rank = transform.shape[1]
    values = columns[:, :rank]
    for rows in row_chunks(len(columns)):
        values[rows] = (transform.T @ columns[rows].T).T
    return Regressors(values)


class RowSubset(NamedTuple):
    """The positions of some rows, and the regressors of those rows."""

    rows: Index
    x: Regressors


class Regressors:
    """One dense matrix X that all replicates share, as in the bootstrap."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self.n, self.rank = values.shape[-2:]

    @property
    def values(self) -> Array:
        """X as a dense array."""
        return self._values

    def select_replicates(self, replicates: Array) -> Regressors:
        """Return the regressors of some replicates. A shared matrix is returned unchanged."""
        return self

    def select_rows(self, rows: Index | slice) -> Regressors:
        """Return the regressors of some rows."""
        return Regressors(np.asfortranarray(self.values[rows]))

    def predict(self, coef: Array) -> Array:
        """Return Xβ with shape (..., rows), for coefficients with shape (..., rank)."""
        return matvec(self.values, coef)

    def project(self, residuals: Array) -> Array:
        """Return Xᵀr with shape (..., rank), for residuals with shape (..., rows)."""
        return residuals @ self.values

    def gram(self, weights: Array) -> Array:
        """Return XᵀWX with shape (..., rank, rank), for weights with shape (..., rows)."""
        if weights.ndim == 1:
            return self._single_gram(weights)
        if not self._should_tabulate_products(len(weights)):
            return np.stack([self._single_gram(replicate) for replicate in weights])
        # One matrix product gives the upper triangle of XᵀWX for every replicate.
        upper_triangles = weights @ self._column_products
        return upper_triangles[:, self._triangle_positions]

    def quadratic(self, matrices: Array) -> Array:
        """Return xᵀMx for each row x, as (..., rows). M is symmetric, with (..., rank, rank)."""
        if matrices.ndim == 2:
            return self._single_quadratic(matrices)
        if not self._should_tabulate_products(len(matrices)):
            return np.stack([self._single_quadratic(matrix) for matrix in matrices])
        j, k = np.triu_indices(self.rank)
        # xᵀMx = Σ M_jk·x_j·x_k, in which each pair with j < k occurs twice.
        multiplicity = np.where(j == k, 1, 2)
        return (matrices[:, j, k] * multiplicity) @ self._column_products.T

    def squared_lengths(self, root: Array) -> Array:
        """Return |xᵀR|² for each row x, as (rows,), where R is the matrix `root`.

        This equals xᵀ(RRᵀ)x, but unlike `quadratic` it is accurate when RRᵀ is nearly singular.
        """
        products = (root.T @ self.values[rows].T for rows in row_chunks(self.n))
        return np.hstack([np.einsum("ji,ji->i", product, product) for product in products])

    @cached_property
    def high_leverage_rows(self) -> RowSubset | None:
        """The 12·rank rows with the highest leverage, or None if the matrix is small or not long.

        They allow a quick check of the rank: if these rows have full rank, so does the whole
        matrix.
        """
        if self.n < 50 * self.rank or self.values.size < CPU_CACHE_CELLS // 8:
            return None
        # On an orthonormal basis, a row's leverage is its squared length.
        leverage = self.squared_lengths(np.eye(self.rank))
        rows = np.argsort(-leverage)[: 12 * self.rank]
        return RowSubset(rows, self.select_rows(rows))

    def _single_gram(self, weights: Array) -> Array:
        return weighted_gram(self.values, weights)

    def _single_quadratic(self, matrix: Array) -> Array:
        blocks = (self.values[rows].T for rows in row_chunks(self.n))
        return np.hstack([np.einsum("ji,ji->i", matrix @ block, block) for block in blocks])

    def _should_tabulate_products(self, n_replicates: int) -> bool:
        """Say whether `_column_products` is small enough to store, and would save time."""
        n_cells = self.n * self.rank * (self.rank + 1) // 2
        if n_cells > MAX_PRODUCT_CELLS:
            return False
        if n_cells > CPU_CACHE_CELLS:
            return n_replicates > FEW_REPLICATES
        return n_replicates > 1

    @cached_property
    def _column_products(self) -> Array:
        """The product of each pair of columns j ≤ k, with shape (rows, pairs)."""
        j, k = np.triu_indices(self.rank)
        return self.values[:, j] * self.values[:, k]

    @cached_property
    def _triangle_positions(self) -> Index:
        """For each entry of a symmetric (rank, rank) matrix, its position among the pairs j ≤ k."""
        j, k = np.triu_indices(self.rank)
        positions = np.empty((self.rank, self.rank), dtype=int)
        positions[j, k] = np.arange(len(j))
        positions[k, j] = np.arange(len(j))
        return positions


class SparseRegressors(Regressors):
    """X stored as a sparse matrix times a small dense one, for a factor with hundreds of levels.

    The methods take and return the same shapes as those of `Regressors`.
    """

    high_leverage_rows = None

    def __init__(self, sparse: Any, transform: Array) -> None:
        self._sparse = sparse
        self._transform = transform
        self.n = sparse.shape[0]
        self.rank = transform.shape[1]

    @property
    def values(self) -> Array:
        """X as a dense array. It is large, so it is computed on each use and not stored."""
        return self._sparse @ self._transform

    def select_rows(self, rows: Index | slice) -> Regressors:
        """Return the regressors of some rows."""
        return SparseRegressors(self._sparse[rows], self._transform)

    def predict(self, coef: Array) -> Array:
        """Return Xβ."""
        return (self._sparse @ (self._transform @ coef.T)).T

    def project(self, residuals: Array) -> Array:
        """Return Xᵀr."""
        return (self._sparse.T @ residuals.T).T @ self._transform

    def squared_lengths(self, root: Array) -> Array:
        """Return |xᵀR|² for each row x."""
        transformed_root = self._transform @ root
        products = (self._sparse[rows] @ transformed_root for rows in row_chunks(self.n))
        return np.hstack([row_dots(product, product) for product in products])

    def _single_gram(self, weights: Array) -> Array:
        sparse_gram = self._sparse.T @ self._sparse.multiply(weights[:, None]).tocsr()
        return self._transform.T @ (sparse_gram @ self._transform)

    def _single_quadratic(self, matrix: Array) -> Array:
        """Return xᵀMx for each row x, by moving M to the columns of the sparse matrix."""
        transformed = self._transform @ matrix @ self._transform.T
        forms = []
        for rows in row_chunks(self.n):
            block = self._sparse[rows]
            forms.append(np.ravel(block.multiply(block @ transformed).sum(axis=1)))
        return np.hstack(forms)

    def _should_tabulate_products(self, n_replicates: int) -> bool:
        return False


class StackedRegressors(Regressors):
    """A different matrix for each replicate, with shape (replicates, rows, rank).

    Every argument and every result has a leading replicate axis.
    """

    high_leverage_rows = None

    def __init__(self, values: Array) -> None:
        # Each column is made contiguous in memory, where numpy's loops over the rows are fastest.
        super().__init__(transpose(np.ascontiguousarray(transpose(values))))

    def select_replicates(self, replicates: Array) -> Regressors:
        """Return the regressors of some replicates."""
        return StackedRegressors(transpose(transpose(self.values)[replicates]))

    def predict(self, coef: Array) -> Array:
        """Return Xβ. With shape (replicates, vectors, rank), `coef` has several β per replicate."""
        if coef.ndim == 2:
            return matvec(self.values, coef)
        return coef @ transpose(self.values)

    def project(self, residuals: Array) -> Array:
        """Return Xᵀr."""
        return (residuals[:, None] @ self.values)[:, 0]

    def gram(self, weights: Array) -> Array:
        """Return XᵀWX."""
        return weighted_gram(self.values, weights)

    def quadratic(self, matrices: Array) -> Array:
        """Return xᵀMx for each row x."""
        return row_dots(self.values @ matrices, self.values)

    def squared_lengths(self, root: Array) -> Array:
        """Return |xᵀR|² for each row x."""
        product = transpose(transpose(root) @ transpose(self.values))
        return row_dots(product, product)
