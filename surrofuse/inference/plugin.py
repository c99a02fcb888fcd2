"""The paper's plug-in variances, and their parts: n1·SE² = V1 − V2 + V_obs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import ARMS, Array, flip, inverse_root, span, weighted_gram
from surrofuse.inference.equation import Equation
from surrofuse.inference.influence import differentiate, direct_influence
from surrofuse.inference.units import source_means
from surrofuse.nuisances.block import Slopes
from surrofuse.nuisances.declaration import OBS
from surrofuse.nuisances.fitting import Fits
from surrofuse.nuisances.predictions import Arm
from surrofuse.nuisances.regression import RegressionFit


@dataclass(frozen=True)
class Plugin:
    """The plug-in covariance of the arm means, by source."""

    trial: Array
    """(V1 − V2) / n1."""
    obs: Array
    """V_obs / n1."""
    influence: Array
    """φ / n for each arm mean and row."""


@dataclass(frozen=True)
class Information:
    """One fit's part in Theorem 3."""

    variance: Array
    """Bᵀ I⁻¹ B, for the two arm means."""
    influence: Array
    """Bᵀ I⁻¹ times each fitting row's score."""


def plugin(equation: Equation, fits: Fits) -> Plugin:
    """Theorem 1 for an efficient estimator, and Theorem 3 for a weighting one."""
    direct, sample = direct_influence(equation.in_full, fits), fits.problem.sample
    influence, n1 = direct.rows, sample.n_rct
    trial, obs = influence[..., :n1], influence[..., n1:]
    if equation.efficient:
        return Plugin(trial @ flip(trial), obs @ flip(obs), influence)

    v_obs = np.zeros((*influence.shape[:-1], 2))
    for fit in (fit for fit in fits if isinstance(fit, RegressionFit) and fit in direct.slopes):
        block, part = fit.block, _information(fit, direct.slopes[fit])
        # For the propensity this subtracts B2ᵀ I(γ)⁻¹ X (T − e) from w·h. Subtracting
        # B2ᵀ I(γ)⁻¹ B2 from V1 has the same limit, but is often negative in a small trial.
        influence[..., span(block.rows)] += part.influence
        if block.nuisance.fitted_on == OBS:
            v_obs += part.variance  # ρ B1ᵀ I(κ)⁻¹ B1 / n1
    trial = trial - source_means(influence, sample)[..., :n1]
    size = sample.weights[..., :n1].sum(axis=-1)[..., None, None]
    return Plugin(trial @ flip(trial) * size / (size - 1), v_obs, influence)


def _information(fit: RegressionFit, slopes: Slopes) -> Information:
    """One fit's part in Theorem 3, given the arm means' derivative by each row's η."""
    glm, x = fit.glm, fit.block.regressors
    family, eta = glm.family, glm.eta(x)
    root = inverse_root(weighted_gram(x.values, glm.weights * family.fisher(eta)))
    gradient, score = fit.gradient(slopes) @ root, glm.weights * family.score(glm.y, eta)
    return Information(
        variance=gradient @ flip(gradient) * glm.dispersion(x)[..., None, None],
        influence=gradient @ flip(root) @ flip(x.values) * score[..., None, :],
    )


def weighting_variance(equation: Equation, fits: Fits) -> float:
    """V1: n1 times the variance of Σ w·h over the trial, were w and h both known."""
    influence = []
    for arm in ARMS:
        own = equation.in_full.terms(Arm(fits, arm))[0]
        product = own.weight * own.rows.outcome
        influence.append(differentiate(own.rows, own.weight, product).influence)
    n1 = fits.problem.sample.n_rct
    return float(n1**2 * np.var((influence[0] - influence[1])[:n1], ddof=1))
