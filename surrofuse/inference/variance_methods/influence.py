"""Compute each row's influence on the two arm means, allowing for the fitted nuisance models.

A row's influence is the derivative of an arm mean with respect to the logarithm of the row's
weight, when the nuisance models (except any declared `fixed`) are refitted under the changed
weights. It is φ_i / n, where φ is the influence function. Before centring and any corrections, the
sandwich variance is the sum of the squared influences.

The textbook sandwich inverts the Jacobian of all the stacked estimating equations. Each model uses
only the predictions of earlier models, so that Jacobian is block triangular, and is never formed:

1. The direct influence differentiates the estimator's equation with the models held fixed. This
   step also finds the derivatives of the means with respect to each model's predictions.
2. The total influence then visits the fits from the last to the first, as in backpropagation. Each
   fit turns the derivatives with respect to its predictions into derivatives with respect to its
   row weights, which add to the influence, and with respect to its inputs. Those inputs, such as
   its response, are functions of the predictions of earlier fits, which are visited next.

The row-by-row derivatives come from running the equation and the inputs on dual numbers, which
are arrays that carry their derivatives. In a shape, "..." is an optional axis of stacked data sets.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index, slice_if_consecutive
from surrofuse.dual import Values, get_slopes, get_value
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.inference.equation import Equation, Term
from surrofuse.inference.units import sum_by_unit
from surrofuse.models.glm import Derivatives
from surrofuse.nuisances.quantities import Arm, Quantities

BOTH_MEANS = slice(None)


@dataclass(frozen=True)
class TermDerivative:
    """One term of an equation, and its derivative with the nuisance models held fixed."""

    mean: Array
    """The term's value on the scale of the modelled outcome, with shape (..., 1)."""
    denominator: Array
    """The term's denominator, with shape (..., 1)."""
    influence: Array
    """The derivative for each row's log weight, on the reported scale, as (..., n_rows)."""
    share: Array
    """Each row's share of the denominator, with shape (..., n_rows)."""


class FitLeverage(NamedTuple):
    """The leverages in one fit: of its units (clusters, or else rows), and of its rows."""

    units: Array
    rows: Any


@dataclass
class Influence:
    """The derivatives of the two arm means, which are accumulated in place."""

    rows: Array
    """The derivative with respect to each row's log weight, φ / n, with shape (..., 2, n_rows)."""
    leverage_in_terms: Array | float = 0.0
    """Each unit's largest share of any term's denominator, with shape (..., n_units)."""
    slopes: dict[ModelFit | None, dict[tuple[str, int | None], Array]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """The derivatives with respect to each fit's predictions, each of shape (..., 2, n_rows). An
    inner key names the fit's output, such as "eta", and any arm that the prediction assumes. The
    outer key None stands for the observed outcome, which comes from no fit."""
    leverage_in_fits: dict[ModelFit, FitLeverage] = field(default_factory=dict)
    """The leverages in each fit that the means depend on."""

    @property
    def outcome_slopes(self) -> Array:
        """The derivative with respect to each row's outcome Y, with shape (..., 2, n_rows)."""
        return self.slopes[None]["y", None]

    def apply_chain_rule(
        self, values: Values, derivative: Array, means: slice = BOTH_MEANS
    ) -> None:
        """Add to `slopes` the derivatives that pass through `values`, which are dual numbers.

        `derivative` is that of the arm means which `means` selects, with respect to `values`. It
        has the shape (..., selected means, rows of `values`).
        """
        for variable, slope in get_slopes(values).items():
            fit = variable.fit
            fit_slopes = self.slopes[fit]
            depends_on_arm = fit is not None and fit.depends_on_arm
            key = (variable.output, variable.arm if depends_on_arm else None)
            if key not in fit_slopes:
                fit_slopes[key] = np.zeros(self.rows.shape)
            if np.ndim(slope) > 0:
                slope = slope[..., None, :]
            # A variable may have only the first of the rows, where `Rows.on_trial` padded the rest.
            chained = (derivative * slope)[..., : len(variable.index)]
            _add_to_rows(fit_slopes[key][..., means, :], variable.index, chained)


# Step 1: the direct influence.


@np.errstate(all="ignore")
def direct_influence(equation: Equation, fits: FittedNuisances) -> Influence:
    """Differentiate the estimator's equation, with the nuisance models held fixed."""
    sample = fits.problem.sample
    influence = Influence(np.zeros((*sample.weights.shape[:-1], 2, sample.n)))
    for position, arm in enumerate(ARMS):
        terms = equation.terms(Arm(fits, arm, differentiate=True))
        # Popping frees each term as soon as it has been added, since it may have a million rows.
        while terms:
            _add_term(influence, terms.pop(), position)
    return influence


def differentiate_term(rows: Quantities, weight: Array | float, product: Array) -> TermDerivative:
    """Differentiate one term with respect to the log row weights, by the quotient rule.

    The term is m = Σ r_i·a_i·v_i / D, with the row weights r_i. Its `weight` a_i and its `product`
    a_i·v_i have the shape (..., term's rows). Row i's influence is r_i·a_i·v_i / D − m·s_i, where
    s_i is the row's share of the denominator D.
    """
    problem = rows.fits.problem
    row_weights = problem.estimator_weights(problem.sample.weights)
    term_rows = slice_if_consecutive(rows.index)

    share = np.zeros(row_weights.shape)
    if problem.options.normalize:
        share[..., term_rows] = weight * row_weights[..., term_rows]
    else:
        target_rows = slice_if_consecutive(problem.sample.rows(problem.options.population))
        share[..., target_rows] = row_weights[..., target_rows]
    denominator = share.sum(axis=-1, keepdims=True)
    share /= denominator

    summands = product * row_weights[..., term_rows] / denominator
    mean = summands.sum(axis=-1, keepdims=True)
    influence = -mean * share
    influence[..., term_rows] += summands
    # A reported mean is a linear function of the modelled one, as survival is 1 − risk.
    _, reporting_slope = problem.intercept_and_slope
    influence *= reporting_slope
    return TermDerivative(mean, denominator, influence, share)


def _add_term(influence: Influence, term: Term, position: int) -> None:
    """Add one term's derivatives to those of the treated mean (position 0) or the control (1)."""
    problem = term.rows.fits.problem
    product = term.weight * term.value

    # First differentiate with respect to the row weights.
    derivative = differentiate_term(term.rows, get_value(term.weight), get_value(product))
    influence.leverage_in_terms = np.maximum(
        influence.leverage_in_terms, sum_by_unit(derivative.share[None], problem.sample)[0]
    )
    influence.rows[..., position, :] += derivative.influence

    # Then differentiate with respect to the predictions in the term's weight and value.
    summand = product
    if problem.options.normalize:
        # The predictions also move the denominator Σ weight, so the quotient rule applies.
        summand = product - derivative.mean * term.weight
    row_weights = problem.estimator_weights(problem.sample.weights).take(term.rows.index, axis=-1)
    _, reporting_slope = problem.intercept_and_slope
    by_summand = row_weights * (reporting_slope / derivative.denominator)
    influence.apply_chain_rule(summand, by_summand[..., None, :], slice(position, position + 1))


# Step 2: the influence through the fitted models.


class _Dependent(NamedTuple):
    """A variant whose means depend on a fit: its derivatives so far, and the fit's inputs in it."""

    influence: Influence
    inputs: dict[str, Values]


def total_influence(equation: Equation, fits: FittedNuisances) -> Influence:
    """Return the direct influence plus the influence through every nuisance model."""
    return total_influences(equation, [fits])[0]


@np.errstate(all="ignore")
def total_influences(equation: Equation, variants: Sequence[FittedNuisances]) -> list[Influence]:
    """Return the total influence for several variants of one analysis, such as its subgroups.

    The variants that share a fit go through it together, so that they can share its costly work.
    """
    influences = [direct_influence(equation, fits) for fits in variants]
    for key in reversed(list(variants[0].submodel_fits)):
        dependents_by_fit = defaultdict(list)
        for fits, influence in zip(variants, influences, strict=True):
            fit = fits.submodel_fits[key]
            if fit in influence.slopes:
                dependents_by_fit[fit].append(
                    _Dependent(influence, _dual_inputs(fits, fit.submodel))
                )
        for fit, dependents in dependents_by_fit.items():
            _backpropagate(fit, dependents)
    return influences


def _dual_inputs(fits: FittedNuisances, submodel: Submodel) -> dict[str, Values]:
    """Return, as dual numbers, those inputs of a fit that depend on earlier fits or on Y."""
    rows = Quantities(
        fits, submodel.arm, submodel.rows, differentiate=True, reader=submodel.nuisance
    )
    inputs = {name: function(rows) for name, function in submodel.nuisance.inputs.items()}
    return {name: values for name, values in inputs.items() if get_slopes(values)}


def _backpropagate(fit: ModelFit, dependents: list[_Dependent]) -> None:
    """Replace each variant's derivatives for a fit's predictions by those for the fit's inputs."""
    slopes_by_variant = [dependent.influence.slopes.pop(fit) for dependent in dependents]
    # The derivative for the weights need not be asked for, because every fit returns it.
    wanted_inputs = dependents[0].inputs.keys() - {"weights"}
    derivatives_by_variant = fit.derivatives_by_estimate(slopes_by_variant, wanted_inputs)
    for (influence, inputs), slopes, derivatives in zip(
        dependents, slopes_by_variant, derivatives_by_variant, strict=True
    ):
        if derivatives.leverage is not None and any(slope.any() for slope in slopes.values()):
            leverage = FitLeverage(derivatives.leverage, derivatives.row_leverage)
            influence.leverage_in_fits[fit] = leverage
        _add_to_rows(influence.rows, fit.submodel.rows, derivatives.influence)
        _pass_to_earlier_fits(influence, inputs, derivatives)


def _pass_to_earlier_fits(
    influence: Influence, inputs: Mapping[str, Values], derivatives: Derivatives
) -> None:
    """Apply the chain rule from a fit's inputs to the predictions that they are computed from."""
    for name, values in inputs.items():
        if name == "weights":
            # The fit's influence is a derivative for log w, and d/dw = (d/d log w) / w.
            weights = get_value(values)[..., None, :]
            influence.apply_chain_rule(
                values, derivatives.influence / np.where(weights == 0, 1, weights)
            )
        else:
            influence.apply_chain_rule(values, derivatives.by_input[name])


def _add_to_rows(total: Array, rows: Index, addend: Array) -> None:
    """Add `addend`, of shape (..., k, len(rows)), to some rows of `total`, of (..., k, n_rows)."""
    # numpy does this faster for one arm mean at a time.
    for position in range(total.shape[-2]):
        total[..., position, :][..., slice_if_consecutive(rows)] += addend[..., position, :]
