"""The likelihoods of the regressions that the imputation fits.

Every function takes a response y and a linear predictor eta, and works element by element.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surrofuse.arrays import Array
from surrofuse.models.families import expit

MAX_EXPONENT = 200
"""The exponential of this number can be squared and still be a finite float."""


@dataclass(frozen=True)
class Likelihood:
    """One row's likelihood at a dispersion of 1, and the prior that goes with it."""

    name: str
    log_density: Callable[[Array, Array], Array]
    """Gives the log density of y, up to a term that does not depend on eta."""
    derivatives: Callable[[Array, Array], tuple[Array, Array]]
    """Gives the score with respect to eta, and the expected information."""
    prior_sd: float
    """The prior standard deviation of a standardised predictor's coefficient."""
    has_dispersion: bool = False
    """Whether a dispersion is estimated. Otherwise it is 1."""


def bounded_exp(eta: Array) -> Array:
    """Return exp(eta), which neither overflows nor reaches 0."""
    return np.exp(eta.clip(-MAX_EXPONENT, MAX_EXPONENT))


def _normal_log_density(y: Array, eta: Array) -> Array:
    return -0.5 * (y - eta) ** 2


def _normal_derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    return y - eta, np.ones_like(eta)


def _binomial_log_density(y: Array, eta: Array) -> Array:
    return y * eta - np.logaddexp(0, eta)


def _binomial_derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    """Return the score and the information, which stays positive at a probability of 0 or 1."""
    mean = expit(eta)
    return y - mean, mean * (1 - mean) + 1e-12


def _poisson_log_density(y: Array, eta: Array) -> Array:
    return y * eta - bounded_exp(eta)


def _poisson_derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    mean = bounded_exp(eta)
    return y - mean, mean


def _gamma_log_density(y: Array, eta: Array) -> Array:
    return -y * bounded_exp(-eta) - eta


def _gamma_derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    return y * bounded_exp(-eta) - 1, np.ones_like(eta)


# A standardised response or a log rate seldom changes by more than 1 for each standard deviation of
# a predictor. For log odds, 2.5 is the prior scale of Gelman, Jakulin, Pittau and Su (2008).
NORMAL = Likelihood(
    "normal", _normal_log_density, _normal_derivatives, prior_sd=1.0, has_dispersion=True
)
BINOMIAL = Likelihood("binomial", _binomial_log_density, _binomial_derivatives, prior_sd=2.5)
POISSON = Likelihood("Poisson", _poisson_log_density, _poisson_derivatives, prior_sd=1.0)
QUASI_POISSON = Likelihood(
    "quasi-Poisson", _poisson_log_density, _poisson_derivatives, prior_sd=1.0, has_dispersion=True
)
GAMMA = Likelihood(
    "gamma", _gamma_log_density, _gamma_derivatives, prior_sd=1.0, has_dispersion=True
)


def negative_binomial(alpha: Array) -> Likelihood:
    """Return the likelihood of a count whose variance is proportional to μ + α·μ².

    The link is the logarithm. `alpha` must broadcast against the linear predictor.
    """

    def log_density(y: Array, eta: Array) -> Array:
        return y * eta - (y + 1 / alpha) * np.logaddexp(0, eta + np.log(alpha))

    def derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        inflation = 1 + alpha * mean
        return (y - mean) / inflation, mean / inflation

    return replace(
        QUASI_POISSON, name="negative binomial", log_density=log_density, derivatives=derivatives
    )
