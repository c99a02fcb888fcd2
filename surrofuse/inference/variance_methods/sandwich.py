"""Compute the sandwich covariance of the arm means, which does not assume correct models.

It measures sampling error only, and not the bias that a misspecified model may cause.

Stack the estimating equations ψ of every nuisance model and of the two means. The sandwich is
A⁻¹ B A⁻ᵀ, where the bread A is the Jacobian of Σ ψ_i, and the meat B is Σ ψ_i ψ_iᵀ. That equals the
sum of the outer products of the rows' influences −A⁻¹ ψ_i, which `influence.py` computes. The steps
that remain are these:

1. Centre the influences within each study, because the sizes n1 and n0 are fixed.
2. Sum them within each independent unit, which is a cluster or else a row.
3. Make the small-sample corrections of `sandwich_corrections.py`, if they are wanted.
"""

from collections.abc import Sequence

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import Equation
from surrofuse.inference.small_samples import sandwich_corrections as corrections
from surrofuse.inference.units import study_means, sum_by_unit
from surrofuse.inference.variance_methods.covariance import Contributions, Covariance
from surrofuse.inference.variance_methods.influence import total_influences
from surrofuse.problem.sample import Sample


def sandwich_contributions(
    equation: Equation, variants: Sequence[FittedNuisances], small_sample: bool
) -> list[Contributions]:
    """Return the contributions to the sandwich for each variant of a fit, such as a subgroup.

    The first factor is the units' influence, with shape (..., 2, n_units). Any others are those of
    the events and non-events that the small-sample correction adds for a binary outcome.
    """
    if small_sample:
        variants = [corrections.move_to_firth_estimate(fits) for fits in variants]
    by_variant = []
    for fits, influence in zip(variants, total_influences(equation, variants), strict=True):
        sample = fits.problem.sample
        influence.rows -= study_means(influence.rows, sample)
        unit_sums = sum_by_unit(influence.rows, sample)
        added_factors = []
        if small_sample:
            unit_sums = unit_sums * corrections.leverage_inflation(influence, fits)[..., None, :]
            added_factors = corrections.added_row_factors(influence, fits)
        by_variant.append(Contributions(influence.rows, (unit_sums, *added_factors)))
    return by_variant


def build_sandwich(parts: Contributions, fits: FittedNuisances) -> Covariance:
    """Return the covariance of the arm means, given one variant's `sandwich_contributions`."""
    # The added factors are those of the small-sample correction for a binary outcome.
    unit_influence, *added_factors = parts.factors
    trial_variance = _trial_variance(unit_influence, parts.rows, fits.problem.sample)
    if added_factors and corrections.added_rows_are_a_floor(fits):
        without_added_rows = Covariance((unit_influence,), trial_variance, parts.rows)
        added_factors = corrections.scale_to_floor(added_factors, without_added_rows)
    return Covariance((unit_influence, *added_factors), trial_variance, parts.rows)


def _trial_variance(unit_influence: Array, row_influence: Array, sample: Sample) -> Array:
    """Return the part of the effect's variance that comes from the trial.

    The influences on the two arm means have the shapes (..., 2, n_units) and (..., 2, n_rows).
    """
    unit_variances = (unit_influence[..., 0, :] - unit_influence[..., 1, :]) ** 2
    if sample.cluster is None:
        return unit_variances[..., : sample.n_rct].sum(axis=-1)
    # A cluster may have rows in both studies. Its variance is then divided between the studies in
    # proportion to the squares of its two sums.
    in_study = np.stack([sample.in_trial, ~sample.in_trial])
    effect_by_study = (row_influence[0] - row_influence[1]) * in_study
    trial_squares, obs_squares = sum_by_unit(effect_by_study, sample) ** 2
    return unit_variances @ (trial_squares / np.maximum(trial_squares + obs_squares, 1e-300))
