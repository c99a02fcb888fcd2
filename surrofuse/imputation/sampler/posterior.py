"""Draw a regression's parameters from their posterior, for several Markov chains at once.

The prior is normal and weakly informative, so every draw is finite, even with collinear predictors
or separation. With H the penalised information at the posterior mode,

    draw = mode + H⁻¹ · (a simulated score of the data + a simulated score of the prior).

This is the exact posterior of a linear model, and the normal approximation for the other models.
Under sampling weights, the draw has the sandwich covariance. The Newton step towards the mode is
H⁻¹ times the actual score, so one linear system with two right-hand sides gives the step and the
draw. An axis called `sides` holds these two, the actual score first.

Clusters have random intercepts, called effects here. They are fitted by penalised quasi-likelihood
(Breslow and Clayton, 1993). The coefficients of a term with many levels are random too: their
prior variance is estimated from the data (MacKay, 1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index, diagonal_matrix, matvec, slice_if_consecutive, transpose
from surrofuse.imputation.sampler.clusters import MIN_DF, ClusterIndex, between_cluster_variance
from surrofuse.imputation.sampler.likelihoods import NORMAL, Likelihood

MAX_NEWTON_STEPS = 30
"""The limit for a chain's first fit. Each later fit takes one step, as its data barely change."""

STEP_TOLERANCE = 0.1
DISPERSION_TOLERANCE = 0.05
"""The first fit ends when every step is under 0.1 standard errors, no cluster's effect moves by
more than 0.1, and the dispersion changes by at most 5%."""

SAFE_STEP = 1.0
"""A step that moves no linear predictor by more than this cannot overshoot by much. Under a log or
a logit link, a longer step is halved until it raises the posterior density."""

MAX_HALVINGS = 30
"""By then a step has a billionth of its length."""

RANDOM_TERM_SD = 0.1
"""A guess at the standard deviation of a many-level term's coefficients, relative to the prior
standard deviation of a slope. It has the weight of a single level."""

MIN_DISPERSION = 1e-8
"""This keeps the density finite for a response that the predictors determine exactly."""


class Prior(NamedTuple):
    """Independent normal priors, with mean 0, for a regression's coefficients."""

    precisions: Array
    """The precision of each coefficient. For a random term, this is only the starting value."""
    random_terms: tuple[Index, ...] = ()
    """For each term whose coefficients share an unknown variance, the positions of them."""


class _RegressionData(NamedTuple):
    """The completed data. All but `x` broadcast to the shape (chains, rows)."""

    x: Array
    """The predictors, of shape (chains, rows, predictors)."""
    y: Array
    weights: Array
    offset: Array | float


class _NewtonSystem(NamedTuple):
    """The equations hessian · solution = gradient + xᵀ · row_scores, for each chain."""

    hessian: Array
    """The penalised information, of shape (chains, predictors, predictors)."""
    gradient: Array
    """The part of the score that is not in `row_scores`, of shape (chains, predictors, sides)."""
    row_scores: Array
    """Each row's score for its linear predictor, of shape (chains, rows, sides)."""
    row_precisions: Array
    """Each row's information about its linear predictor, of shape (chains, rows)."""


class _ClusterSums(NamedTuple):
    """What is needed to solve for the clusters' effects, once the coefficients are known."""

    precisions: Array
    """The sums of the rows' precisions, of shape (chains, clusters)."""
    scores: Array
    """The sums of the rows' actual scores without the effects, of shape (chains, clusters)."""
    x: Array
    """The sums of precision times predictor, of shape (chains, clusters, predictors)."""
    posterior_variances: Array
    """The variance of each effect given the coefficients, of shape (chains, clusters)."""


class BayesianRegression:
    """The parameters of one regression in each of several chains. `draw` updates them.

    Parameters
    ----------
    likelihood : Likelihood
        The distribution of the response, and its link.
    columns : array of int
        The columns of the standardised predictor matrix that the regression uses.
    prior : Prior
        The prior of those columns' coefficients.
    n_chains : int
        The number of chains.
    clusters : ClusterIndex or None
        The clusters that get random intercepts.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        columns: Index,
        prior: Prior,
        n_chains: int,
        clusters: ClusterIndex | None,
    ) -> None:
        self.likelihood = likelihood
        self.columns = columns
        self.penalty = np.tile(prior.precisions, (n_chains, 1))
        self._random_terms = prior.random_terms
        self.clusters = clusters
        self._has_been_fitted = False
        self._has_baseline = False
        n_clusters = 1 if clusters is None else clusters.count

        # These are the estimates from the completed data, at the posterior mode.
        self.mode = np.zeros((n_chains, len(columns)))
        self.se = np.zeros((n_chains, len(columns)))
        self.mode_dispersion = np.ones((n_chains, 1))
        self.mode_effects = np.zeros((n_chains, n_clusters))
        self.mode_effect_variance = np.zeros((n_chains, 1))
        self.effect_variance_se = np.zeros((n_chains, 1))
        self.residual_df = np.ones((n_chains, 1))
        self.fitted = np.zeros((n_chains, 1))
        """The linear predictor at the mode. After a fit, it has the shape (chains, rows)."""

        # These are the draws, with which the missing values are imputed.
        self.coef = np.zeros((n_chains, len(columns)))
        self.dispersion = np.ones((n_chains, 1))
        self.effects = np.zeros((n_chains, n_clusters))
        self.effect_variance = np.zeros((n_chains, 1))

    def draw(
        self,
        matrix: Array,
        y: Array,
        weights: Array,
        rng: np.random.Generator,
        log_baseline: Callable[[Array], Array] | None = None,
    ) -> None:
        """Fit the regression to each chain's completed data, and draw its parameters.

        `matrix` has the shape (chains, rows, all predictors). `y` and `weights` have the shape
        (rows,) or (chains, rows), and a row with weight 0 is excluded. A Cox model passes
        `log_baseline`, which computes its offset from the linear predictor before each step.
        """
        x = matrix[..., slice_if_consecutive(self.columns)]
        # The weights are scaled to average 1, so that they add up to the number of rows used.
        n_used = np.count_nonzero(weights, axis=-1, keepdims=True)
        weights = weights * n_used / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

        self.fitted = self._linear_predictor(x, self.mode, self.mode_effects)
        max_steps = 1 if self._has_been_fitted else MAX_NEWTON_STEPS
        for iteration in range(max_steps):
            offset: Array | float = 0.0
            if log_baseline is not None:
                # The baseline hazard absorbs the intercept, which would otherwise drift for ever.
                self.fitted = self.fitted - self.mode[:, :1]
                self.mode[:, 0] = 0
                offset = log_baseline(self.fitted)
            previous_dispersion = self.mode_dispersion
            previous_effects = self.mode_effects
            data = _RegressionData(x, y, weights, offset)
            step, noise = self._newton_step(data, rng)
            if iteration > 0 and self._is_at_mode(step, previous_dispersion, previous_effects):
                break
        self._has_been_fitted = True
        self._has_baseline = log_baseline is not None

        if self.likelihood.has_dispersion:
            df = self.residual_df
            self.dispersion = self.mode_dispersion * df / rng.chisquare(df)
            # The noise was simulated at the dispersion from before the last step.
            noise = noise * np.sqrt(self.dispersion / previous_dispersion)
        self.coef = self.mode + noise
        if self.clusters is not None:
            self._draw_effects(data, self.clusters, rng)

    def drawn_predictor(self, matrix: Array) -> Array:
        """Return the linear predictor at the drawn parameters, with the shape (chains, rows)."""
        coef = np.zeros((len(self.coef), matrix.shape[-1]))
        coef[:, self.columns] = self.coef
        return self._linear_predictor(matrix, coef, self.effects)

    def monitored_estimates(self) -> tuple[Array, Array]:
        """Return the estimates by which convergence is judged, and their standard errors.

        They are the fixed coefficients, any log dispersion, and any variance of the clusters'
        effects. Both arrays have the shape (chains, parameters). A random term's coefficients are
        so many that some would always seem to drift, so only their log precision is included.
        """
        is_fixed = np.ones(len(self.columns), dtype=bool)
        # With a baseline hazard, the intercept is not a parameter of its own.
        is_fixed[0] = not self._has_baseline
        estimates = []
        standard_errors = []
        for term in self._random_terms:
            is_fixed[term] = False
            estimates.append(np.log(self.penalty[:, term[:1]]))
            standard_errors.append(np.full((len(self.mode), 1), np.sqrt(2 / len(term))))
        estimates.append(self.mode[:, is_fixed])
        standard_errors.append(self.se[:, is_fixed])
        if self.likelihood.has_dispersion:
            estimates.append(np.log(self.mode_dispersion))
            standard_errors.append(np.sqrt(2 / self.residual_df))
        if self.clusters is not None:
            estimates.append(self.mode_effect_variance)
            standard_errors.append(self.effect_variance_se)
        return np.hstack(estimates), np.hstack(standard_errors)

    def _linear_predictor(self, x: Array, coef: Array, effects: Array) -> Array:
        """Return the linear predictor without any offset, as (chains, rows)."""
        eta = matvec(x, coef)
        if self.clusters is None:
            return eta
        return eta + effects[:, self.clusters.labels]

    def _derivatives(self, data: _RegressionData) -> tuple[Array, Array]:
        """Return each row's unweighted score and information at the mode, as (chains, rows)."""
        return self.likelihood.derivatives(data.y, self.fitted + data.offset)

    def _is_at_mode(self, step: Array, previous_dispersion: Array, previous_effects: Array) -> bool:
        """Say whether the last Newton step changed the fit very little in every chain."""
        return bool(
            (np.abs(step) < STEP_TOLERANCE * self.se).all()
            and (np.abs(self.mode_effects - previous_effects) < STEP_TOLERANCE).all()
            and (
                np.abs(self.mode_dispersion / previous_dispersion - 1) < DISPERSION_TOLERANCE
            ).all()
        )

    def _newton_step(self, data: _RegressionData, rng: np.random.Generator) -> tuple[Array, Array]:
        """Update the estimates by one Newton step.

        Return the step and a draw of the coefficients' error, both of shape (chains, predictors).
        """
        system = self._build_system(data, rng)
        cluster_sums = None
        if self.clusters is not None:
            cluster_sums = self._eliminate_effects(system, data.x, self.clusters, rng)

        inverse = np.linalg.inv(system.hessian)
        solution = inverse @ (system.gradient + transpose(data.x) @ system.row_scores)
        step = solution[..., 0]
        noise = solution[..., 1]
        variances = np.abs(np.diagonal(inverse, axis1=1, axis2=2))
        self.se = np.sqrt(variances)
        # A parameter uses less than one degree of freedom, as far as its prior determines it.
        coefficient_df = 1 - variances * self.penalty
        model_df = coefficient_df.sum(axis=1, keepdims=True)

        if cluster_sums is None:
            self._take_step(data, step, np.zeros_like(self.mode_effects))
        else:
            remaining_scores = cluster_sums.scores - matvec(cluster_sums.x, step)
            effects = cluster_sums.posterior_variances * remaining_scores
            self._take_step(data, step, effects - self.mode_effects)
            self._update_effect_variance(remaining_scores, cluster_sums.precisions)
            effect_df = cluster_sums.posterior_variances * cluster_sums.precisions
            model_df += effect_df.sum(axis=1, keepdims=True)
        self._update_random_terms(coefficient_df)
        if self.likelihood.has_dispersion:
            self._update_dispersion(data, model_df)
        return step, noise

    def _take_step(self, data: _RegressionData, step: Array, effect_step: Array) -> None:
        """Move the estimates along a Newton step, which is halved in a chain that it would harm."""
        eta_step = self._linear_predictor(data.x, step, effect_step)

        def log_posterior(fraction: Array) -> Array:
            """Return the log posterior density after part of the step, as (chains, 1)."""
            eta = self.fitted + fraction * eta_step + data.offset
            rows = data.weights * self.likelihood.log_density(data.y, eta) / self.mode_dispersion
            coefficients = self.penalty * (self.mode + fraction * step) ** 2
            effects = (self.mode_effects + fraction * effect_step) ** 2
            effects /= np.maximum(self.mode_effect_variance, MIN_DISPERSION)
            total = rows.sum(axis=1) - (coefficients.sum(axis=1) + effects.sum(axis=1)) / 2
            return total[:, None]

        fraction = np.ones((len(step), 1))
        if self.likelihood.name != NORMAL.name:
            length = np.abs(eta_step).max(axis=1, keepdims=True)
            if (length > SAFE_STEP).any():
                before = log_posterior(np.zeros_like(fraction))
                for _ in range(MAX_HALVINGS):
                    harms = (fraction * length > SAFE_STEP) & (log_posterior(fraction) < before)
                    if not harms.any():
                        break
                    fraction[harms] /= 2
        self.mode = self.mode + fraction * step
        self.mode_effects = self.mode_effects + fraction * effect_step
        self.fitted = self.fitted + fraction * eta_step

    def _build_system(self, data: _RegressionData, rng: np.random.Generator) -> _NewtonSystem:
        """Set up the equations for the Newton step and the noise, as if there were no clusters."""
        score, information = self._derivatives(data)
        precisions = data.weights * information / self.mode_dispersion
        actual_scores = data.weights * score / self.mode_dispersion
        # The weight enters the score's variance twice, which gives the sandwich covariance.
        score_sd = np.sqrt(data.weights * precisions)
        simulated_scores = score_sd * rng.standard_normal(precisions.shape)
        actual_prior_score = -self.penalty * self.mode
        simulated_prior_score = np.sqrt(self.penalty) * rng.standard_normal(self.mode.shape)
        return _NewtonSystem(
            hessian=_symmetric_gram(data.x, precisions) + diagonal_matrix(self.penalty),
            gradient=np.stack([actual_prior_score, simulated_prior_score], axis=-1),
            row_scores=np.stack([actual_scores, simulated_scores], axis=-1),
            row_precisions=precisions,
        )

    def _eliminate_effects(
        self, system: _NewtonSystem, x: Array, clusters: ClusterIndex, rng: np.random.Generator
    ) -> _ClusterSums:
        """Eliminate the clusters' effects from the equations, which are changed in place.

        The effects' block of the joint information is diagonal, so its Schur complement needs only
        sums by cluster.
        """
        hessian, gradient, row_scores, row_precisions = system
        prior_variance = self.mode_effect_variance
        # The effects are put back into the residuals. The simulated residuals get simulated ones.
        simulated_effects = np.sqrt(prior_variance) * rng.standard_normal(self.effects.shape)
        effects = np.stack([self.mode_effects, simulated_effects], axis=-1)
        row_scores += row_precisions[..., None] * effects[:, clusters.labels]

        precisions = clusters.sums(row_precisions)
        scores = clusters.sums(row_scores)
        x_sums = clusters.sums(row_precisions[..., None] * x)
        posterior_variances = prior_variance / (1 + prior_variance * precisions)
        hessian -= _symmetric_gram(x_sums, posterior_variances)
        gradient -= transpose(x_sums) @ (posterior_variances[..., None] * scores)
        return _ClusterSums(precisions, scores[..., 0], x_sums, posterior_variances)

    def _update_effect_variance(self, scores: Array, precisions: Array) -> None:
        """Estimate the variance of the clusters' effects, from sums of shape (chains, clusters)."""
        self.mode_effect_variance = between_cluster_variance(scores, precisions)
        marginal_precisions = precisions / (1 + self.mode_effect_variance * precisions)
        information = (marginal_precisions**2).sum(axis=1, keepdims=True) / 2
        self.effect_variance_se = 1 / np.sqrt(information + 1e-12)

    def _update_random_terms(self, coefficient_df: Array) -> None:
        """Estimate each random term's variance as Σ coefficient² / Σ degrees of freedom."""
        guessed_variance = (RANDOM_TERM_SD * self.likelihood.prior_sd) ** 2
        for term in self._random_terms:
            sum_of_squares = guessed_variance + (self.mode[:, term] ** 2).sum(axis=1, keepdims=True)
            df = 1 + coefficient_df[:, term].sum(axis=1, keepdims=True)
            self.penalty[:, term] = df / sum_of_squares

    def _update_dispersion(self, data: _RegressionData, model_df: Array) -> None:
        """Estimate the dispersion by Pearson's statistic divided by its degrees of freedom."""
        score, information = self._derivatives(data)
        pearson = (data.weights * score**2 / information).sum(axis=1, keepdims=True)
        n_rows = data.weights.sum(axis=-1, keepdims=True)
        self.residual_df = np.maximum(n_rows - model_df, MIN_DF)
        self.mode_dispersion = np.maximum(pearson / self.residual_df, MIN_DISPERSION)

    def _draw_effects(
        self, data: _RegressionData, clusters: ClusterIndex, rng: np.random.Generator
    ) -> None:
        """Draw the effects' variance, and then the effects given the drawn coefficients.

        A cluster that has no row in the fit draws its effect from the prior.
        """
        score, information = self._derivatives(data)
        row_precisions = data.weights * information / self.dispersion
        precisions = clusters.sums(row_precisions)
        residual_scores = clusters.sums(data.weights * score / self.dispersion)
        scores = residual_scores + precisions * self.mode_effects
        self.effect_variance = between_cluster_variance(scores, precisions, rng)

        # The scores are those at the mode, so they are moved to the drawn coefficients.
        score_shift = clusters.sums(row_precisions * matvec(data.x, self.coef - self.mode))
        posterior_variances = self.effect_variance / (1 + self.effect_variance * precisions)
        noise = np.sqrt(posterior_variances) * rng.standard_normal(precisions.shape)
        self.effects = posterior_variances * (scores - score_shift) + noise


def _symmetric_gram(x: Array, weights: Array) -> Array:
    """Return XᵀWX for each chain, given X of shape (chains, n, p) and weights of (chains, n).

    The weights are not negative, so this is ZᵀZ with Z = √W·X, which takes half the arithmetic.
    """
    z = x * np.sqrt(weights)[..., None]
    return transpose(z) @ z
