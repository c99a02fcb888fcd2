"""What the imputation's chains are given: incomplete columns, outcomes and terms, as arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.posterior import Likelihood


@dataclass(frozen=True)
class Scale:
    """The scale on which a number is modelled, and the values that it may be given."""

    power: float = 1.0
    """1 for the number itself, ½ for its root and 0 for its log, after adding `shift`."""
    shift: float = 0.0
    step: float = 0.0
    """If it is not 0, every value is a whole multiple of it."""
    floor: tuple[float, float] = (-np.inf, np.nan)
    """A draw at or below the first becomes the second."""
    ceiling: tuple[float, float] = (np.inf, np.nan)
    """A draw at or above the first becomes the second."""

    def forward(self, values: Array) -> Array:
        """The numbers on this scale."""
        if self.power == 1:
            return values
        with np.errstate(all="ignore"):
            return np.sqrt(values + self.shift) if self.power else np.log(values + self.shift)

    def back(self, scaled: Array) -> Array:
        """The numbers that some draws on this scale stand for."""
        values = scaled
        if self.power != 1:
            with np.errstate(over="ignore"):
                values = (scaled.clip(0) ** 2 if self.power else np.exp(scaled)) - self.shift
        values = self.step * (values / self.step).round() if self.step else values
        values = np.where(values <= self.floor[0], self.floor[1], values)
        return np.where(values >= self.ceiling[0], self.ceiling[1], values)


@dataclass(frozen=True)
class Incomplete:
    """A column with missing values."""

    start: Array
    """Numbers, or the codes of levels, with any value that the formulas can take in each gap."""
    observed: Array
    missing: Array
    """Flags for the rows to fill. A row that is neither cannot have the column at all."""
    scale: Scale | None
    """None if the column has nothing but levels."""
    point_masses: tuple[float, ...] = ()
    """The values of a number that have a probability of their own, such as 0 pack-years."""
    is_amount: bool = True
    """Whether its values are numbers, and not the codes of labels."""
    order: Array | None = None
    """The levels of a column that has no scale, in the order of its regressions."""

    @cached_property
    def levels(self) -> Array:
        """The observed values that are drawn as levels."""
        if self.order is not None:
            return self.order
        values = self.start[self.observed]
        return np.unique(values[np.isin(values, self.point_masses)])


@dataclass(frozen=True)
class Outcome:
    """Something that the columns predict, and that is never imputed."""

    likelihood: Likelihood
    values: Array
    """For a time to an event, 1 for the event and 0 otherwise."""
    observed: Array
    time: Array | None = None


Terms = Callable[[Array, Index], Array]
"""Columns of the formulas, from the incomplete columns' values (one a row) in some of the rows."""


@dataclass(frozen=True)
class Stratum:
    """Rows that are imputed together: one arm of one study, or the whole study."""

    complete: Array
    """The predictors that have no gaps, with the intercept first."""
    variables: tuple[Incomplete, ...]
    terms: tuple[Terms, ...]
    """For each variable, the predictors that can be computed once it and the earlier ones are."""
    outcomes: tuple[Outcome, ...]
    weights: Array
    clusters: Index | None = None
    unpenalised: int = 1
    """How many leading predictors have no prior: the intercept, and the treatment if it varies."""
