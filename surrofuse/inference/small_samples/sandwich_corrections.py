"""The sandwich's two small-sample corrections. Both fade as the sample grows.

**Leverage.** A fit follows its own rows, so their residuals understate their errors. Each unit's
influence is scaled up by its largest leverage h in any fit or weighted mean. One factor for the
whole influence keeps the cancellations between its parts, such as that of the outcome's origin.

**Sparse binary outcomes.** Where the model predicts almost perfectly, the residuals are small just
when the fit is least certain, and under separation they vanish. So the sandwich is evaluated at
Firth's estimate, and counts the h/2 events and h/2 non-events that it adds to a row of leverage h.
These total one row for each coefficient. The point estimate is not affected. A penalised fit has
those rows in it already, and its residuals show most of its error. There they serve only as a floor
under the observational part of the variance. When the trial's own outcomes are targeted, the rows
are added to the step that recalibrates.
"""

import numpy as np

from surrofuse.arrays import ARMS, Array, span
from surrofuse.fitting.fitted_nuisances import FittedNuisances, Key
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.refitting import replacing
from surrofuse.fitting.submodel import ModelFit
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.influence import Influence
from surrofuse.inference.small_samples.small_arms import StudyArm, is_outnumbered, rows_of
from surrofuse.inference.units import Covariance, by_unit
from surrofuse.models.firth import Augmented
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.problem.nuisance import Left
from surrofuse.sources import FOLLOWED, OBS, TRIAL

MAX_LEVERAGE = 0.75
"""Fay and Graubard's bound, which keeps a unit that is fitted exactly from a division by zero."""
BETWEEN_HC2_AND_HC3 = 0.75
"""The power of 1/(1 − h) for the trial's own outcomes, which are both balanced and regressed on the
same terms. In simulations HC2 covered 91% with as many terms as outcomes, and HC3 up to 98%."""


def inflation(influence: Influence, fits: FittedNuisances) -> Array:
    """The factor for each unit: (1 − h)^(−1/2) in the trial, and 1/(1 − h) in the other study.

    These are HC2 and HC3. The first is about unbiased where randomization bounds the weights.
    The observational weights have heavy tails, and need the second. The trial's own outcomes lie
    between, unless they are 0/1 and get added rows instead. So does a small arm of the trial whose
    weights come from a fitted propensity score.
    """
    sample = fits.problem.sample
    trial_rows, all_rows = by_unit(np.stack([sample.in_trial, np.ones(sample.n)]), sample)
    power = 1 - 0.5 * trial_rows / all_rows
    if fits.problem.targets_trial:  # the observational rows then have no influence
        power = 0.5 if _binary_outcome_fits(fits) else BETWEEN_HC2_AND_HC3
    # A propensity score that is fitted to few treated (or few control) rows gives them very uneven
    # weights. A weighted regression passes close to its heaviest rows, and the correction for the
    # fitted score removes a further part of their residuals. HC2 allows for neither effect.
    has_uneven_weights = _share_of_fitted_weights(fits) > 0
    power = np.where(has_uneven_weights, np.maximum(power, BETWEEN_HC2_AND_HC3), power)
    leverage = np.minimum(unit_leverage(influence, fits), MAX_LEVERAGE)
    return (1 - leverage) ** -power


def unit_leverage(influence: Influence, fits: FittedNuisances) -> Array:
    """Return each unit's largest leverage in any fit or weighted mean, with shape (..., units)."""
    leverage = np.array(influence.share)
    for fit, (in_this_fit, _) in influence.leverage.items():
        if fits.problem.sample.cluster is None:
            units = span(fit.block.rows)
        else:
            units = slice(len(in_this_fit))
        leverage[..., units] = np.maximum(leverage[..., units], in_this_fit)
    # A fitted propensity score makes an arm's weights add up to about n1, as if they were
    # normalized. So a unit of a small arm has at least the leverage of its share of those weights.
    return np.maximum(leverage, _share_of_fitted_weights(fits))


def _share_of_fitted_weights(fits: FittedNuisances) -> Array:
    """Return each unit's share of the weights in an outnumbered arm of the trial.

    The share is zero for every other unit, and for all units if the propensity score is known.
    """
    problem = fits.problem
    shares = np.zeros(())
    if problem.sample.known_propensity is not None:
        return shares
    for arm in ARMS:
        outnumbered = is_outnumbered(problem, StudyArm(TRIAL, arm))
        if outnumbered.any():
            weights = unit_weights_in(fits, StudyArm(TRIAL, arm))
            in_this_arm = weights / weights.sum(axis=-1, keepdims=True)
            shares = np.maximum(shares, in_this_arm * outnumbered[..., None])
    return shares


def unit_weights_in(fits: FittedNuisances, study_arm: StudyArm) -> Array:
    """Return each unit's weight in an arm's mean, which is zero for the units outside the arm."""
    problem = fits.problem
    sample = problem.sample
    rows = rows_of(problem, study_arm)
    weights = np.zeros(sample.weights.shape)
    weights[..., rows] = problem.summed(sample.weights)[..., rows]
    has_propensity = sample.known_propensity is not None or "propensity" in problem.nuisances
    if study_arm.source == TRIAL and has_propensity:
        weights[..., rows] *= inverse_propensity(Arm(fits, study_arm.arm).at(rows))
    return by_unit(weights[None], sample)[0]


def bias_reduced(fits: FittedNuisances) -> FittedNuisances:
    """The fitted nuisances, with a binary outcome's model moved to Firth's estimate."""
    moved: dict[Key, ModelFit] = {
        (fit.block.name, fit.block.arm): fit.bias_reduced
        for fit in _binary_outcome_fits(fits)
        if not isinstance(fit.glm.family, Augmented) and fit.glm.ridge is None
    }
    return replacing(fits, moved) if moved else fits


def added_rows(influence: Influence, fits: FittedNuisances) -> list[Array]:
    """The added events' and non-events' contributions to the covariance of the arm means."""
    factors = []
    for fit in _binary_outcome_fits(fits):
        by_y = influence.slopes[None]["y", None][..., span(fit.block.rows)]
        eta = fit.predict("eta", fit.block.rows, None)
        mean = fit.glm.family.mean(eta if fit.glm.offset is None else eta + fit.glm.offset)
        leverage = np.clip(influence.leverage.get(fit, (0, 0))[1], 0, 1)
        squares = leverage / 2 * ((1 - mean) ** 2 + mean**2)
        if fits.problem.sample.weighted:  # an added row does not have the weight of its neighbour
            sample = fits.problem.sample
            unit = sample.event_weight if fit.block.nuisance.fitted_on == OBS else 1
            squares = squares * (unit / sample.weights[fit.block.rows]) ** 2
        factors.append(by_y * np.sqrt(squares)[..., None, :])
    return factors


def only_a_floor(fits: FittedNuisances) -> bool:
    """Whether the added events and non-events are in the fit already."""
    penalised = any(fit.glm.ridge is not None for fit in _binary_outcome_fits(fits))
    return penalised and not fits.problem.targets_trial


def floored(covariance: Covariance, added: list[Array]) -> list[Array]:
    """As much of the added rows as brings the observational part up to theirs."""
    seen = covariance.matrix @ EFFECT @ EFFECT - covariance.trial_part
    floor = sum(((EFFECT @ factor) ** 2).sum(axis=-1) for factor in added)
    short = np.sqrt(np.maximum(1 - seen / floor, 0))[..., None, None]
    return [factor * short for factor in added]


def _binary_outcome_fits(fits: FittedNuisances) -> list[RegressionFit]:
    """The fits of a 0/1 outcome, which may be censored. Proportions have no events to add."""
    y, endpoint = fits.problem.trusted_outcomes, fits.problem.options.endpoint
    if not (((y == 0) | (y == 1)).all() if endpoint is None else endpoint.is_chance):
        return []
    on_trial = fits.problem.targets_trial
    return [
        fit
        for fit in fits
        if isinstance(fit, RegressionFit)
        and (
            fit.block.nuisance.fitted_on == FOLLOWED
            if on_trial
            else fit.block.nuisance.formula.left is Left.OUTCOME
        )
        and fit.glm.family.binary
    ]
