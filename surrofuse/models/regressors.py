"""The products that a fit needs of its matrix, for many replicates at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, flip, row_dots, times, weighted_gram

MAX_PRODUCT_CELLS = 2**22
"""The most outer-product cells to keep. Past it, each Hessian is computed on its own."""


def regressors(values: Array) -> Regressors:
    """Wrap one matrix, or a stack with one for each replicate."""
    return Regressors(values) if values.ndim == 2 else StackedRegressors(values)


class Regressors:
    """One matrix under many sets of row weights, as in the bootstrap."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.rank = values.shape[-1]

    def subset(self, replicates: Array) -> Regressors:
        """The regressors of some replicates."""
        return self

    def predict(self, coef: Array) -> Array:
        """Xβ for each replicate."""
        return times(self.values, coef)

    def project(self, residuals: Array) -> Array:
        """Xᵀr for each replicate."""
        return residuals @ self.values

    def gram(self, weights: Array) -> Array:
        """XᵀWX for each replicate, all from one product with the rows' outer products."""
        if len(weights) == 1 or self._products is None:
            return np.stack([weighted_gram(self.values, row) for row in weights])
        return (weights @ self._products)[:, self._places]

    def quadratic(self, matrices: Array) -> Array:
        """xᵀMx for each replicate and row."""
        if len(matrices) == 1 or self._products is None:
            return np.stack([row_dots(self.values @ m, self.values) for m in matrices])
        first, second = np.triu_indices(self.rank)
        return (matrices[:, first, second] * np.where(first == second, 1, 2)) @ self._products.T

    @cached_property
    def _products(self) -> Array | None:
        if self.values.size * (self.rank + 1) // 2 > MAX_PRODUCT_CELLS:
            return None
        first, second = np.triu_indices(self.rank)
        return self.values[:, first] * self.values[:, second]

    @cached_property
    def _places(self) -> Array:
        """Where each entry of a symmetric matrix lies in its upper triangle."""
        first, second = np.triu_indices(self.rank)
        places = np.empty((self.rank, self.rank), dtype=int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return places


class StackedRegressors(Regressors):
    """A different matrix for each replicate: shape (replicates, rows, rank)."""

    def __init__(self, values: Array) -> None:
        # Rows lie innermost in memory, where numpy's loops over them are fastest.
        super().__init__(flip(np.ascontiguousarray(flip(values))))

    def subset(self, replicates: Array) -> Regressors:
        """The regressors of some replicates."""
        return StackedRegressors(flip(flip(self.values)[replicates]))

    def project(self, residuals: Array) -> Array:
        """Xᵀr for each replicate."""
        return (residuals[:, None] @ self.values)[:, 0]

    def gram(self, weights: Array) -> Array:
        """XᵀWX for each replicate."""
        return weighted_gram(self.values, weights)

    def quadratic(self, matrices: Array) -> Array:
        """xᵀMx for each replicate and row."""
        return row_dots(self.values @ matrices, self.values)
