"""Check the outcome model's variance function, which the plug-in variance of weighting trusts.

That plug-in variance is Theorem 3 of Hu, Zhou and Wu, and `plugin.py` computes it.

Observational row i adds k_i to the plug-in variance, where k_i is computed from the variance that
the model claims for Y_i. With the row's own residual it would add k_i·r_i, where r_i is its squared
Pearson residual. If the model's variance is correct, each r_i has mean 1, and so does

    R = Σ k_i·r_i / Σ k_i.

The first test is of R = 1. It finds just those unequal variances that matter to the standard error.
For a family with a fixed dispersion, such as the Poisson, a second test asks whether the plain mean
of the r_i is 1. That test has more power against overdispersion. Where counts are mostly zero, a
few huge r_i make both tests weak, so the Poisson family also gets Dean's (1992) score test.
"""

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import CONTRASTS
from surrofuse.inference.variance_methods.covariance import Covariance
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS

SIGNIFICANCE_LEVEL = 0.0025
"""The level of each test, in each tail."""

LARGEST_SE_RATIO = 1.05
SMALLEST_SE_RATIO = 0.85
"""A contradiction matters if the residuals give a standard error that is over 1.05 times the
plug-in's, which lowers the coverage to under 94%, or under 0.85 times the plug-in's."""


@np.errstate(all="ignore")
def contradicts_model_variance(plugin: Covariance, fits: FittedNuisances) -> Array:
    """Say whether the residuals clearly contradict the plug-in variance of any parameter.

    A stack of data sets gets one flag for each data set.
    """
    problem = fits.problem
    if problem.family.binary:
        # The variance of a 0/1 outcome follows from its mean, so it cannot be wrong by itself.
        return np.zeros(problem.sample.weights.shape[:-1], dtype=bool)

    _, model_based_influence = plugin.factors
    residual_based_influence = plugin.rows[..., problem.sample.n_rct :]
    # CONTRASTS turns the two arm means into three parameters: the effect and those two means. The
    # next two arrays hold k_i and k_i·r_i, with the shape (..., 3 parameters, observational rows).
    claimed = (CONTRASTS @ model_based_influence) ** 2
    observed = (CONTRASTS @ residual_based_influence) ** 2
    # This is r_i, of shape (..., 1, observational rows). It is NaN on the rows that pad a stack.
    squared_residuals = observed.sum(axis=-2, keepdims=True) / claimed.sum(axis=-2, keepdims=True)

    plugin_variance = ((CONTRASTS @ plugin.matrix) * CONTRASTS).sum(axis=-1)
    obs_share = claimed.sum(axis=-1) / plugin_variance

    weighted_ratio = observed.sum(axis=-1) / claimed.sum(axis=-1)
    null_variance = _null_variance_of_ratio(claimed, squared_residuals, problem)
    contradicted = _differs_from_one(weighted_ratio, null_variance, obs_share)
    if problem.family.fixed_scale:
        n_rows, dispersion, variance = _moments(squared_residuals)
        # This is the variance of the mean of the r_i, after they are rescaled to have a mean of 1.
        null_variance = variance / dispersion**2 / n_rows
        contradicted |= _differs_from_one(dispersion, null_variance, obs_share)
    if isinstance(problem.family.glm, families.Poisson):
        contradicted |= _counts_are_overdispersed(fits, obs_share)
    return np.asarray(contradicted.any(axis=-1))


def _counts_are_overdispersed(fits: FittedNuisances, obs_share: Array) -> Array:
    """Run Dean's test, and say whether it is both significant and important for each parameter.

    For a Poisson count, (Y − μ)² − Y has mean 0, variance 2μ² and third cumulant 8μ³ + 4μ². The sum
    is skewed, so its null distribution is taken to be a shifted gamma with those three moments.
    """
    problem = fits.problem
    counts_by_arm = []
    means_by_arm = []
    for arm in problem.model_arms(problem.outcome_model):
        rows = Quantities(fits, arm, problem.rows(OBS, arm))
        # The rows that pad a stack have a weight of 0, and get a count and a mean of 0.
        is_real = problem.sample.weights[..., rows.index] > 0
        counts_by_arm.append(np.where(is_real, np.asarray(rows.observed), 0))
        means_by_arm.append(np.where(is_real, np.asarray(rows.mean("outcome")), 0))
    y = np.concatenate(counts_by_arm, axis=-1)
    mu = np.concatenate(means_by_arm, axis=-1)

    excess = ((y - mu) ** 2 - y).sum(axis=-1, keepdims=True)
    variance = (2 * mu**2).sum(axis=-1, keepdims=True)
    third_cumulant = (8 * mu**3 + 4 * mu**2).sum(axis=-1, keepdims=True)
    skewness = third_cumulant / variance**1.5
    upper_tail = stats.pearson3.sf(excess / np.sqrt(variance), skewness)

    # The ratio of observed to claimed variance is about 1 + excess / Σμ.
    se_ratio = np.sqrt(1 + excess / mu.sum(axis=-1, keepdims=True) * obs_share)
    return np.asarray((upper_tail < SIGNIFICANCE_LEVEL) & (se_ratio > LARGEST_SE_RATIO))


def _differs_from_one(ratio: Array, null_variance: Array, obs_share: Array) -> Array:
    """Say whether a ratio of observed to claimed variance is both significant and important.

    The ratio is positive and skewed, so its null distribution is taken to be a gamma with mean 1.
    `obs_share` is the part of each parameter's plug-in variance that the ratio would multiply.
    """
    shape = 1 / null_variance
    upper_tail = special.gammaincc(shape, shape * ratio)
    se_ratio = np.sqrt(1 + (ratio - 1) * obs_share)
    too_large = (upper_tail < SIGNIFICANCE_LEVEL) & (se_ratio > LARGEST_SE_RATIO)
    too_small = (1 - upper_tail < SIGNIFICANCE_LEVEL) & (se_ratio < SMALLEST_SE_RATIO)
    return too_large | too_small


def _null_variance_of_ratio(claimed: Array, squared_residuals: Array, problem: Problem) -> Array:
    """Return the variance of R if the model is correct, with shape (..., 3 parameters).

    The variance of r_i is estimated from the residuals, as in Koenker's (1981) test, so that errors
    with heavy tails and a constant variance are not taken for a contradiction.
    """
    variance = np.zeros(claimed.shape[:-1])
    for arm in problem.model_arms(problem.outcome_model):
        rows = problem.rows(OBS, arm) - problem.sample.n_rct
        n_rows, _, residual_variance = _moments(squared_residuals[..., rows])
        contributions = claimed[..., rows]
        sum_of_squares = (contributions**2).sum(axis=-1)
        if not problem.family.fixed_scale:
            # The estimated dispersion makes the r_i average 1, so only differences in k_i count.
            sum_of_squares -= contributions.sum(axis=-1) ** 2 / n_rows
        variance += residual_variance * sum_of_squares
    return variance / claimed.sum(axis=-1) ** 2


def _moments(values: Array) -> tuple[Array, Array, Array]:
    """Return the count, the mean and the variance along the last axis, ignoring NaN."""
    n_values = np.count_nonzero(~np.isnan(values), axis=-1)
    mean = np.nansum(values, axis=-1) / n_values
    variance = np.nansum((values - mean[..., None]) ** 2, axis=-1) / n_values
    return np.asarray(n_values), mean, variance
