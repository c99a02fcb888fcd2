"""Write an estimator as a sum of weighted means, and evaluate that sum.

An `Equation` gives a list of terms for each arm. A `Term` has some rows i, and a weight a_i and a
value v_i for each of them. With the row weights r_i, the estimated mean outcome under the arm is

    Σ_terms (Σ_i r_i·a_i·v_i) / N,

where N is the sum of r_i over the target population. With `normalize=True`, each term is divided
by its own Σ_i r_i·a_i in place of N. For example, inverse probability weighting has one term, over
the arm's trial rows. Its a_i is 1 / P(this arm | X), and its v_i is the predicted outcome.

The point estimate, the bootstrap, cross-fitting, sensitivity analysis and the simulations all
evaluate the same equation. Only the predictions and the row weights differ.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from surrofuse.arrays import ARMS, Array, row_dots
from surrofuse.dual import Values
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.nuisances.quantities import Arm, Quantities

PARAMETERS = ("ate", "mean_treated", "mean_control")
"""The reported parameters: the average treatment effect, and the mean outcome under each arm."""

ARM_MEANS = PARAMETERS[1:]
"""The labels of the treated arm's mean and the control arm's mean."""

CONTRASTS = np.array([[1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
"""The matrix that turns the treated and the control mean into the three `PARAMETERS`."""

EFFECT = CONTRASTS[0]
"""The vector that turns the two arm means into the effect."""


@dataclass(frozen=True)
class Term:
    """The sum of weight·value over some rows, divided by the size of the target population.

    With `normalize=True`, it is divided by the sum of the weights instead. The weight and the value
    each have the shape (..., rows), or are one number that all the rows share.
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
    """The function that lists an arm's terms. The first term of the influence function must be the
    one over the arm's own trial rows, since the variance component V1 is read from its weight."""
    efficient: bool
    """Whether the estimator has the efficient influence function (Hu, Zhou and Wu, Theorem 1)."""
    influence_terms: Callable[[Arm], list[Term]] | None = None
    """The terms of the influence function, if they differ from `terms`. For example, TMLE's fits
    make some terms sum to zero, so its estimate omits those terms but its variance needs them."""
    bounded: bool = False
    """Whether an arm mean is kept within the outcome's range."""
    advice_if_unstable: str = "Use fewer terms, or use TMLE, which is designed for sparse data."
    """The advice in a warning that the estimate is unstable."""
    full_name: str | None = None
    """The name to use in a sentence, with any article, such as "the surrogate index"."""
    authors: str = "Hu, Zhou and Wu"
    """The authors to whom a report credits the method."""

    @property
    def name_in_prose(self) -> str:
        """The words that name the estimator in a sentence."""
        return self.full_name or f"the estimator {self.name}"

    @property
    def v2_description(self) -> str:
        """The words for the step that removes V2 from the variance n1·SE² = V1 − V2 + V_obs."""
        return (
            "adjusting for the covariates" if self.efficient else "estimating the propensity score"
        )

    @property
    def with_influence_terms(self) -> Equation:
        """The equation with every term of its influence function."""
        return replace(self, terms=self.influence_terms or self.terms)


@np.errstate(all="ignore")
def evaluate_equation(
    equation: Equation, fits: FittedNuisances, weights: Array, arms: Collection[int] = ARMS
) -> Array:
    """Return the treated and the control mean, of shape (..., 2), for row weights (..., n_rows).

    Only the means of `arms` are computed, and the entry of any other arm has no meaning.
    """
    problem = fits.problem
    weights = problem.estimator_weights(weights)
    population_size = weights[..., problem.sample.rows(problem.options.population)].sum(axis=-1)
    means = np.zeros((*weights.shape[:-1], 2))
    for position, arm in enumerate(ARMS):
        if arm not in arms:
            continue
        for term in equation.terms(Arm(fits, arm)):
            term_weights = weights.take(term.rows.index, axis=-1) * term.weight
            total = row_dots(term_weights, term.value)
            if problem.options.normalize:
                means[..., position] += total / term_weights.sum(axis=-1)
            else:
                means[..., position] += total / population_size
    if equation.bounded:
        means = problem.family.bounded(means)
    # A time-to-event measure is reported as a linear function of the modelled outcome's mean.
    intercept, slope = problem.intercept_and_slope
    return intercept + slope * means
