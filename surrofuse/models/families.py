"""GLM families, as the functions of the linear predictor η that fitting and the sandwich need.

A family with the mean μ(η) and the variance function V(μ) has the score equation

    U(β) = Σ w·x·gain(η)·(y − μ(η)) = 0,    where gain(η) = (dμ/dη) / V(μ).

We call U the total score, and the number gain(η)·(y − μ) a row's score. The design matrix X is a
`Regressors` object `x`, for which `x.project(r)` is Xᵀr and `x.gram(w)` is Xᵀ·diag(w)·X.

A subclass of `Family` can define another estimating equation. It overrides `newton_system` to
change the fit, and `linearise`, or the `score` and `curvature` that it calls, to change the
sandwich variance.

Several replicates of a fit, such as bootstrap resamples, are solved at once. The functions of y and
η work element by element, on arrays with shape (..., rows), where "..." is any replicate axis.
"""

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
    """Return 1 / (1 + exp(−η)). One array is reused, as this is most of the bootstrap's work."""
    value = np.negative(eta)
    with np.errstate(over="ignore"):
        np.exp(value, out=value)
    value += 1
    return np.reciprocal(value, out=value)


class Linearised(NamedTuple):
    """The derivatives of the total score U by the row weights and by the coefficients β.

    The derivative by row i's log weight is `x[i] * scores[i] + extra[i]`.
    """

    scores: Array
    """Each row's weighted score, with shape (..., rows)."""
    information: Array
    """The observed information −∂U/∂β, with shape (..., rank, rank)."""
    extra: Array | None = None
    """A term with shape (..., rows, rank), if one row's weight also changes other rows' scores."""


class Family:
    """Any statsmodels family and link. Subclasses give closed forms for the common ones.

    Attributes
    ----------
    glm : statsmodels family
        The family and link that this object wraps.
    name : str
        The family's name in summaries and messages.
    regression_name : str or None
        The usual name of the regression, such as "probit regression", if it has one.
    binary : bool
        Whether the family is the binomial.
    fixed_scale : bool
        Whether the dispersion is fixed at 1.
    can_separate : bool
        Whether the coefficients can tend to infinity, so that the solver must test for separation.
    """

    tolerance = 1e-14
    """The solver stops when the Newton decrement UᵀH⁻¹U, where H is the information, is below this
    times `unit`. The value is strict because Fisher scoring converges only linearly."""

    accelerate = False
    """Whether the solver adapts the length of each step to the curvature along the last step."""

    starts_at_zero = False
    """Whether the solver starts from β = 0, because the usual first step of iteratively reweighted
    least squares does not apply to this equation."""

    def __init__(self, glm: Any, name: str | None = None) -> None:
        self.glm = glm
        self.name = name or type(glm).__name__.lower()
        class_names = (type(glm).__name__.lower(), type(glm.link).__name__.lower())
        self.regression_name = _REGRESSION_NAMES.get(class_names)
        self.binary = isinstance(glm, sm.Binomial)
        self.fixed_scale = isinstance(glm, sm.Binomial | sm.Poisson | sm.NegativeBinomial)
        self._is_positive = isinstance(glm, sm.Gamma | sm.InverseGaussian)
        self._is_non_negative = isinstance(glm, sm.Poisson | sm.NegativeBinomial | sm.Tweedie)
        self.can_separate = self.binary or self._is_non_negative

    @property
    def description(self) -> str:
        """The family and its link, as a summary shows them."""
        return f"{self.name} ({type(self.glm.link).__name__.lower()})"

    def name_in_prose(self, penalised: bool) -> str:
        """Return the words that name the regression in a sentence, as in "probit regression"."""
        general_name = f"generalized linear model of the family {self.description}"
        if penalised:
            return f"penalized {self.regression_name or general_name}"
        return self.regression_name or f"a {general_name}"

    @property
    def support(self) -> str:
        """The values that the outcome may take, in words, for a family that restricts them."""
        if self.binary:
            return "values in [0, 1]"
        if self._is_positive:
            return "positive values"
        return "values of 0 or more"

    def impossible(self, y: Array) -> Array:
        """Flag the outcomes, or fitted means, that lie outside the family's support."""
        if self.binary:
            return (y < 0) | (y > 1)
        if self._is_positive:
            return y <= 0
        if self._is_non_negative:
            return y < 0
        return np.zeros_like(y, dtype=bool)

    def bounded(self, means: Array) -> Array:
        """Return the means, with any impossible one moved to the nearer end of the support."""
        upper_limit = 1 if self.binary else None
        return np.where(self.impossible(means), means.clip(0, upper_limit), means)

    def link(self, mean: Array) -> Array:
        """Return the linear predictor η that gives this mean."""
        return self.glm.link(mean)

    def mean(self, eta: Array) -> Array:
        """Return the mean μ(η)."""
        return self.glm.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        """Return dμ/dη."""
        return self.glm.link.inverse_deriv(eta)

    def variance(self, eta: Array) -> Array:
        """Return the variance function V(μ), without the dispersion."""
        return self.glm.variance(self.mean(eta))

    def gain(self, eta: Array) -> Array:
        """Return (dμ/dη) / V(μ), the factor that turns a residual into a score."""
        return self.slope(eta) / self.variance(eta)

    def score(self, y: Array, eta: Array) -> Array:
        """Return the derivative of each row's log-likelihood by η."""
        return self.gain(eta) * (y - self.mean(eta))

    def fisher(self, eta: Array) -> Array:
        """Return each row's expected information about η, which is its working weight."""
        return self.slope(eta) * self.gain(eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return each row's observed information, which is minus the derivative of `score` by η."""
        return self.fisher(eta) - (y - self.mean(eta)) * numerical_derivative(self.gain, eta)

    def dispersion(self, y: Array, eta: Array, weights: Array, rank: int) -> Array:
        """Return Pearson's estimate of the dispersion, or 1 if it is fixed, with shape (...)."""
        if self.fixed_scale:
            return np.ones(eta.shape[:-1])
        pearson = (weights * (y - self.mean(eta)) ** 2 / self.variance(eta)).sum(axis=-1)
        return pearson / np.maximum(weights.sum(axis=-1) - rank, 1)

    def unit(self, y: Array, weights: Array) -> Array:
        """Return the factor by which the solver multiplies `tolerance`, with shape (replicates,).

        It is the dispersion of a model with only an intercept, so that convergence does not depend
        on the outcome's unit. `weights` has the shape (replicates, rows).
        """
        if self.fixed_scale:
            return np.ones(len(weights))
        shares = weights / weights.sum(axis=1, keepdims=True)
        mean_y = row_dots(shares, y)
        variance_y = row_dots(shares, (y - mean_y[:, None]) ** 2)
        return variance_y / self.glm.variance(mean_y) + 1e-300

    def ridge_share(self, y: Array) -> Array | None:
        """Return the share of each row's weight that counts towards a ridge, or None.

        None means that a ridge is used as it is given. Otherwise the ridge is per unit of weight,
        and is multiplied by Σ w·share.
        """
        return None

    def finished(self, x: Regressors, y: Array, weights: Array, coef: Array) -> Array:
        """Return the final coefficients, with shape (replicates, rank), after the last iteration.

        A family whose `newton_system` solves for some coefficients itself adds them here.
        """
        return coef

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Return U, as (..., rank), and the expected information, as (..., rank, rank).

        U is NaN if a row with positive weight has an impossible mean, and the solver then
        halves its step. The solver adds any `ridge` to both results itself. The ridge is passed
        here only for a family whose own penalty depends on it, as Firth's does.
        """
        mean = self.mean(eta)
        weighted_gain = weights * self.gain(eta)
        row_scores = np.where(self.impossible(mean), np.nan, weighted_gain * (y - mean))
        has_weight = weights > 0
        row_information = np.where(has_weight, weighted_gain * self.slope(eta), 0)
        return x.project(np.where(has_weight, row_scores, 0)), x.gram(row_information)

    def linearise(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> Linearised:
        """Return the derivatives of U by the row weights and by β, for the sandwich variance."""
        scores = weights * self.score(y, eta)
        information = x.gram(weights * self.curvature(y, eta))
        return Linearised(scores, information)


def numerical_derivative(function: Callable[[Array], Array], eta: Array) -> Array:
    """Differentiate a smooth function of η by central differences.

    The step is proportional to |η|, so that the unit of η does not matter. It has a lower limit,
    for the values of η that are near zero.
    """
    size = np.abs(eta)
    smallest_size = 0.01 * np.median(size)
    if smallest_size == 0:
        smallest_size = 0.01
    step = 1e-5 * np.maximum(size, smallest_size)
    return (function(eta + step) - function(eta - step)) / (2 * step)


class Canonical(Family):
    """A family with its canonical link, for which Fisher scoring is Newton's method."""

    tolerance = 1e-8

    def gain(self, eta: Array) -> Array:
        """Return the factor of y − μ in the score, which is 1 under a canonical link."""
        return np.ones_like(eta)

    def variance(self, eta: Array) -> Array:
        """Return V(μ), which equals dμ/dη."""
        return self.slope(eta)

    def score(self, y: Array, eta: Array) -> Array:
        """Return each row's score, which is y − μ."""
        return y - self.mean(eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return each row's observed information, which equals the expected information dμ/dη."""
        return self.slope(eta)


class Linear(Canonical):
    """Least squares."""

    def mean(self, eta: Array) -> Array:
        """Return μ = η."""
        return eta

    def slope(self, eta: Array) -> Array:
        """Return dμ/dη = 1."""
        return np.ones_like(eta)


class Logistic(Canonical):
    """Logistic regression."""

    def mean(self, eta: Array) -> Array:
        """Return μ = expit(η)."""
        return expit(eta)

    def slope(self, eta: Array) -> Array:
        """Return dμ/dη = μ(1 − μ), in a form that is accurate in both tails."""
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each replicate's U = Xᵀw(y − μ) and information Xᵀ diag(wμ(1 − μ)) X."""
        mean = expit(eta)
        row_scores = y - mean
        row_scores *= weights
        score = x.project(row_scores)

        # The rows' scores are no longer needed, so their memory is reused.
        row_information = np.subtract(1, mean, out=row_scores)
        row_information *= mean
        row_information *= weights
        return score, x.gram(row_information)


LEAST_SQUARES = Linear(sm.Gaussian())
LOGISTIC = Logistic(sm.Binomial())
