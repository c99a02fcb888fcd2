"""Hold any set of estimates in one form: labelled values, their joint covariance, and its source.

The arm means, a ratio, a curve, subgroup effects and a sensitivity grid are all `Estimates`. So
the delta method and Rubin's rules are written once here, and intervals and tests once in `wald.py`.
In the shapes, k is the number of estimates.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.arrays import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values that were estimated together."""

    labels: tuple[Hashable, ...]
    values: Array
    """The estimates, with shape (k,)."""
    covariance: Array
    """Their covariance, with shape (k, k)."""
    df: Array
    """Their degrees of freedom, with shape (k,). Infinity stands for the normal distribution."""
    source: Array | None = None
    """A matrix F of shape (k, n_columns) for which the covariance is F Fᵀ, if it has been kept.
    Each column is the independent contribution of a row, a cluster or a resample. Estimates from
    the same data have matching columns, from which the covariance between them follows."""
    imputations: tuple[Estimates, ...] = ()
    """For pooled estimates, the estimates from each completed data set."""

    @classmethod
    def from_source(
        cls, labels: Iterable[Hashable], values: Any, source: Array, df: Any
    ) -> Estimates:
        """Build estimates with the covariance `source @ source.T`. `df` may be a single number."""
        values = np.asarray(values, dtype=float)
        df = np.zeros(len(values)) + df
        return cls(tuple(labels), values, source @ source.T, df, source)

    @classmethod
    def concatenate(cls, parts: Sequence[Estimates], labels: Iterable[Hashable]) -> Estimates:
        """Concatenate several sets of estimates, and compute their joint covariance.

        The parts must come from the same data by the same variance method, and have their `source`.
        """
        sources = [part.source for part in parts if part.source is not None]
        width = max((source.shape[1] for source in sources), default=0)
        # A narrower source, such as that of a value known without error, gets columns of zeros.
        padded = [np.pad(source, ((0, 0), (0, width - source.shape[1]))) for source in sources]
        # Each concatenation starts with an empty array, because there may be no parts.
        joint_source = np.vstack([np.empty((0, width)), *padded])
        values = np.hstack([[], *(part.values for part in parts)])
        df = np.hstack([[], *(part.df for part in parts)])
        return cls.from_source(labels, values, joint_source, df)

    @classmethod
    def pool(cls, imputations: Iterable[Estimates]) -> Estimates:
        """Pool the estimates from m completed data sets by Rubin's rules.

        Only the labels that every data set has are kept. A single set of estimates only loses its
        `source`. Otherwise::

            values     = the mean of the m values
            covariance = the mean of their covariances + (1 + 1/m) · the covariance of the values
        """
        parts = [replace(part, source=None) for part in imputations]
        m = len(parts)
        if m == 1:
            return parts[0]
        labels = parts[0].labels
        for part in parts[1:]:
            labels = tuple(label for label in labels if label in part.labels)
        parts = [part.take(labels) for part in parts]

        values = np.array([part.values for part in parts])
        mean = values.mean(axis=0)
        deviations = values - mean
        between = (1 + 1 / m) * deviations.T @ deviations / (m - 1)
        total = _mean_covariance(parts) + between
        between_share = np.diag(between) / np.maximum(np.diag(total), 1e-300)
        df = _barnard_rubin_df(m, between_share, _smallest_df(parts))
        return cls(labels, mean, total, df, imputations=tuple(parts))

    @property
    def se(self) -> Array:
        """The standard errors, with shape (k,)."""
        return np.sqrt(np.diag(self.covariance).clip(0))

    @property
    def within_covariance(self) -> Array:
        """The within-imputation covariance, which the estimates would have with complete data."""
        return _mean_covariance(self.imputations or [self])

    @property
    def complete_data_df(self) -> Array:
        """The degrees of freedom that the estimates would have with complete data."""
        return _smallest_df(self.imputations or [self])

    @property
    def missing_information(self) -> Array:
        """The fraction of missing information about each estimate, with shape (k,)."""
        between_share = 1 - np.diag(self.within_covariance) / np.diag(self.covariance)
        # A t distribution has 1 − 2 / (df + 3) times the information of a normal one. The part of
        # that loss which complete data would also have is not missing (Barnard and Rubin, 1999).
        pooled_information = (1 - between_share) * (1 - 2 / (self.df + 3))
        complete_information = 1 - 2 / (self.complete_data_df + 3)
        return 1 - pooled_information / complete_information

    def take(self, labels: Iterable[Hashable]) -> Estimates:
        """Return the estimates that have the given labels, in that order."""
        labels = tuple(labels)
        positions = [self.labels.index(label) for label in labels]
        return self.linear_combination(np.eye(len(self.labels))[positions], labels)

    def linear_combination(self, contrasts: Any, labels: Sequence[Hashable]) -> Estimates:
        """Return the linear combinations in the rows of `contrasts`, of shape (len(labels), k)."""
        contrasts = np.atleast_2d(contrasts)
        return self.delta_method(lambda values: (contrasts @ values, contrasts), labels)

    def delta_method(
        self, transform: Callable[[Array], tuple[Any, Any]], labels: Sequence[Hashable]
    ) -> Estimates:
        """Transform the estimates by the delta method.

        `transform` takes the k values. It returns the new values and their Jacobian, which has the
        shape (len(labels), k). Pooled estimates are transformed in each imputation and then pooled
        again, so that a log ratio, for example, is pooled on the log scale.
        """
        if self.imputations:
            return self.pool(part.delta_method(transform, labels) for part in self.imputations)
        values, jacobian = transform(self.values)
        jacobian = np.atleast_2d(jacobian)
        covariance = jacobian @ self.covariance @ jacobian.T
        # A new value has the fewest degrees of freedom of the old values that it depends on.
        df = np.where(jacobian != 0, self.df, np.inf).min(axis=1, initial=np.inf)
        source = None if self.source is None else jacobian @ self.source
        return Estimates(tuple(labels), np.atleast_1d(values), covariance, df, source)


def _mean_covariance(imputations: Sequence[Estimates]) -> Array:
    """Return the mean of the imputations' covariances, with shape (k, k)."""
    return np.mean([part.covariance for part in imputations], axis=0)


def _smallest_df(imputations: Sequence[Estimates]) -> Array:
    """Return each estimate's fewest degrees of freedom in any imputation, with shape (k,)."""
    return np.min([part.df for part in imputations], axis=0)


@np.errstate(divide="ignore")
def _barnard_rubin_df(m: int, between_share: Array, complete_df: Array) -> Array:
    """Return the degrees of freedom of estimates that are pooled over m imputations.

    `between_share` is the share of each variance that is between imputations. All shapes are (k,).
    """
    inverse_rubin_df = between_share**2 / (m - 1)
    # Barnard and Rubin (1999) add this term, which is zero if `complete_df` is infinite.
    inverse_observed_df = (1 + 2 / (complete_df + 1)) / complete_df / (1 - between_share)
    return 1 / (inverse_rubin_df + inverse_observed_df)
