"""A fitted GLM, and the derivatives of its coefficients that the sandwich variance needs.

The coefficients β solve the estimating equation

    U(β) = Σ w_i·x_i·score(y_i, x_iᵀβ + offset_i) − λβ = 0,

where the family supplies the score, and λ is an optional ridge penalty. Let H = −∂U/∂β be the
observed information. If a change in a row's weight, response or offset changes U by dU, then it
changes a function of β with gradient B by BᵀH⁻¹dU. A row's influence on that function is the
derivative by the row's log weight.

The regressors `x` are the design matrix X of the fitting rows, with shape (rows, rank). Several
replicates of a fit, such as bootstrap resamples, can be solved at once. In the shapes below, "..."
is the replicate axis, which is present if the row weights have one.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arrays import (
    Array,
    Index,
    diagonal_matrix,
    inverse_root,
    row_dots,
    select_replicates,
    transpose,
)
from surrofuse.models import newton
from surrofuse.models.families import Family, Linear
from surrofuse.models.linalg.regressors import Regressors


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of some functions of a fit by its inputs, as (..., functions, rows)."""

    influence: Array
    """The derivative by each row's log weight."""
    by_input: dict[str, Array]
    """The derivative by each row's value of another input, such as "response" or "offset"."""
    leverage: Array | None = None
    """Each row's share of the information, as (..., rows). With clusters, each cluster's share."""
    row_leverage: Array | None = None
    """Each row's share of the information, whether or not there are clusters."""


@dataclass(frozen=True)
class FittedGLM:
    """A GLM's data and fitted coefficients. The regressors are large, so they are not stored."""

    family: Family
    y: Array
    weights: Array
    """The row weights, with shape (..., rows). Replicates may share `y` and `offset`."""
    offset: Array | None
    coef: Array
    """The coefficients of the regressors, with shape (..., rank)."""
    converged: Array
    """Whether each replicate reached an optimum, or was found to be separated."""
    divergence: Array
    """Under separation, the direction in which `coef` tends to infinity, and otherwise zeros."""
    unidentified: Array | None = None
    """The projector onto the directions of β that each replicate's rows do not identify, with
    shape (replicates, rank, rank). It is None if there are no such directions."""
    iterations: int = 0
    ridge: Array | None = None
    """The ridge of each coefficient, as it was given. See `penalty` for λ."""
    fitted_by_statsmodels: bool = False
    """Whether statsmodels found the coefficients. Otherwise the solver in `newton.py` did."""

    @classmethod
    def fit(
        cls,
        family: Family,
        x: Regressors,
        y: Array,
        weights: Array,
        offset: Array | None = None,
        start_from: FittedGLM | None = None,
        ridge: Array | None = None,
    ) -> FittedGLM:
        """Fit the model by Newton's method, under `weights` of shape ([replicates,] rows).

        `start_from` is a similar fit, whose coefficients are the starting values if it has a finite
        optimum.
        """
        has_replicates = weights.ndim == 2
        start = None
        if start_from is not None and start_from.has_finite_optimum:
            start = start_from.coef
        elif not has_replicates and _should_start_from_subsample(family, x):
            # If either fit finds no finite optimum, we go on to the usual starting values.
            rough_fit = _fit_subsample(family, x, y, weights, offset, ridge)
            if rough_fit.has_finite_optimum:
                fit = cls.fit(family, x, y, weights, offset, rough_fit, ridge)
                if fit.has_finite_optimum:
                    return fit

        unidentified = None
        if has_replicates and ridge is None:
            unidentified = newton.unidentified_directions(x, weights)
        penalty = _total_ridge(family, y, weights, ridge)
        solution = newton.solve(
            family, x, y, np.atleast_2d(weights), start, unidentified, offset, penalty
        )
        # The solver always returns a replicate axis, which a single fit drops.
        replicates: Any = slice(None) if has_replicates else 0
        return cls(
            family,
            y,
            weights,
            offset,
            coef=solution.coef[replicates],
            converged=solution.converged[replicates],
            divergence=solution.divergence[replicates],
            unidentified=unidentified,
            iterations=solution.iterations,
            ridge=ridge,
        )

    def select_replicate(self, k: int) -> FittedGLM:
        """Return replicate k as a single fit."""
        return FittedGLM(
            self.family,
            y=select_replicates(self.y, k),
            weights=self.weights[k],
            offset=select_replicates(self.offset, k),
            coef=self.coef[k],
            converged=self.converged[k],
            divergence=self.divergence[k],
            ridge=select_replicates(self.ridge, k),
        )

    @property
    def has_finite_optimum(self) -> bool:
        """Whether every replicate has reached a finite optimum."""
        return bool(self.converged.all() and not self.divergence.any())

    @property
    def penalty(self) -> Array | None:
        """The λ of the estimating equation, with shape (..., rank), or None without a ridge."""
        return _total_ridge(self.family, self.y, self.weights, self.ridge)

    def eta(self, x: Regressors) -> Array:
        """Return the linear predictor of the fitting rows `x`, including any offset."""
        eta = x.predict(self.coef)
        if self.offset is None:
            return eta
        return eta + self.offset

    def dispersion(self, x: Regressors) -> Array:
        """Return Pearson's estimate of the dispersion, or 1 if the family fixes it."""
        return self.family.dispersion(self.y, self.eta(x), self.weights, x.rank)

    def linearise(self, x: Regressors, cluster: Index | None) -> Linearisation:
        """Compute the parts of the derivatives that are the same for every function of β.

        `cluster` has the number of each row's cluster, if any. A fit with clusters must not have a
        replicate axis.
        """
        eta = self.eta(x)
        penalty = self.penalty
        scores, information, extra = self.family.linearise(x, self.y, self.weights, eta, penalty)
        ridge_by_row = None
        if penalty is not None:
            information = information + diagonal_matrix(penalty)
            ridge_share = self.family.ridge_share(self.y)
            if ridge_share is not None:
                ridge_by_row = RidgeByRow(self.weights * ridge_share, self.ridge * self.coef)

        # With RRᵀ = H⁻¹, row i's leverage is its weighted curvature −w_i·∂score/∂η times |x_iᵀR|².
        root = inverse_root(information)
        curvature = self.weights * self.family.curvature(self.y, eta)
        row_leverage = curvature * x.squared_lengths(root)
        leverage = row_leverage
        if cluster is not None:
            # These are the derivatives of U by each row's log weight, with shape (rows, rank).
            by_log_weight = x.values * scores[:, None]
            if extra is not None:
                by_log_weight += extra
            if ridge_by_row is not None:
                by_log_weight -= np.outer(ridge_by_row.weights, ridge_by_row.gradient)
            leverage = _cluster_leverage(x.values @ root, by_log_weight @ root, curvature, cluster)
        return Linearisation(self, x, root, scores, extra, ridge_by_row, leverage, row_leverage)


class RidgeByRow(NamedTuple):
    """A ridge that is per unit of row weight. Row i subtracts `weights[i] * gradient` from U."""

    weights: Array
    """The part of each row's weight that counts towards the ridge, with shape (..., rows)."""
    gradient: Array
    """The ridge per unit of weight times β, with shape (..., rank)."""


@dataclass(frozen=True)
class Linearisation:
    """The parts of BᵀH⁻¹dU that do not depend on the gradient B.

    The derivative of U by row i's log weight is `x[i] * scores[i] + extra[i]`, minus the row's part
    of the ridge.
    """

    glm: FittedGLM
    x: Regressors
    inverse_information_root: Array
    """A matrix R with RRᵀ = H⁻¹, with shape (..., rank, rank)."""
    scores: Array
    """Each row's weighted score, with shape (..., rows)."""
    extra: Array | None
    """The effect of a row's weight on the other rows' scores, with shape (..., rows, rank). It is
    None unless the rows' scores depend on one another, as under Firth's penalty."""
    ridge_by_row: RidgeByRow | None
    leverage: Array
    """The leverage of each row, or of each cluster if there are clusters."""
    row_leverage: Array

    def derivatives(self, gradient: Array, wanted: Collection[str]) -> Derivatives:
        """Differentiate some functions of β by the rows' log weights and by the `wanted` inputs.

        `gradient` is B, with shape (..., functions, rank). `wanted` may include "response" and
        "offset".
        """
        glm = self.glm
        # The derivatives by U are BᵀH⁻¹, and those by row i's weighted score are BᵀH⁻¹x_i.
        by_equation = (
            gradient @ self.inverse_information_root @ transpose(self.inverse_information_root)
        )
        by_score = self.x.predict(by_equation)

        by_input = {}
        if wanted:
            eta = glm.eta(self.x)
            # A row's score is gain·(y − μ). Its derivative is gain by y, and −curvature by η.
            if "response" in wanted:
                by_input["response"] = by_score * (glm.weights * glm.family.gain(eta))[..., None, :]
            if "offset" in wanted:
                curvature = glm.weights * glm.family.curvature(glm.y, eta)
                by_input["offset"] = -by_score * curvature[..., None, :]

        influence = by_score * self.scores[..., None, :]
        if self.extra is not None:
            influence += by_equation @ transpose(self.extra)
        if self.ridge_by_row is not None:
            per_unit_of_weight = by_equation @ self.ridge_by_row.gradient[..., None]
            influence -= per_unit_of_weight * self.ridge_by_row.weights[..., None, :]
        return Derivatives(influence, by_input, self.leverage, self.row_leverage)


def _total_ridge(family: Family, y: Array, weights: Array, ridge: Array | None) -> Array | None:
    """Return λ. It is `ridge`, or `ridge` times Σ w·share if the family gives each row a share."""
    ridge_share = family.ridge_share(y)
    if ridge is None or ridge_share is None:
        return ridge
    return ridge * row_dots(weights, ridge_share)[..., None]


def _should_start_from_subsample(family: Family, x: Regressors) -> bool:
    """Say whether a fit to a subsample would give starting values that are both useful and safe.

    No row may have a high leverage, so that any subsample resembles the whole. One outlying row can
    give Firth's likelihood two peaks, and the order of the rows would then decide between them.
    """
    if x.n < 5 * newton.MANY_ROWS or isinstance(family, Linear):
        return False
    # On an orthonormal or whitened basis, row i's leverage is about rank·|x_i|² / Σ|x_j|².
    squared_lengths = x.squared_lengths(np.eye(x.rank))
    return bool(squared_lengths.max() < 0.01 * squared_lengths.sum() / x.rank)


def _fit_subsample(
    family: Family,
    x: Regressors,
    y: Array,
    weights: Array,
    offset: Array | None,
    ridge: Array | None,
) -> FittedGLM:
    """Fit the model to evenly spaced rows, which are weighted to represent all the rows."""
    spacing = x.n // newton.MANY_ROWS
    rows = slice(None, None, spacing)
    if offset is not None:
        offset = offset[rows]
    return FittedGLM.fit(
        family, x.select_rows(rows), y[rows], weights[rows] * spacing, offset, ridge=ridge
    )


def _cluster_leverage(x: Array, scores: Array, curvature: Array, cluster: Index) -> Array:
    """Return each cluster's share of the information, in the direction of its own score.

    `x` and `scores` have the shape (rows, rank), in coordinates that make H the identity. Here a
    row's score is the derivative of U by its log weight. For a cluster whose scores sum to s, the
    share is

        Σ curvature_i·(x_iᵀs)² / sᵀs.

    A direction that only one cluster informs, such as that cluster's own dummy variable, has a
    score of zero and so does not count. A cluster with a single row gets that row's leverage.
    """
    cluster_scores = np.stack([np.bincount(cluster, column) for column in scores.T], axis=1)
    information = np.bincount(cluster, curvature * row_dots(x, cluster_scores[cluster]) ** 2)
    # If a cluster's scores cancel, s is only rounding error. This term then makes the share 0.
    rounding_error = 1e-10 * np.bincount(cluster, row_dots(scores, scores))
    shares = information / (row_dots(cluster_scores, cluster_scores) + rounding_error + 1e-300)

    summed_row_leverage = np.bincount(cluster, curvature * row_dots(x, x))
    has_one_row = np.bincount(cluster) == 1
    return np.where(has_one_row, summed_row_leverage, shares)
