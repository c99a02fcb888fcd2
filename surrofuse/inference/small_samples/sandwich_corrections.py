"""Make the sandwich's two small-sample corrections. Both vanish as the sample grows.

**Leverage.** A fit is drawn towards its own rows, so their residuals understate their errors. The
influence of each unit (a cluster, or else a row) is therefore multiplied by a power of 1 / (1 − h),
where h is the unit's largest leverage in any fit or weighted mean. Using one multiplier for the
whole influence keeps the cancellations between its parts, such as that of a constant added to Y.

**Sparse binary outcomes.** Where the model predicts almost perfectly, the residuals are small just
when the fit is least certain, and under separation they vanish. So the sandwich is evaluated at
Firth's estimate. It also counts the "added rows": the h/2 events and h/2 non-events that Firth's
method adds to a row of leverage h. These total one row for each coefficient. The point estimate is
not affected. There are two special cases:

- A penalised fit already contains the added rows, and its residuals show most of its error. The
  added rows then serve only as a floor under the observational part of the variance.
- With `target_on="trial"`, the rows are added to the model that recalibrates the predictions on
  the trial's own outcomes.
"""

import numpy as np

from surrofuse.arrays import ARMS, Array, slice_if_consecutive
from surrofuse.fitting.fitted_nuisances import FittedNuisances, SubmodelKey
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.refitting import replace_and_refit
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.small_samples.small_arms import StudyArm, arm_rows, is_outnumbered
from surrofuse.inference.units import sum_by_unit
from surrofuse.inference.variance_methods.covariance import Covariance
from surrofuse.inference.variance_methods.influence import Influence
from surrofuse.models.firth import AugmentedBinomial
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.problem.nuisance import LeftSide
from surrofuse.sources import OBS, TRIAL, TRIAL_WITH_OUTCOME

MAX_LEVERAGE = 0.75
"""Fay and Graubard's bound, which prevents a division by zero for a unit that is fitted exactly."""

BETWEEN_HC2_AND_HC3 = 0.75
"""The power of 1/(1 − h) for the trial's own outcomes, which are both balanced and regressed on the
same terms. In simulations, HC2 had 91% coverage with as many terms as outcomes, and HC3 had up to
98% coverage."""


# The correction for leverage.


def leverage_inflation(influence: Influence, fits: FittedNuisances) -> Array:
    """Return the multiplier (1 − h)^(−power) of each unit's influence, with shape (..., n_units).

    The trial gets the power 1/2, as in HC2, which is about unbiased where randomization bounds the
    weights. The observational weights have heavy tails, so they need the power 1, as in HC3. Two
    cases get a power in between. One is the use of the trial's own outcomes, unless they are 0/1
    and get added rows instead. The other is a small trial arm with a fitted propensity score.
    """
    sample = fits.problem.sample
    if not fits.problem.targets_trial:
        # A cluster that is in both studies gets the mean of its rows' powers.
        n_trial_rows, n_rows = sum_by_unit(np.stack([sample.in_trial, np.ones(sample.n)]), sample)
        power = 1 - 0.5 * n_trial_rows / n_rows
    elif _binary_outcome_fits(fits):
        # With target_on="trial" the observational rows have no influence, so one power is enough.
        power = 0.5
    else:
        power = BETWEEN_HC2_AND_HC3
    # A propensity score that is fitted to few treated (or few control) rows gives them very uneven
    # weights. A weighted regression passes close to its heaviest rows, and the correction for the
    # fitted score removes a further part of their residuals. HC2 allows for neither effect.
    has_uneven_weights = _share_of_fitted_weights(fits) > 0
    power = np.where(has_uneven_weights, np.maximum(power, BETWEEN_HC2_AND_HC3), power)
    leverage = np.minimum(unit_leverage(influence, fits), MAX_LEVERAGE)
    return (1 - leverage) ** -power


def unit_leverage(influence: Influence, fits: FittedNuisances) -> Array:
    """Return each unit's largest leverage in any fit or weighted mean, as (..., n_units)."""
    leverage = np.array(influence.leverage_in_terms)
    for fit, in_fit in influence.leverage_in_fits.items():
        # A fit has a leverage for each of its own rows, or for each cluster up to its last one.
        if fits.problem.sample.cluster is None:
            units = slice_if_consecutive(fit.submodel.rows)
        else:
            units = slice(len(in_fit.units))
        leverage[..., units] = np.maximum(leverage[..., units], in_fit.units)
    # A fitted propensity score makes an arm's weights add up to about n1, as if they were
    # normalized. So a unit of a small arm has at least the leverage of its share of those weights.
    return np.maximum(leverage, _share_of_fitted_weights(fits))


def _share_of_fitted_weights(fits: FittedNuisances) -> Array:
    """Return each unit's share of the weights in a trial arm that is much the smaller one.

    The share is zero for every other unit, and for all units if the propensity score is known.
    """
    problem = fits.problem
    shares = np.zeros(())
    if problem.sample.known_propensity is not None:
        return shares
    for arm in ARMS:
        outnumbered = is_outnumbered(problem, StudyArm(TRIAL, arm))
        if outnumbered.any():
            weights = unit_weights_in_arm(fits, StudyArm(TRIAL, arm))
            in_this_arm = weights / weights.sum(axis=-1, keepdims=True)
            shares = np.maximum(shares, in_this_arm * outnumbered[..., None])
    return shares


def unit_weights_in_arm(fits: FittedNuisances, study_arm: StudyArm) -> Array:
    """Return each unit's weight in an arm's mean, with shape (..., n_units). Other units get 0."""
    problem = fits.problem
    sample = problem.sample
    rows = arm_rows(problem, study_arm)
    weights = np.zeros(sample.weights.shape)
    weights[..., rows] = problem.estimator_weights(sample.weights)[..., rows]
    has_propensity = sample.known_propensity is not None or "propensity" in problem.nuisances
    if study_arm.source == TRIAL and has_propensity:
        weights[..., rows] *= inverse_propensity(Arm(fits, study_arm.arm).at(rows))
    return sum_by_unit(weights[None], sample)[0]


# The correction for sparse binary outcomes.


def move_to_firth_estimate(fits: FittedNuisances) -> FittedNuisances:
    """Move each unpenalised model of a binary outcome to Firth's estimate.

    The models that use its predictions are fitted again.
    """
    moved: dict[SubmodelKey, ModelFit] = {}
    for fit in _binary_outcome_fits(fits):
        is_firth_already = isinstance(fit.glm.family, AugmentedBinomial)
        if not is_firth_already and fit.glm.ridge is None:
            moved[fit.submodel.name, fit.submodel.arm] = fit.bias_reduced
    if not moved:
        return fits
    return replace_and_refit(fits, moved)


def added_row_factors(influence: Influence, fits: FittedNuisances) -> list[Array]:
    """Return the added rows' contributions to the arm means, for each fit of a binary outcome.

    Each has the shape (..., 2, fit's rows), and its outer product is added to the covariance.
    """
    sample = fits.problem.sample
    factors = []
    for fit in _binary_outcome_fits(fits):
        rows = fit.submodel.rows
        # These are the derivatives of the two arm means with respect to each row's outcome.
        outcome_slopes = influence.outcome_slopes[..., slice_if_consecutive(rows)]
        eta = fit.predict("eta", rows, None)
        if fit.glm.offset is not None:
            eta = eta + fit.glm.offset
        probability = fit.glm.family.mean(eta)
        leverage = 0.0
        if fit in influence.leverage_in_fits:
            leverage = np.clip(influence.leverage_in_fits[fit].rows, 0, 1)
        # The h/2 events have the residual 1 − p, and the h/2 non-events have the residual −p.
        squared_residuals = leverage / 2 * ((1 - probability) ** 2 + probability**2)
        if sample.weighted:
            # The slopes include each row's own sampling weight, which an added row does not share.
            # In the observational study, it has the mean weight of the rarer outcome's rows.
            added_weight = sample.event_weight if fit.submodel.nuisance.fitted_on == OBS else 1
            squared_residuals = squared_residuals * (added_weight / sample.weights[rows]) ** 2
        factors.append(outcome_slopes * np.sqrt(squared_residuals)[..., None, :])
    return factors


def added_rows_are_a_floor(fits: FittedNuisances) -> bool:
    """Say whether a penalised fit already contains the added rows, so they are only a floor."""
    is_penalised = any(fit.glm.ridge is not None for fit in _binary_outcome_fits(fits))
    return is_penalised and not fits.problem.targets_trial


def scale_to_floor(added_factors: list[Array], covariance: Covariance) -> list[Array]:
    """Shrink the added rows' factors, so that they only raise the variance to a floor.

    `covariance` is the sandwich without the added rows. With the shrunken factors, its
    observational part of the effect's variance is at least that of the added rows alone.
    """
    effect_variance = covariance.matrix @ EFFECT @ EFFECT
    obs_variance = effect_variance - covariance.trial_variance
    floor = sum(((EFFECT @ factor) ** 2).sum(axis=-1) for factor in added_factors)
    # This solves obs_variance + shrinkage²·floor = floor, and is 0 if the floor is already reached.
    shrinkage = np.sqrt(np.maximum(1 - obs_variance / floor, 0))[..., None, None]
    return [factor * shrinkage for factor in added_factors]


def _binary_outcome_fits(fits: FittedNuisances) -> list[RegressionFit]:
    """List the GLM fits of a 0/1 outcome, which may be censored.

    With `target_on="trial"`, only the fits to the trial's own outcomes are listed.
    """
    problem = fits.problem
    if problem.options.endpoint is None:
        # Proportions may have a binomial model too, but they have no events to add.
        outcomes = problem.trusted_outcomes
        is_binary = ((outcomes == 0) | (outcomes == 1)).all()
    else:
        is_binary = problem.options.endpoint.is_probability
    if not is_binary:
        return []
    binomial_fits = [
        fit for fit in fits if isinstance(fit, RegressionFit) and fit.glm.family.binary
    ]
    if problem.targets_trial:
        return [
            fit for fit in binomial_fits if fit.submodel.nuisance.fitted_on == TRIAL_WITH_OUTCOME
        ]
    return [fit for fit in binomial_fits if fit.submodel.nuisance.formula.left is LeftSide.OUTCOME]
