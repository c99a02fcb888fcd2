"""Sums by cluster, and the variance of the random intercepts in an imputation model."""

import numpy as np

from surrofuse.arrays import Array, Index

MIN_DF = 4
"""With fewer degrees of freedom, a drawn variance would occasionally be enormous."""

MAX_CLUSTER_VARIANCE = 9.0
"""This allows random intercepts with a standard deviation of 3, in standard deviations of the
response or in logits. The limit is needed because a few clusters cannot bound the variance."""


class ClusterIndex:
    """The clusters of a set of rows, sorted once so that sums by cluster are fast.

    Parameters
    ----------
    labels : array of int
        Each row's cluster, numbered from 0 with no number skipped.
    """

    def __init__(self, labels: Index) -> None:
        self.labels = labels
        self.count = int(labels.max()) + 1
        self._order = np.argsort(labels, kind="stable")
        self._starts = np.searchsorted(labels[self._order], np.arange(self.count))

    def sums(self, values: Array) -> Array:
        """Sum an array of shape (chains, rows, ...) to the shape (chains, clusters, ...)."""
        return np.add.reduceat(values[:, self._order], self._starts, axis=1)


def between_cluster_variance(
    scores: Array, precisions: Array, rng: np.random.Generator | None = None
) -> Array:
    """Return DerSimonian and Laird's estimate of the random intercepts' variance, or a draw of it.

    Cluster c has the mean residual r_c = scores_c / precisions_c, whose precision is w_c. With k
    clusters that have rows,

        Q = Σ w_c·(r_c − weighted mean of r)²,    variance = (Q − (k − 1)) / (Σw − Σw² / Σw).

    If `rng` is given, Q is first divided by a draw of χ²/df, which reflects its sampling error.
    Both arrays have the shape (chains, clusters), and the result has the shape (chains, 1).
    """
    total_precision = _total(precisions) + 1e-300
    df = _total(precisions > 0) - 1
    cochran_q = _total(scores**2 / (precisions + 1e-300)) - _total(scores) ** 2 / total_precision
    if rng is not None:
        bounded_df = np.maximum(df, MIN_DF)
        cochran_q = cochran_q * bounded_df / rng.chisquare(bounded_df)
    denominator = total_precision - _total(precisions**2) / total_precision
    variance = (cochran_q - df) / np.maximum(denominator, 1e-300)
    return np.where(df > 0, variance.clip(0, MAX_CLUSTER_VARIANCE), 0)


def _total(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)
