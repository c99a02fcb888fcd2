"""The factors of the imputation's joint distribution: each column's, and each outcome's.

Every method takes `eta`, the linear predictors of a factor's regressions (one a row), for some
cells of some chains. `chain` says which chain each cell is in.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import Incomplete, Outcome
from surrofuse.imputation.sampler.posterior import (
    BINOMIAL,
    NORMAL,
    QUASI_POISSON,
    BayesianRegression,
    Likelihood,
)
from surrofuse.imputation.sampler.residual_shape import ResidualShape
from surrofuse.models.families import expit

NewRegression = Callable[[Likelihood, Array, float], BayesianRegression]
"""Makes one from its likelihood, flags for the rows that inform it, and their number of events."""

FARTHEST = 6.0
"""A normal score beyond this has a probability that rounds to 0 or 1."""


class ColumnModel:
    """An incomplete column given the earlier ones.

    Its levels are taken in turn, each by a logistic regression against the later ones. What is
    left of a number follows a linear regression.
    """

    def __init__(self, variable: Incomplete, new: NewRegression) -> None:
        self.levels, rest = variable.levels, variable.observed
        amounts = variable.start[rest & ~np.isin(variable.start, self.levels)]
        self.scale = variable.scale if len(amounts) else None
        self.tested = self.levels[:-1] if self.scale is None else self.levels
        self.regressions = []
        for level in self.tested:
            has = variable.start == level
            rarer = min((rest & has).sum(), (rest & ~has).sum())
            self.regressions.append(new(BINOMIAL, variable.observed, rarer))
            rest = rest & ~has
        if self.scale is not None:
            scaled = self.scale.forward(amounts)
            self.centre, self.unit = scaled.mean(), scaled.std() or 1e-9 * (abs(scaled[0]) or 1)
            self.regressions.append(new(NORMAL, rest, rest.sum()))

    def _standardised(self, values: Array) -> Array:
        assert self.scale is not None
        scaled = (self.scale.forward(values) - self.centre) / self.unit
        return np.where(np.isfinite(scaled), scaled, 0)

    def draw_parameters(
        self, x: Array, values: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        """From each chain's completed rows."""
        weights = np.broadcast_to(weights, values.shape)
        for level, regression in zip(self.tested, self.regressions, strict=False):
            regression.draw(x, 1.0 * (values == level), weights, rng)
            weights = weights * (values != level)
        if self.scale is not None:
            y, linear = self._standardised(values), self.regressions[-1]
            linear.draw(x, y, weights, rng)
            self.shape = ResidualShape(y - linear.fitted, linear.fitted, weights)

    def log_density(self, eta: Array, values: Array, chain: Index) -> Array:
        """Of observed values, up to a constant."""
        total, rest = np.zeros(len(values)), np.ones(len(values), dtype=bool)
        for level, logit in zip(self.tested, eta, strict=False):
            total += rest * BINOMIAL.log_density(values == level, logit)
            rest &= values != level
        if self.scale is not None:
            variance = self.regressions[-1].dispersion[chain, 0]
            total += rest * NORMAL.log_density(self._standardised(values), eta[-1]) / variance
        return total

    def _edges(self, eta: Array) -> Array:
        """The cumulative probabilities of the levels, from 0 to 1."""
        later = np.cumprod(expit(-eta[: len(self.tested)]), axis=0)
        return np.vstack([np.zeros(eta.shape[1]), 1 - later, np.ones(eta.shape[1])])

    def value_at(self, eta: Array, score: Array, chain: Index) -> Array:
        """The quantile function, at normal scores. Standard normal scores give a draw."""
        if not len(self.tested):
            return self._amount(eta, score, chain) if self.scale else 0 * score + self.levels[0]
        edges, rank = self._edges(eta), ndtr(score)
        place = (rank > edges[1:-1]).sum(axis=0)
        if self.scale is None:
            return self.levels[place]
        within = (rank - edges[-2]) / (1 - edges[-2] + 1e-300)
        amounts = self._amount(eta, _normal_score(within), chain)
        return np.where(place < len(self.levels), self.levels.take(place, mode="clip"), amounts)

    def _amount(self, eta: Array, score: Array, chain: Index) -> Array:
        assert self.scale is not None
        sd = np.sqrt(self.regressions[-1].dispersion[chain, 0])
        residual = sd * self.shape.residual(score, eta[-1], chain)
        return self.scale.back(self.centre + self.unit * (eta[-1] + residual))

    def score_of(self, eta: Array, values: Array, chain: Index, rng: np.random.Generator) -> Array:
        """The inverse of `value_at`. A level has a range of scores, of which it draws one."""
        score = rng.standard_normal(len(values))
        is_level = values == self.levels[:, None]
        if self.scale is not None:
            sd = np.sqrt(self.regressions[-1].dispersion[chain, 0])
            own = self.shape.score((self._standardised(values) - eta[-1]) / sd, eta[-1], chain)
            score = np.where(is_level.any(axis=0), score, own.clip(-FARTHEST, FARTHEST))
        if not len(self.tested):
            return score
        place = np.where(is_level.any(axis=0), is_level.argmax(axis=0), len(self.tested))
        low, high = np.take_along_axis(self._edges(eta), np.stack([place, place + 1]), axis=0)
        return _normal_score(low + (high - low) * ndtr(score))


def _normal_score(rank: Array) -> Array:
    return ndtri(rank.clip(0, 1)).clip(-FARTHEST, FARTHEST)


class OutcomeModel:
    """An outcome given every term.

    Cox's model is fitted as a Poisson regression of the event, whose offset is the log of Breslow's
    cumulative hazard at the row's time. Counts that vary more than Poisson's are negative binomial.
    """

    def __init__(self, outcome: Outcome, new: NewRegression) -> None:
        self.outcome, known = outcome, outcome.values[outcome.observed]
        y, informative = np.where(outcome.observed, outcome.values, known[0]), float(len(known))
        if outcome.likelihood.name == NORMAL.name:
            y = (y - known.mean()) / known.std()
        elif outcome.likelihood.name == BINOMIAL.name:
            informative = min(known.sum(), (1 - known).sum())
        elif outcome.time is None:
            y = y / np.abs(known).mean()  # so that the intercept starts near its estimate
        else:
            informative = known.sum()
            self._order = np.argsort(outcome.time, kind="stable")
            ordered = outcome.time[self._order]
            self._first = np.searchsorted(ordered, ordered, "left")
            self._last = np.searchsorted(ordered, outcome.time, "right") - 1
        self.y, self.offset = y, np.zeros((1, 1))
        self.overdispersion: Array | None = None
        is_count = outcome.likelihood.name == QUASI_POISSON.name
        self.unit = np.abs(known).mean() if is_count and not (known % 1).any() else None
        """For counts, what `y` was divided by."""
        self.regressions = [new(outcome.likelihood, outcome.observed, informative)]

    def draw_parameters(self, x: Array, weights: Array, rng: np.random.Generator) -> None:
        """From each chain's completed rows."""
        [regression] = self.regressions
        if self.outcome.time is None:
            regression.draw(x, self.y, weights, rng)
            if self.unit is not None:  # the α of Var(Y) = μ + αμ², by moments
                mean = np.exp(regression.fitted.clip(-30, 30))
                excess = ((self.y - mean) ** 2 - mean / self.unit) / (mean + 1 / self.unit) ** 2
                share = weights * (mean / (mean + 1 / self.unit)) ** 2
                self.overdispersion = ((weights * excess).sum(axis=1) / share.sum(axis=1)).clip(
                    1e-6
                )
            return

        def log_hazard(eta: Array) -> Array:
            risk = (weights * np.exp(eta.clip(-30, 30)))[:, self._order]
            at_risk = risk[:, ::-1].cumsum(axis=1)[:, ::-1][:, self._first]
            jumps = (weights * self.y)[self._order] / (at_risk + 1e-300)
            self.offset = np.log(jumps.cumsum(axis=1)[:, self._last] + 1e-300)
            return self.offset

        regression.draw(x, self.y, weights, rng, log_hazard)

    def log_density(self, eta: Array, rows: Index, chain: Index) -> Array:
        """The log density of some rows' outcomes, up to a constant; 0 where a row has none."""
        [regression], [linear] = self.regressions, eta
        if self.outcome.time is not None:
            linear = linear + self.offset[chain, rows]
        if self.overdispersion is None or self.unit is None:
            density = self.outcome.likelihood.log_density(self.y[rows], linear)
            density = density / regression.dispersion[chain, 0]
        else:
            alpha, y = self.overdispersion[chain], self.y[rows] * self.unit
            density = y * linear - (y + 1 / alpha) * np.logaddexp(
                0, linear + np.log(alpha * self.unit)
            )
        return np.where(self.outcome.observed[rows], density, 0)
