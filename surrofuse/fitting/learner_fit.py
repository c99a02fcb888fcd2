"""A block fitted by a learner, once for each fold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import FusionError, listing
from surrofuse.fitting.submodel import Block, ModelFit
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.learners import Learner, predict_mean


@dataclass(frozen=True, eq=False)
class LearnerFit(ModelFit):
    """One fitted learner for each fold, and their predictions."""

    block: Block
    learner: Learner
    inputs: Mapping[str, Array]
    models: list[Any]
    means: dict[int | None, Array]
    """Each fold's prediction of each row that is wanted from it, by counterfactual arm."""

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """The predictions on the link scale, kept inside the family's range."""
        family = self.block.family
        mean = self.means[arm if arm in self.means else None][:, rows]
        if family.impossible(np.array(-1.0)):
            mean = np.clip(mean, 1e-12, 1 - 1e-12 if family.binary else None)
        return family.link(mean)


def fit_learner(
    block: Block, inputs: Mapping[str, Array], held_out: Array, seed: int
) -> LearnerFit:
    """Fit each fold's learner, and predict the rows held out and those that later fits read."""
    learner, matrix, sample = block.learner, block.matrix, block.problem.sample
    assert learner is not None
    read = np.zeros(sample.n, dtype=bool)
    for reader in block.problem.readers(block.name):
        read[sample.rows(reader.fitted_on)] = True
    read[sample.rows(block.nuisance.fitted_on)] = False
    arms: list[int | None] = [None, *matrix.counterfactual]
    means = {arm: np.full(held_out.shape, np.nan) for arm in arms}
    models = []
    for fold, y in enumerate(np.broadcast_to(inputs["response"], inputs["weights"].shape)):
        weights = inputs["weights"][fold]
        used, wanted = weights > 0, np.flatnonzero((held_out[fold] | read)[: matrix.n])
        groups = None if sample.cluster is None else sample.cluster[block.rows[used]]
        errors = []
        for named in (False, True):  # an array, unless the learner asks for columns by name
            try:
                features = _features(matrix, None, block.rows[used], named)
                model = learner.fit(features, y[used], seed + fold, weights[used], groups)
                for arm in arms:
                    means[arm][fold, wanted] = predict_mean(
                        model, _features(matrix, arm, wanted, named)
                    )
                models.append(model)
                break
            except FusionError:
                raise
            except Exception as error:
                errors.append(error)
        else:
            raise FusionError(
                f"The learner of the {block.title}, {learner.description}, failed on "
                f"{used.sum():,} training rows: {errors[-1]}. It gets the formula's columns, "
                f"{listing(features.columns)}. Check its settings, or use more folds."
            ) from errors[-1]
    return LearnerFit(block, learner, inputs, models, means)


def _features(matrix: Matrix, arm: int | None, rows: Index, named: bool) -> Any:
    """Every column in the formula's order but the intercept, unless that is all there is."""
    columns = [j for j in matrix.order if matrix.uses[j]] or [0]
    values = matrix.under(arm)[np.ix_(rows, np.array(columns))]
    return pd.DataFrame(values, columns=[matrix.names[j] for j in columns]) if named else values
