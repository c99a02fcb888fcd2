"""Linear algebra for a design matrix that consists mostly of a factor's dummy variables.

The few dense columns are orthogonalised as usual, because their units and origins can make their
cross-products inaccurate. The dummies stay sparse, and their cross-products are safe to use.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from surrofuse.arrays import Array, Index

MAX_DENSITY = 0.05
"""A column counts as sparse if at most this share of its entries are non-zero."""

MIN_ROWS = 2_000
MIN_SPARSE_COLUMNS = 64
MIN_SPARSE_SHARE = 0.75
"""Sparse storage saves time only for a matrix with this many rows and this many sparse columns, in
which the sparse columns are this share of all columns."""


@dataclass(frozen=True)
class SparseSplit:
    """A matrix X, stored as the QR factorisation of its dense columns and a sparse remainder S."""

    dense_columns: Index
    sparse_columns: Index
    q: Array
    """Q, with shape (rows, dense columns)."""
    r: Array
    """R, with shape (dense columns, dense columns)."""
    sparse_part: Any
    """S, a scipy sparse array with shape (rows, sparse columns)."""

    @classmethod
    def from_matrix(cls, values: Array) -> SparseSplit | None:
        """Split a matrix with shape (rows, columns). Return None if it is too small or dense."""
        n_rows, n_columns = values.shape
        if n_columns < MIN_SPARSE_COLUMNS or n_rows < MIN_ROWS:
            return None
        nonzero_rows = [np.flatnonzero(column) for column in values.T]
        is_sparse = np.array([len(rows) <= MAX_DENSITY * n_rows for rows in nonzero_rows])
        if is_sparse.sum() < max(MIN_SPARSE_COLUMNS, MIN_SPARSE_SHARE * n_columns):
            return None
        dense_columns = np.flatnonzero(~is_sparse)
        sparse_columns = np.flatnonzero(is_sparse)

        entries = np.concatenate([values[nonzero_rows[j], j] for j in sparse_columns])
        entry_rows = np.concatenate([nonzero_rows[j] for j in sparse_columns])
        column_sizes = [len(nonzero_rows[j]) for j in sparse_columns]
        column_starts = np.cumsum([0, *column_sizes])
        sparse_part = sparse.csc_array(
            (entries, entry_rows, column_starts), shape=(n_rows, len(sparse_columns))
        )
        q, r = np.linalg.qr(values[:, dense_columns])
        return cls(dense_columns, sparse_columns, q, r, sparse_part)

    def factor_product(self, transform: Array) -> tuple[Any, Array]:
        """Return a sparse matrix and a small dense one, whose product is `X @ transform`.

        The sparse matrix is [Q, S]. The dense one has the shape of `transform`, (columns, rank).
        """
        left = sparse.csr_array(sparse.hstack([sparse.csc_array(self.q), self.sparse_part]))
        right = np.vstack([self.r @ transform[self.dense_columns], transform[self.sparse_columns]])
        return left, right

    def gram_root(self) -> Array | None:
        """Return A, as (columns, columns), with AᵀA = XᵀX. Return None if X's rank is in doubt.

        With the dense columns first,

            A = | R  QᵀS |    where BᵀB = SᵀS − (QᵀS)ᵀ(QᵀS).
                | 0   B  |

        BᵀB is the cross-product of the sparse columns' residuals on the dense columns.
        """
        projections = (self.sparse_part.T @ self.q).T
        gram = (self.sparse_part.T @ self.sparse_part).toarray()
        lengths = np.sqrt(np.diag(gram))
        scale = np.where(lengths > 0, lengths, 1)
        # This decomposes BᵀB for sparse columns of length 1. The lengths are restored at the end.
        eigenvalues, eigenvectors = np.linalg.eigh(
            (gram - projections.T @ projections) / np.outer(scale, scale)
        )
        # The rank is clear only if each eigenvalue is either rounding error or far above it.
        is_zero = eigenvalues < 1e-13
        if (eigenvalues[~is_zero] < 1e-6).any():
            return None
        singular_values = np.sqrt(np.where(is_zero, 0, eigenvalues))

        n_dense = len(self.dense_columns)
        n_columns = n_dense + len(self.sparse_columns)
        root = np.zeros((n_columns, n_columns))
        root[:n_dense, self.dense_columns] = self.r
        root[:n_dense, self.sparse_columns] = projections
        root[n_dense:, self.sparse_columns] = (eigenvectors * singular_values).T * lengths
        return root
