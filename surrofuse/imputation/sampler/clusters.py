"""Sums by cluster, and the variance of the random intercepts in an imputation model."""

import numpy as np
from scipy import sparse

from surrofuse.arrays import Array, Index

MIN_DF = 4
"""With fewer degrees of freedom, a drawn variance would occasionally be enormous."""

MAX_CLUSTER_VARIANCE = 9.0
"""This allows random intercepts with a standard deviation of 3, in standard deviations of the
response or in logits. The limit is needed because a few clusters cannot bound the variance."""


class ClusterIndex:
    """The clusters of a set of rows, with a sparse matrix that makes sums by cluster fast.

    Parameters
    ----------
    labels : array of int
        Each row's cluster, numbered from 0 with no number skipped.
    """

    def __init__(self, labels: Index) -> None:
        self.labels = labels
        self.count = int(labels.max()) + 1
        rows = np.arange(len(labels))
        self._membership = sparse.csr_matrix((np.ones(len(labels)), (labels, rows)))

    def sums(self, values: Array) -> Array:
        """Sum an array of shape (chains, rows, ...) to the shape (chains, clusters, ...)."""
        return np.array([self._membership @ one_chain for one_chain in values])


def between_cluster_variance(
    scores: Array, precisions: Array, rng: np.random.Generator | None = None
) -> Array:
    """Return a moment estimate of the random intercepts' variance, or a draw of it.

    Cluster c has the mean residual r_c = scores_c / precisions_c, whose precision is p_c. With any
    weights w_c, the estimate of DerSimonian and Kacker (2007) is

        Q = Σ w·(r − weighted mean of r)²,
        variance = (Q − Σ w/p + Σ (w²/p) / Σw) / (Σw − Σw²/Σw).

    The usual weights are w = p. Here w = p²/(1 + p), which is the same for a precise cluster. But a
    small cluster with one unexpected event has a tiny p and an enormous r, and must not dominate.

    If `rng` is given, Q is first divided by a draw of χ²/df, which reflects its sampling error.
    Both arrays have the shape (chains, clusters), and the result has the shape (chains, 1).
    """
    ratios = precisions / (1 + precisions)  # These are w/p, so that nothing is divided by p.
    weights = ratios * precisions
    total_weight = _total(weights) + 1e-300
    df = _total(precisions > 0) - 1
    cochran_q = _total(scores**2 / (1 + precisions)) - _total(ratios * scores) ** 2 / total_weight
    expected_q = _total(ratios) - _total(ratios * weights) / total_weight
    if rng is not None:
        bounded_df = np.maximum(df, MIN_DF)
        cochran_q = cochran_q * bounded_df / rng.chisquare(bounded_df)
    denominator = total_weight - _total(weights**2) / total_weight
    variance = (cochran_q - expected_q) / np.maximum(denominator, 1e-300)
    return np.where(df > 0, variance.clip(0, MAX_CLUSTER_VARIANCE), 0)


def _total(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)
