"""Check the outcome model's variance function, which the plug-in variance of Theorem 3 trusts.

Observational row i adds k_i to the plug-in variance, where k_i is computed from the variance that
the model claims for Y_i. With the row's own residual it would add k_i·r_i, where r_i is its squared
Pearson residual. If the model's variance is right, then each r_i has mean 1, and so has

    R = Σ k_i·r_i / Σ k_i.

The check is a test of R = 1. It looks for the overdispersion or the unequal variances that matter
to the standard error, and ignores any other kind.
"""

import numpy as np
from scipy import special

from surrofuse.arrays import Array
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import OBS
from surrofuse.inference.equation import CONTRASTS
from surrofuse.inference.units import Covariance

SIGNIFICANCE_LEVEL = 0.0025
"""The level of the test, in each tail."""

TOO_SMALL = 1.05
TOO_LARGE = 0.85
"""The contradiction matters if the residuals give a standard error that is over 1.05 times the
plug-in's, which lowers the coverage to under 94%, or under 0.85 times the plug-in's."""


@np.errstate(all="ignore")
def contradicts_model_variance(plugin: Covariance, problem: Problem) -> Array:
    """Say whether the residuals clearly contradict the plug-in variance of any parameter.

    A stack of problems gets one flag for each replicate.
    """
    no_contradiction = np.zeros(problem.sample.weights.shape[:-1], dtype=bool)
    if problem.family.binary:
        # The variance of a 0/1 outcome follows from its mean, so it cannot be wrong by itself.
        return no_contradiction

    # Both arrays have the shape (..., 3 parameters, observational rows).
    claimed = (CONTRASTS @ plugin.factors[1]) ** 2
    observed = (CONTRASTS @ plugin.rows[..., problem.sample.n_rct :]) ** 2

    plugin_variance = np.einsum("pa,...ab,pb->...p", CONTRASTS, plugin.matrix, CONTRASTS)
    excess = observed.sum(axis=-1) - claimed.sum(axis=-1)
    se_ratio = np.sqrt(1 + excess / plugin_variance)
    if not ((se_ratio > TOO_SMALL) | (se_ratio < TOO_LARGE)).any():
        return no_contradiction

    # R is positive and skewed, so its null distribution is taken to be a gamma with mean 1.
    ratio = observed.sum(axis=-1) / claimed.sum(axis=-1)
    shape = 1 / _null_variance_of_ratio(claimed, observed, problem)
    upper_tail = special.gammaincc(shape, shape * ratio)
    too_small = (upper_tail < SIGNIFICANCE_LEVEL) & (se_ratio > TOO_SMALL)
    too_large = (1 - upper_tail < SIGNIFICANCE_LEVEL) & (se_ratio < TOO_LARGE)
    return (too_small | too_large).any(axis=-1)


def _null_variance_of_ratio(claimed: Array, observed: Array, problem: Problem) -> Array:
    """Return the variance of R if the model is right, with shape (..., 3 parameters).

    The variance of r_i is estimated from the residuals, as in Koenker's (1981) test, so that errors
    with heavy tails and a constant variance are not taken for a contradiction.
    """
    variance = np.zeros(claimed.shape[:-1])
    for arm in problem.arms(problem.outcome):
        rows = problem.rows(OBS, arm) - problem.sample.n_rct
        contributions = claimed[..., rows]
        total_claimed = contributions.sum(axis=-2, keepdims=True)
        used = total_claimed > 0
        squared_residuals = observed[..., rows].sum(axis=-2, keepdims=True) / total_claimed
        residual_variance = np.nan_to_num(np.var(squared_residuals, axis=-1, where=used))
        if not problem.family.fixed_scale:
            # The estimated dispersion makes the r_i average 1, so only differences in k_i count.
            mean = contributions.mean(axis=-1, where=used, keepdims=True)
            contributions = np.where(used, contributions - mean, 0.0)
        variance += residual_variance * (contributions**2).sum(axis=-1)
    return variance / claimed.sum(axis=-1) ** 2
