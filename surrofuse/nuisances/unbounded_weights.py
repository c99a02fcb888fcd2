"""Handle the rows whose weight would be infinite or 0/0, because the trial has no rows like them.

The weights are computed from logistic models, such as the propensity score and the selection model.
Under separation, such a model's linear predictor tends to infinity in some rows. Each model's
declaration says which direction makes a weight infinite.

Flags have the shape (..., rows), where "..." runs over any resamples or folds.
"""

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values, where
from surrofuse.fitting.rows import Rows
from surrofuse.fitting.submodel import ModelFit


def flag_rows_outside_trial(rows: Rows) -> Array:
    """Flag the observational rows that are unlike any trial row.

    A row is flagged if it has a level that the trial lacks, if a model for the weights does not
    determine its prediction, or if such a model gives it an infinite weight. The last happens when
    only the trial's other arm has the row's level: this arm then has no row for it to represent.
    """
    flags = rows.fits.problem.new_levels[rows.index]
    for fit in rows.fits:
        if not _is_weight_model(rows, fit):
            continue
        uses_this_fit = fit.submodel.arm is None or rows.arms == fit.submodel.arm
        if np.any(uses_this_fit):
            undetermined = rows.held_out(fit.undetermined[..., rows.index])
            flags = flags | (uses_this_fit & (undetermined | _flag_infinite_weights(rows, fit)))
    is_observational = rows.index >= rows.sample.n_rct
    return flags & is_observational


def one_if_impossible(rows: Rows, name: str, values: Values) -> Values:
    """In cross-fitting, set to 1 the values of the rows that the named model finds impossible.

    A fold's fit may give probability 0 to a held-out row's own arm or study. The row then gets
    weight 1, so that it represents only itself.
    """
    if rows.fits.fold is None:
        return values
    fit = rows.fits.get_fit(name, rows.arm)
    return where(_flag_infinite_weights(rows, fit), 1.0, values)


def _is_weight_model(rows: Rows, fit: ModelFit) -> bool:
    """Check that a fit is used for the observational rows' weights, and that `rows` may read it.

    If `rows` supplies the inputs of a model, its `reader`, it may use only the fits that this model
    lists. A fit whose matrix has only the trial's rows gives no observational row a weight.
    """
    submodel = fit.submodel
    if submodel.nuisance.sparse_data.has_unbounded_weight is None:
        return False
    if rows.reader is not None and submodel.name not in rows.reader.reads:
        return False
    return submodel.matrix.n_rows == rows.sample.n


def _flag_infinite_weights(rows: Rows, fit: ModelFit | None) -> Array:
    """Flag the rows to which a separated fit gives an infinite weight."""
    if fit is not None and fit.separation_sign is not None:
        flag_infinite = fit.submodel.nuisance.sparse_data.has_unbounded_weight
        if flag_infinite is not None:
            # The sign is +1 or −1 where the linear predictor tends to +∞ or −∞, and 0 elsewhere.
            sign = rows.held_out(fit.separation_sign[..., rows.index])
            return flag_infinite(sign, rows.arms)
    return np.zeros(len(rows.index), dtype=bool)
