"""Fit a submodel as a generalized linear model (GLM), and predict and differentiate with the fit.

A submodel is one nuisance model in one arm, or in both arms if they are pooled. The GLM is fitted
on a basis of the design matrix, so `glm.coef` are not the coefficients β of the formula's columns.
A matrix maps the first to the second, and the linear predictor is

    η = Xβ,    β = coefficient map · glm.coef.

In a shape, "..." is an optional axis of replicates, such as bootstrap resamples or folds.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from surrofuse.arrays import Array, Index, matvec, row_dots
from surrofuse.fitting.submodel import ModelFit, Slopes, Submodel
from surrofuse.models.firth import AugmentedBinomial
from surrofuse.models.glm import Derivatives, FittedGLM, Linearisation
from surrofuse.models.newton import MANY_ROWS

FIRTH_TOLERANCE = 1e-10
"""The Newton decrement at which the solver stops, in `RegressionFit.bias_reduced`."""

MIN_DIVERGING_STEP = 0.01
"""A row counts as separated if the last Newton step moved its η by more than this. Under
separation, that step moves η by about 1 in the separated rows."""


@dataclass(frozen=True, eq=False)
class RegressionFit(ModelFit):
    """A submodel that was fitted as a GLM.

    Its output "eta" is the linear predictor without any offset. It may also have the output
    "lent", which is the part of the other arm's linear predictor that comes from this fit because
    that arm lacks a rare level. `rare_levels.py` explains this.
    """

    submodel: Submodel
    glm: FittedGLM
    coefficient_maps: Mapping[str, Array] | None = None
    """Each output's coefficient map, with shape (..., columns, rank). This is None if no prediction
    is undetermined, and the map is then the basis's own transform."""

    def predict(self, output: str, rows: Index, arm: int | None) -> Array:
        """Return "eta" or "lent" at some rows, with shape (..., rows)."""
        beta = matvec(self._coefficient_map(output), self.glm.coef)
        return self.submodel.linear_predictor(beta, rows, arm)

    def select_replicate(self, k: int, submodel: Submodel) -> RegressionFit:
        """Return data set k of a stack, which must have no undetermined coefficient."""
        return RegressionFit(submodel, self.glm.select_replicate(k))

    @property
    def lends_to_other_arm(self) -> bool:
        """Whether the other arm takes its undetermined coefficients from this fit."""
        return self.coefficient_maps is not None and "lent" in self.coefficient_maps

    def gradient(self, slopes: Slopes) -> Array:
        """Turn derivatives with respect to the predictions into those with respect to `glm.coef`.

        The functions that are differentiated are the two estimated arm means. `slopes` has one
        array for each output and assumed arm. The shapes go from (..., 2, rows) to (..., 2, rank).
        """
        parts = [
            self.submodel.weighted_column_sums(by_prediction, arm) @ self._coefficient_map(output)
            for (output, arm), by_prediction in slopes.items()
        ]
        return np.sum(parts, axis=0)

    def derivatives(self, slopes: Slopes, wanted: Collection[str]) -> Derivatives:
        """Apply the chain rule from the predictions back to the weights, response and offset."""
        # A linearisation holds the regressors, so it is not cached if they are too large to keep.
        if self.submodel.is_too_large_to_cache:
            linearisation = self._linearise()
        else:
            linearisation = self._cached_linearisation
        return linearisation.derivatives(self.gradient(slopes), wanted)

    @cached_property
    def bias_reduced(self) -> RegressionFit:
        """A copy of an unpenalised binomial fit, with Firth's estimates as its coefficients."""
        glm = self.glm
        x = self.submodel.regressors
        family = AugmentedBinomial(glm.family, FIRTH_TOLERANCE)
        start_from = glm if x.n >= MANY_ROWS else None
        firth = FittedGLM.fit(family, x, glm.y, glm.weights, glm.offset, start_from)
        # Convergence is not required. An iterate that is still moving slowly along a flat ridge of
        # the likelihood is as useful as the optimum.
        is_finite = np.isfinite(firth.coef).all(axis=-1, keepdims=True)
        coef = np.where(is_finite, firth.coef, glm.coef)
        return replace(self, glm=replace(glm, coef=coef))

    @property
    def converged(self) -> Array:
        """Whether the solver ended at an optimum, or on the way to an infinite one."""
        return self.glm.converged

    @cached_property
    def undetermined(self) -> Array:
        """Flags of shape (..., rows) for the rows whose prediction the fit does not determine.

        A resample or a fold may lack a rare level that the submodel has, and so flag more rows.
        """
        submodel = self.submodel
        # Each replicate has a projector P onto the directions that its own rows do not determine.
        projectors = self.glm.unidentified
        is_stack_of_data_sets = submodel.rows_in_use is not None
        if projectors is None or is_stack_of_data_sets:
            return submodel.undetermined
        flags = np.tile(submodel.undetermined, (len(projectors), 1))
        for values in submodel.matrix.prediction_values:
            x = values @ submodel.basis.transform
            squared_length = row_dots(x, x)
            for replicate in np.flatnonzero(projectors.any(axis=(1, 2))):
                # A row x is undetermined if xᵀPx is more than rounding error.
                flags[replicate] |= row_dots(x @ projectors[replicate], x) > 1e-8 * squared_length
        return flags

    @cached_property
    def separation_sign(self) -> Array | None:
        """Under separation, +1 or −1 for each row whose η tends to +∞ or −∞, and 0 for others."""
        # `divergence` is the last Newton step of a separated fit, and is 0 for any other fit.
        if not self.glm.divergence.any():
            return None
        submodel = self.submodel
        beta_step = matvec(submodel.basis.transform, self.glm.divergence)
        eta_step = submodel.linear_predictor(beta_step, np.arange(submodel.matrix.n_rows), None)
        return np.sign(eta_step) * (np.abs(eta_step) > MIN_DIVERGING_STEP)

    def _coefficient_map(self, output: str) -> Array:
        """Return the matrix that turns `glm.coef` into an output's coefficients β."""
        if self.coefficient_maps is None:
            return self.submodel.basis.transform
        return self.coefficient_maps[output]

    def _linearise(self) -> Linearisation:
        """Compute the scores, information and leverages, which all the derivatives need."""
        cluster = self.submodel.problem.sample.cluster
        if cluster is not None:
            cluster = cluster[self.submodel.rows]
        return self.glm.linearise(self.submodel.regressors, cluster)

    @cached_property
    def _cached_linearisation(self) -> Linearisation:
        return self._linearise()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields without the cached properties."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def fit_regression(
    submodel: Submodel, inputs: Mapping[str, Array], start_from: ModelFit | None
) -> RegressionFit:
    """Fit a submodel's GLM under each replicate's weights, with the package's own Newton solver.

    `inputs` has the response, the weights and any offset, with shape (..., fitting rows).
    """
    x = submodel.regressors
    start = start_from.glm if isinstance(start_from, RegressionFit) else None
    weights = inputs["weights"]
    offset = inputs.get("offset")
    glm = FittedGLM.fit(
        submodel.family, x, inputs["response"], weights, offset, start, submodel.ridge
    )
    return RegressionFit(submodel, glm)
