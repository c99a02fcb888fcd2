"""A block fitted by a learner, once for each fold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.errors import FusionError
from surrofuse.models.learners import predict_mean
from surrofuse.nuisances.block import Block, Fit


@dataclass(frozen=True, eq=False)
class LearnerFit(Fit):
    """One fitted learner for each fold, and their predictions."""

    block: Block
    response: Array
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

    def export(self, fold: int | None) -> Any:
        """The fitted learner that left that fold out."""
        return self.models[fold or 0]


def fit_learner(
    block: Block, inputs: Mapping[str, Array], held_out: Array, seed: int
) -> LearnerFit:
    """Fit each fold's learner, and predict the rows held out and those that later fits read."""
    assert block.learner is not None
    matrix, sample, y = block.matrix, block.problem.sample, inputs["response"]
    read = np.zeros(sample.n, dtype=bool)
    for reader in block.problem.readers(block.name):
        read[sample.rows(reader.fitted_on)] = True
    read[sample.rows(block.nuisance.fitted_on)] = False
    # Every column but the intercept, unless that is all there is.
    columns = np.array([j for j, uses in enumerate(matrix.uses) if uses] or [0])
    arms: list[int | None] = [*matrix.counterfactual] or [None]
    means = {arm: np.full(held_out.shape, np.nan) for arm in arms}
    models = []
    for fold, responses in enumerate(np.broadcast_to(y, inputs["weights"].shape)):
        used = inputs["weights"][fold] > 0
        rows = np.flatnonzero((held_out[fold] | read)[: matrix.n])
        try:
            features = matrix.values[np.ix_(block.rows[used], columns)]
            models.append(block.learner.fit(features, responses[used], seed + fold))
            for arm in arms:
                features = matrix.under(arm)[np.ix_(rows, columns)]
                means[arm][fold, rows] = predict_mean(models[-1], features)
        except Exception as error:
            raise FusionError(
                f"The learner of the {block.title}, {block.learner.description}, failed on "
                f"{used.sum():,} training rows: {error}. It gets the formula's columns as an "
                "array, without the intercept. Check its settings, or use more folds."
            ) from error
    return LearnerFit(block, y, models, means)
