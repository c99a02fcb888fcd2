"""The imputation model of one incomplete variable, given the predictors that precede it.

The variable's levels are taken in turn. A logistic regression gives the probability of each level
among the rows that have none of the earlier levels (a continuation-ratio model). A categorical
variable needs nothing more. For a continuous variable, the levels are its point masses, such as
0 pack-years, and its other values follow a linear regression. A value that is rounded, or that
lies at a floor or a ceiling, says only that the regression's response was in some interval. That
response is drawn within the interval before each fit, as in a Tobit model.

The sampler represents a missing value by its normal score z, so that the value is the model's
quantile at the probability Φ(z). `value_at` and `score_at` convert between the two.

Those methods and `log_density` work on cases. A case is one row in one Markov chain. `eta` holds
the linear predictors of the model's regressions, with the shape (regressions, cases). The other
arrays have the shape (cases,), and `chain` says which chain each case is in.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import IncompleteVariable
from surrofuse.imputation.sampler.likelihoods import BINOMIAL, NORMAL
from surrofuse.imputation.sampler.posterior import BayesianRegression
from surrofuse.imputation.sampler.predictor_matrix import RegressionFactory
from surrofuse.imputation.sampler.residual_shape import ResidualShape
from surrofuse.models.families import expit

MAX_SCORE = 6.0
"""A normal score beyond this has a probability that rounds to 0 or 1."""

N_INITIAL_COARSE_FITS = 4
"""The first fit takes rounded values as exact. It is followed by this many fits to responses drawn
within their intervals, each of which removes most of the remaining error."""


class VariableModel:
    """The conditional distribution of one incomplete variable, in each of several chains.

    Parameters
    ----------
    variable : IncompleteVariable
        The variable to model.
    new_regression : callable
        Creates a regression on the predictors that precede the variable.

    Attributes
    ----------
    scale : VariableScale or None
        The scale of the continuous part. It is None if every observed value is a level.
    regressed_levels : array
        The levels that have a logistic regression. Without a continuous part, the last level needs
        none, because it takes the remaining probability.
    regressions : list of BayesianRegression
        The logistic regressions, followed by the linear regression of any continuous part.
    """

    def __init__(self, variable: IncompleteVariable, new_regression: RegressionFactory) -> None:
        self.levels = variable.levels
        self._is_normal = variable.is_normal
        continuous = variable.start[variable.observed & ~np.isin(variable.start, self.levels)]
        self.scale = variable.scale if len(continuous) else None
        self.regressed_levels = self.levels[:-1] if self.scale is None else self.levels

        self.regressions: list[BayesianRegression] = []
        remaining = variable.observed
        for level in self.regressed_levels:
            has_level = variable.start == level
            n_rarer = min((remaining & has_level).sum(), (remaining & ~has_level).sum())
            self.regressions.append(new_regression(BINOMIAL, variable.observed, n_rarer))
            remaining = remaining & ~has_level

        if self.scale is not None:
            transformed = self.scale.transform(continuous)
            self._centre = transformed.mean()
            self._unit = _nonzero_sd(transformed)
            self.regressions.append(new_regression(NORMAL, remaining, remaining.sum()))
        self._is_first_fit = True

    def draw_parameters(
        self, x: Array, values: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        """Draw the parameters of every regression, given each chain's completed data.

        The shapes are (chains, rows, predictors) for `x`, (chains, rows) for the variable's
        `values`, and (rows,) for `weights`.
        """
        weights = np.broadcast_to(weights, values.shape)
        for level, logistic in zip(self.regressed_levels, self.regressions, strict=False):
            logistic.draw(x, (values == level).astype(float), weights, rng)
            weights = weights * (values != level)
        if self.scale is None:
            return

        if self._is_first_fit or not self.scale.is_coarse:
            self._draw_linear_model(x, self._standardise(values), weights, rng)
        if self.scale.is_coarse:
            low, high = self._standardised_interval(values)
            n_fits = N_INITIAL_COARSE_FITS if self._is_first_fit else 1
            for _ in range(n_fits):
                y = self._draw_responses(x, low, high, rng)
                self._draw_linear_model(x, y, weights, rng)
        self._is_first_fit = False

    def _draw_linear_model(
        self, x: Array, y: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        """Draw the linear regression's parameters, and then the distribution of its residuals."""
        linear = self.regressions[-1]
        linear.draw(x, y, weights, rng)
        means = linear.drawn_predictor(x)
        residuals = (y - means) / np.sqrt(linear.dispersion)
        self._residual_shape = ResidualShape(residuals, means, weights, rng, self._is_normal)

    def _draw_responses(self, x: Array, low: Array, high: Array, rng: np.random.Generator) -> Array:
        """Draw the linear regression's responses within their intervals, as (chains, rows).

        The draws are normal. The data cannot show the residuals' shape beyond a floor or a ceiling,
        so a shape that was estimated from its own earlier draws would wander there.
        """
        linear = self.regressions[-1]
        means = linear.drawn_predictor(x)
        chain = np.arange(len(means))[:, None]
        sd = np.sqrt(linear.dispersion) * self._residual_shape.spread(means, chain)
        scores = _draw_scores_between((low - means) / sd, (high - means) / sd, rng)
        return (means + sd * scores).clip(low, high)

    def log_density(self, eta: Array, values: Array, chain: Index) -> Array:
        """Return the log density of observed values, up to a constant.

        The continuous part is taken to be normal here. Only the draws use the residuals' shape.
        """
        total = np.zeros(len(values))
        remaining = np.ones(len(values), dtype=bool)
        for level, logit in zip(self.regressed_levels, eta, strict=False):
            total += remaining * BINOMIAL.log_density(values == level, logit)
            remaining &= values != level
        if self.scale is not None:
            log_density = NORMAL.log_density(self._standardise(values), eta[-1])
            total += remaining * log_density / self._residual_variance(chain)
        return total

    def value_at(self, eta: Array, score: Array, chain: Index) -> Array:
        """Convert normal scores to values. Standard normal scores give draws from the model."""
        if len(self.regressed_levels) == 0:
            if self.scale is None:
                return np.full(len(score), self.levels[0])
            return self._continuous_value_at(eta, score, chain)

        boundaries = self._interval_boundaries(eta)
        probability = ndtr(score)
        interval = (probability > boundaries[1:-1]).sum(axis=0)
        if self.scale is None:
            return self.levels[interval]

        # The last interval belongs to the continuous part, and is stretched to run from 0 to 1.
        last_start = boundaries[-2]
        within_last = (probability - last_start) / (1 - last_start + 1e-300)
        continuous = self._continuous_value_at(eta, _normal_score(within_last), chain)
        is_level = interval < len(self.levels)
        return np.where(is_level, self.levels.take(interval, mode="clip"), continuous)

    def score_at(self, eta: Array, values: Array, chain: Index, rng: np.random.Generator) -> Array:
        """Convert values to normal scores. This is the inverse of `value_at`.

        A level corresponds to a whole interval of scores, so its score is drawn from that interval.
        """
        matches = values == self.levels[:, None]
        is_level = matches.any(axis=0)
        # This score gives the value's position within its own interval.
        inner_score = rng.standard_normal(len(values))
        if self.scale is not None:
            continuous_score = self._continuous_score_at(eta, values, chain, rng)
            inner_score = np.where(is_level, inner_score, continuous_score)
        if len(self.regressed_levels) == 0:
            return inner_score

        interval = np.where(is_level, matches.argmax(axis=0), len(self.regressed_levels))
        ends = np.stack([interval, interval + 1])
        low, high = np.take_along_axis(self._interval_boundaries(eta), ends, axis=0)
        return _normal_score(low + (high - low) * ndtr(inner_score))

    def _interval_boundaries(self, eta: Array) -> Array:
        """Divide [0, 1] into intervals whose lengths are the levels' probabilities.

        The result has the shape (regressed levels + 2, cases). The last interval belongs to the
        continuous part, or to the last level if there is no continuous part.
        """
        logits = eta[: len(self.regressed_levels)]
        probability_of_later = np.cumprod(expit(-logits), axis=0)
        n_cases = eta.shape[1]
        return np.vstack([np.zeros(n_cases), 1 - probability_of_later, np.ones(n_cases)])

    def _continuous_value_at(self, eta: Array, score: Array, chain: Index) -> Array:
        """Convert normal scores to values of the continuous part, on the original scale."""
        assert self.scale is not None
        mean = eta[-1]
        sd = np.sqrt(self._residual_variance(chain))
        residual = sd * self._residual_shape.residual_at(score, mean, chain)
        return self.scale.back_transform(self._centre + self._unit * (mean + residual))

    def _continuous_score_at(
        self, eta: Array, values: Array, chain: Index, rng: np.random.Generator
    ) -> Array:
        """Convert values of the continuous part to normal scores, drawn within any interval."""
        assert self.scale is not None
        mean = eta[-1]
        sd = np.sqrt(self._residual_variance(chain))

        def score_of(response: Array) -> Array:
            return self._residual_shape.score_at((response - mean) / sd, mean, chain)

        if not self.scale.is_coarse:
            return score_of(self._standardise(values)).clip(-MAX_SCORE, MAX_SCORE)
        low, high = self._standardised_interval(values)
        return _draw_scores_between(score_of(low), score_of(high), rng)

    def _residual_variance(self, chain: Index) -> Array:
        return self.regressions[-1].dispersion[chain, 0]

    def _standardise(self, values: Array) -> Array:
        """Return the linear regression's response. A value with no finite transform gives 0."""
        assert self.scale is not None
        standardised = (self.scale.transform(values) - self._centre) / self._unit
        return np.where(np.isfinite(standardised), standardised, 0)

    def _standardised_interval(self, values: Array) -> tuple[Array, Array]:
        """Return the ends of the interval in which each value's response lies."""
        assert self.scale is not None
        low, high = self.scale.interval(values)
        # A point mass may have no finite transform. It has no weight in the linear regression.
        high = np.where(high > -np.inf, high, self._centre)
        return (low - self._centre) / self._unit, (high - self._centre) / self._unit


def _nonzero_sd(values: Array) -> float:
    """Return the standard deviation, or a tiny positive number if the values are all equal."""
    sd = values.std()
    if sd != 0:
        return sd
    magnitude = abs(values[0]) if values[0] != 0 else 1
    return 1e-9 * magnitude


def _normal_score(probability: Array) -> Array:
    return ndtri(probability.clip(0, 1)).clip(-MAX_SCORE, MAX_SCORE)


def _draw_scores_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Draw from the standard normal distribution, truncated to each interval from low to high."""
    below = ndtr(low)
    return _normal_score(below + (ndtr(high) - below) * rng.random(below.shape))
