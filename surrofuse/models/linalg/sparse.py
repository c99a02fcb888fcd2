"""Linear algebra for a matrix that is mostly a factor's dummies.

Its few dense columns are orthogonalised as usual, since their units and offsets can ruin any
cross-product. The dummies stay sparse, and their cross-products are safe.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from surrofuse.arrays import Array, Index

FEWEST_COLUMNS, FEWEST_ROWS, DENSITY = 64, 2_000, 0.05
"""A sparse matrix pays only with so many columns, at most so dense, and so many rows."""


@dataclass(frozen=True)
class Split:
    """A matrix as Q·R on its `dense` columns, and `rest` on the others."""

    dense: Index
    others: Index
    q: Array
    r: Array
    rest: Any

    @classmethod
    def of(cls, values: Array) -> Split | None:
        """None if the matrix is too small or too dense."""
        n, p = values.shape
        if p < FEWEST_COLUMNS or n < FEWEST_ROWS:
            return None
        filled = [np.flatnonzero(column) for column in values.T]
        rare = np.array([len(rows) <= DENSITY * n for rows in filled])
        if rare.sum() < max(FEWEST_COLUMNS, 0.75 * p):
            return None
        dense, others = np.flatnonzero(~rare), np.flatnonzero(rare)
        cells = np.concatenate([values[filled[j], j] for j in others])
        starts = np.cumsum([0, *(len(filled[j]) for j in others)])
        rows = np.concatenate([filled[j] for j in others])
        rest = sparse.csc_array((cells, rows, starts), shape=(n, len(others)))
        return cls(dense, others, *np.linalg.qr(values[:, dense]), rest)

    def factored(self, transform: Array) -> tuple[Any, Array]:
        """A sparse matrix and a small one, whose product is `values @ transform`."""
        both = sparse.csr_array(sparse.hstack([sparse.csc_array(self.q), self.rest]))
        return both, np.vstack([self.r @ transform[self.dense], transform[self.others]])

    def root(self) -> Array | None:
        """A square matrix with the same cross-products; None if they leave its rank in doubt."""
        shared, gram = (self.rest.T @ self.q).T, (self.rest.T @ self.rest).toarray()
        length = np.sqrt(np.diag(gram))
        scale = np.where(length > 0, length, 1)
        values, vectors = np.linalg.eigh((gram - shared.T @ shared) / np.outer(scale, scale))
        null = values < 1e-13
        if (values[~null] < 1e-6).any():
            return None
        k, root = len(self.dense), np.zeros((len(self.dense) + len(self.others),) * 2)
        root[:k, self.dense], root[:k, self.others] = self.r, shared
        root[k:, self.others] = (vectors * np.sqrt(np.where(null, 0, values))).T * length
        return root
