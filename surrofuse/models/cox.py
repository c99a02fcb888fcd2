"""Cox's model with Breslow's ties and baseline, under any row weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, Index, diagonal, flip, inverse_root, replicate
from surrofuse.models import newton
from surrofuse.models.families import Canonical
from surrofuse.models.linalg.regressors import Regressors, StackedRegressors

RIDGE = 1e-9
"""On the orthonormal basis. It fixes the intercept, which the partial likelihood lacks, and keeps
the coefficient of a level with no events finite, at a hazard that is zero to six digits."""

NO_TERMS = 1e15
"""The ridge of a model with too few events for its terms. It leaves the Nelson-Aalen hazard."""
FEW_EVENTS = 3

INFINITE = 12.0
"""A log hazard ratio this far from the median row's is on its way to infinity."""


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each of some times, and who then has the event."""

    n_times: int
    last: Index
    """A row is at risk at the first `last` times."""
    event: Array
    """Whether a row has the event, at the last time that it is at risk."""

    def at_last(self, values: Array) -> Array:
        """For each time, the sum over the rows whose last time it is."""
        flat = values.reshape(-1, values.shape[-1])
        if len(flat) == 1:
            sums = np.bincount(self.last, flat[0], self.n_times + 1)
            return sums[1:].reshape(*values.shape[:-1], self.n_times)
        return (self._by_last @ flat.T).T[:, 1:].reshape(*values.shape[:-1], self.n_times)

    def at_risk(self, values: Array) -> Array:
        """For each time, the sum over the rows at risk."""
        return self.at_last(values)[..., ::-1].cumsum(axis=-1)[..., ::-1]

    def own(self, by_time: Array) -> Array:
        """For each row, the value at its last time, or 0 if it has none."""
        zero = np.zeros((*by_time.shape[:-1], 1))
        return np.concatenate([zero, by_time], axis=-1)[..., self.last]

    def so_far(self, by_time: Array) -> Array:
        """For each row, the sum over the times at which it is at risk."""
        return self.own(by_time.cumsum(axis=-1))

    def too_few_for(self, rank: int) -> bool:
        """Whether a model with so many columns, one of them constant, could fit every event."""
        return bool(np.count_nonzero(self.event) <= max(FEW_EVENTS, rank - 1))

    @cached_property
    def _by_last(self) -> sparse.csr_array:
        n = len(self.last)
        return sparse.csr_array((np.ones(n), (self.last, np.arange(n))), (self.n_times + 1, n))


@dataclass(frozen=True)
class Breslow:
    """The sums behind the baseline hazard, for one linear predictor and set of row weights."""

    sets: RiskSets
    weights: Array
    eta: Array
    """The linear predictor, shifted so that its largest is 0 and nothing overflows."""

    @classmethod
    def at(cls, sets: RiskSets, weights: Array, eta: Array) -> Breslow:
        """Shift the linear predictor, and bound it for rows that have no say."""
        counted = np.where((weights > 0) & (sets.last > 0), eta, -np.inf)
        top = np.nan_to_num(counted.max(axis=-1, keepdims=True), neginf=0.0)
        return cls(sets, weights, (eta - top).clip(-500, 50))

    @cached_property
    def risk(self) -> Array:
        """w·exp(η)."""
        return self.weights * np.exp(self.eta)

    @cached_property
    def events(self) -> Array:
        """The weight of the events at each time."""
        return self.sets.at_last(self.weights * self.sets.event)

    @cached_property
    def total(self) -> Array:
        """The risk of the rows at risk at each time."""
        return np.maximum(self.sets.at_risk(self.risk), 1e-300)

    @cached_property
    def hazard(self) -> Array:
        """The baseline's step at each time."""
        return self.events / self.total

    def means(self, x: Array) -> Array:
        """The mean of each column over each risk set, in the shape (columns, times)."""
        sums = [self.sets.at_risk(self.risk * column) for column in np.moveaxis(x, -1, 0)]
        return np.stack(sums, axis=-2) / self.total[..., None, :]

    def system(self, x: Regressors) -> tuple[Array, Array]:
        """The partial likelihood's score and information."""
        expected, means = self.risk * self.sets.so_far(self.hazard), self.means(x.values)
        score = x.project(self.weights * self.sets.event - expected)
        between = (means * self.events[..., None, :]) @ flip(means)
        return score, x.gram(np.atleast_2d(expected)).reshape(between.shape) - between

    def score_residuals(self, x: Array) -> Array:
        """Each row's part in the score of each column, ∫ (x − x̄(u)) dM(u): (columns, rows)."""
        sets, means, sums = self.sets, self.means(x), self._broadcast
        seen = sums.weights * sets.event * (flip(x) - sets.own(means))
        return seen - sums.risk * (
            flip(x) * sets.so_far(sums.hazard) - sets.so_far(means * sums.hazard)
        )

    def influence(self, by_log_hazard: Array) -> Array:
        """Turn derivatives by the baseline's log steps into ones by log weights, with η fixed."""
        sets, sums = self.sets, self._broadcast
        per_event = by_log_hazard / np.where(sums.events > 0, sums.events, np.inf)
        own = sums.weights * sets.event * sets.own(per_event)
        return own - sums.risk * sets.so_far(by_log_hazard / sums.total)

    @property
    def _broadcast(self) -> Breslow:
        """The sums with room, after any replicate axis, for one that runs over functions."""
        if self.weights.ndim == 1:
            return self
        return Breslow(self.sets, self.weights[:, None], self.eta[:, None])


class _PartialLikelihood(Canonical):
    """Lets the GLMs' solver, which halves bad steps, find Cox's coefficients."""

    starts_at_zero = True
    tolerance = 1e-10

    def __init__(self, sets: RiskSets) -> None:
        super().__init__(sm.Poisson(), "cox")
        self.sets, self.can_separate = sets, False

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        return Breslow.at(self.sets, weights, eta).system(x)


@dataclass(frozen=True)
class Cox:
    """A fitted Cox model. With no events, its hazard is zero."""

    coef: Array
    converged: Array
    sums: Breslow
    ridge: Any
    """One number, or a column of them for replicates that each have a matrix."""

    @classmethod
    def fit(
        cls,
        x: Regressors,
        sets: RiskSets,
        weights: Array,
        near: Cox | None = None,
        ridge: float = RIDGE,
    ) -> Cox:
        """Solve for each row of `weights`. A refit starts from `near`, and has terms if it does.

        If a few events give the likelihood no maximum, the terms are left out.
        """
        if near is not None:
            start = near.coef if np.ptp(near.sums.eta) < 10 else None
            return cls._solve(x, sets, weights, start, near.ridge)
        fit = cls._solve(x, sets, weights, None, ridge)
        if not sets.too_few_for(x.rank):
            return fit
        failed = fit.infinite.any(axis=-1) | ~fit.converged
        if not failed.any():
            return fit
        apart = isinstance(x, StackedRegressors)  # each is then a point fit, and not a fold of one
        ridges = np.where(failed[:, None], NO_TERMS, ridge) if apart else NO_TERMS
        return cls._solve(x, sets, weights, None, ridges)

    @classmethod
    def _solve(
        cls, x: Regressors, sets: RiskSets, weights: Array, start: Array | None, ridge: Any
    ) -> Cox:
        family, ridges = _PartialLikelihood(sets), ridge * np.ones(x.rank)
        root = newton.solve(family, x, sets.event, np.atleast_2d(weights), start, ridge=ridges)
        coef = root.coef.reshape(*weights.shape[:-1], x.rank)
        sums = Breslow.at(sets, weights, x.predict(coef))
        return cls(coef, root.converged.reshape(weights.shape[:-1]), sums, ridge)

    def member(self, k: int) -> Cox:
        """The k-th replicate alone."""
        sums = Breslow(self.sums.sets, self.sums.weights[k], self.sums.eta[k])
        return Cox(self.coef[k], self.converged[k], sums, np.max(replicate(self.ridge, k)))

    @property
    def has_terms(self) -> bool:
        """False if the terms were left out for want of events."""
        return self.ridge < NO_TERMS

    @property
    def infinite(self) -> Array:
        """Under a monotone likelihood, the sign of the infinity to which each row's η runs."""
        eta = self.sums.eta - np.median(self.sums.eta, axis=-1, keepdims=True)
        return np.sign(eta) * (np.abs(eta) > INFINITE)

    def covariance(self, x: Regressors) -> Array:
        """The inverse of the information."""
        root = inverse_root(self.sums.system(x)[1] + diagonal(self.ridge * np.ones(x.rank)))
        return root @ flip(root)

    def influence(self, x: Regressors, by_coef: Array, by_log_hazard: Array) -> Array:
        """Turn derivatives by the coefficients and by the baseline into ones by log weights."""
        solved = (by_coef - by_log_hazard @ flip(self.sums.means(x.values))) @ self.covariance(x)
        residuals = self.sums.score_residuals(x.values @ flip(np.atleast_2d(solved)))
        return residuals.reshape(*solved.shape[:-1], -1) + self.sums.influence(by_log_hazard)
