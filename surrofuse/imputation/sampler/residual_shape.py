"""Let an imputed number be skewed, and spread more where its mean is larger, as its data are."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from surrofuse.arrays import Array, Index

SIGNIFICANT = 2.0
"""An estimate within so many standard errors of zero is taken for zero, so normal data stay so."""
MOST_SKEWNESS = 4.0
"""A sample's skewness beyond this is the work of a few rows."""
SPREAD_LIMITS = 0.2, 4.0
"""On a row's standard deviation, relative to the average one. A line in the mean could reach 0."""
SHORT_TAIL = -1.0
"""The log of the least slope of a residual by its normal score. A log-normal's short tail ends,
and values that the outcome calls for could lie past its end."""

_NODES, _MASSES = hermegauss(41)
_MASSES = _MASSES / _MASSES.sum()


class ResidualShape:
    """Each chain's residuals, with a variance of 1, as an increasing function of a normal score.

    ::

        residual = spread(mean) · (a shifted log-normal with the residuals' skewness)

    Parameters
    ----------
    residuals, means, weights : array
        A row for each chain. The spread is the regression of the absolute residuals on the means.
    """

    def __init__(self, residuals: Array, means: Array, weights: Array) -> None:
        share = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)

        def average(values: Array) -> Array:
            return np.einsum("cn,cn->c", share, values)

        def if_significant(parts: Array) -> Array:
            """The average of `parts`, shrunk towards zero by its standard error."""
            value = average(parts)
            variance = average(share * (parts - value[:, None]) ** 2)
            return value * (1 - SIGNIFICANT**2 * variance / (value**2 + 1e-300)).clip(0)

        self.middle, size = average(means), np.abs(residuals)
        centred = means - self.middle[:, None]
        relative = size / (average(size)[:, None] + 1e-300) - 1
        self.slope = if_significant(centred * relative) / (average(centred**2) + 1e-12)
        spread = (1 + self.slope[:, None] * centred).clip(*SPREAD_LIMITS)
        self.typical = np.sqrt(average(spread**2)) + 1e-300
        even = residuals / spread
        even /= np.sqrt(average(even**2))[:, None] + 1e-300
        # Taking off 3·even leaves the third moment as it is, and gives its standard error.
        skewness = if_significant(even * (even**2 - 3)).clip(-MOST_SKEWNESS, MOST_SKEWNESS)
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # the log-normal's SD over its mean
        self.bend = np.copysign(np.sqrt(np.log1p(variation**2)) + 1e-6, skewness)
        bent = _bent(_NODES, self.bend[:, None])
        self.mean = bent @ _MASSES
        self.sd = np.sqrt((bent - self.mean[:, None]) ** 2 @ _MASSES)

    def _spread(self, means: Array, chain: Index) -> Array:
        line = 1 + self.slope[chain] * (means - self.middle[chain])
        return line.clip(*SPREAD_LIMITS) / (self.typical * self.sd)[chain]

    def residual(self, score: Array, means: Array, chain: Index) -> Array:
        """The residuals at some normal scores, for cells with given means and chains."""
        return self._spread(means, chain) * (_bent(score, self.bend[chain]) - self.mean[chain])

    def score(self, residual: Array, means: Array, chain: Index) -> Array:
        """The inverse of `residual`."""
        bend, knee = self.bend[chain], np.expm1(SHORT_TAIL)
        height = bend * (residual / self._spread(means, chain) + self.mean[chain])
        beyond = np.minimum(height - knee, 0) / np.exp(SHORT_TAIL)
        return (np.log1p(np.maximum(height, knee)) + beyond) / bend


def _bent(score: Array, bend: Array) -> Array:
    """(exp(bend · score) − 1) / bend, continued as a line in the short tail."""
    power = bend * score
    beyond = np.minimum(power - SHORT_TAIL, 0) * np.exp(SHORT_TAIL)
    return (np.expm1(np.maximum(power, SHORT_TAIL)) + beyond) / bend
