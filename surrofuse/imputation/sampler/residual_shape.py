"""Give imputed values the skewness and the unequal spread of their regression's residuals.

A residual with mean 0 and an average variance of 1 is written as an increasing function of a
standard normal score z:

    residual = constant · spread(mean) · (g(z) − E[g(z)]),
    spread(mean) = 1 + slope · (mean − average mean),
    g(z) = (exp(σ·z) − 1) / σ.

Here `mean` is the row's fitted value. g(z) is a shifted log-normal, whose shape σ has the sign of
the skewness. With σ near 0 and a slope of 0, the residual is z itself.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from surrofuse.arrays import Array, Index

SIGNIFICANT_Z = 2.0
"""A slope or a skewness within this many standard errors of zero is set to zero, so that normal
data get normal draws."""

MAX_SKEWNESS = 4.0
"""A larger sample skewness is caused by a few rows."""

MIN_SPREAD = 0.2
MAX_SPREAD = 4.0
"""The limits on a row's standard deviation, relative to the average. Without them, a spread that is
linear in the mean could reach 0."""

LINEAR_TAIL_START = -1.0
"""Where σ·z is below this value, g continues as a straight line. A log-normal's short tail ends at
a finite point, and the outcome could call for values beyond that point."""

# Gauss-Hermite quadrature gives the mean and the variance of g(z).
_NODES, _NODE_WEIGHTS = hermegauss(41)
_NODE_PROBABILITIES = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()


class ResidualShape:
    """The distribution of a linear regression's standardised residuals, in each Markov chain.

    Parameters
    ----------
    residuals : array
        The regression's residuals, of shape (chains, rows).
    means : array
        Its fitted values, of the same shape.
    weights : array
        The rows' weights, of the same shape.
    """

    def __init__(self, residuals: Array, means: Array, weights: Array) -> None:
        shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)

        # Every attribute has the shape (chains,).
        self.average_mean = _average(means, shares)
        centred_means = means - self.average_mean[:, None]
        self.slope = _spread_slope(residuals, centred_means, shares)
        spread = (1 + self.slope[:, None] * centred_means).clip(MIN_SPREAD, MAX_SPREAD)
        self.rms_spread = np.sqrt(_average(spread**2, shares)) + 1e-300

        standardised = residuals / spread
        standardised /= np.sqrt(_average(standardised**2, shares))[:, None] + 1e-300
        self.sigma = _lognormal_shape(_skewness(standardised, shares))
        g = _shifted_lognormal(_NODES, self.sigma[:, None])
        self.g_mean = g @ _NODE_PROBABILITIES
        self.g_sd = np.sqrt((g - self.g_mean[:, None]) ** 2 @ _NODE_PROBABILITIES)

    def residual_at(self, score: Array, means: Array, chain: Index) -> Array:
        """Convert normal scores to residuals.

        The arguments are vectors that give each value's score, fitted mean and chain.
        """
        g = _shifted_lognormal(score, self.sigma[chain])
        return self._multiplier(means, chain) * (g - self.g_mean[chain])

    def score_at(self, residual: Array, means: Array, chain: Index) -> Array:
        """Convert residuals to normal scores. This is the inverse of `residual_at`."""
        g = residual / self._multiplier(means, chain) + self.g_mean[chain]
        return _inverse_shifted_lognormal(g, self.sigma[chain])

    def _multiplier(self, means: Array, chain: Index) -> Array:
        """Return spread(mean) times the constant that makes the average variance 1."""
        spread = 1 + self.slope[chain] * (means - self.average_mean[chain])
        return spread.clip(MIN_SPREAD, MAX_SPREAD) / (self.rms_spread * self.g_sd)[chain]


def _average(values: Array, shares: Array) -> Array:
    """Average (chains, rows) over the rows, with weights that add up to 1 in each chain."""
    return np.einsum("cn,cn->c", shares, values)


def _shrunken_average(values: Array, shares: Array) -> Array:
    """Return each chain's average, shrunk towards zero, and exactly zero if not significant."""
    average = _average(values, shares)
    sampling_variance = _average(shares * (values - average[:, None]) ** 2, shares)
    shrinkage = 1 - SIGNIFICANT_Z**2 * sampling_variance / (average**2 + 1e-300)
    return average * shrinkage.clip(0)


def _spread_slope(residuals: Array, centred_means: Array, shares: Array) -> Array:
    """Regress the absolute residuals, relative to their average, on the fitted means."""
    sizes = np.abs(residuals)
    relative_sizes = sizes / (_average(sizes, shares)[:, None] + 1e-300) - 1
    covariance = _shrunken_average(centred_means * relative_sizes, shares)
    return covariance / (_average(centred_means**2, shares) + 1e-12)


def _skewness(standardised: Array, shares: Array) -> Array:
    """Estimate each chain's skewness from residuals r that have mean 0 and variance 1."""
    # r³ − 3r has the same average as r³, and its variance gives that average's standard error.
    skewness = _shrunken_average(standardised * (standardised**2 - 3), shares)
    return skewness.clip(-MAX_SKEWNESS, MAX_SKEWNESS)


def _lognormal_shape(skewness: Array) -> Array:
    """Return the σ that gives a skewness. It is never exactly 0, because g divides by it."""
    # A log-normal with the coefficient of variation v has the skewness v³ + 3v. This solves for v.
    variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    return np.copysign(np.sqrt(np.log1p(variation**2)) + 1e-6, skewness)


def _shifted_lognormal(score: Array, sigma: Array) -> Array:
    """Return g(z) = (exp(σ·z) − 1) / σ, continued as a straight line in its short tail."""
    exponent = sigma * score
    linear_part = np.minimum(exponent - LINEAR_TAIL_START, 0) * np.exp(LINEAR_TAIL_START)
    return (np.expm1(np.maximum(exponent, LINEAR_TAIL_START)) + linear_part) / sigma


def _inverse_shifted_lognormal(g: Array, sigma: Array) -> Array:
    """Return the score z at which `_shifted_lognormal` has the value g."""
    height = sigma * g
    tail_height = np.expm1(LINEAR_TAIL_START)
    linear_part = np.minimum(height - tail_height, 0) / np.exp(LINEAR_TAIL_START)
    return (np.log1p(np.maximum(height, tail_height)) + linear_part) / sigma
