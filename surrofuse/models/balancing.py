"""Entropy balancing (Hainmueller, 2012): a selection model that is fitted by its moments."""

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array
from surrofuse.models.families import Logistic
from surrofuse.models.linalg.regressors import Regressors


class Balancing(Logistic):
    """Weights exp(η) that give the rows with y = 0 the totals of x that those with y = 1 have.

    The score is Σ w·x·(y − (1 − y)·exp(η)). The first column of x must be constant, so the weights
    have the right sum. A ridge is per unit of that sum, and makes the balance approximate. A row
    that is on both sides has y = ½, and twice its weight.
    """

    starts_at_zero = True

    def __init__(self) -> None:
        super().__init__(sm.Binomial(), "balancing")
        self.can_separate = False

    def ridge_share(self, y: Array) -> Array:
        """The rows with y = 1 carry the ridge."""
        return y

    def score(self, y: Array, eta: Array) -> Array:
        """Y − (1 − y)·exp(η)."""
        return y - self.curvature(y, eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        """(1 − y)·exp(η)."""
        return (1 - y) * np.exp(np.where(y < 1, eta, -np.inf))

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """The score and information with the intercept solved for, so that nothing overflows."""
        balancing, _ = _normalized(y, weights, eta)
        return x.project(weights * y - balancing), x.gram(balancing)

    def finished(self, x: Regressors, y: Array, weights: Array, coef: Array) -> Array:
        """Put in that intercept."""
        coef[:, :1] += _normalized(y, weights, x.predict(coef))[1]
        return coef


def _normalized(y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
    """w·(1 − y)·exp(η + α), and the α at which that sums to Σ w·y."""
    eta = np.where((y < 1) & (weights > 0), eta, -np.inf)
    top = eta.max(axis=1, keepdims=True)
    raw = weights * (1 - y) * np.exp(eta - top)
    factor = (weights * y).sum(axis=1, keepdims=True) / raw.sum(axis=1, keepdims=True)
    return raw * factor, np.log(factor) - top


BALANCING = Balancing()
