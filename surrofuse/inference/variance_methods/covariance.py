"""Hold the covariance of the treated and the control mean as a sum of outer products.

A factor is a matrix F of shape (..., 2, n_columns). Each column is one independent contribution
to the two means, such as that of a row, a cluster or a resample. The covariance is Σ F Fᵀ over the
factors. Two estimates from the same data have matching columns, so their factors also give the
covariance between the two estimates. Any leading axis runs over stacked data sets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, transpose


class Contributions(NamedTuple):
    """What the data contribute to the two arm means. Each array has shape (..., 2, n_columns)."""

    rows: Array
    """Each row's influence, before any correction for leverage."""
    factors: tuple[Array, ...]
    """The independent contributions, in columns, from which the covariance is made."""

    def replace_control_arm(self, other: "Contributions") -> "Contributions":
        """Return these contributions to the treated mean with another's to the control mean."""

        def join(treated: Array, control: Array) -> Array:
            return np.stack([treated.take(0, axis=-2), control.take(1, axis=-2)], axis=-2)

        factors = tuple(map(join, self.factors, other.factors))
        return Contributions(join(self.rows, other.rows), factors)


@dataclass(frozen=True)
class Covariance:
    """The covariance of the two arm means, and the trial's part of it."""

    factors: tuple[Array, ...]
    """The independent contributions, each of shape (..., 2, n_columns)."""
    trial_variance: Array
    """The part of the effect's variance that comes from the trial. The rest is observational."""
    rows: Array
    """Each row's influence, before any correction for leverage, with shape (..., 2, n_rows)."""

    @property
    def matrix(self) -> Array:
        """The covariance matrix, with shape (..., 2, 2)."""
        return sum_outer_products(self.factors)


def sum_outer_products(factors: tuple[Array, ...]) -> Array:
    """Return Σ F Fᵀ, of shape (..., 2, 2), for factors F of shape (..., 2, n_columns)."""
    return np.sum([factor @ transpose(factor) for factor in factors], axis=0)
