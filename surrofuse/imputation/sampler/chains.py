"""The Markov chains that impute missing values in a way that is compatible with the outcome model.

With complete columns C, incomplete variables V1, ..., Vk and an outcome Y, the model for a row is

    p(V1 | C) · p(V2 | V1, C) ··· p(Vk | V1, ..., Vk−1, C) · p(Y | V1, ..., Vk, C).

Each conditional distribution is a regression on those terms of the formulas that its conditions
determine. The last is the outcome model itself, with its transforms and interactions. That makes
the imputation substantive-model-compatible (Bartlett, Seaman, White and Carpenter, 2015).

A sweep of data augmentation (Tanner and Wong, 1987) has two steps.

1. Draw each regression's parameters, given the completed data.
2. Update each row's missing values together, given the parameters. A missing Vj is written as the
   quantile of p(Vj | ...) at Φ(z_j), so the normal scores z have a standard normal prior. Their
   likelihood is the density of what the row has observed. Elliptical slice sampling moves the
   scores. It needs no tuning, and never accepts a value at which a term is not finite.

A missing value is called informed if a later variable or an outcome is observed in its row. Any
other missing value says nothing about the parameters, so step 1 excludes it. If no missing value is
informed, the pattern is monotone, and one sweep gives an exact draw.

All the chains are computed together. A case is one incomplete row in one chain. An axis of cases
has the first chain's incomplete rows, then the second chain's, and so on.
"""

from functools import partial

import numpy as np

from surrofuse.arrays import Array, Index, row_dots
from surrofuse.imputation.sampler.clusters import ClusterIndex
from surrofuse.imputation.sampler.inputs import Stratum
from surrofuse.imputation.sampler.outcome_models import build_outcome_model
from surrofuse.imputation.sampler.posterior import BayesianRegression
from surrofuse.imputation.sampler.predictor_matrix import PredictorMatrix
from surrofuse.imputation.sampler.slice_sampling import CaseStates, slice_move
from surrofuse.imputation.sampler.variable_model import VariableModel

ELLIPSE_WIDTH = 2.5
"""The standard deviation of the ellipse for an informed value's score. A move reaches about as far
as its ellipse is wide, and an outcome may call for a value several standard deviations out."""

MAX_INITIAL_MOVES = 40
"""Each move about halves a row's distance from its likely values, so 40 reach any precision."""

MIN_LIKELIHOOD_GAIN = 0.01
"""The initial moves stop when one raises the mean log-likelihood by less than this amount, which
corresponds to 2% of a normal variance."""

MIN_ROWS_PER_PREDICTOR = 5
"""With this many complete rows for each predictor, the chains start from a fit to those rows."""


class Chains:
    """Several Markov chains for one stratum, a set of rows that share their imputation models.

    Parameters
    ----------
    stratum : Stratum
        The data to impute.
    n_chains : int
        The number of chains. Each gives one imputation.
    rng : numpy.random.Generator
        The source of all the chains' random numbers.

    Attributes
    ----------
    values : array
        The completed variables, of shape (variables, chains, rows).
    x : array
        The predictors at those values, of shape (chains, rows, predictors). The complete predictors
        come first. The others are called varying, because they change with the imputed values.
    informed : array of bool
        Flags the informed missing values. Like `missing` and `observed`, it has the shape
        (variables, rows).
    n_sweeps : int
        The number of sweeps so far.
    """

    def __init__(self, stratum: Stratum, n_chains: int, rng: np.random.Generator) -> None:
        self.stratum = stratum
        self.n_chains = n_chains
        self.rng = rng
        self.n_sweeps = 0
        self.matrix = PredictorMatrix(stratum)
        self.clusters = None if stratum.clusters is None else ClusterIndex(stratum.clusters)
        self._build_models()

        self.missing = np.array([variable.missing for variable in stratum.variables])
        self.observed = np.array([variable.observed for variable in stratum.variables])
        self.informed = self.missing & self._has_later_observation()

        self._incomplete_rows = np.flatnonzero(self.missing.any(axis=0))
        self._case_chain = np.repeat(np.arange(n_chains), len(self._incomplete_rows))
        self._case_row = np.tile(self._incomplete_rows, n_chains)
        self._n_cases = len(self._case_row)

        start = np.array([variable.start for variable in stratum.variables])
        self.values = np.repeat(start[:, None], n_chains, axis=1)
        self.x = np.repeat(self.matrix.start[None], n_chains, axis=0)

    def sweep(self) -> None:
        """Draw the parameters, and then the missing values."""
        is_first = self.n_sweeps == 0
        self.n_sweeps += 1
        self._draw_parameters(is_first)
        self._split_linear_predictors()
        if is_first:
            self._initialise_rows()
        else:
            self._move_rows()
        if self.clusters is not None and self.informed.any():
            self._move_unobserved_clusters(self.clusters)

    def monitored_estimates(self) -> Array:
        """Return all the regressions' estimates and standard errors, as (2, chains, parameters)."""
        parts = [np.array(regression.monitored_estimates()) for regression in self._regressions]
        # The empty array gives the result its shape if there is no regression at all.
        return np.concatenate([np.zeros((2, self.n_chains, 0)), *parts], axis=-1)

    def imputed_values(self) -> list[Array]:
        """Return each variable's imputed values, with the shape (chains, missing values)."""
        return [values[:, rows] for values, rows in zip(self.values, self.missing, strict=True)]

    def _build_models(self) -> None:
        """Create the model of each variable and of each outcome, and list all their regressions."""
        new_regression = partial(self.matrix.new_regression, self.n_chains, self.clusters)
        self._regressions: list[BayesianRegression] = []
        self._spans: list[slice] = []
        """For each model, the variables' first, the positions of its regressions in that list."""

        self._variable_models = []
        for j, variable in enumerate(self.stratum.variables):
            model = VariableModel(variable, partial(new_regression, j))
            self._variable_models.append(model)
            self._add_regressions(model.regressions)

        self._outcome_models = []
        for outcome in self.stratum.outcomes:
            on_all_predictors = partial(
                new_regression,
                len(self.stratum.variables),
                follows_outcomes=outcome.follows_outcomes,
            )
            outcome_model = build_outcome_model(outcome, on_all_predictors)
            self._outcome_models.append(outcome_model)
            self._add_regressions([outcome_model.regression])

    def _add_regressions(self, regressions: list[BayesianRegression]) -> None:
        """Append one model's regressions to the list of all, and record their positions."""
        first = len(self._regressions)
        self._regressions += regressions
        self._spans.append(slice(first, len(self._regressions)))

    def _has_later_observation(self) -> Array:
        """Flag, as (variables, rows), where that variable, a later one or an outcome is known."""
        outcomes_observed = [outcome.observed for outcome in self.stratum.outcomes]
        observed = np.vstack([self.observed, *outcomes_observed])
        n_from_here_on = observed[::-1].cumsum(axis=0)[::-1]
        return n_from_here_on[: len(self.observed)] > 0

    def _draw_parameters(self, is_first: bool) -> None:
        """Do step 1: draw every model's parameters, given the completed data."""
        weights = self.stratum.weights
        lacks_predictor = np.zeros(len(weights), dtype=bool)
        for j, model in enumerate(self._variable_models):
            if is_first:
                rows = self._rows_for_first_fit(self.observed[j], lacks_predictor)
            else:
                rows = self.observed[j] | self.informed[j]
            model.draw_parameters(self.x, self.values[j], weights * rows, self.rng)
            lacks_predictor |= self.missing[j]

        for outcome_model in self._outcome_models:
            rows = outcome_model.outcome.observed
            if is_first:
                rows = self._rows_for_first_fit(rows, lacks_predictor)
            outcome_model.draw_parameters(self.x, weights * rows, self.rng)

    def _rows_for_first_fit(self, has_response: Array, lacks_predictor: Array) -> Array:
        """Flag the complete rows if there are enough, since arbitrary starting values mislead."""
        complete = has_response & ~lacks_predictor
        if complete.sum() >= MIN_ROWS_PER_PREDICTOR * self.matrix.n_fixed:
            return complete
        return has_response

    def _split_linear_predictors(self) -> None:
        """Compute the part of every linear predictor that stays fixed while the values move.

        This sets `_fixed_eta`, of shape (regressions, cases), which includes any random intercepts,
        and `_varying_coef`, of shape (regressions, chains, varying predictors).
        """
        n_regressions = len(self._regressions)
        coef = np.zeros((n_regressions, self.n_chains, self.x.shape[-1]))
        for k, regression in enumerate(self._regressions):
            coef[k][:, regression.columns] = regression.coef

        n_complete = self.matrix.n_complete
        complete_x = self.matrix.start[self._incomplete_rows, :n_complete]
        fixed_eta = coef[..., :n_complete] @ complete_x.T
        self._fixed_eta = fixed_eta.reshape(n_regressions, self._n_cases)
        self._varying_coef = coef[..., n_complete:]
        if self.clusters is not None:
            case_cluster = self.clusters.labels[self._case_row]
            for k, regression in enumerate(self._regressions):
                self._fixed_eta[k] += regression.effects[self._case_chain, case_cluster]

    def _eta(self, model: int, fixed_eta: Array, varying: Array, chain: Index) -> Array:
        """Return one model's linear predictors for some cases, as (its regressions, cases)."""
        span = self._spans[model]
        return fixed_eta[span] + row_dots(self._varying_coef[span].take(chain, axis=1), varying)

    @np.errstate(all="ignore")
    def _evaluate(
        self, cases: Index, scores: Array | None, eta_shift: Array | float = 0.0
    ) -> CaseStates:
        """Compute some cases' values, varying predictors and log-likelihood, and store nothing.

        The missing values are those at `scores`, of shape (variables, cases), or the current ones
        if that is None. `eta_shift`, of shape (regressions, cases), is added to the linear
        predictors. The log-likelihood is that of the row's observed variables and outcomes. It is
        NaN if a value or a term is not finite.
        """
        chain = self._case_chain[cases]
        row = self._case_row[cases]
        fixed_eta = self._fixed_eta[:, cases] + eta_shift
        values = self.values[:, chain, row]
        varying = self.x[chain, row, self.matrix.n_complete :]
        log_likelihood = np.zeros(len(cases))

        # The order matters: a variable's terms are updated before the later models read them.
        for j, model in enumerate(self._variable_models):
            eta = self._eta(j, fixed_eta, varying, chain)
            # The first variable's density depends on no missing value, so it is a constant.
            if j > 0:
                observed = self.observed[j, row]
                if observed.any():
                    log_density = model.log_density(eta, values[j], chain)
                    log_likelihood += np.where(observed, log_density, 0)
            if scores is not None:
                drawn = model.value_at(eta, scores[j], chain)
                value_is_finite = np.isfinite(drawn)
                values[j] = np.where(self.missing[j, row] & value_is_finite, drawn, values[j])
                terms_are_finite = self.matrix.update_terms(j, varying, values, row)
                log_likelihood[~(value_is_finite & terms_are_finite)] = np.nan

        for j, outcome_model in enumerate(self._outcome_models, start=len(self._variable_models)):
            [eta] = self._eta(j, fixed_eta, varying, chain)
            log_likelihood += outcome_model.log_density(eta, row, chain)
        return CaseStates(values, varying, log_likelihood)

    def _accept(self, cases: Index, values: Array, varying: Array) -> None:
        """Store new values, as (variables, cases), and their predictors, as (cases, predictors)."""
        chain = self._case_chain[cases]
        row = self._case_row[cases]
        self.values[:, chain, row] = values
        self.x[chain, row, self.matrix.n_complete :] = varying

    def _current_scores_and_likelihood(self) -> tuple[Array, Array]:
        """Return all normal scores, as (variables, cases), and each case's log-likelihood.

        A value that is not informed does not affect the likelihood, so its score is drawn afresh.
        """
        current = self._evaluate(np.arange(self._n_cases), scores=None)
        scores = self.rng.standard_normal(current.values.shape)
        for j, model in enumerate(self._variable_models):
            informed = self.informed[j, self._case_row]
            if informed.any():
                eta = self._eta(j, self._fixed_eta, current.varying, self._case_chain)[:, informed]
                values = current.values[j, informed]
                chain = self._case_chain[informed]
                scores[j, informed] = model.score_at(eta, values, chain, self.rng)
        return scores, current.log_likelihood

    def _initialise_rows(self) -> None:
        """Draw values from the variables' models, and move them while the likelihood rises."""

        def propose(cases: Index, _angles: Array) -> CaseStates:
            scores = self.rng.standard_normal((len(self._variable_models), len(cases)))
            return self._evaluate(cases, scores)

        # With a threshold of minus infinity, each case takes its first draw that has finite terms.
        cases = np.arange(self._n_cases)
        no_threshold = np.full(self._n_cases, -np.inf)
        slice_move(propose, self._accept, cases, cases, no_threshold, self.rng)
        if not self.informed.any():
            return

        previous = -np.inf
        for _ in range(MAX_INITIAL_MOVES):
            mean_log_likelihood = self._move_rows()
            is_rising = mean_log_likelihood > previous + MIN_LIKELIHOOD_GAIN
            if not is_rising:
                break
            previous = mean_log_likelihood

    def _move_rows(self) -> float:
        """Do step 2: move every case once. Return the mean log-likelihood from before the move.

        The ellipse comes from N(0, width²), although the scores' prior is N(0, 1). To make up for
        that, the log-likelihood gets the log ratio of the two densities, −z²·(1 − 1/width²)/2
        (Nishihara, Murray and Adams, 2014).
        """
        scores, log_likelihood = self._current_scores_and_likelihood()
        width = np.where(self.informed[:, self._case_row], ELLIPSE_WIDTH, 1.0)
        directions = width * self.rng.standard_normal(scores.shape)
        penalty = (1 - width**-2) / 2

        def propose(cases: Index, angles: Array) -> CaseStates:
            """Evaluate the cases with their scores moved along the ellipse."""
            new_scores = scores[:, cases] * np.cos(angles) + directions[:, cases] * np.sin(angles)
            states = self._evaluate(cases, new_scores)
            correction = (penalty[:, cases] * new_scores**2).sum(axis=0)
            return CaseStates(states.values, states.varying, states.log_likelihood - correction)

        cases = np.arange(self._n_cases)
        corrected = log_likelihood - (penalty * scores**2).sum(axis=0)
        slice_move(propose, self._accept, cases, cases, corrected, self.rng)
        return float(log_likelihood.mean())

    def _move_unobserved_clusters(self, clusters: ClusterIndex) -> None:
        """Move the random intercept of each cluster in which a variable is never observed.

        The scores stay fixed, so all the cluster's imputed values move with the intercept. Updating
        the intercept and the values in turn mixes slowly, because they are strongly correlated.
        Only the values are stored, since the next sweep draws the intercept again from them.
        """
        case_cluster = clusters.labels[self._case_row]
        n_observed = clusters.sums(self.observed.astype(int))
        unobserved = n_observed[:, case_cluster] == 0
        cases = np.flatnonzero((unobserved & self.informed[:, self._case_row]).any(axis=0))
        if len(cases) == 0:
            return
        effects, directions = self._effect_ellipses(unobserved, case_cluster)
        scores, log_likelihood = self._current_scores_and_likelihood()

        def propose(cases: Index, angles: Array) -> CaseStates:
            """Evaluate the cases with their clusters' effects moved along the ellipse."""
            # The linear predictors already include the current effects, hence the minus 1.
            shift = effects[:, cases] * (np.cos(angles) - 1) + directions[:, cases] * np.sin(angles)
            return self._evaluate(cases, scores[:, cases], shift)

        # The cases of one cluster in one chain form a block, which moves as a whole.
        chain_and_cluster = self._case_chain * clusters.count + case_cluster
        _, blocks = np.unique(chain_and_cluster[cases], return_inverse=True)
        block_log_likelihood = np.bincount(blocks, log_likelihood[cases])
        slice_move(propose, self._accept, cases, blocks, block_log_likelihood, self.rng)

    def _effect_ellipses(self, unobserved: Array, case_cluster: Index) -> tuple[Array, Array]:
        """Return the current random intercepts and draws from their prior, as (regressions, cases).

        `unobserved` has the shape (variables, cases). Both results are 0 where it is False, and for
        the outcomes' regressions, so that those intercepts do not move.
        """
        effects = np.zeros(self._fixed_eta.shape)
        directions = np.zeros(self._fixed_eta.shape)
        for j, model in enumerate(self._variable_models):
            for k, regression in enumerate(model.regressions, start=self._spans[j].start):
                prior_sd = np.sqrt(regression.effect_variance)
                prior_draws = prior_sd * self.rng.normal(size=regression.effects.shape)
                effects[k] = unobserved[j] * regression.effects[self._case_chain, case_cluster]
                directions[k] = unobserved[j] * prior_draws[self._case_chain, case_cluster]
        return effects, directions
