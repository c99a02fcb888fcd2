"""Divide the variance of the effect between its sources.

The paper's decomposition is n1·SE² = V1 − V2 + V_obs, where n1 is the size of the trial. V1 is the
variance of the weighted predictions in the trial. V2 is what estimating the propensity score, or
adjusting for the covariates, removes from V1. V_obs comes from the observational study.
"""

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.fitted_equation import FittedEquation
from surrofuse.inference.plugin import plugin, weighting_variance
from surrofuse.inference.trial_outcome_variance import followed_share
from surrofuse.inference.units import Covariance
from surrofuse.inference.variance import split_covariances


def trial_share(fit: FittedEquation) -> float:
    """Return the trial's share of the effect's variance. A bootstrap fit uses the sandwich's."""
    covariances = split_covariances(fit)
    total = sum(EFFECT @ covariance.matrix @ EFFECT for covariance in covariances)
    return float(sum(covariance.trial_part for covariance in covariances) / total)


def trial_outcomes_share(fit: FittedEquation) -> float:
    """Return the variance share of the trial's residuals, which falls as more outcomes come in."""
    if not fit.problem.targets_trial:
        return 0.0
    return followed_share(fit.equation, fit.splits[0])


def plugin_influence(fit: FittedEquation) -> Array:
    """Return the effect's influence function φ, averaged over the splits, with shape (n_rows,)."""
    rows = np.mean([plugin(fit.equation, split).rows for split in fit.splits], axis=0)
    return fit.problem.sample.n * EFFECT @ rows


def variance_components(fit: FittedEquation) -> pd.Series:
    """Return V1, V2, V_obs and their total, averaged over the splits of cross-fitting."""
    problem = fit.problem
    n1 = problem.sample.n_rct
    covariances = [plugin(fit.equation, split) for split in fit.splits]
    trial = n1 * float(np.mean([covariance.trial_part for covariance in covariances]))
    obs = n1 * float(np.mean([_observational_part(covariance) for covariance in covariances]))
    if problem.targets_trial:
        # Here the last component is that of the trial's own outcomes.
        total = trial + obs
        obs = total * trial_outcomes_share(fit)
        trial = total - obs
    if not fit.equation.efficient and problem.sample.known_propensity is not None:
        return _labelled(v1=trial, v2=0.0, v_obs=obs)

    v1 = float(np.mean([weighting_variance(fit.equation, split) for split in fit.splits]))
    # The spread between splits scales all three alike, so that they add up to n1·SE².
    spread = n1 * float(np.var(fit.means() @ EFFECT)) if len(fit.splits) > 1 else 0
    scale = 1 + spread / (trial + obs) if spread else 1
    return _labelled(v1=scale * v1, v2=scale * (v1 - trial), v_obs=scale * obs)


def _observational_part(covariance: Covariance) -> Array:
    """Return the effect's plug-in variance from all factors but the first, which is the trial's."""
    return ((EFFECT @ np.hstack(covariance.factors[1:])) ** 2).sum()


def _labelled(v1: float, v2: float, v_obs: float) -> pd.Series:
    return pd.Series({"V1": v1, "V2": v2, "V_obs": v_obs, "total": v1 - v2 + v_obs})
