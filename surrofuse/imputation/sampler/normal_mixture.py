"""Describe a linear regression's residuals by a mixture of normal distributions.

A normal model regards an extreme outcome as nearly impossible, and so explains it by an extreme
value of the row's missing predictor. For outcomes such as earnings or costs, most extreme values
are just noise. A mixture can have the residuals' skewness and heavy tails, and so allows for that.
"""

import numpy as np

from surrofuse.arrays import Array, Index

STARTING_SHARES = (0.6, 0.3, 0.1)
STARTING_VARIANCES = (0.4, 1.0, 4.0)
"""The three components start at a mean of 0. The residuals have a variance of 1."""

MIN_VARIANCE = 0.05
"""This keeps a component from collapsing onto a few residuals."""

MIN_EXCESS_KURTOSIS = 1.0
SIGNIFICANT_Z = 4.0
"""Residuals have heavy tails if their excess kurtosis is over 1, and over 4 standard errors."""


def has_heavy_tails(residuals: Array, weights: Array) -> bool:
    """Test the residuals, of shape (chains, rows). The row weights have the shape (rows,)."""
    shares = weights / weights.sum()
    variance = residuals**2 @ shares + 1e-100
    excess_kurtosis = np.median(residuals**4 @ shares / variance**2) - 3
    # For n normal values, the kurtosis has a variance of 24 / n. Here 1 / n is Σ shares².
    standard_error = np.sqrt(24 * shares @ shares)
    return bool(excess_kurtosis > max(MIN_EXCESS_KURTOSIS, SIGNIFICANT_Z * standard_error))


class NormalMixture:
    """One mixture for each Markov chain. Its parameters have the shape (components, chains)."""

    def __init__(self, n_chains: int) -> None:
        self.shares = np.tile(np.array(STARTING_SHARES)[:, None], n_chains)
        self.variances = np.tile(np.array(STARTING_VARIANCES)[:, None], n_chains)
        self.means = np.zeros_like(self.shares)

    def update(self, residuals: Array, weights: Array, n_steps: int) -> None:
        """Take steps of the EM algorithm. The shapes are (chains, rows) and (rows,)."""
        chain = np.arange(len(residuals))[:, None]
        for _ in range(n_steps):
            # Each row's weight is divided among the components, as (components, chains, rows).
            log_terms = self._log_terms(residuals, chain)
            terms = np.exp(log_terms - log_terms.max(axis=0))
            divided = weights * terms / terms.sum(axis=0)

            totals = divided.sum(axis=-1) + 1e-12
            self.shares = totals / totals.sum(axis=0)
            self.means = (divided * residuals).sum(axis=-1) / totals
            squares = (residuals - self.means[..., None]) ** 2
            self.variances = np.maximum((divided * squares).sum(axis=-1) / totals, MIN_VARIANCE)

    def log_density(self, residuals: Array, chain: Index) -> Array:
        """Return the log density of each residual in its own chain, up to a constant."""
        return np.logaddexp.reduce(self._log_terms(residuals, chain), axis=0)

    def _log_terms(self, residuals: Array, chain: Index) -> Array:
        """Return the log of each component's share times its density, along a new first axis."""
        log_heights = np.log(self.shares / np.sqrt(self.variances))
        squares = (residuals - self.means[:, chain]) ** 2
        return log_heights[:, chain] - squares / (2 * self.variances[:, chain])
