"""Divide the variance of the effect between the trial and the observational study.

Hu, Zhou and Wu write n1·SE² = V1 − V2 + V_obs, where n1 is the size of the trial. V1 is the
variance of the weighted predictions in the trial. V2 is what estimating the propensity score, or
adjusting for the covariates, removes from V1. V_obs comes from the observational study.

A split is one set of fitted nuisance models. There is one split, unless cross-fitting is repeated.
"""

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.fitted_equation import FittedEquation
from surrofuse.inference.trial_outcome_variance import residual_variance_share
from surrofuse.inference.variance import split_covariances
from surrofuse.inference.variance_methods.covariance import Covariance
from surrofuse.inference.variance_methods.plugin import compute_v1, plugin_covariance


def trial_share(fit: FittedEquation) -> float:
    """Return the trial's share of the effect's variance. A bootstrap fit uses the sandwich's."""
    covariances = split_covariances(fit)
    total = sum(EFFECT @ covariance.matrix @ EFFECT for covariance in covariances)
    return float(sum(covariance.trial_variance for covariance in covariances) / total)


def trial_outcomes_share(fit: FittedEquation) -> float:
    """Return the variance share of the trial's residuals, which falls as more outcomes come in."""
    if not fit.problem.targets_trial:
        return 0.0
    return residual_variance_share(fit.equation, fit.splits[0])


def plugin_influence(fit: FittedEquation) -> Array:
    """Return the effect's influence function φ, averaged over the splits, with shape (n_rows,)."""
    rows = np.mean([plugin_covariance(fit.equation, split).rows for split in fit.splits], axis=0)
    return fit.problem.sample.n * EFFECT @ rows


def variance_components(fit: FittedEquation) -> pd.Series:
    """Return V1, V2, V_obs and their total, averaged over the splits of cross-fitting."""
    problem = fit.problem
    n1 = problem.sample.n_rct
    covariances = [plugin_covariance(fit.equation, split) for split in fit.splits]
    # v_trial is V1 − V2.
    v_trial = n1 * float(np.mean([covariance.trial_variance for covariance in covariances]))
    v_obs = n1 * float(np.mean([_observational_variance(covariance) for covariance in covariances]))
    if problem.targets_trial:
        # The trial's own outcomes then take the place of the observational study's in V_obs.
        total = v_trial + v_obs
        v_obs = total * trial_outcomes_share(fit)
        v_trial = total - v_obs
    if not fit.equation.efficient and problem.sample.known_propensity is not None:
        # This estimator neither estimates the propensity score nor adjusts for the covariates.
        return _label_components(v1=v_trial, v2=0.0, v_obs=v_obs)

    v1 = float(np.mean([compute_v1(fit.equation, split) for split in fit.splits]))
    scale = 1.0
    if len(fit.splits) > 1:
        # The variance between the splits scales all three parts alike, so they add up to n1·SE².
        between_splits = n1 * float(np.var(fit.compute_means() @ EFFECT))
        if between_splits != 0:
            scale = 1 + between_splits / (v_trial + v_obs)
    return _label_components(v1=scale * v1, v2=scale * (v1 - v_trial), v_obs=scale * v_obs)


def _observational_variance(covariance: Covariance) -> Array:
    """Return the observational study's part of the effect's plug-in variance."""
    _, obs_factor = covariance.factors
    return ((EFFECT @ obs_factor) ** 2).sum()


def _label_components(v1: float, v2: float, v_obs: float) -> pd.Series:
    return pd.Series({"V1": v1, "V2": v2, "V_obs": v_obs, "total": v1 - v2 + v_obs})
