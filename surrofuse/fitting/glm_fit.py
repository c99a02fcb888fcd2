"""A block fitted as a GLM."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index, row_dots, times
from surrofuse.fitting.submodel import Block, ModelFit, Slopes
from surrofuse.models.firth import Augmented
from surrofuse.models.glm import GLM, Derivatives, Linearisation
from surrofuse.models.newton import LARGE
from surrofuse.models.statsmodels_results import polished

FIRTH_TOLERANCE = 1e-10
DIVERGING = 0.01
"""Under separation the last Newton step moves η by about 1 in the rows that it reaches."""


@dataclass(frozen=True, eq=False)
class RegressionFit(ModelFit):
    """A GLM on the block's basis, and its predictions for the matrix's rows."""

    block: Block
    glm: GLM
    maps: Mapping[str, Array] | None = None
    """For each output, what turns the fit's coefficients into those of the matrix's columns.
    None where the basis does, because no prediction is undetermined."""

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """The linear predictor without any offset, or the part that it lends to the other arm."""
        return self.block.times(times(self._map(output), self.glm.coef), rows, arm)

    def member(self, k: int, block: Block) -> RegressionFit:
        """The k-th replicate alone, as a fit of `block`."""
        return RegressionFit(block, self.glm.member(k))

    @property
    def lends(self) -> bool:
        """Whether the other arm takes what it does not determine from this fit."""
        return self.maps is not None and "lent" in self.maps

    def gradient(self, slopes: Slopes) -> Array:
        """Turn derivatives by its predictions into derivatives by its coefficients."""
        parts = [
            self.block.project(values, arm) @ self._map(output)
            for (output, arm), values in slopes.items()
        ]
        return np.sum(parts, axis=0)

    def _map(self, output: str) -> Array:
        return self.block.basis.transform if self.maps is None else self.maps[output]

    def derivatives(self, slopes: Slopes, wanted: Collection[str]) -> Derivatives:
        """From its predictions back to its rows' weights, responses and offsets."""
        linearised = self._linearise() if self.block.is_huge else self._linearised
        return linearised.derivatives(self.gradient(slopes), wanted)

    @cached_property
    def _linearised(self) -> Linearisation:
        return self._linearise()

    def _linearise(self) -> Linearisation:
        block, cluster = self.block, self.block.problem.sample.cluster
        return self.glm.linearised(
            block.regressors, None if cluster is None else cluster[block.rows]
        )

    @cached_property
    def bias_reduced(self) -> RegressionFit:
        """A binomial fit, moved to Firth's estimate."""
        glm, x = self.glm, self.block.regressors
        family, near = Augmented(glm.family, FIRTH_TOLERANCE), glm if x.n >= LARGE else None
        firth = GLM.fit(family, x, glm.y, glm.weights, glm.offset, near)
        # An iterate that is still creeping along a flat ridge serves as well as the optimum.
        coef = np.where(np.isfinite(firth.coef).all(axis=-1, keepdims=True), firth.coef, glm.coef)
        return replace(self, glm=replace(glm, coef=coef))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def converged(self) -> Array:
        """Whether Newton's method ended at an optimum, or on the way to an infinite one."""
        return self.glm.converged

    @cached_property
    def undetermined(self) -> Array:
        """The block's, with any rows that a replicate lacks the like of."""
        block, lacking = self.block, self.glm.unidentified
        if lacking is None or block.used is not None:
            return block.undetermined
        flags = np.tile(block.undetermined, (len(lacking), 1))
        for values in block.matrix.versions:
            everywhere = values @ block.basis.transform
            length = row_dots(everywhere, everywhere)
            for b in np.flatnonzero(lacking.any(axis=(1, 2))):
                flags[b] |= row_dots(everywhere @ lacking[b], everywhere) > 1e-8 * length
        return flags

    @cached_property
    def limit(self) -> Array | None:
        """Under separation, the sign of the infinity to which each row's η runs, or 0."""
        if not self.glm.divergence.any():
            return None
        direction = times(self.block.basis.transform, self.glm.divergence)
        step = self.block.times(direction, np.arange(self.block.matrix.n), None)
        return np.sign(step) * (np.abs(step) > DIVERGING)


def fit_regression(
    block: Block, inputs: Mapping[str, Array], near: ModelFit | None, polish: bool
) -> RegressionFit:
    """Fit under each set of weights. `polish` has statsmodels finish a single fit."""
    x, start = block.regressors, near.glm if isinstance(near, RegressionFit) else None
    y, weights, offset = inputs["response"], inputs["weights"], inputs.get("offset")
    glm = GLM.fit(block.family, x, y, weights, offset, start, block.ridge)
    return RegressionFit(block, polished(glm, x) if polish and weights.ndim == 1 else glm)
