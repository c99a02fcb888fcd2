"""Compute the plug-in variances of Hu, Zhou and Wu, which assume correctly specified models.

The n rows are n1 trial rows followed by n0 observational rows. The variance of the effect is given
by n1·SE² = V1 − V2 + V_obs. The trial contributes V1 − V2, and the other study contributes V_obs.

Theorem 1 is for an efficient estimator: SE² = mean(φ²) / n, where φ is the influence function with
the nuisance models held fixed.

Theorem 3 is for inverse probability weighting. That estimator is the trial mean of w·h, where h is
the predicted outcome, w = T/e − (1 − T)/(1 − e), and e is the propensity score. Then

    V1      = the trial variance of w·h,
    V1 − V2 = the trial variance of w·h − B2ᵀ I(γ)⁻¹ X (T − e),
    V_obs   = (n1 / n0)·B1ᵀ I(κ)⁻¹ B1.

Here κ and γ are the coefficients of the outcome model and of the propensity model, B1 and B2 are
the gradients of the estimate with respect to them, and I is the Fisher information per row.
"""

import numpy as np

from surrofuse.arrays import ARMS, Array, inverse_root, slice_if_consecutive, transpose
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import Slopes
from surrofuse.inference.equation import EFFECT, Equation
from surrofuse.inference.units import study_means
from surrofuse.inference.variance_methods.covariance import Covariance
from surrofuse.inference.variance_methods.influence import (
    differentiate_term,
    direct_influence,
    total_influence,
)
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS


def plugin_covariance(equation: Equation, fits: FittedNuisances) -> Covariance:
    """Return the plug-in covariance of the two arm means.

    The result has two factors. The trial's gives (V1 − V2) / n1, and the other gives V_obs / n1.
    """
    problem = fits.problem
    n1 = problem.sample.n_rct
    # Theorem 1 needs a correctly specified outcome model, which target_on="trial" does not assume.
    if equation.efficient and not problem.targets_trial:
        influence = direct_influence(equation.with_influence_terms, fits).rows
        return combine_studies(influence[..., :n1], influence[..., n1:], influence)

    if not equation.efficient and _theorem_3_applies(problem):
        influence, obs_factor = _theorem_3_influence(equation, fits)
    else:
        # Neither theorem applies, so the influence passes through every fit, as in the sandwich.
        influence = total_influence(equation, fits).rows
        obs_factor = influence[..., n1:]

    # The trial's part is a sample variance, with the divisor n1 − 1. Rows of weight zero only pad
    # a stack of data sets, and are not counted.
    centred = (influence - study_means(influence, problem.sample))[..., :n1]
    size = np.count_nonzero(problem.sample.weights[..., :n1], axis=-1, keepdims=True)[..., None]
    return combine_studies(centred * np.sqrt(size / (size - 1)), obs_factor, influence)


def combine_studies(trial_factor: Array, obs_factor: Array, influence: Array) -> Covariance:
    """Build a covariance from each study's factor, which has the shape (..., 2, study's rows)."""
    trial_variance = ((EFFECT @ trial_factor) ** 2).sum(axis=-1)
    return Covariance((trial_factor, obs_factor), trial_variance, influence)


def compute_v1(equation: Equation, fits: FittedNuisances) -> float:
    """Return V1, which is n1 times the variance of the trial mean of w·h if w and h are known."""
    influences = []
    for arm in ARMS:
        trial_term = equation.with_influence_terms.terms(Arm(fits, arm))[0]
        predicted_outcome = trial_term.rows.outcome
        product = trial_term.weight * predicted_outcome
        influences.append(differentiate_term(trial_term.rows, trial_term.weight, product).influence)
    treated, control = influences
    n1 = fits.problem.sample.n_rct
    # A row's influence on a trial mean is its centred value of w·h, divided by n1.
    return float(n1**2 * np.var((treated - control)[:n1], ddof=1))


def _theorem_3_applies(problem: Problem) -> bool:
    """Say whether the Fisher information is the variance of the score, as Theorem 3 assumes.

    That fails under unequal sampling weights or censoring, and for a binomial fit of proportions.
    """
    sample = problem.sample
    if sample.weighted and np.ptp(sample.weights) > 1e-12:
        return False
    if sample.follow_up is not None:
        has_landmark = sample.measured_at_landmark is not None
        if sample.follow_up.censored.any() or has_landmark:
            return False
    has_proportions = problem.family.binary and (sample.outcome[..., sample.n_rct :] % 1).any()
    return not has_proportions


def _theorem_3_influence(equation: Equation, fits: FittedNuisances) -> tuple[Array, Array]:
    """Return the influence, of shape (..., 2, n_rows), and V_obs's factor, of (..., 2, n0)."""
    n1 = fits.problem.sample.n_rct
    direct = direct_influence(equation, fits)
    influence = direct.rows
    obs_factor = np.zeros_like(influence[..., n1:])
    for fit in fits:
        # `slopes` has the derivatives of the means for each fit whose predictions they use.
        if not isinstance(fit, RegressionFit) or fit not in direct.slopes:
            continue
        model_based, observed = _nuisance_correction(fit, direct.slopes[fit])
        # For the propensity score, this subtracts B2ᵀ I(γ)⁻¹ X (T − e) from w·h. Subtracting
        # B2ᵀ I(γ)⁻¹ B2 from V1 has the same limit, but is often negative in a small trial.
        influence[..., slice_if_consecutive(fit.submodel.rows)] += observed
        if fit.submodel.nuisance.fitted_on == OBS:
            # The squares of these contributions sum to V_obs / n1.
            obs_factor[..., slice_if_consecutive(fit.submodel.rows - n1)] = model_based
    return influence, obs_factor


def _nuisance_correction(fit: RegressionFit, slopes: Slopes) -> tuple[Array, Array]:
    """Return two versions of Bᵀ I⁻¹ x_i u_i, which is row i's influence through a fitted GLM.

    B is the gradient of the arm means with respect to the GLM's coefficients, and I is the GLM's
    total Fisher information. Row i has the regressors x_i and the score x_i u_i. The first version
    replaces the size of u_i by the standard deviation that the model gives it, so that the squares
    sum to the model-based variance. The second version uses the observed u_i. Both have the shape
    (..., 2, fit's rows).
    """
    glm = fit.glm
    x = fit.submodel.regressors
    eta = glm.eta(x)
    fisher_weights = glm.weights * glm.family.fisher(eta)
    score = glm.weights * glm.family.score(glm.y, eta)
    root = inverse_root(x.gram(fisher_weights))
    # This is Bᵀ I⁻¹ x_i, since root @ rootᵀ is I⁻¹ and `predict` multiplies by each row's x_i.
    by_score = x.predict(fit.gradient(slopes) @ root @ transpose(root))
    model_score = np.copysign(np.sqrt(fisher_weights * glm.dispersion(x)[..., None]), score)
    return by_score * model_score[..., None, :], by_score * score[..., None, :]
