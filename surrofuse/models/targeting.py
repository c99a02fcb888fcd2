"""The targeting step (van der Laan and Rubin, 2006): move a fit until its residuals cancel."""

import numpy as np

from surrofuse.arrays import Array
from surrofuse.models.families import Family, Linear


class Targeting(Family):
    """The equation Σ w·x·(y − μ(η)) = 0, which is the score only under a canonical link.

    With `per_weight`, a ridge is per unit of weight.
    """

    def __init__(self, base: Family, per_weight: bool) -> None:
        super().__init__(base.glm, base.name)
        self.base, self.per_weight = base, per_weight

    def ridge_share(self, y: Array) -> Array | None:
        """Every row carries the ridge, if it is per unit of weight."""
        return np.ones_like(y) if self.per_weight else None

    def mean(self, eta: Array) -> Array:
        """The mean μ(η)."""
        return self.base.mean(eta)

    def slope(self, eta: Array) -> Array:
        """The slope dμ/dη."""
        return self.base.slope(eta)

    def gain(self, eta: Array) -> Array:
        """1, or −1 for a link that falls, so that the information is positive."""
        return np.copysign(1.0, self.slope(eta))

    def curvature(self, y: Array, eta: Array) -> Array:
        """The curvature |dμ/dη|."""
        return np.abs(self.slope(eta))

    def unit(self, y: Array, weights: Array) -> Array:
        """The base family's, in this equation's scale."""
        if self.fixed_scale:
            return super().unit(y, weights)
        eta = self.link((weights * y).sum(axis=1) / weights.sum(axis=1))
        return super().unit(y, weights) / np.abs(self.base.gain(eta))


def targeting(family: Family) -> Family:
    """The targeting step for an outcome of that family."""
    return family if isinstance(family, Linear) else Targeting(family, per_weight=True)


def recalibrating(family: Family) -> Family:
    """The targeting equation under an ordinary ridge, for a step that also refits slopes."""
    return family if isinstance(family, Linear) else Targeting(family, per_weight=False)
