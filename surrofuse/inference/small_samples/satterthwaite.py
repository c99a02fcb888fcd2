"""Compute the Welch-Satterthwaite degrees of freedom, for an analysis that has a small arm.

The variance of an estimate is a sum of parts v_a, one for each arm of each study. If part a has
d_a degrees of freedom, then the sum has about

    df = (Σ v_a)² / Σ (v_a² / d_a).

For a plain difference of two means this is Welch's t test. A unit is a cluster, or else a row.

Some rows may be in no arm: those outside a subgroup, and the observational rows if that study is
not split into arms. Their part of the variance counts as known, with infinite degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import CONTRASTS, Equation
from surrofuse.inference.small_samples.sandwich_corrections import (
    leverage_inflation,
    unit_leverage,
    unit_weights_in_arm,
)
from surrofuse.inference.small_samples.small_arms import StudyArm, arm_rows, list_study_arms
from surrofuse.inference.units import study_means, sum_by_unit
from surrofuse.inference.variance_methods.influence import (
    Influence,
    direct_influence,
    total_influence,
)


@dataclass(frozen=True)
class DegreesOfFreedom:
    """The degrees of freedom of the reported parameters, and of the arms behind them.

    For a stack of data sets, each array has a leading axis over the data sets.
    """

    parameters: Array
    """The degrees of freedom of the effect and of the two arm means, with shape (..., 3)."""
    arms: dict[StudyArm, Array]
    """The degrees of freedom d_a of each arm's part of the variance."""
    shares: dict[StudyArm, Array]
    """Each arm's share of the effect's variance. Rows in no arm make the sum less than 1."""


@np.errstate(all="ignore")
def satterthwaite_df(equation: Equation, fits: FittedNuisances) -> DegreesOfFreedom:
    """Compute the degrees of freedom from the influence of each arm's units."""
    if fits.problem.options.learners:
        # The direct influence holds the models fixed. A cross-fitted model is not fitted on the
        # rows that it predicts, so a unit then has leverage only in the estimator's weighted means.
        influence = direct_influence(equation.with_influence_terms, fits)
    else:
        # The total influence adds each row's influence through the fitted models.
        influence = total_influence(equation, fits)
    leverage = unit_leverage(influence, fits)
    shares = _variance_shares(influence, fits)
    arm_df = {}
    effect_shares = {}
    summands = []
    for study_arm, share in shares.items():
        arm_df[study_arm] = _arm_degrees_of_freedom(fits, study_arm, leverage)
        effect_shares[study_arm] = share[..., 0]
        summands.append(share**2 / arm_df[study_arm][..., None])
    # Each share is v_a / Σ v_a, so the formula becomes df = 1 / Σ (share² / d_a).
    return DegreesOfFreedom(1 / np.sum(summands, axis=0), arm_df, effect_shares)


def _variance_shares(influence: Influence, fits: FittedNuisances) -> dict[StudyArm, Array]:
    """Return each arm's share of the variance of the three parameters, with shape (..., 3).

    A cluster may have rows in several arms. Its variance is then divided between those arms in
    proportion to the squares of their sums.
    """
    problem = fits.problem
    sample = problem.sample
    # This is each row's centred influence on the effect and the two means, as (..., 3, n_rows).
    by_row = CONTRASTS @ (influence.rows - study_means(influence.rows, sample))
    # As in the sandwich, a unit's influence is enlarged by a power of 1 / (1 − its leverage).
    leverage_factor = leverage_inflation(influence, fits)
    unit_variances = (sum_by_unit(by_row, sample) * leverage_factor[..., None, :]) ** 2
    total_variance = unit_variances.sum(axis=-1)

    squares = {}
    in_no_arm = np.ones(sample.n, dtype=bool)
    for study_arm in list_study_arms(problem):
        in_arm = np.zeros(sample.n, dtype=bool)
        in_arm[arm_rows(problem, study_arm)] = True
        in_no_arm &= ~in_arm
        squares[study_arm] = sum_by_unit(by_row * in_arm, sample) ** 2
    all_squares = sum(squares.values()) + sum_by_unit(by_row * in_no_arm, sample) ** 2

    shares = {}
    for study_arm, arm_squares in squares.items():
        arm_variance = np.nansum(unit_variances * arm_squares / all_squares, axis=-1)
        shares[study_arm] = np.nan_to_num(arm_variance / total_variance)
    return shares


def _arm_degrees_of_freedom(fits: FittedNuisances, study_arm: StudyArm, leverage: Array) -> Array:
    """Return the arm's effective number of units, times one minus their mean leverage.

    With m units of equal weight and a regression on k columns, this is m − k. `leverage` has the
    shape (..., n_units). The result is at least 1, because a t quantile grows without limit as the
    degrees of freedom approach 0.
    """
    unit_weights = unit_weights_in_arm(fits, study_arm)
    effective_size = unit_weights.sum(axis=-1) ** 2 / (unit_weights**2).sum(axis=-1)
    in_arm = unit_weights > 0
    mean_leverage = (leverage * in_arm).sum(axis=-1) / in_arm.sum(axis=-1)
    # An empty arm gives NaN, which fmax replaces. Such an arm has no share of the variance.
    return np.asarray(np.fmax(effective_size * (1 - mean_leverage), 1.0))
