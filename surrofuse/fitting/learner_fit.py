"""Cross-fit a submodel with a learner, which is a scikit-learn model that replaces the GLM.

A submodel is one nuisance model in one arm, or in both arms if they are pooled. The learner is
fitted once for each fold, on the rows that are not in that fold. Only the predictions that will be
used are computed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import FusionError, format_values
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.learners import Learner, predict_mean

MeansByArm = dict[int | None, Array]
"""Predicted means. Under None each row is in its own arm. If the formula has the treatment, the
keys 1 and 0 give the means with every trial row assigned to that arm."""


@dataclass(frozen=True, eq=False)
class LearnerFit(ModelFit):
    """A submodel's fitted learners, one for each fold, with their predictions."""

    submodel: Submodel
    learner: Learner
    inputs: Mapping[str, Array]
    """The response and the weights on the fitting rows."""
    models: list[Any]
    """Each fold's fitted scikit-learn model."""
    means: MeansByArm
    """The predictions, with shape (folds, rows). Those that are not needed are NaN."""

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """Return the predictions on the scale of the link function, with shape (folds, rows)."""
        family = self.submodel.family
        if arm not in self.means:
            arm = None
        mean = self.means[arm][:, rows]
        # A learner may predict a mean outside the family's range, where the link is not defined.
        cannot_be_negative = family.impossible(np.array(-1.0))
        if cannot_be_negative:
            upper_limit = 1 - 1e-12 if family.binary else None
            mean = np.clip(mean, 1e-12, upper_limit)
        return family.link(mean)


def fit_learner(
    submodel: Submodel, inputs: Mapping[str, Array], held_out: Array, seed: int
) -> LearnerFit:
    """Fit each fold's learner, and predict its held-out rows and the rows that later models need.

    `held_out` has the shape (folds, rows), and the weights in `inputs` (folds, fitting rows).
    """
    assert submodel.learner is not None
    matrix = submodel.matrix
    needed_later = _flag_rows_needed_by_later_models(submodel)
    means: MeansByArm = {
        arm: np.full(held_out.shape, np.nan) for arm in [None, *matrix.counterfactual]
    }
    models = []
    responses = np.broadcast_to(inputs["response"], inputs["weights"].shape)
    for fold, response in enumerate(responses):
        weights = inputs["weights"][fold]
        rows_to_predict = np.flatnonzero((held_out[fold] | needed_later)[: matrix.n_rows])
        model, predictions = _fit_fold(submodel, response, weights, rows_to_predict, seed + fold)
        models.append(model)
        for arm, predicted in predictions.items():
            means[arm][fold, rows_to_predict] = predicted
    return LearnerFit(submodel, submodel.learner, inputs, models, means)


def _flag_rows_needed_by_later_models(submodel: Submodel) -> Array:
    """Flag the rows that every fold must predict, because a later model is fitted on them.

    For example, the adjustment model is fitted to the outcome model's predictions in the trial. The
    rows of the study on which this model is itself fitted are left out.
    """
    sample = submodel.problem.sample
    needed = np.zeros(sample.n, dtype=bool)
    for reader in submodel.problem.readers(submodel.name):
        needed[sample.rows(reader.fitted_on)] = True
    needed[sample.rows(submodel.nuisance.fitted_on)] = False
    return needed


def _fit_fold(
    submodel: Submodel, response: Array, weights: Array, rows_to_predict: Index, seed: int
) -> tuple[Any, MeansByArm]:
    """Fit the learner on the rows with a positive weight, and return it with its predictions.

    `response` and `weights` have the shape (fitting rows,).
    """
    learner = submodel.learner
    assert learner is not None
    matrix = submodel.matrix
    is_training = weights > 0
    training_rows = submodel.rows[is_training]
    cluster = submodel.problem.sample.cluster
    groups = None if cluster is None else cluster[training_rows]

    def fit_and_predict(as_frame: bool) -> tuple[Any, MeansByArm]:
        """Give the learner its features as a data frame, or else as an array."""
        features = _build_features(matrix, None, training_rows, as_frame)
        model = learner.fit(features, response[is_training], seed, weights[is_training], groups)
        predictions = {
            arm: predict_mean(model, _build_features(matrix, arm, rows_to_predict, as_frame))
            for arm in [None, *matrix.counterfactual]
        }
        return model, predictions

    try:
        return fit_and_predict(as_frame=False)
    except FusionError:
        raise
    except Exception:
        pass  # The learner may select its columns by name, so try again with a data frame.

    try:
        return fit_and_predict(as_frame=True)
    except FusionError:
        raise
    except Exception as error:
        names = [matrix.names[column] for column in _feature_columns(matrix)]
        raise FusionError(
            f"The learner of the {submodel.title}, {learner.description}, failed on "
            f"{len(training_rows):,} training rows: {error}. The learner receives the formula's "
            f"columns, {format_values(names)}. Check its settings, or use more folds."
        ) from error


def _feature_columns(matrix: DesignMatrix) -> list[int]:
    """List the columns in the formula's order, without the intercept unless it is the only one."""
    # The intercept is the only column that is computed from no data column.
    columns = [column for column in matrix.formula_order if matrix.data_columns[column]]
    return columns or [0]


def _build_features(
    matrix: DesignMatrix, arm: int | None, rows: Index, as_frame: bool
) -> Array | pd.DataFrame:
    """Return the learner's features at some rows, with shape (rows, features)."""
    columns = _feature_columns(matrix)
    values = matrix.values_under_arm(arm)[np.ix_(rows, np.array(columns))]
    if as_frame:
        return pd.DataFrame(values, columns=[matrix.names[column] for column in columns])
    return values
