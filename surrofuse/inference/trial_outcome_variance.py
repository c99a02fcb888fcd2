"""Measure the precision that is lost because only some trial rows have an observed outcome.

This applies to `target_on="trial"`, in which those outcomes correct the outcome model. The rows
that have them, called the followed rows, are weighted so that they resemble their whole arm in
some balancing terms z. Those terms are the columns of the selection model.
"""

import numpy as np

from surrofuse.arrays import ARMS, Array, weighted_gram
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import EFFECT, Equation
from surrofuse.inference.units import sum_by_unit, sum_subset_by_unit
from surrofuse.inference.variance_methods.influence import total_influence
from surrofuse.nuisances.quantities import Arm, Quantities
from surrofuse.nuisances.trial_targeted import followed_weight
from surrofuse.sources import TRIAL_WITH_OUTCOME


def effective_outcome_count(fits: FittedNuisances, arm: int) -> float:
    """Return Kish's effective sample size (Σu)² / Σu² of an arm's followed rows.

    Here u is the weight of a row, or with clusters the total weight of a cluster.
    """
    sample = fits.problem.sample
    rows = fits.problem.estimator_rows(TRIAL_WITH_OUTCOME, arm)
    weights = sample.weights[rows] * followed_weight(Arm(fits, arm).at(rows))
    unit_weights = sum_subset_by_unit(weights[None], sample, rows)
    # Rounding makes equal weights give a whole number.
    return round(float(unit_weights.sum() ** 2 / (unit_weights**2).sum()), 9)


def residual_variance_share(equation: Equation, fits: FittedNuisances) -> float:
    """Return the share of the effect's variance that falls as more trial outcomes are observed.

    It comes from the followed rows' residuals, minus what the balancing terms predict of them. The
    predicted part is averaged over the whole trial, so it does not fall with more outcomes.
    """
    sample = fits.problem.sample
    influence = total_influence(equation, fits)
    # These are the derivatives of the effect with respect to each row's outcome, as (n_rows,).
    outcome_slopes = EFFECT @ influence.outcome_slopes
    residual_influence = np.zeros(sample.n)
    for arm in ARMS:
        rows = Arm(fits, arm).followed
        slopes = outcome_slopes[rows.index]
        residual_influence[rows.index] = slopes * _unexplained_residuals(rows, np.abs(slopes))

    influences = np.stack([residual_influence, EFFECT @ influence.rows])
    residual_variance, total_variance = (sum_by_unit(influences, sample) ** 2).sum(axis=1)
    return float(min(residual_variance / total_variance, 1))


def _unexplained_residuals(rows: Quantities, weights: Array) -> Array:
    """Return one arm's residuals, minus their weighted ridge regression on the balancing terms.

    `rows` are the arm's followed rows. The weights and the result have a value for each of them.
    The regression has the same columns and the same penalty as the selection model.
    """
    balancing = rows.fits.submodel_fits["selection", rows.arm].submodel
    assert balancing.ridge is not None
    z = balancing.matrix.values[rows.index] @ balancing.basis.transform
    total_weight = weights.sum()
    if total_weight != 0:
        weights = weights / total_weight
    # The pseudo-outcome is the observed outcome, with a correction for any censoring.
    predicted_outcome = rows.outcome
    residuals = rows.pseudo_outcome - predicted_outcome
    penalised_gram = weighted_gram(z, weights) + np.diag(balancing.ridge)
    coefficients = np.linalg.pinv(penalised_gram) @ ((weights * residuals) @ z)
    return residuals - z @ coefficients
