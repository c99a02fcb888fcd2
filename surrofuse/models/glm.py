"""A fitted GLM, and how a function of its coefficients moves with each row's inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index, diagonal, flip, inverse_root, row_dots, times
from surrofuse.models import newton
from surrofuse.models.families import Family
from surrofuse.models.regressors import Regressors


@dataclass(frozen=True)
class Derivatives:
    """How some functions of a fit move with its inputs. Arrays end in (functions, rows)."""

    influence: Array
    """The derivative by each row's log weight."""
    by_input: dict[str, Array]
    """The derivative by each other input, such as the response."""
    leverage: Array | None = None
    """Each row's share of the information, or with clusters each cluster's."""
    row_leverage: Array | None = None


@dataclass(frozen=True)
class GLM:
    """A GLM's estimating equation, Σ w·x·score(y, xβ + offset) = 0, and its root.

    The root has a leading replicate axis if the weights have one.
    """

    family: Family
    y: Array
    weights: Array
    offset: Array | None
    coef: Array
    converged: Array
    divergence: Array
    """Under separation, the direction in which the coefficients run to infinity; else zero."""
    unidentified: Array | None = None
    """Each replicate's projector onto the directions that its rows lack, if any lacks one."""
    information: Any = None
    """A single fit's, at Newton's last iterate."""
    iterations: int = 0
    ridge: Array | None = None
    """Each coefficient's λ, which takes λβ from the score."""

    @classmethod
    def fit(
        cls,
        family: Family,
        x: Regressors,
        y: Array,
        weights: Array,
        offset: Array | None = None,
        near: GLM | None = None,
        ridge: Array | None = None,
    ) -> GLM:
        """Solve for each row of `weights`, starting from the fit `near` if it is sound."""
        start = near.coef if near is not None and near.sound else None
        several = weights.ndim == 2
        unidentified = (
            newton.unidentified_directions(x, weights) if several and ridge is None else None
        )
        penalty, each = _whole_ridge(family, y, weights, ridge), np.atleast_2d(weights)
        root = newton.solve(family, x, y, each, start, unidentified, offset, penalty)
        which: Any = slice(None) if several else 0
        solved = root.coef[which], root.converged[which], root.divergence[which]
        information = None if several else root.information[0]
        return cls(
            family, y, weights, offset, *solved, unidentified, information, root.iterations, ridge
        )

    @property
    def sound(self) -> bool:
        """Whether the fit has reached a finite optimum."""
        return bool(self.converged.all() and not self.divergence.any())

    @property
    def penalty(self) -> Array | None:
        """The ridge, times the weight that carries it if the family has it so."""
        return _whole_ridge(self.family, self.y, self.weights, self.ridge)

    def eta(self, x: Regressors) -> Array:
        """The linear predictor on the fitting rows."""
        eta = times(x.values, self.coef)
        return eta if self.offset is None else eta + self.offset

    def dispersion(self, x: Regressors) -> Array:
        """Pearson's estimate, or 1 where the family fixes it."""
        return self.family.dispersion(self.y, self.eta(x), self.weights, x.rank)

    def derivatives(
        self, regressors: Regressors, gradient: Array, cluster: Index | None
    ) -> Derivatives:
        """Differentiate functions of β, whose `gradient` is B.

        A change dU in the score moves them by Bᵀ H⁻¹ dU, where H is the observed information.
        """
        family, x, eta = self.family, regressors.values, self.eta(regressors)
        scores, information = family.linearise(x, self.y, self.weights, eta, self.penalty)
        if self.penalty is not None:
            information = information + diagonal(self.penalty)
            if (share := family.ridge_share(self.y)) is not None:
                scores -= (self.weights * share)[..., None] * (self.ridge * self.coef)[..., None, :]
        root = inverse_root(information)
        solved = gradient @ root @ flip(root)
        by_score, curvature = solved @ flip(x), self.weights * family.curvature(self.y, eta)
        by_input = {"response": by_score * (self.weights * family.gain(eta))[..., None, :]}
        if self.offset is not None:
            by_input["offset"] = -by_score * curvature[..., None, :]
        white = flip(flip(root) @ flip(x))
        leverage = by_row = curvature * row_dots(white, white)
        if cluster is not None:
            leverage = _cluster_leverage(white, scores @ root, curvature, cluster)
        return Derivatives(solved @ flip(scores), by_input, leverage, by_row)


def _whole_ridge(family: Family, y: Array, weights: Array, ridge: Array | None) -> Array | None:
    share = family.ridge_share(y)
    return ridge if ridge is None or share is None else ridge * row_dots(weights, share)[..., None]


def _cluster_leverage(x: Array, scores: Array, curvature: Array, cluster: Index) -> Array:
    """Each cluster's share of the information, in the direction of its own score.

    `x` and `scores` are in coordinates that make H the identity. For a single row this is its
    leverage. A direction that only one cluster informs, such as its own dummy, has no score.
    """
    totals = np.stack([np.bincount(cluster, column) for column in scores.T], axis=1)
    along = np.bincount(cluster, curvature * row_dots(x, totals[cluster]) ** 2)
    rounding = 1e-10 * np.bincount(cluster, row_dots(scores, scores))
    return along / (row_dots(totals, totals) + rounding + 1e-300)
