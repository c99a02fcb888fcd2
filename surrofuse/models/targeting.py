"""The targeting step of TMLE (van der Laan and Rubin, 2006), as a family for the GLM solver.

Targeted maximum likelihood estimation (TMLE) updates an initial fit until its weighted residuals
cancel. With the initial linear predictor as an offset, the update ε solves

    Σ w·x·(y − μ(η)) = 0,    where η = offset + xᵀε.

Under a canonical link this is the GLM's own score equation. Under any other link the score has a
further factor (dμ/dη)/V(μ), which the targeting step must leave out.
"""

import numpy as np

from surrofuse.arrays import Array
from surrofuse.models.families import Family, Linear


class Targeting(Family):
    """The targeting equation, with the mean function μ of the outcome's family `base`.

    If `ridge_per_weight` is true, any ridge is multiplied by the sum of the row weights.
    """

    def __init__(self, base: Family, ridge_per_weight: bool) -> None:
        super().__init__(base.glm, base.name)
        self.base = base
        self.ridge_per_weight = ridge_per_weight

    def ridge_share(self, y: Array) -> Array | None:
        """Return 1 for every row if the ridge is per unit of weight, and otherwise None."""
        return np.ones_like(y) if self.ridge_per_weight else None

    def mean(self, eta: Array) -> Array:
        """Return the mean μ(η)."""
        return self.base.mean(eta)

    def slope(self, eta: Array) -> Array:
        """Return dμ/dη."""
        return self.base.slope(eta)

    def gain(self, eta: Array) -> Array:
        """Return the factor of y − μ: 1, or −1 for a decreasing link to keep curvature positive."""
        return np.copysign(1.0, self.slope(eta))

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return minus the derivative of a row's term by η, which is |dμ/dη|."""
        return np.abs(self.slope(eta))

    def unit(self, y: Array, weights: Array) -> Array:
        """Return the factor of the solver's tolerance, for `weights` of shape (replicates, rows).

        A GLM's factor is its dispersion. This equation's score and information both lack the factor
        g = (dμ/dη)/V(μ), so its Newton decrement is the GLM's divided by |g|. The dispersion is
        therefore divided by |g| too, at the mean of y. With a fixed dispersion the factor is 1.
        """
        if self.fixed_scale:
            return super().unit(y, weights)
        mean_y = (weights * y).sum(axis=1) / weights.sum(axis=1)
        return super().unit(y, weights) / np.abs(self.base.gain(self.link(mean_y)))


def targeting_family(family: Family) -> Family:
    """Return the targeting equation for an outcome's family, with a ridge per unit of weight.

    Least squares already solves the targeting equation, so it is returned unchanged.
    """
    if isinstance(family, Linear):
        return family
    return Targeting(family, ridge_per_weight=True)


def recalibration_family(family: Family) -> Family:
    """Return the targeting equation with an ordinary ridge, for a step that also refits slopes."""
    if isinstance(family, Linear):
        return family
    return Targeting(family, ridge_per_weight=False)
