"""An estimator is a sum of weighted means in each arm. This module adds them up.

The point estimate, the bootstrap, cross-fitting, sensitivity analysis and the simulations all
evaluate the same equation, on other predictions and row weights.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from surrofuse.arrays import ARMS, Array, row_dots
from surrofuse.dual import Values
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.nuisances.quantities import Arm, Quantities

CONTRASTS = np.array([[1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
"""From the two arm means to the reported parameters."""
EFFECT = CONTRASTS[0]
PARAMETERS = ("ate", "mean_treated", "mean_control")


@dataclass(frozen=True)
class Term:
    """Σ weight · value over some rows, divided by the target population's size.

    With `normalize` it is divided by Σ weight instead.
    """

    rows: Quantities
    weight: Values
    value: Values


@dataclass(frozen=True)
class Equation:
    """An estimator of the mean outcome under each arm."""

    name: str
    """The short name, for tables."""
    terms: Callable[[Arm], list[Term]]
    """The first term is the one over the arm's own trial rows."""
    efficient: bool
    """Whether the influence function is that of Theorem 1."""
    influence_terms: Callable[[Arm], list[Term]] | None = None
    """The influence function's terms, where `terms` leaves out those that the fits make vanish."""
    bounded: bool = False
    """Whether an arm mean is kept within the outcome's range."""
    if_unstable: str = "Use TMLE, which is made for sparse data, or fewer terms."
    """The advice when the estimate is unstable."""
    full_name: str | None = None
    """The name to use in a sentence, with any article, such as "the surrogate index"."""
    authors: str = "Hu, Zhou and Wu"
    """The authors to whom a report credits the method."""

    @property
    def name_in_prose(self) -> str:
        """The words that name the estimator in a sentence."""
        return self.full_name or f"the estimator {self.name}"

    @property
    def reduced_by(self) -> str:
        """What removes V2 from the variance, in words."""
        return "adjusting for X" if self.efficient else "estimating the propensity"

    @property
    def in_full(self) -> Equation:
        """The equation with every term of its influence function."""
        return replace(self, terms=self.influence_terms or self.terms)


@np.errstate(all="ignore")
def arm_means(
    equation: Equation, fits: FittedNuisances, weights: Array, arms: Collection[int] = ARMS
) -> Array:
    """The treated and the control mean, for each row of `weights`. Only `arms` are worked out."""
    problem = fits.problem
    weights = problem.summed(weights)
    size = weights[..., problem.sample.rows(problem.options.population)].sum(axis=-1)
    means = np.zeros((*weights.shape[:-1], 2))
    for place, arm in enumerate(ARMS):
        for term in equation.terms(Arm(fits, arm)) if arm in arms else ():
            weight = weights.take(term.rows.index, axis=-1) * term.weight
            total = row_dots(weight, term.value)
            means[..., place] += total / (
                weight.sum(axis=-1) if problem.options.normalize else size
            )
    origin, unit = problem.scale
    return origin + unit * (problem.family.bounded(means) if equation.bounded else means)
