"""The one shape of every estimate: labelled values, their joint covariance, and its source.

The arm means, a ratio, a curve, subgroups and a sensitivity grid are all `Estimates`. So Rubin's
rules here, and the intervals and tests of `wald`, serve every one of them.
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
    covariance: Array
    df: Array
    """Each one's degrees of freedom, which are infinite for the normal distribution."""
    source: Array | None = None
    """A column for each independent contribution, from a unit or a resample. The covariance is
    the sum of their outer products, and estimates from the same rows share their columns."""
    imputations: tuple[Estimates, ...] = ()
    """For pooled estimates, the estimates from each completed data set."""

    @classmethod
    def of(cls, labels: Iterable[Hashable], values: Any, source: Array, df: Any) -> Estimates:
        """From the contributions."""
        values = np.asarray(values, dtype=float)
        return cls(tuple(labels), values, source @ source.T, np.zeros(len(values)) + df, source)

    @classmethod
    def joined(cls, parts: Sequence[Estimates], labels: Iterable[Hashable]) -> Estimates:
        """Several that were estimated alike from the same rows, with their joint covariance."""
        sources = [part.source for part in parts if part.source is not None]
        width = max((source.shape[1] for source in sources), default=0)
        rows = [np.pad(source, ((0, 0), (0, width - source.shape[1]))) for source in sources]
        values = np.hstack([[], *(part.values for part in parts)])
        df = np.hstack([[], *(part.df for part in parts)])
        return cls.of(labels, values, np.vstack([np.empty((0, width)), *rows]), df)

    @classmethod
    def pooled(cls, imputations: Iterable[Estimates]) -> Estimates:
        """Rubin's rules, for the values that every imputation has. One alone is left as it is.

        ::

            values     = the mean of the m values
            covariance = the mean of their covariances + (1 + 1/m) · the covariance of the values
        """
        parts = [replace(part, source=None) for part in imputations]
        if (m := len(parts)) == 1:
            return parts[0]
        labels = [label for label in parts[0].labels if all(label in p.labels for p in parts)]
        parts = [part.take(labels) for part in parts]
        values = np.array([part.values for part in parts])
        spread = values - values.mean(axis=0)
        between = (1 + 1 / m) * spread.T @ spread / (m - 1)
        total = np.mean([part.covariance for part in parts], axis=0) + between
        missing = np.diag(between) / np.maximum(np.diag(total), 1e-300)
        # Barnard and Rubin (1999) add the second term, for fits with finite degrees of freedom.
        complete = np.min([part.df for part in parts], axis=0)
        with np.errstate(divide="ignore"):
            df = 1 / (missing**2 / (m - 1) + (1 + 2 / (complete + 1)) / complete / (1 - missing))
        return cls(tuple(labels), values.mean(axis=0), total, df, None, tuple(parts))

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance).clip(0))

    @property
    def within(self) -> Array:
        """The covariance that the estimates would have with no value missing."""
        return np.mean([part.covariance for part in self.imputations or [self]], axis=0)

    @property
    def missing_information(self) -> Array:
        """The fraction of the information about each that the missing values held."""
        share = 1 - np.diag(self.within) / np.diag(self.covariance)
        # Barnard and Rubin (1999): what the complete data's own df cost is not missing.
        complete = np.min([part.df for part in self.imputations or [self]], axis=0)
        return 1 - (1 - share) * (1 - 2 / (self.df + 3)) / (1 - 2 / (complete + 3))

    def take(self, labels: Iterable[Hashable]) -> Estimates:
        """The estimates with some of the labels."""
        labels = tuple(labels)
        places = [self.labels.index(label) for label in labels]
        return self.linear(np.eye(len(self.labels))[places], labels)

    def linear(self, contrasts: Any, labels: Sequence[Hashable]) -> Estimates:
        """Linear combinations: one for each row of `contrasts`."""
        contrasts = np.atleast_2d(contrasts)
        return self.function(lambda values: (contrasts @ values, contrasts), labels)

    def function(
        self, of: Callable[[Array], tuple[Any, Any]], labels: Sequence[Hashable]
    ) -> Estimates:
        """The delta method, for a function that gives its values and its Jacobian.

        Pooled estimates are transformed first and pooled after, so a ratio pools on the log scale.
        """
        if self.imputations:
            return self.pooled(part.function(of, labels) for part in self.imputations)
        values, jacobian = np.atleast_1d((found := of(self.values))[0]), np.atleast_2d(found[1])
        df = np.where(jacobian != 0, self.df, np.inf).min(axis=1, initial=np.inf)
        source = None if self.source is None else jacobian @ self.source
        return Estimates(tuple(labels), values, jacobian @ self.covariance @ jacobian.T, df, source)
