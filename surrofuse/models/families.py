"""A GLM family as functions of the linear predictor η, for fitting and for the sandwich."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, row_dots
from surrofuse.models.linalg.regressors import Regressors

_REGRESSION_NAMES = {
    ("gaussian", "identity"): "linear regression",
    ("binomial", "logit"): "logistic regression",
    ("binomial", "probit"): "probit regression",
    ("poisson", "log"): "Poisson regression",
}
"""The usual names of regressions, by the class names of their statsmodels family and link.

The key is not the class itself, because statsmodels has a second class for each link, named in
lower case, and derives the probit link from the logit link.
"""


def expit(eta: Array) -> Array:
    """1 / (1 + exp(−η)). In place, since this is most of the bootstrap's arithmetic."""
    value = np.negative(eta)
    with np.errstate(over="ignore"):
        np.exp(value, out=value)
    value += 1
    return np.reciprocal(value, out=value)


class Linearised(NamedTuple):
    """The score's derivative by row i's log weight is x_i·`scores`[i], plus any `extra`[i]."""

    scores: Array
    information: Array
    """Minus its derivative by β."""
    extra: Array | None = None


class Family:
    """Any statsmodels family and link. Subclasses give closed forms for the common ones."""

    tolerance = 1e-14
    """The Newton decrement at which to stop. Scoring converges only linearly, so it is strict."""

    accelerate = False
    """Whether to lengthen the steps by the curvature that the last one met."""

    starts_at_zero = False
    """Whether the first step of IRLS would make no sense for its equation."""

    def __init__(self, glm: Any, name: str | None = None) -> None:
        self.glm = glm
        self.name = name or type(glm).__name__.lower()
        class_names = (type(glm).__name__.lower(), type(glm.link).__name__.lower())
        self.regression_name = _REGRESSION_NAMES.get(class_names)
        self.binary = isinstance(glm, sm.Binomial)
        self.fixed_scale = isinstance(glm, sm.Binomial | sm.Poisson | sm.NegativeBinomial)
        self._positive = isinstance(glm, sm.Gamma | sm.InverseGaussian)
        self._counts = isinstance(glm, sm.Poisson | sm.NegativeBinomial | sm.Tweedie)
        self.can_separate = self.binary or self._counts

    @property
    def description(self) -> str:
        """The family and its link, as a summary shows them."""
        return f"{self.name} ({type(self.glm.link).__name__.lower()})"

    def name_in_prose(self, penalised: bool) -> str:
        """Return the words that name the regression in a sentence, as in "probit regression"."""
        general_name = f"generalized linear model of the family {self.description}"
        if penalised:
            return f"penalised {self.regression_name or general_name}"
        return self.regression_name or f"a {general_name}"

    @property
    def support(self) -> str:
        """The values that the outcome may take, in words."""
        if self.binary:
            return "values in [0, 1]"
        return "positive values" if self._positive else "values of 0 or more"

    def impossible(self, y: Array) -> Array:
        """Flag the outcomes, or fitted means, that lie outside the family's support."""
        if self.binary:
            return (y < 0) | (y > 1)
        return y <= 0 if self._positive else (y < 0) & self._counts

    def bounded(self, means: Array) -> Array:
        """Means, with any impossible one put at the nearer end of the support."""
        return np.where(self.impossible(means), means.clip(0, 1 if self.binary else None), means)

    def link(self, mean: Array) -> Array:
        """η = link(μ)."""
        return self.glm.link(mean)

    def mean(self, eta: Array) -> Array:
        """The mean μ(η)."""
        return self.glm.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        """The slope dμ/dη."""
        return self.glm.link.inverse_deriv(eta)

    def variance(self, eta: Array) -> Array:
        """The variance function V(μ), without the dispersion."""
        return self.glm.variance(self.mean(eta))

    def gain(self, eta: Array) -> Array:
        """(dμ/dη) / V(μ), which turns a residual into a score. It is 1 for a canonical link."""
        return self.slope(eta) / self.variance(eta)

    def score(self, y: Array, eta: Array) -> Array:
        """The derivative of a row's log-likelihood by η."""
        return self.gain(eta) * (y - self.mean(eta))

    def fisher(self, eta: Array) -> Array:
        """A row's expected information about η."""
        return self.slope(eta) * self.gain(eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """A row's observed information about η, which stays right when the model is wrong."""
        return self.fisher(eta) - (y - self.mean(eta)) * derivative(self.gain, eta)

    def dispersion(self, y: Array, eta: Array, weights: Array, rank: int) -> Array:
        """Pearson's estimate, or 1 where the family fixes it, as in statsmodels."""
        if self.fixed_scale:
            return np.ones(eta.shape[:-1])
        pearson = (weights * (y - self.mean(eta)) ** 2 / self.variance(eta)).sum(axis=-1)
        return pearson / np.maximum(weights.sum(axis=-1) - rank, 1)

    def unit(self, y: Array, weights: Array) -> Array:
        """The size of a Newton decrement of 1 in the outcome's unit, for each replicate."""
        if self.fixed_scale:
            return np.ones(len(weights))
        share = weights / weights.sum(axis=1, keepdims=True)
        average = row_dots(share, y)
        return row_dots(share, (y - average[:, None]) ** 2) / self.glm.variance(average) + 1e-300

    def ridge_share(self, y: Array) -> Array | None:
        """Where a ridge is per unit of weight, how much of each row's weight counts."""
        return None

    def finished(self, x: Regressors, y: Array, weights: Array, coef: Array) -> Array:
        """The coefficients, with any that `newton_system` solved for on the side."""
        return coef

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Each replicate's score and information. The score is NaN where μ is impossible.

        The solver adds any `ridge` to both. It is given for a penalty that depends on it.
        """
        mean, weighted = self.mean(eta), weights * self.gain(eta)
        score = np.where(self.impossible(mean), np.nan, weighted * (y - mean))
        used = weights > 0
        information = np.where(used, weighted * self.slope(eta), 0)
        return x.project(np.where(used, score, 0)), x.gram(information)

    def linearise(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> Linearised:
        """How the score moves with the row weights and with β."""
        return Linearised(weights * self.score(y, eta), x.gram(weights * self.curvature(y, eta)))


def derivative(function: Callable[[Array], Array], eta: Array) -> Array:
    """Differentiate a smooth function of η by central differences, whatever the unit of η."""
    size = np.abs(eta)
    step = 1e-5 * np.maximum(size, 0.01 * np.median(size) or 0.01)
    return (function(eta + step) - function(eta - step)) / (2 * step)


class Canonical(Family):
    """A family with its canonical link, for which scoring is Newton's method."""

    tolerance = 1e-8

    def gain(self, eta: Array) -> Array:
        """The factor of Y − μ in the score, which is 1 under a canonical link."""
        return np.ones_like(eta)

    def variance(self, eta: Array) -> Array:
        """V(μ) = dμ/dη."""
        return self.slope(eta)

    def score(self, y: Array, eta: Array) -> Array:
        """The score by η, which is Y − μ."""
        return y - self.mean(eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """The observed information equals the expected."""
        return self.slope(eta)


class Linear(Canonical):
    """Least squares."""

    def mean(self, eta: Array) -> Array:
        """The mean μ = η."""
        return eta

    def slope(self, eta: Array) -> Array:
        """The slope dμ/dη = 1."""
        return np.ones_like(eta)


class Logistic(Canonical):
    """Logistic regression."""

    def mean(self, eta: Array) -> Array:
        """μ = expit(η)."""
        return expit(eta)

    def slope(self, eta: Array) -> Array:
        """μ(1 − μ), accurate in both tails."""
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Each replicate's score and information."""
        mean = expit(eta)
        work = y - mean
        work *= weights
        score = x.project(work)
        np.subtract(1, mean, out=work)
        work *= mean
        work *= weights
        return score, x.gram(work)


LEAST_SQUARES = Linear(sm.Gaussian())
LOGISTIC = Logistic(sm.Binomial())
