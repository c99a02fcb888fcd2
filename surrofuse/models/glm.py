"""A fitted GLM, and how a function of its coefficients moves with each row's inputs."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index, diagonal, flip, inverse_root, replicate, row_dots
from surrofuse.models import newton
from surrofuse.models.families import Family, Linear
from surrofuse.models.linalg.regressors import Regressors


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
        if (
            start is None
            and not several
            and x.n >= 5 * newton.LARGE
            and not isinstance(family, Linear)
            and _no_row_stands_out(x)
        ):
            rows = slice(None, None, x.n // newton.LARGE)
            some = y[rows], weights[rows] * rows.step, None if offset is None else offset[rows]
            rough = cls.fit(family, x.at(rows), *some, ridge=ridge)
            if rough.sound and (fit := cls.fit(family, x, y, weights, offset, rough, ridge)).sound:
                return fit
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

    def member(self, k: int) -> GLM:
        """The k-th replicate alone."""
        y, offset, ridge = (replicate(each, k) for each in (self.y, self.offset, self.ridge))
        solved = self.coef[k], self.converged[k], self.divergence[k]
        return GLM(self.family, y, self.weights[k], offset, *solved, ridge=ridge)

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
        eta = x.predict(self.coef)
        return eta if self.offset is None else eta + self.offset

    def dispersion(self, x: Regressors) -> Array:
        """Pearson's estimate, or 1 where the family fixes it."""
        return self.family.dispersion(self.y, self.eta(x), self.weights, x.rank)

    def linearised(self, x: Regressors, cluster: Index | None) -> Linearisation:
        """All that the derivatives of any function of β need."""
        family, eta = self.family, self.eta(x)
        scores, information, extra = family.linearise(x, self.y, self.weights, eta, self.penalty)
        carried = None
        if self.penalty is not None:
            information = information + diagonal(self.penalty)
            if (share := family.ridge_share(self.y)) is not None:
                carried = self.weights * share, self.ridge * self.coef
        root, curvature = inverse_root(information), self.weights * family.curvature(self.y, eta)
        leverage = by_row = curvature * x.squared_lengths(root)
        if cluster is not None:
            whole = x.values * scores[:, None] + (0 if extra is None else extra)
            whole -= 0 if carried is None else np.outer(*carried)
            leverage = _cluster_leverage(x.values @ root, whole @ root, curvature, cluster)
        return Linearisation(self, x, root, scores, extra, carried, leverage, by_row)


@dataclass(frozen=True)
class Linearisation:
    """A change dU in a GLM's score moves a function of β by Bᵀ H⁻¹ dU, where B is its gradient."""

    glm: GLM
    x: Regressors
    root: Array
    """Of H⁻¹, the inverse of the observed information."""
    scores: Array
    extra: Array | None
    carried: tuple[Array, Array] | None
    """Where the rows carry the ridge: each one's part of it, and λβ."""
    leverage: Array
    row_leverage: Array

    def derivatives(self, gradient: Array, wanted: Collection[str]) -> Derivatives:
        """The derivatives by the row weights, and by the `wanted` inputs."""
        glm, solved = self.glm, gradient @ self.root @ flip(self.root)
        by_score, by_input = self.x.predict(solved), {}
        if wanted:
            eta = glm.eta(self.x)
            if "response" in wanted:
                by_input["response"] = by_score * (glm.weights * glm.family.gain(eta))[..., None, :]
            if "offset" in wanted:
                curvature = glm.weights * glm.family.curvature(glm.y, eta)
                by_input["offset"] = -by_score * curvature[..., None, :]
        influence = by_score * self.scores[..., None, :]
        if self.extra is not None:
            influence += solved @ flip(self.extra)
        if self.carried is not None:
            influence -= (solved @ self.carried[1][..., None]) * self.carried[0][..., None, :]
        return Derivatives(influence, by_input, self.leverage, self.row_leverage)


def _whole_ridge(family: Family, y: Array, weights: Array, ridge: Array | None) -> Array | None:
    share = family.ridge_share(y)
    return ridge if ridge is None or share is None else ridge * row_dots(weights, share)[..., None]


def _no_row_stands_out(x: Regressors) -> bool:
    """Whether any subsample is like the whole.

    One far row can give Firth's likelihood two peaks. A start from a subsample would then choose
    between them by the order of the rows.
    """
    lengths = x.squared_lengths(np.eye(x.rank))
    return bool(lengths.max() < 0.01 * lengths.sum() / x.rank)


def _cluster_leverage(x: Array, scores: Array, curvature: Array, cluster: Index) -> Array:
    """Each cluster's share of the information, in the direction of its own score.

    `x` and `scores` are in coordinates that make H the identity. For a single row this is its
    leverage. A direction that only one cluster informs, such as its own dummy, has no score.
    """
    totals = np.stack([np.bincount(cluster, column) for column in scores.T], axis=1)
    along = np.bincount(cluster, curvature * row_dots(x, totals[cluster]) ** 2)
    rounding = 1e-10 * np.bincount(cluster, row_dots(scores, scores))
    alone = np.bincount(cluster, curvature * row_dots(x, x))
    return np.where(
        np.bincount(cluster) == 1, alone, along / (row_dots(totals, totals) + rounding + 1e-300)
    )
