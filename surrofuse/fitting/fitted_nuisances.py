"""The fitted nuisances of one analysis."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.fitting.submodel import ModelFit
from surrofuse.problem.problem import Problem

Shift = tuple[float, float]
"""How far the trial's outcome exceeds the observational one on the link scale: treated, control."""

NO_SHIFT: Shift = (0.0, 0.0)

Key = tuple[str, int | None]
"""A nuisance's name, and its arm."""


@dataclass(frozen=True)
class FittedNuisances:
    """Fitted nuisances, with one replicate for each row of `weights` if it has several."""

    problem: Problem
    weights: Array
    blocks: Mapping[Key, ModelFit]
    fold: Index | None = None
    """When cross-fitting, each row's fold. Replicate k is the fit that left fold k out."""
    seed: int = 0
    shift: Shift = NO_SHIFT

    def __iter__(self) -> Iterator[ModelFit]:
        return iter(self.blocks.values())

    def of(self, name: str, arm: int | None) -> ModelFit | None:
        """The fit that predicts a nuisance in that arm. None if each arm has its own."""
        return self.blocks.get((name, arm)) or self.blocks.get((name, None))

    @property
    def converged(self) -> Array:
        """Whether every model that is not fixed converged, in each replicate."""
        flags = (fit.converged for fit in self if not fit.block.nuisance.fixed)
        return np.all([np.broadcast_to(each, self.weights.shape[:-1]) for each in flags], axis=0)

    @property
    def separated(self) -> Array:
        """Whether any model separates where that matters, in each replicate."""
        return np.any([fit.separated_rows(self.weights).any(axis=-1) for fit in self], axis=0)
