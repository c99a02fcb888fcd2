"""Choose the coefficients that a GLM's rows do not determine, such as that of an absent level.

Nearly every real trial has a level that only a few patients share, so an arm, a resample or a fold
may lack it. The undetermined coefficients are then set to zero on centred columns, which gives that
level the average effect. If the model's declaration says that it borrows, they are taken from the
other arm's fit instead. The same rule applies to the point estimate, every resample and every fold.

Let β be a fit's coefficients, and P the projector onto the directions that its rows do not
determine. With a prime for the other arm, the coefficients that are used for prediction are

    (I − P)β                    without borrowing,
    (I − P)β + P(I − P′)β′      with borrowing.

The first term gives the fit's output "eta". The second gives the other arm's output "lent".
In a shape, "..." is an optional axis of replicates, which are the resamples or folds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import ModelFit
from surrofuse.models.linalg.undetermined_coefficients import undetermined_projector


def fill_undetermined_coefficients(
    fits: Sequence[ModelFit], weights: Array, cross_fitted: bool
) -> Sequence[ModelFit]:
    """Return one nuisance model's fits, with a value for every undetermined coefficient.

    `fits` has one pooled fit, or one fit for each arm. `weights` has the shape (..., rows). Only
    GLMs are changed, and only if a row that they must predict is undetermined.
    """
    glm_fits = [fit for fit in fits if isinstance(fit, RegressionFit)]
    affected = [_has_undetermined_rows(fit, weights, cross_fitted) for fit in glm_fits]
    if not np.any(affected):
        return fits
    borrows = (
        glm_fits[0].submodel.nuisance.sparse_data.borrows_from_other_arm and len(glm_fits) == 2
    )
    if borrows:
        # The formula for either arm needs the projectors of both.
        in_either_arm = affected[0] | affected[1]
        affected = [in_either_arm, in_either_arm]
    projectors = [
        _undetermined_projectors(fit, weights, is_affected)
        for fit, is_affected in zip(glm_fits, affected, strict=True)
    ]

    completed_fits = []
    for position, fit in enumerate(glm_fits):
        # The GLM is fitted on a basis, and β = transform @ glm.coef.
        transform = fit.submodel.basis.transform
        maps = {"eta": transform - projectors[position] @ transform}
        if borrows:
            other_arms_projector = projectors[1 - position]
            maps["lent"] = other_arms_projector @ maps["eta"]
        completed_fits.append(replace(fit, coefficient_maps=maps))
    return completed_fits


def _has_undetermined_rows(fit: RegressionFit, weights: Array, cross_fitted: bool) -> Array:
    """Flag the replicates that must predict a row which their fit does not determine."""
    submodel = fit.submodel
    if not submodel.rows_to_predict.size or not fit.undetermined.any():
        return np.zeros(weights.shape[:-1], dtype=bool)
    # A resample needs no prediction for a row that it did not draw. But a fold must predict its
    # held-out rows, which have no weight and include some of the submodel's own rows.
    rows = submodel.rows_to_predict
    if cross_fitted:
        rows = np.union1d(rows, submodel.rows)
    needs_prediction = (weights[..., rows] > 0) | cross_fitted
    return np.any(fit.undetermined[..., rows] & needs_prediction, axis=-1)


def _undetermined_projectors(fit: RegressionFit, weights: Array, is_affected: Array) -> Array:
    """Return P, with shape (..., columns, columns). It is zero for the replicates not flagged."""
    matrix = fit.submodel.matrix
    basis = fit.submodel.basis
    n_columns = len(matrix.names)
    projectors = np.zeros((*is_affected.shape, n_columns, n_columns))
    for replicate in np.ndindex(is_affected.shape):
        if not is_affected[replicate]:
            continue
        # No replicate determines these directions, which have the shape (columns, directions).
        directions = basis.null_directions
        if fit.glm.unidentified is not None:
            # Add the directions that only this replicate lacks. The GLM has a projector onto them,
            # whose eigenvalues are 1 in those directions and 0 in all others.
            eigenvalues, eigenvectors = np.linalg.eigh(fit.glm.unidentified[replicate])
            extra_directions = basis.transform @ eigenvectors[:, eigenvalues > 0.5]
            directions = np.hstack([directions, extra_directions])
        if directions.size:
            row_weights = weights[replicate][: matrix.n_rows]
            projectors[replicate] = undetermined_projector(
                matrix.values, row_weights, matrix.data_columns, directions, basis.scale
            )
    return projectors
