"""Cox's model with Breslow's handling of ties and Breslow's baseline hazard, under row weights.

Row i has the weight w_i, the linear predictor η_i = x_iᵀβ and the event indicator δ_i. At each time
u_k of a grid, with sums over the rows that are at risk then,

    d_k = Σ w_i·1{row i has its event at u_k}     the weight of the events
    S_k = Σ w_i·exp(η_i)                          the total risk
    h_k = d_k / S_k                               the baseline hazard
    m_k = Σ w_i·exp(η_i)·x_i / S_k                the mean of x in the risk set

Row i's hazard at u_k is h_k·exp(η_i). With H_i the sum of h_k over the times at which row i is at
risk, the partial likelihood has

    score       = Σ_i w_i·x_i·(δ_i − exp(η_i)·H_i)
    information = Σ_i w_i·exp(η_i)·H_i·x_i·x_iᵀ − Σ_k d_k·m_k·m_kᵀ.

Several replicates of a fit, such as bootstrap resamples or imputed data sets, can be solved at
once. In the shapes below, "..." is the replicate axis, which is present if the weights have one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from statsmodels.genmod import families as sm

from surrofuse.arrays import (
    Array,
    Index,
    diagonal_matrix,
    inverse_root,
    select_replicates,
    transpose,
)
from surrofuse.models import newton
from surrofuse.models.families import Canonical
from surrofuse.models.linalg.regressors import Regressors, StackedRegressors

DEFAULT_RIDGE = 1e-9
"""The default ridge, on the orthonormal basis. It fixes the intercept, which the partial likelihood
does not determine. It also keeps the coefficient of a level with no events finite, at a hazard that
is zero to six digits."""

NO_TERMS_RIDGE = 1e15
"""The ridge of a model that has too few events for its terms. It shrinks the coefficients to zero,
which leaves the Nelson-Aalen hazard."""

FEW_EVENTS = 3
"""With at most this many events, even a model with one term is checked for a finite maximum."""

INFINITE_LOG_HAZARD_RATIO = 12.0
"""A linear predictor that is this far from the median row's is taken to tend to infinity."""

MAX_RANGE_OF_START = 10
"""A fit provides starting values for a refit only if its linear predictor has a smaller range."""


@dataclass(frozen=True)
class RiskSets:
    """The rows that are at risk at each time of a grid, and the rows that have the event.

    The methods turn arrays with shape (..., rows) into arrays with shape (..., times), or the
    reverse. They accept any number of leading axes.
    """

    n_times: int
    n_times_at_risk: Index
    """The number of times at which each row is at risk. These are the first times of the grid."""
    has_event: Array
    """Whether each row has the event, which then occurs at the last time that it is at risk."""

    def sum_by_last_time(self, values: Array) -> Array:
        """For each time, sum the values of the rows that are at risk for the last time then."""
        vectors = values.reshape(-1, values.shape[-1])
        if len(vectors) == 1:
            sums = np.bincount(self.n_times_at_risk, vectors[0], self.n_times + 1)
        else:
            sums = (self._last_time_indicators @ vectors.T).T
        # The first sum is that of the rows that are never at risk.
        return sums[..., 1:].reshape(*values.shape[:-1], self.n_times)

    def sum_over_risk_sets(self, values: Array) -> Array:
        """For each time, sum the values of the rows that are at risk."""
        latest_first = self.sum_by_last_time(values)[..., ::-1]
        return latest_first.cumsum(axis=-1)[..., ::-1]

    def value_at_last_time(self, time_values: Array) -> Array:
        """For each row, take the value at its last time at risk, or 0 if it is never at risk."""
        zero = np.zeros((*time_values.shape[:-1], 1))
        return np.concatenate([zero, time_values], axis=-1)[..., self.n_times_at_risk]

    def sum_while_at_risk(self, time_values: Array) -> Array:
        """For each row, sum the values of the times at which it is at risk."""
        return self.value_at_last_time(time_values.cumsum(axis=-1))

    def has_few_events(self, rank: int) -> bool:
        """Say whether the events number at most `FEW_EVENTS`, or at most the rank − 1 slopes."""
        return bool(np.count_nonzero(self.has_event) <= max(FEW_EVENTS, rank - 1))

    @cached_property
    def _last_time_indicators(self) -> sparse.csr_array:
        """A sparse matrix with shape (1 + times, rows), which has a 1 at each row's last time."""
        n_rows = len(self.n_times_at_risk)
        positions = (self.n_times_at_risk, np.arange(n_rows))
        return sparse.csr_array((np.ones(n_rows), positions), (self.n_times + 1, n_rows))


@dataclass(frozen=True)
class BreslowSums:
    """The sums over the risk sets, at given row weights and a given linear predictor.

    With η = 0, the baseline hazard is the Nelson-Aalen estimate.
    """

    risk_sets: RiskSets
    weights: Array
    eta: Array
    """The linear predictor, with shape (..., rows). A fit shifts it to avoid overflow."""

    @classmethod
    def from_linear_predictor(cls, sets: RiskSets, weights: Array, eta: Array) -> BreslowSums:
        """Subtract the largest η from every η. The baseline hazard absorbs that shift.

        Rows that have no weight, or are never at risk, are ignored in finding the largest η. They
        could still overflow, so η is also bounded.
        """
        contributing_eta = np.where((weights > 0) & (sets.n_times_at_risk > 0), eta, -np.inf)
        largest_eta = np.nan_to_num(contributing_eta.max(axis=-1, keepdims=True), neginf=0.0)
        return cls(sets, weights, (eta - largest_eta).clip(-500, 50))

    @cached_property
    def row_risk(self) -> Array:
        """Each row's weighted relative risk w·exp(η), with shape (..., rows)."""
        return self.weights * np.exp(self.eta)

    @cached_property
    def event_weight(self) -> Array:
        """The weight d_k of the events at each time, with shape (..., times)."""
        return self.risk_sets.sum_by_last_time(self.weights * self.risk_sets.has_event)

    @cached_property
    def total_risk(self) -> Array:
        """The total risk S_k, with shape (..., times). It stays positive in an empty risk set."""
        return np.maximum(self.risk_sets.sum_over_risk_sets(self.row_risk), 1e-300)

    @cached_property
    def baseline_hazard(self) -> Array:
        """The baseline hazard h_k, with shape (..., times)."""
        return self.event_weight / self.total_risk

    def risk_set_means(self, x: Array) -> Array:
        """Return the means m_k as (..., columns, times), for x with shape (..., rows, columns)."""
        sums = [
            self.risk_sets.sum_over_risk_sets(self.row_risk * column)
            for column in np.moveaxis(x, -1, 0)
        ]
        return np.stack(sums, axis=-2) / self.total_risk[..., None, :]

    def score_and_information(self, x: Regressors) -> tuple[Array, Array]:
        """Return the partial likelihood's score (..., rank) and information (..., rank, rank)."""
        # With these expected events e_i = w_i·exp(η_i)·H_i, `x.gram` gives Σ e_i·x_i·x_iᵀ.
        expected_events = self.row_risk * self.risk_sets.sum_while_at_risk(self.baseline_hazard)
        means = self.risk_set_means(x.values)
        score = x.project(self.weights * self.risk_sets.has_event - expected_events)
        squared_means = (means * self.event_weight[..., None, :]) @ transpose(means)
        second_moments = x.gram(np.atleast_2d(expected_events)).reshape(squared_means.shape)
        return score, second_moments - squared_means

    def score_residuals(self, x: Array) -> Array:
        """Return each row's contribution to the score, with shape (..., columns, rows).

        `x` has the shape (..., rows, columns). Row i contributes w_i·∫ (x_i − m(u)) dM_i(u), where
        M_i is its martingale. That is its observed term, at its own event, minus the expected term
        w_i·exp(η_i)·Σ (x_i − m_k)·h_k over the times at which it is at risk.
        """
        sets = self.risk_sets
        means = self.risk_set_means(x)
        sums = self._with_extra_axis()
        observed = sums.weights * sets.has_event * (transpose(x) - sets.value_at_last_time(means))
        expected = sums.row_risk * (
            transpose(x) * sets.sum_while_at_risk(sums.baseline_hazard)
            - sets.sum_while_at_risk(means * sums.baseline_hazard)
        )
        return observed - expected

    def influence(self, by_log_hazard: Array) -> Array:
        """Return the derivatives of some functions of the baseline by the rows' log weights.

        `by_log_hazard` holds the functions' derivatives by each log h_k, as (..., functions,
        times). The result has the shape (..., functions, rows). Since log h_k = log d_k − log S_k,
        a row's weight acts through its own event and through its risk. Here η is held fixed.
        """
        sets = self.risk_sets
        sums = self._with_extra_axis()
        by_event_weight = by_log_hazard / np.where(sums.event_weight > 0, sums.event_weight, np.inf)
        through_event = sums.weights * sets.has_event * sets.value_at_last_time(by_event_weight)
        through_risk = sums.row_risk * sets.sum_while_at_risk(by_log_hazard / sums.total_risk)
        return through_event - through_risk

    def _with_extra_axis(self) -> BreslowSums:
        """Return sums that broadcast over an axis of functions or columns, after any replicates."""
        if self.weights.ndim == 1:
            return self
        return BreslowSums(self.risk_sets, self.weights[:, None], self.eta[:, None])


class _PartialLikelihood(Canonical):
    """The partial likelihood as a family, so that the GLM solver and its step halving apply."""

    starts_at_zero = True
    tolerance = 1e-10

    def __init__(self, sets: RiskSets) -> None:
        super().__init__(sm.Poisson(), "cox")
        self.sets = sets
        self.can_separate = False

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each replicate's score and information. The risk sets take the place of `y`."""
        return BreslowSums.from_linear_predictor(self.sets, weights, eta).score_and_information(x)


@dataclass(frozen=True)
class Cox:
    """A fitted Cox model. If there are no events, its hazard is zero."""

    coef: Array
    """The coefficients of the regressors, with shape (..., rank)."""
    converged: Array
    sums: BreslowSums
    """The sums at the fitted coefficients, which include the baseline hazard."""
    ridge: Any
    """A number, or an array with shape (replicates, 1) if each replicate has its own matrix."""

    @classmethod
    def fit(
        cls,
        x: Regressors,
        sets: RiskSets,
        weights: Array,
        original_fit: Cox | None = None,
        ridge: float = DEFAULT_RIDGE,
    ) -> Cox:
        """Fit the model under `weights`, which have the shape (rows,) or (replicates, rows).

        If there are few events and the likelihood has no maximum, the model is fitted without its
        terms. A refit has the same ridge as its `original_fit`, and so keeps its terms exactly when
        the original fit does.
        """
        if original_fit is not None:
            start = (
                original_fit.coef if np.ptp(original_fit.sums.eta) < MAX_RANGE_OF_START else None
            )
            return cls._solve(x, sets, weights, start, original_fit.ridge)

        fit = cls._solve(x, sets, weights, None, ridge)
        if not sets.has_few_events(x.rank):
            return fit
        has_no_maximum = fit.divergence_sign.any(axis=-1) | ~fit.converged
        if not has_no_maximum.any():
            return fit
        if isinstance(x, StackedRegressors):
            # These replicates are separate analyses, and not folds of one, so each decides alone.
            ridges = np.where(has_no_maximum[:, None], NO_TERMS_RIDGE, ridge)
            return cls._solve(x, sets, weights, None, ridges)
        return cls._solve(x, sets, weights, None, NO_TERMS_RIDGE)

    @classmethod
    def _solve(
        cls, x: Regressors, sets: RiskSets, weights: Array, start: Array | None, ridge: Any
    ) -> Cox:
        """Maximise the penalised partial likelihood by Newton's method."""
        family = _PartialLikelihood(sets)
        solution = newton.solve(
            family, x, sets.has_event, np.atleast_2d(weights), start, ridge=ridge * np.ones(x.rank)
        )
        replicate_shape = weights.shape[:-1]
        coef = solution.coef.reshape(*replicate_shape, x.rank)
        sums = BreslowSums.from_linear_predictor(sets, weights, x.predict(coef))
        return cls(coef, solution.converged.reshape(replicate_shape), sums, ridge)

    def select_replicate(self, k: int) -> Cox:
        """Return replicate k as a single fit."""
        sums = BreslowSums(self.sums.risk_sets, self.sums.weights[k], self.sums.eta[k])
        # The replicate's ridge is a number or an array of length 1, and max gives a number.
        ridge = np.max(select_replicates(self.ridge, k))
        return Cox(self.coef[k], self.converged[k], sums, ridge)

    @property
    def has_terms(self) -> bool:
        """False if a single fit was made without its terms because it had too few events."""
        return self.ridge < NO_TERMS_RIDGE

    @property
    def divergence_sign(self) -> Array:
        """For each row, +1 or −1 if a monotone likelihood sends its η to ±∞, and otherwise 0."""
        centred_eta = self.sums.eta - np.median(self.sums.eta, axis=-1, keepdims=True)
        return np.sign(centred_eta) * (np.abs(centred_eta) > INFINITE_LOG_HAZARD_RATIO)

    def covariance(self, x: Regressors) -> Array:
        """Return the inverse of the penalised information, with shape (..., rank, rank)."""
        _, information = self.sums.score_and_information(x)
        root = inverse_root(information + diagonal_matrix(self.ridge * np.ones(x.rank)))
        return root @ transpose(root)

    def influence(self, x: Regressors, by_coef: Array, by_log_hazard: Array) -> Array:
        """Return the derivatives of some functions of the fit by the rows' log weights.

        `by_coef` holds the functions' derivatives by β, as (..., functions, rank), and
        `by_log_hazard` those by each log h_k, as (..., functions, times). The result has the shape
        (..., functions, rows).
        """
        # The coefficients also move the baseline: the derivative of log h_k by β is −m_k.
        total_by_coef = by_coef - by_log_hazard @ transpose(self.sums.risk_set_means(x.values))
        by_score = total_by_coef @ self.covariance(x)
        # Row i's influence is bᵀr_i, where b is `by_score` and r_i is the row's score residual.
        # Since r_i is linear in x, that is the score residual of the single column Xb.
        residuals = self.sums.score_residuals(x.values @ transpose(np.atleast_2d(by_score)))
        through_coef = residuals.reshape(*by_score.shape[:-1], -1)
        return through_coef + self.sums.influence(by_log_hazard)
