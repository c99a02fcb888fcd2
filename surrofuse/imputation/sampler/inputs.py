"""The sampler's input: the predictors, incomplete variables and outcomes of one stratum.

A stratum is a set of rows that share their imputation models, usually one arm of one study. Unless
another shape is stated, every array here has one entry for each row of the stratum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.likelihoods import Likelihood

LOG_POWER = 0.0
ROOT_POWER = 0.5
IDENTITY_POWER = 1.0


class DrawLimit(NamedTuple):
    """A floor or a ceiling: a draw at or beyond `threshold` becomes `replacement`."""

    threshold: float
    replacement: float


NO_FLOOR = DrawLimit(-np.inf, np.nan)
NO_CEILING = DrawLimit(np.inf, np.nan)


@dataclass(frozen=True)
class VariableScale:
    """The scale on which a numeric variable is modelled, and the values that it may be given."""

    power: float = IDENTITY_POWER
    """Selects the value itself, sqrt(value + shift) or log(value + shift)."""
    shift: float = 0.0
    step: float = 0.0
    """Draws are rounded to a whole multiple of this step. With 0, they are not rounded."""
    floor: DrawLimit = NO_FLOOR
    ceiling: DrawLimit = NO_CEILING

    def transform(self, values: Array) -> Array:
        """Convert values from their original scale to the model's scale."""
        if self.power == IDENTITY_POWER:
            return values
        with np.errstate(all="ignore"):
            if self.power == LOG_POWER:
                return np.log(values + self.shift)
            return np.sqrt(values + self.shift)

    def back_transform(self, draws: Array) -> Array:
        """Convert draws to the original scale, round them, and apply the floor and the ceiling."""
        with np.errstate(over="ignore"):
            if self.power == LOG_POWER:
                values = np.exp(draws) - self.shift
            elif self.power == ROOT_POWER:
                values = draws.clip(0) ** 2 - self.shift
            else:
                values = draws
        if self.step:
            values = self.step * (values / self.step).round()
        values = np.where(values <= self.floor.threshold, self.floor.replacement, values)
        return np.where(values >= self.ceiling.threshold, self.ceiling.replacement, values)


@dataclass(frozen=True)
class IncompleteVariable:
    """A column of the data that has missing values.

    A categorical variable takes only its `levels`. A continuous variable has a `scale`, and its
    levels, if it has any, are its point masses.
    """

    start: Array
    """The values, or numeric codes for labels. Each missing cell holds a starting value, which may
    be any value that the formulas accept."""
    observed: Array
    """Flags the rows that have an observed value."""
    missing: Array
    """Flags the rows to impute. A row that is neither observed nor missing cannot have the variable
    at all, like the surrogate of a patient who died before it was measured."""
    scale: VariableScale | None
    """None for a categorical variable."""
    point_masses: tuple[float, ...] = ()
    """The values of a continuous variable that many rows share, such as 0 pack-years."""
    is_numeric: bool = True
    """Whether the values are real numbers, and not codes for labels."""
    level_order: Array | None = None
    """The levels of a categorical variable, in the order of their logistic regressions."""

    @cached_property
    def levels(self) -> Array:
        """The observed values that are drawn with a probability of their own, in order."""
        if self.level_order is not None:
            return self.level_order
        values = self.start[self.observed]
        return np.unique(values[np.isin(values, self.point_masses)])


@dataclass(frozen=True)
class ModelledOutcome:
    """A response that is regressed on all the predictors, and that is never imputed itself."""

    likelihood: Likelihood
    values: Array
    """The response. For a time to an event, it is 1 if the row had the event and 0 otherwise."""
    observed: Array
    """Flags the rows that have the response."""
    time: Array | None = None
    """The follow-up time for a Cox model, and None for any other model."""


TermFunction = Callable[[Array, Index], Array]
"""Computes some of the formulas' terms. It takes values of the variables, of shape (variables, m),
and the m rows to which they belong. It returns predictors of shape (m, predictors)."""


@dataclass(frozen=True)
class Stratum:
    """The rows that are imputed together: one arm of one study, or a whole study."""

    complete: Array
    """The predictors without missing values, of shape (rows, predictors), intercept first."""
    variables: tuple[IncompleteVariable, ...]
    """The incomplete variables. Each is regressed on `complete` and the earlier ones' terms."""
    terms: tuple[TermFunction, ...]
    """For each variable, the terms that use it and no later variable."""
    outcomes: tuple[ModelledOutcome, ...]
    """The outcomes, which are taken to be independent of each other given the predictors."""
    weights: Array
    """The sampling weights."""
    clusters: Index | None = None
    """Each row's cluster, numbered from 0."""
    n_unpenalised: int = 1
    """How many leading predictors have a flat prior: the intercept, and the treatment if the
    stratum has both arms."""
