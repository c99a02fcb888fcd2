"""Give imputed values the distribution of their regression's residuals.

A standardised residual is written as an increasing function of a standard normal score z:

    residual = spread(mean) · g(z),
    spread(mean) = constant · (1 + slope · (mean − average mean)).

Here `mean` is the row's linear predictor, and the constant makes the average of spread² equal to 1.
If the residuals look normal, g(z) is z itself. Otherwise g(z) is their own quantile at the
probability Φ(z), so the draws have the data's skewness and heavy tails. The quantiles are drawn by
the Bayesian bootstrap (Rubin, 1981), which carries their uncertainty into the imputations.

Beyond the most extreme residuals, g continues with a slope of 1, because an outcome may call for a
value that no other row has.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from surrofuse.arrays import Array, Index

SIGNIFICANT_Z = 2.0
"""A slope within this many standard errors of zero is set to zero."""

CRITICAL_JARQUE_BERA = 6.0
"""Residuals with a larger statistic are not taken to be normal. This is a test at the 5% level."""

MIN_SPREAD = 0.2
MAX_SPREAD = 4.0
"""The limits on a row's standard deviation, relative to the average. Without them, a spread that is
linear in the mean could reach 0."""

N_KNOTS = 41
"""g is linear between this many equally spaced scores."""

MIN_SLOPE = 1e-3
"""This is added to the slope of g, so that g has an inverse even where quantiles are tied."""


class ResidualShape:
    """The distribution of a linear regression's standardised residuals, in each Markov chain.

    Parameters
    ----------
    residuals : array
        The residuals divided by their standard deviation, of shape (chains, rows).
    means : array
        The linear predictors, of the same shape.
    weights : array
        The rows' weights, of the same shape.
    rng : numpy.random.Generator
        The source of the bootstrap's weights.
    is_normal : bool
        Whether the residuals are taken to be normal without a test.
    """

    def __init__(
        self,
        residuals: Array,
        means: Array,
        weights: Array,
        rng: np.random.Generator,
        is_normal: bool = False,
    ) -> None:
        shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)

        # These three attributes have the shape (chains,).
        self.average_mean = _average(means, shares)
        centred_means = means - self.average_mean[:, None]
        self.slope = _spread_slope(residuals, centred_means, shares)
        spread = (1 + self.slope[:, None] * centred_means).clip(MIN_SPREAD, MAX_SPREAD)
        self.rms_spread = np.sqrt(_average(spread**2, shares)) + 1e-300

        standardised = residuals * self.rms_spread[:, None] / spread
        self.is_normal = is_normal | looks_normal(standardised, shares)

        # The knots and g's values there have the shape (chains, knots). The outermost knot is the
        # score of the most extreme row.
        n_rows = max(np.count_nonzero(weights) / len(weights), 2)
        last_knot = ndtri(1 - 0.5 / n_rows)
        self.knots = np.tile(np.linspace(-last_knot, last_knot, N_KNOTS), (len(weights), 1))
        self.quantiles = self.knots.copy()
        for chain in np.flatnonzero(~self.is_normal):
            used = weights[chain] > 0
            bootstrap_weights = weights[chain, used] * rng.exponential(size=used.sum())
            quantiles = _weighted_quantiles(
                standardised[chain, used], bootstrap_weights, ndtr(self.knots[chain])
            )
            self.quantiles[chain] = quantiles + MIN_SLOPE * self.knots[chain]

    def residual_at(self, score: Array, means: Array, chain: Index) -> Array:
        """Convert normal scores to residuals.

        The arguments are vectors that give each value's score, linear predictor and chain.
        """
        g = self._interpolate(score, chain, self.knots, self.quantiles)
        return self.spread(means, chain) * g

    def score_at(self, residual: Array, means: Array, chain: Index) -> Array:
        """Convert residuals to normal scores. This is the inverse of `residual_at`."""
        g = residual / self.spread(means, chain)
        return self._interpolate(g, chain, self.quantiles, self.knots)

    def spread(self, means: Array, chain: Index) -> Array:
        """Return the standard deviation at some linear predictors, relative to the average."""
        spread = 1 + self.slope[chain] * (means - self.average_mean[chain])
        return spread.clip(MIN_SPREAD, MAX_SPREAD) / self.rms_spread[chain]

    def _interpolate(self, points: Array, chain: Index, grid: Array, values: Array) -> Array:
        """Interpolate each point in its own chain's table, with a slope of 1 beyond the ends.

        `grid` and `values` have the shape (chains, knots).
        """
        if self.is_normal.all():
            return points
        inside = points.clip(grid[chain, 0], grid[chain, -1])
        # The chains' grids are laid end to end, so that one call serves them all.
        offsets = (np.ptp(grid) + 1) * np.arange(len(grid))
        joined_grid = (grid + offsets[:, None]).ravel()
        return np.interp(inside + offsets[chain], joined_grid, values.ravel()) + (points - inside)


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
    """Regress the absolute residuals, relative to their average, on the linear predictors."""
    sizes = np.abs(residuals)
    relative_sizes = sizes / (_average(sizes, shares)[:, None] + 1e-300) - 1
    covariance = _shrunken_average(centred_means * relative_sizes, shares)
    return covariance / (_average(centred_means**2, shares) + 1e-12)


def looks_normal(residuals: Array, shares: Array) -> Array:
    """Flag the chains that pass the Jarque-Bera test. Both arrays have the shape (chains, rows).

    The statistic is n·(skewness²/6 + excess kurtosis²/24), where n is the effective number of rows
    under the weights `shares`, which add up to 1.
    """
    deviations = residuals - _average(residuals, shares)[:, None]
    squares = deviations**2
    variance = _average(squares, shares) + 1e-100
    skewness = _average(squares * deviations, shares) / variance**1.5
    excess_kurtosis = _average(squares * squares, shares) / variance**2 - 3
    effective_n = 1 / _average(shares, shares)
    return effective_n * (skewness**2 / 6 + excess_kurtosis**2 / 24) < CRITICAL_JARQUE_BERA


def _weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Return the quantiles of a weighted vector, interpolating between its sorted values."""
    order = np.argsort(values)
    sorted_weights = weights[order]
    midpoints = (sorted_weights.cumsum() - sorted_weights / 2) / sorted_weights.sum()
    return np.interp(probabilities, midpoints, values[order])
