"""Measure how well the observational outcomes are predicted, with and without the surrogates.

Let D be the deviance of a model, and D₀ that of one overall mean. A GLM with p coefficients has

    share explained = 1 − (D + (p − 1)·φ) / D₀,

where φ is the dispersion. A coefficient that predicts nothing lowers D by about φ, so the second
term removes the gain from overfitting. For a linear model the share is exactly the adjusted R².
The GLM is fitted again without any penalty, so that p is well defined.

A learner is a machine-learning model that replaces the GLM. Its D comes from out-of-fold
predictions, and needs no adjustment.

For a censored outcome, D is the binomial deviance of the outcome at the time horizon. It is summed
over the rows in which that outcome is known, weighted by the inverse of their probability of
remaining uncensored. Imputed outcomes are not used, since they were predicted from the surrogates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.learner_fit import LearnerFit, fit_learner
from surrofuse.fitting.rows import Rows
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.families import Family
from surrofuse.models.firth import AugmentedBinomial
from surrofuse.models.glm import FittedGLM
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import build_regressors
from surrofuse.models.pseudo_outcomes import MIN_UNCENSORED_PROBABILITY
from surrofuse.problem.follow_up import CENSORED
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS

NEARLY_ZERO = 1e-11
"""A learner's prediction of a non-negative outcome is clipped at a floor just below this value. So
a smaller prediction shows that the learner predicted zero or less."""


class ExplainedDeviance(NamedTuple):
    """The two shares of the deviance. A share is NaN if its model could not be fitted."""

    without_surrogates: float
    with_surrogates: float


class _KnownOutcomes(NamedTuple):
    """The observational rows whose outcome is known. The arrays have the shape (rows,)."""

    family: Family
    rows: Index
    y: Array
    weights: Array
    """The sampling weights times any censoring weights, scaled to a mean of 1."""

    def deviance(self, means: Array) -> float:
        """Return the weighted deviance of some predicted means."""
        return float(self.family.glm.deviance(self.y, means, var_weights=self.weights))

    @property
    def overall_mean(self) -> float:
        """The weighted mean outcome."""
        return float(np.average(self.y, weights=self.weights))

    def share_explained(self, deviance: float) -> float:
        """Return 1 − D / D₀ for a model's deviance D, or NaN if the outcome is constant."""
        if np.ptp(self.y) == 0:
            return np.nan
        return 1 - deviance / self.deviance(np.full(len(self.y), self.overall_mean))


def explained_deviance(fits: FitSet) -> ExplainedDeviance:
    """Return the shares of the deviance that are explained, averaged over any imputations."""
    n_data_sets = len(fits)
    if fits.imputed is not None and all(source != OBS for source, _ in fits.imputed.cells):
        n_data_sets = 1  # Every imputation has the same observational rows.
    # If cross-fitting was repeated, only the models of its first split into folds are used.
    shares = [_explain_outcomes(fits.analysis(k).splits[0]) for k in range(n_data_sets)]
    return ExplainedDeviance(*np.mean(shares, axis=0).tolist())


def _has_outcome_model_by_arm(problem: Problem) -> bool:
    """Tell whether each arm has its own coefficients for all of the outcome formula's terms."""
    names_treatment = problem.matrices["outcome"].uses_column(problem.treatment)
    return problem.options.direct_effect and not names_treatment


@np.errstate(all="ignore")
def _explain_outcomes(fits: FittedNuisances) -> ExplainedDeviance:
    """Compute both shares for one data set."""
    problem = fits.problem
    outcomes = _read_known_outcomes(fits)
    full = problem.matrices["outcome"].with_intercept()
    reduced = full
    for name in problem.surrogates:
        reduced = reduced.drop_terms_using(name)

    if "outcome" not in problem.options.learners:
        return ExplainedDeviance(
            _adjusted_share(problem, outcomes, reduced), _adjusted_share(problem, outcomes, full)
        )
    with_surrogates = _out_of_fold_share(fits, outcomes)
    if len(reduced.names) == 1:
        # With no covariates there is nothing to learn, except one mean for each arm.
        return ExplainedDeviance(_adjusted_share(problem, outcomes, reduced), with_surrogates)
    try:
        refitted = _refit_learner(fits, reduced)
    except FusionError:
        # The learner needs the surrogates' columns, perhaps because it selects them by name.
        return ExplainedDeviance(np.nan, with_surrogates)
    return ExplainedDeviance(_out_of_fold_share(refitted, outcomes), with_surrogates)


def _read_known_outcomes(fits: FittedNuisances) -> _KnownOutcomes:
    """Collect the observational rows that have an outcome and are not censored."""
    problem = fits.problem
    sample = problem.sample
    rows = sample.obs_rows_with_outcome()
    weights = sample.weights[rows]
    if sample.follow_up is not None:
        is_known = ~sample.follow_up.censored[rows]
        weights = (weights / _uncensored_probability(fits)[rows])[is_known]
        rows = rows[is_known]
    family = problem.family
    if isinstance(family, AugmentedBinomial):  # This family has Firth's penalty, which is removed.
        family = family.base
    return _KnownOutcomes(family, rows, sample.outcome[rows], weights / weights.mean())


def _uncensored_probability(fits: FittedNuisances) -> Array:
    """Return each row's probability of being uncensored at its event or at the horizon.

    The probabilities come from the fit's own Cox model of censoring, and have the shape (rows,).
    """
    problem = fits.problem
    probability = np.ones(problem.sample.n)
    for arm in problem.model_arms(problem.nuisances["censoring"]):
        fit = fits.submodel_fits["censoring", arm]
        rows = fit.submodel.rows
        n_times_at_risk = fit.submodel.follow_up.risk_sets(rows, CENSORED).n_times_at_risk
        eta = fit.predict("eta", rows, arm)
        log_baseline = fit.predict("log_baseline", rows, arm)

        # This is the product of 1 − hazard over the times at which a row could be censored. Those
        # are the first `n_times_at_risk` positions of the Cox model's grid of times.
        uncensored = np.ones(len(rows))
        for position in np.flatnonzero(np.isfinite(log_baseline)):
            hazard = np.exp(eta + log_baseline[position]).clip(max=1)
            uncensored *= np.where(position < n_times_at_risk, 1 - hazard, 1)
        probability[rows] = uncensored
    return probability.clip(min=MIN_UNCENSORED_PROBABILITY)


def _adjusted_share(problem: Problem, outcomes: _KnownOutcomes, matrix: DesignMatrix) -> float:
    """Fit a GLM on the matrix's columns, and return its adjusted share of the deviance."""
    groups = [np.ones(len(outcomes.rows), dtype=bool)]
    if _has_outcome_model_by_arm(problem):
        treatment = problem.sample.treatment[outcomes.rows]
        groups = [treatment == arm for arm in ARMS if (treatment == arm).any()]

    eta = np.empty(len(outcomes.rows))
    n_coefficients = 0
    for in_group in groups:
        values = matrix.values[outcomes.rows[in_group]]
        x = build_regressors(values, Basis.from_rows(values, values).transform)
        glm = FittedGLM.fit(outcomes.family, x, outcomes.y[in_group], outcomes.weights[in_group])
        if not glm.converged:
            return np.nan
        eta[in_group] = glm.eta(x)
        n_coefficients += x.rank
    if n_coefficients >= len(eta):
        return np.nan

    deviance = outcomes.deviance(outcomes.family.mean(eta))
    overfitting = (n_coefficients - 1) * _dispersion(outcomes, eta, n_coefficients)
    return outcomes.share_explained(deviance + overfitting)


def _dispersion(outcomes: _KnownOutcomes, eta: Array, n_coefficients: int) -> float:
    """Return φ, the expected fall in the deviance from a coefficient that predicts nothing.

    `eta` is the fitted linear predictor, with shape (rows,).
    """
    weights = outcomes.weights
    if outcomes.family.binary and np.isin(outcomes.y, (0, 1)).all():
        # φ = Σw²(y − ȳ)² / Σw(y − ȳ)² is the robust variance of the overall mean, divided by its
        # model-based variance. This is 1 without weights. It is much smaller in a case-control
        # sample, whose few and informative events have small weights.
        squares = weights * (outcomes.y - outcomes.overall_mean) ** 2
        return float(weights @ squares / squares.sum())
    # Pearson's estimate is used for counts too, since they are often overdispersed.
    variance = outcomes.family.variance(eta)
    squares = weights * (outcomes.y - outcomes.family.mean(eta)) ** 2
    pearson = (squares[variance > 0] / variance[variance > 0]).sum()
    return float(pearson / (len(eta) - n_coefficients))


def _out_of_fold_share(fits: FittedNuisances, outcomes: _KnownOutcomes) -> float:
    """Return the share of the deviance that the outcome learner explains in held-out rows."""
    means = np.asarray(Rows(fits, None, outcomes.rows).mean("outcome"))
    needs_positive_mean = not outcomes.family.binary and outcomes.family.impossible(np.array(-1.0))
    if needs_positive_mean and ((means < NEARLY_ZERO) & (outcomes.y > 0)).any():
        # A learner may predict zero or less. The deviance of such a row is infinite.
        return np.nan
    return outcomes.share_explained(outcomes.deviance(means))


def _refit_learner(fits: FittedNuisances, matrix: DesignMatrix) -> FittedNuisances:
    """Cross-fit the outcome learner on other columns, with the same folds and the same seed."""
    problem = replace(fits.problem, matrices={**fits.problem.matrices, "outcome": matrix})
    is_held_out = fits.weights == 0  # This has the shape (folds, rows).
    refitted = {}
    for arm in problem.model_arms(problem.nuisances["outcome"]):
        fit = fits.submodel_fits["outcome", arm]
        assert isinstance(fit, LearnerFit)
        submodel = replace(fit.submodel, problem=problem)
        refitted["outcome", arm] = fit_learner(submodel, fit.inputs, is_held_out, fits.seed)
    return replace(fits, problem=problem, submodel_fits={**fits.submodel_fits, **refitted})
