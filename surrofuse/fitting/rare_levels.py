"""What a fit predicts for a level, or any direction, that its own rows lack.

Nearly every real trial has a level that a few patients share. What one arm's rows do not determine
is taken from the other arm's fit, if the declaration says so, and is otherwise zero on centred
columns. The same rule serves the point estimate, every resample and every fold.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.submodel import ModelFit
from surrofuse.models.linalg.undetermined_coefficients import undetermined_part


def completed(fits: Sequence[ModelFit], weights: Array, cross_fitted: bool) -> Sequence[ModelFit]:
    """A nuisance's fits, one for each arm or one in all, with every coefficient filled in."""
    glms = [fit for fit in fits if isinstance(fit, RegressionFit)]
    wanting = [_wanting(fit, weights, cross_fitted) for fit in glms]
    if not np.any(wanting):
        return fits
    borrows = glms[0].block.nuisance.sparse_data.borrows and len(glms) == 2
    if borrows:
        wanting = [wanting[0] | wanting[1]] * 2
    parts = [_projector(fit, weights, flags) for fit, flags in zip(glms, wanting, strict=True)]
    own = [
        fit.block.basis.transform - part @ fit.block.basis.transform
        for fit, part in zip(glms, parts, strict=True)
    ]
    return [
        replace(fit, maps={"eta": own[k]} | ({"lent": parts[1 - k] @ own[k]} if borrows else {}))
        for k, fit in enumerate(glms)
    ]


def _wanting(fit: RegressionFit, weights: Array, cross_fitted: bool) -> Array:
    """Whether each replicate has a row to predict that it does not determine."""
    block = fit.block
    if not block.predicted.size or not fit.undetermined.any():
        return np.zeros(weights.shape[:-1], dtype=bool)
    rows = np.union1d(block.predicted, block.rows) if cross_fitted else block.predicted
    return np.any(fit.undetermined[..., rows] & ((weights[..., rows] > 0) | cross_fitted), axis=-1)


def _projector(fit: RegressionFit, weights: Array, wanting: Array) -> Array:
    matrix, basis, lacking = fit.block.matrix, fit.block.basis, fit.glm.unidentified
    projector = np.zeros((*wanting.shape, len(matrix.names), len(matrix.names)))
    for replicate in (b for b in np.ndindex(wanting.shape) if wanting[b]):
        null = basis.null
        if lacking is not None:
            values, vectors = np.linalg.eigh(lacking[replicate])
            null = np.hstack([null, basis.transform @ vectors[:, values > 0.5]])
        if null.size:
            own = weights[replicate][: matrix.n]
            projector[replicate] = undetermined_part(
                matrix.values, own, matrix.uses, null, basis.scale
            )
    return projector
