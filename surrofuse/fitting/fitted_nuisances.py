"""Hold the fitted nuisance models of one analysis.

A submodel is one nuisance model in one arm, or in both arms if they are pooled. A replicate is one
of several versions of the analysis that are fitted together, such as bootstrap resamples or
cross-fitting folds.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.fitting.submodel import ModelFit
from surrofuse.problem.problem import Problem

Shift = tuple[float, float]
"""The assumption of a sensitivity analysis, for the treated arm and the control arm: how far the
trial's mean outcome exceeds the observational study's at the same covariates and surrogates, on
the scale of the link function."""

NO_SHIFT: Shift = (0.0, 0.0)

SubmodelKey = tuple[str, int | None]
"""What identifies a submodel: the nuisance model's name, and the arm (1, 0, or None if pooled)."""


@dataclass(frozen=True)
class FittedNuisances:
    """The fits of all the submodels. Iterating gives them in the order of fitting."""

    problem: Problem
    weights: Array
    """The row weights under which they were fitted, with shape (rows,) or (replicates, rows)."""
    submodel_fits: Mapping[SubmodelKey, ModelFit]
    """Each submodel's fit."""
    fold: Index | None = None
    """When cross-fitting, each row's fold. Replicate k is the fit that left fold k out."""
    seed: int = 0
    """The seed of any machine-learning models."""
    shift: Shift = NO_SHIFT
    """What a sensitivity analysis adds to the outcome model's linear predictor."""
    is_simulated: bool = False
    """Whether the data are one of a simulation's many draws, which need the faster solver."""

    def __iter__(self) -> Iterator[ModelFit]:
        return iter(self.submodel_fits.values())

    def get_fit(self, name: str, arm: int | None) -> ModelFit | None:
        """Return the named model's fit in an arm, or else its pooled fit.

        The result is None if there is no such model, or if `arm` is None and it is not pooled.
        """
        return self.submodel_fits.get((name, arm)) or self.submodel_fits.get((name, None))

    @property
    def converged(self) -> Array:
        """A flag for each replicate: whether all the models converged.

        A `fixed` model is ignored, since inference is conditional on whatever it predicts.
        """
        replicate_shape = self.weights.shape[:-1]
        flags = [
            np.broadcast_to(fit.converged, replicate_shape)
            for fit in self
            if not fit.submodel.nuisance.fixed
        ]
        return np.all(flags, axis=0)

    @property
    def separated(self) -> Array:
        """A flag for each replicate: whether any model has separation in rows where it matters."""
        return np.any([fit.flag_separated_rows(self.weights).any(axis=-1) for fit in self], axis=0)
