"""The sampler's input: the predictors, incomplete variables and outcomes of one stratum.

A stratum is a set of rows that share their imputation models, usually one arm of one study. Unless
another shape is stated, every array here has one entry for each row of the stratum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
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
    """The model's scale is (value + shift) to this power, or log(value + shift) for the power 0."""
    shift: float = 0.0
    step: float = 0.0
    """Draws are rounded to a whole multiple of this step. With 0, they are not rounded."""
    floor: DrawLimit = NO_FLOOR
    ceiling: DrawLimit = NO_CEILING
    linear_above: float | None = None
    """Above this value, the transform continues along its tangent. A power that was chosen from the
    data is not trusted beyond them, where its inverse could give enormous values."""
    is_reflected: bool = False
    """Whether the power is taken of shift − value, the distance from a ceiling. The result is
    negated, so that the transform still increases."""

    @np.errstate(all="ignore")
    def transform(self, values: Array) -> Array:
        """Convert values from their original scale to the model's scale."""
        if self.linear_above is None:
            return self._apply_power(values)
        inside = np.minimum(values, self.linear_above)
        return self._apply_power(inside) + self._tangent_slope * (values - inside)

    @np.errstate(all="ignore")
    def back_transform(self, draws: Array) -> Array:
        """Convert draws to the original scale, round them, and apply the floor and the ceiling."""
        if self.linear_above is None:
            values = self._invert_power(draws)
        else:
            inside = np.minimum(draws, self._apply_power(np.array(self.linear_above)))
            values = self._invert_power(inside) + (draws - inside) / self._tangent_slope
        if self.step:
            values = self.step * (values / self.step).round()
        if self.step % 1:
            # In floating point, 12 steps of 0.1 exceed 1.2, and would be on the wrong side of it.
            values = values.round(9)
        values = np.where(values <= self.floor.threshold, self.floor.replacement, values)
        return np.where(values >= self.ceiling.threshold, self.ceiling.replacement, values)

    @property
    def is_coarse(self) -> bool:
        """Whether some value stands for a whole interval of draws. See `interval`."""
        return self.step > 0 or self._censors_at(self.floor) or self._censors_at(self.ceiling)

    def interval(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest draw, on the model's scale, that give each value.

        A rounded value stands for all the draws that round to it, and a value at a floor or a
        ceiling for all the draws beyond it. For any other value the two ends are equal.
        """
        low = self.transform(values - self.step / 2)
        high = self.transform(values + self.step / 2)
        is_open_below = np.isnan(low)
        if self._censors_at(self.floor):
            is_open_below |= values == self.floor.replacement
        if self._censors_at(self.ceiling):
            high = np.where(values == self.ceiling.replacement, np.inf, high)
        return np.where(is_open_below, -np.inf, low), high

    def _censors_at(self, limit: DrawLimit) -> bool:
        """Say whether a limit's replacement is the nearest possible value to the draws it moves."""
        return abs(limit.replacement - limit.threshold) <= self.step * (1 + 1e-6)

    def _apply_power(self, values: Array) -> Array:
        if self.power == IDENTITY_POWER:
            return values
        sign = -1 if self.is_reflected else 1
        base = sign * values + self.shift
        if self.power == LOG_POWER:
            return sign * np.log(base)
        return sign * base**self.power

    def _invert_power(self, draws: Array) -> Array:
        if self.power == IDENTITY_POWER:
            return draws
        sign = -1 if self.is_reflected else 1
        if self.power == LOG_POWER:
            base = np.exp(sign * draws)
        else:
            base = (sign * draws).clip(0) ** (1 / self.power)
        return sign * (base - self.shift)

    @property
    def _tangent_slope(self) -> float:
        """The derivative at `linear_above`. A reflected transform has no such point."""
        assert self.linear_above is not None
        base = self.linear_above + self.shift
        if self.power == LOG_POWER:
            return 1 / base
        return float(self.power * base ** (self.power - 1))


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
    is_normal: bool = False
    """Whether the residuals are known to be normal. Otherwise each sweep tests them."""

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
    follows_outcomes: bool = False
    """Whether the response may depend on the other outcomes, as a sampling weight does. Only such a
    response is regressed on a predictor with the role `OUTCOME_SUMMARY`."""


class Role(Enum):
    """The kind of a predictor, which decides its prior. `predictor_matrix` gives the priors."""

    UNPENALISED = auto()
    """The intercept, and the treatment if the stratum has both arms."""
    ANALYSIS = auto()
    """A term of the formulas, or a feature of the study's design."""
    AUXILIARY = auto()
    """A term that only the imputation uses."""
    MANY_LEVELS = auto()
    """A term with many levels, such as the site. Its coefficients are treated as random effects."""
    OUTCOME_SUMMARY = auto()
    """A function of the outcomes, which predicts the sampling weight and nothing else."""


class PredictorBlock(NamedTuple):
    """Some predictors that have no missing values, of shape (rows, predictors), and their role."""

    values: Array
    role: Role


TermFunction = Callable[[Array, Index], Array]
"""Computes some of the formulas' terms. It takes values of the variables, of shape (variables, m),
and the m rows to which they belong. It returns predictors of shape (m, predictors)."""


@dataclass(frozen=True)
class Stratum:
    """The rows that are imputed together: one arm of one study, or a whole study."""

    complete: tuple[PredictorBlock, ...]
    """The predictors without missing values, intercept first."""
    variables: tuple[IncompleteVariable, ...]
    """The incomplete variables. Each is regressed on `complete` and the earlier ones' terms."""
    terms: tuple[TermFunction, ...]
    """For each variable, the terms that use it and no later variable."""
    outcomes: tuple[ModelledOutcome, ...]
    """The outcomes, which are taken to be independent given their own predictors."""
    weights: Array
    """The sampling weights."""
    clusters: Index | None = None
    """Each row's cluster, numbered from 0."""

    @property
    def n_complete(self) -> int:
        """The number of predictors without missing values."""
        return sum(block.values.shape[1] for block in self.complete)
