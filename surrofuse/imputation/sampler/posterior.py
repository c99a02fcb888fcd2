"""Draw a regression's parameters from their posterior, for a stack of chains at once.

The prior is normal and weakly informative, so every draw is finite, whatever is collinear or
separates. With H the penalised information at the posterior mode,

    draw = mode + H⁻¹ · (a simulated score + a draw from the prior's score)

That is the exact posterior of a linear model, and its normal approximation for the others. Under
sampling weights its covariance is the sandwich. Clusters have random intercepts, fitted by
penalised quasi-likelihood (Breslow and Clayton, 1993).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, Index, diagonal, flip, times, weighted_gram
from surrofuse.models.families import expit

NEWTON_STEPS = 30
"""For a chain's first fit. Each later one takes a single step, since its data barely change."""
LONGEST_STEP = 2.0
"""In a standardised coefficient. A longer step can overshoot under a log or a logit link."""
FEWEST_DF = 4
"""With fewer degrees of freedom, a drawn variance would now and then be enormous."""
LEAST_DISPERSION = 1e-8
"""Keeps the density finite for a column that the others determine exactly."""
MOST_CLUSTER_VARIANCE = 9.0
"""Three standard deviations of a number, or three logits. A few clusters cannot bound it."""


@dataclass(frozen=True)
class Likelihood:
    """A row's log-likelihood at a dispersion of 1, as a function of y and the linear predictor."""

    name: str
    log_density: Callable[[Array, Array], Array]
    derivatives: Callable[[Array, Array], tuple[Array, Array]]
    """The likelihood's score, and its expected information."""
    prior_sd: float
    """Of a standardised column's coefficient."""
    dispersed: bool = False
    """Whether a dispersion is estimated."""


def _exp(eta: Array) -> Array:
    return np.exp(eta.clip(-200, 200))  # its square is still a finite float


def _linear(y: Array, eta: Array) -> tuple[Array, Array]:
    return y - eta, np.ones_like(eta)


def _gamma(y: Array, eta: Array) -> tuple[Array, Array]:
    return y * _exp(-eta) - 1, np.ones_like(eta)


def _logistic(y: Array, eta: Array) -> tuple[Array, Array]:
    mean = expit(eta)
    return y - mean, mean * (1 - mean) + 1e-12


def _poisson(y: Array, eta: Array) -> tuple[Array, Array]:
    mean = _exp(eta)
    return y - mean, mean


# A standardised response seldom moves by over 1 for a standard deviation of a column, nor a log
# rate. For log odds, 2.5 is the scale of Gelman, Jakulin, Pittau and Su (2008).
NORMAL = Likelihood("normal", lambda y, eta: -0.5 * (y - eta) ** 2, _linear, 1.0, dispersed=True)
BINOMIAL = Likelihood("binomial", lambda y, eta: y * eta - np.logaddexp(0, eta), _logistic, 2.5)
POISSON = Likelihood("Poisson", lambda y, eta: y * eta - _exp(eta), _poisson, 1.0)
QUASI_POISSON = Likelihood("quasi-Poisson", POISSON.log_density, _poisson, 1.0, dispersed=True)
GAMMA = Likelihood("gamma", lambda y, eta: -y * _exp(-eta) - eta, _gamma, 1.0, dispersed=True)


class Clusters:
    """Each row's cluster, numbered from 0 with none left out."""

    def __init__(self, labels: Index) -> None:
        self.labels, self.count = labels, int(labels.max()) + 1
        self._order = np.argsort(labels, kind="stable")
        self._starts = np.searchsorted(labels[self._order], np.arange(self.count))

    def sums(self, values: Array) -> Array:
        """Sum each chain's rows, which lie on the second axis, by cluster."""
        return np.add.reduceat(values[:, self._order], self._starts, axis=1)


class BayesianRegression:
    """One regression's parameters in each of several chains, which `draw` replaces.

    Parameters
    ----------
    likelihood : Likelihood
    columns : array of int
        The columns of the chains' matrix that it uses. They are standardised.
    penalty : array
        The prior precision of each one's coefficient.
    n_chains : int
    clusters : Clusters or None
    """

    def __init__(
        self,
        likelihood: Likelihood,
        columns: Index,
        penalty: Array,
        n_chains: int,
        clusters: Clusters | None,
    ) -> None:
        self.likelihood, self.columns, self.penalty = likelihood, columns, penalty
        self.clusters, self._started, self._has_baseline = clusters, False, False
        self.mode = self.coef = self.se = np.zeros((n_chains, len(columns)))
        self.mode_dispersion = self.dispersion = np.ones((n_chains, 1))
        self.cluster_variance = self.effect_variance = np.zeros((n_chains, 1))
        """The variance of the clusters' effects: its estimate, and its draw."""
        self.mode_effects = self.effects = np.zeros((n_chains, clusters.count if clusters else 1))
        self.fitted = np.zeros((n_chains, 1))
        """Each row's linear predictor at the mode."""
        self.df = np.ones((n_chains, 1))

    def draw(
        self,
        matrix: Array,
        y: Array,
        weights: Array,
        rng: np.random.Generator,
        offset: Callable[[Array], Array] | None = None,
    ) -> None:
        """Fit each chain's completed rows, and draw.

        `offset` maps the fitted values to the log of a baseline, such as a cumulative hazard.
        """
        whole = len(self.columns) == matrix.shape[-1]
        x = matrix if whole else matrix[..., self.columns]
        used = np.count_nonzero(weights, axis=-1, keepdims=True)
        weights = weights * used / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
        self.fitted = self._predicted(x)
        for number in range(1 if self._started else NEWTON_STEPS):
            before = self.mode_dispersion
            shift = 0.0 if offset is None else offset(self.fitted)
            step, noise = self._newton_step(x, y, weights, shift, rng)
            steady = np.allclose(self.mode_dispersion, before, rtol=0.05, atol=0)
            if number and steady and (np.abs(step) < 0.1 * self.se).all():
                break
        self._started, self._has_baseline = True, offset is not None
        if self.likelihood.dispersed:
            self.dispersion = self.mode_dispersion * self.df / rng.chisquare(self.df)
            noise = noise * np.sqrt(self.dispersion / before)
        self.coef = self.mode + noise
        if self.clusters is not None:
            self._draw_effects(x, y, weights, shift, rng)

    def _predicted(self, x: Array) -> Array:
        eta = times(x, self.mode)
        return eta if self.clusters is None else eta + self.mode_effects[:, self.clusters.labels]

    def _newton_step(
        self, x: Array, y: Array, weights: Array, offset: Array | float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Move the mode. Return that step, and a draw of the coefficients' error."""
        score, information = self.likelihood.derivatives(y, self.fitted + offset)
        precision = weights * information / self.mode_dispersion
        simulated = np.sqrt(weights * precision) * rng.standard_normal(precision.shape)
        scores = np.stack([weights * score / self.mode_dispersion, simulated], axis=-1)
        prior = np.sqrt(self.penalty) * rng.standard_normal(self.mode.shape)
        hessian = weighted_gram(x, precision) + diagonal(self.penalty)
        gradient = np.stack([-self.penalty * self.mode, prior], axis=-1)
        if (clusters := self.clusters) is not None:  # eliminate their effects from the system
            drawn = np.sqrt(self.cluster_variance) * rng.standard_normal(self.effects.shape)
            effects = np.stack([self.mode_effects, drawn], axis=-1)
            scores += precision[..., None] * effects[:, clusters.labels]
            sizes, totals = clusters.sums(precision), clusters.sums(scores)
            x_totals = clusters.sums(precision[..., None] * x)
            variance = self.cluster_variance / (1 + self.cluster_variance * sizes)
            hessian -= weighted_gram(x_totals, variance)
            gradient -= flip(x_totals) @ (variance[..., None] * totals)
        inverse = np.linalg.inv(hessian)
        step, noise = np.moveaxis(inverse @ (gradient + flip(x) @ scores), -1, 0)
        if self.likelihood.name != NORMAL.name:
            step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        variances = np.abs(np.einsum("cjj->cj", inverse))
        self.mode, self.se = self.mode + step, np.sqrt(variances)
        spent = (1 - variances * self.penalty).sum(axis=1, keepdims=True)
        if clusters is not None:
            residuals = totals[..., 0] - times(x_totals, step)
            self.mode_effects = variance * residuals
            self.cluster_variance = _between_clusters(residuals, sizes, None)
            spent += (variance * sizes).sum(axis=1, keepdims=True)
        self.fitted = self._predicted(x)
        if self.likelihood.dispersed:
            score, information = self.likelihood.derivatives(y, self.fitted + offset)
            pearson = (weights * score**2 / information).sum(axis=1, keepdims=True)
            self.df = np.maximum(weights.sum(axis=-1, keepdims=True) - spent, FEWEST_DF)
            self.mode_dispersion = np.maximum(pearson / self.df, LEAST_DISPERSION)
        return step, noise

    def _draw_effects(
        self, x: Array, y: Array, weights: Array, offset: Array | float, rng: np.random.Generator
    ) -> None:
        """Given the drawn coefficients. A cluster without rows draws from the effects' prior."""
        assert self.clusters is not None
        score, information = self.likelihood.derivatives(y, self.fitted + offset)
        sizes = self.clusters.sums(weights * information / self.dispersion)
        totals = self.clusters.sums(weights * score / self.dispersion) + sizes * self.mode_effects
        self.effect_variance = _between_clusters(totals, sizes, rng)
        moved = weights * information / self.dispersion * times(x, self.coef - self.mode)
        variance = self.effect_variance / (1 + self.effect_variance * sizes)
        noise = np.sqrt(variance) * rng.standard_normal(sizes.shape)
        self.effects = variance * (totals - self.clusters.sums(moved)) + noise

    def monitored(self) -> tuple[Array, Array]:
        """The completed data's estimates, and their standard errors, to judge convergence by."""
        if self._has_baseline:  # which absorbs the intercept, so that is free to wander
            return self.mode[:, 1:], self.se[:, 1:]
        if not self.likelihood.dispersed:
            return self.mode, self.se
        log_dispersion, its_se = np.log(self.mode_dispersion), np.sqrt(2 / self.df)
        return np.hstack([self.mode, log_dispersion]), np.hstack([self.se, its_se])


def _between_clusters(totals: Array, sizes: Array, rng: np.random.Generator | None) -> Array:
    """DerSimonian and Laird's estimate of the effects' variance; with `rng`, a draw of it.

    `totals` over `sizes` is each cluster's mean residual, and `sizes` is its precision.
    """

    def total(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    whole, df = total(sizes) + 1e-300, total(sizes > 0) - 1
    cochran = total(totals**2 / (sizes + 1e-300)) - total(totals) ** 2 / whole
    if rng is not None:
        cochran = cochran * np.maximum(df, FEWEST_DF) / rng.chisquare(np.maximum(df, FEWEST_DF))
    variance = (cochran - df) / np.maximum(whole - total(sizes**2) / whole, 1e-300)
    return np.where(df > 0, variance.clip(0, MOST_CLUSTER_VARIANCE), 0)
