"""The paper's plug-in variances, and their parts: n1·SE² = V1 − V2 + V_obs."""

import numpy as np

from surrofuse.arrays import ARMS, Array, flip, inverse_root, span
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import Slopes
from surrofuse.inference.equation import EFFECT, Equation
from surrofuse.inference.influence import differentiate, direct_influence, total_influence
from surrofuse.inference.units import Covariance, source_means
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS


def plugin(equation: Equation, fits: FittedNuisances) -> Covariance:
    """Theorem 1 for an efficient estimator, and Theorem 3 for a weighting one.

    The first factor is the trial's, which gives (V1 − V2) / n1. The others give V_obs / n1. Theorem
    1 needs the outcome model to be right, which targeting on the trial does not assume, so there
    the influence passes through every fit.
    """
    sample, n1 = fits.problem.sample, fits.problem.sample.n_rct
    if equation.efficient and not fits.problem.targets_trial:
        rows = direct_influence(equation.in_full, fits).rows
        return by_source(rows[..., :n1], [rows[..., n1:]], rows)

    if not equation.efficient and _follows_theorem_3(fits.problem):
        direct = direct_influence(equation, fits)
        rows, obs = direct.rows, [np.zeros_like(direct.rows[..., n1:])]
        for fit in (fit for fit in fits if isinstance(fit, RegressionFit) and fit in direct.slopes):
            factor, influence = _through(fit, direct.slopes[fit])
            # For the propensity this subtracts B2ᵀ I(γ)⁻¹ X (T − e) from w·h. Subtracting
            # B2ᵀ I(γ)⁻¹ B2 from V1 has the same limit, but is often negative in a small trial.
            rows[..., span(fit.block.rows)] += influence
            if fit.block.nuisance.fitted_on == OBS:  # ρ B1ᵀ I(κ)⁻¹ B1 / n1
                obs[0][..., span(fit.block.rows - n1)] = factor
    else:
        rows = total_influence(equation, fits).rows
        obs = [rows[..., n1:]]
    trial = (rows - source_means(rows, sample))[..., :n1]
    size = np.count_nonzero(sample.weights[..., :n1], axis=-1, keepdims=True)[..., None]
    return by_source(trial * np.sqrt(size / (size - 1)), obs, rows)


def _follows_theorem_3(problem: Problem) -> bool:
    """Whether the Fisher information is the score's variance.

    It is not under unequal sampling weights or censoring, or for a binomial fit of proportions.
    """
    sample, follow_up = problem.sample, problem.sample.follow_up
    unequal = sample.weighted and np.ptp(sample.weights) > 1e-12
    censored = follow_up is not None and (follow_up.censored.any() or sample.at_risk is not None)
    proportions = problem.family.binary and (sample.outcome[..., sample.n_rct :] % 1).any()
    return not (unequal or censored or proportions)


def by_source(trial: Array, obs: list[Array], rows: Array) -> Covariance:
    """A covariance whose first factor is the trial's."""
    return Covariance((trial, *obs), ((EFFECT @ trial) ** 2).sum(axis=-1), rows)


def _through(fit: RegressionFit, slopes: Slopes) -> tuple[Array, Array]:
    """Bᵀ I⁻¹ times each row's score: at the size that the model expects of it, and as it is.

    The squares of the first sum to Bᵀ I⁻¹ B.
    """
    glm, x = fit.glm, fit.block.regressors
    family, eta = glm.family, glm.eta(x)
    fisher, score = glm.weights * family.fisher(eta), glm.weights * family.score(glm.y, eta)
    root = inverse_root(x.gram(fisher))
    by_score = x.predict(fit.gradient(slopes) @ root @ flip(root))
    expected = np.copysign(np.sqrt(fisher * glm.dispersion(x)[..., None]), score)
    return by_score * expected[..., None, :], by_score * score[..., None, :]


def weighting_variance(equation: Equation, fits: FittedNuisances) -> float:
    """V1: n1 times the variance of Σ w·h over the trial, were w and h both known."""
    influence = []
    for arm in ARMS:
        own = equation.in_full.terms(Arm(fits, arm))[0]
        product = own.weight * own.rows.outcome
        influence.append(differentiate(own.rows, own.weight, product).influence)
    n1 = fits.problem.sample.n_rct
    return float(n1**2 * np.var((influence[0] - influence[1])[:n1], ddof=1))
