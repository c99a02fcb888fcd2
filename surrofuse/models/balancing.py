"""Entropy balancing (Hainmueller, 2012), written as a family for the GLM solver.

The rows with y = 0 are reweighted by exp(η), where η = xᵀβ, so that their totals of x equal those
of the rows with y = 1. The coefficients solve

    Σ w·x·(y − (1 − y)·exp(η)) = 0.

This is a logistic model for y, with odds exp(η), that is fitted by its moments and not by maximum
likelihood. The targeted estimator uses it to weight the observational study (y = 0) to the trial
(y = 1).
"""

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array
from surrofuse.models.families import Logistic
from surrofuse.models.linalg.regressors import Regressors


class Balancing(Logistic):
    """The estimating equation of entropy balancing.

    The first column of x must be all ones, so that the balancing weights sum to Σ w·y. A ridge is
    multiplied by that sum, and makes the balance approximate. A row that belongs to both groups has
    y = ½ and twice its weight. The model may not have an offset.
    """

    starts_at_zero = True

    def __init__(self) -> None:
        super().__init__(sm.Binomial(), "balancing")
        self.can_separate = False

    def ridge_share(self, y: Array) -> Array:
        """Return y, since the ridge is per unit of Σ w·y."""
        return y

    def score(self, y: Array, eta: Array) -> Array:
        """Return y − (1 − y)·exp(η)."""
        return y - self.curvature(y, eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return (1 − y)·exp(η), which is 0 where y = 1 even if exp(η) would overflow."""
        return (1 - y) * np.exp(np.where(y < 1, eta, -np.inf))

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Return Xᵀ(w·y − b) and Xᵀ·diag(b)·X, where b are the balancing weights.

        The intercept is solved for in closed form, so that exp(η) cannot overflow. Its entry of the
        score is then 0, and the solver's own intercept has no effect until `finished` corrects it.
        """
        balancing_weights, _ = _normalise_weights(y, weights, eta)
        return x.project(weights * y - balancing_weights), x.gram(balancing_weights)

    def finished(self, x: Regressors, y: Array, weights: Array, coef: Array) -> Array:
        """Add to `coef`, in place, the intercept that `newton_system` solved for."""
        _, intercept = _normalise_weights(y, weights, x.predict(coef))
        coef[:, :1] += intercept
        return coef


def _normalise_weights(y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
    """Return the weights w·(1 − y)·exp(η + α), and the intercept α that makes them sum to Σ w·y.

    The weights have the shape (replicates, rows), and α has (replicates, 1). A replicate is one of
    several fits that are solved together.
    """
    eta = np.where((y < 1) & (weights > 0), eta, -np.inf)
    largest_eta = eta.max(axis=1, keepdims=True)
    unnormalised = weights * (1 - y) * np.exp(eta - largest_eta)
    target_total = (weights * y).sum(axis=1, keepdims=True)
    factor = target_total / unnormalised.sum(axis=1, keepdims=True)
    return unnormalised * factor, np.log(factor) - largest_eta


BALANCING = Balancing()
