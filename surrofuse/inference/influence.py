"""The derivative of the arm means by each row's weight, with every nuisance refitted.

The stacked estimating equations are block triangular, so their whole Jacobian is never needed.
One backward pass does it: each fit turns the derivatives by its predictions into derivatives by
its inputs, and those are functions of the predictions of the earlier fits that it reads.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from surrofuse.arrays import ARMS, Array, span
from surrofuse.dual import Values, slopes_of, value_of
from surrofuse.inference.equation import Equation
from surrofuse.models.glm import Derivatives
from surrofuse.nuisances.block import Fit
from surrofuse.nuisances.fitting import Fits
from surrofuse.nuisances.predictions import Arm, Rows

BOTH_MEANS = slice(None)


@dataclass(frozen=True)
class Ratio:
    """One term's derivative by the row weights, with the nuisances held fixed."""

    mean: Array
    size: Array
    """The denominator."""
    influence: Array
    share: Array
    """Each row's share of the denominator."""


@dataclass
class Influence:
    """The first-order behaviour of the two arm means. Arrays end in the shape (2, rows)."""

    rows: Array
    """The derivative by each row's log weight: φ / n."""
    shares: list[Array] = field(default_factory=list)
    """For each term, each row's share of its denominator."""
    slopes: dict[Fit | None, dict[tuple[str, int | None], Array]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """The derivative by each fit's predictions, and under None by each row's Y."""
    through: dict[Fit, Derivatives] = field(default_factory=dict)
    """What passes through each fit."""

    def pass_back(self, values: Values, derivative: Array, means: slice = BOTH_MEANS) -> None:
        """Given the means' derivative by `values`, add that by each variable behind them."""
        for variable, slope in slopes_of(values).items():
            fit, by_output = variable.fit, self.slopes[variable.fit]
            arm = variable.arm if fit is not None and fit.depends_on_arm else None
            if (variable.output, arm) not in by_output:
                by_output[variable.output, arm] = np.zeros_like(self.rows)
            part = derivative * (slope if np.ndim(slope) == 0 else slope[..., None, :])
            part = part[..., : len(variable.index)]  # `Rows.on_trial` pads the rest
            by_output[variable.output, arm][..., means, span(variable.index)] += part


@np.errstate(all="ignore")
def direct_influence(equation: Equation, fits: Fits) -> Influence:
    """Differentiate the estimator's own equation, with the nuisances held fixed."""
    sample, normalize = fits.problem.sample, fits.problem.options.normalize
    weights = fits.problem.summed(sample.weights) * fits.problem.scale[1]
    influence = Influence(np.zeros((*sample.weights.shape[:-1], 2, sample.n)))
    for place, arm in enumerate(ARMS):
        for term in equation.terms(Arm(fits, arm, differentiate=True)):
            product = term.weight * term.value
            ratio = differentiate(term.rows, value_of(term.weight), value_of(product))
            influence.shares.append(ratio.share)
            influence.rows[..., place, :] += ratio.influence
            # The quotient rule: a prediction moves the denominator too, if that is Σ weight.
            moved = product - ratio.mean * term.weight if normalize else product
            per_row = weights.take(term.rows.index, axis=-1) / ratio.size
            influence.pass_back(moved, per_row[..., None, :], slice(place, place + 1))
    return influence


@np.errstate(all="ignore")
def total_influence(equation: Equation, fits: Fits) -> Influence:
    """Add what passes through each fit, from the last back to the first."""
    influence = direct_influence(equation, fits)
    for fit in (fit for fit in reversed(list(fits)) if fit in influence.slopes):
        block = fit.block
        through = influence.through[fit] = fit.derivatives(influence.slopes[fit])
        influence.rows[..., span(block.rows)] += through.influence
        rows = Rows(fits, block.arm, block.rows, differentiate=True, reader=block.nuisance)
        for name, function in block.nuisance.inputs.items():
            values = function(rows)
            if not slopes_of(values):
                continue
            if name == "weights":
                factor = value_of(values)[..., None, :]
                influence.pass_back(values, through.influence / np.where(factor == 0, 1, factor))
            else:
                influence.pass_back(values, through.by_input[name])
    return influence


def differentiate(rows: Rows, weight: Array | float, product: Array) -> Ratio:
    """Differentiate one term by the log row weights. `product` is its weight times its value."""
    problem, sample, options = rows.fits.problem, rows.sample, rows.fits.problem.options
    numerator, denominator = np.zeros((2, *sample.weights.shape))
    numerator[..., span(rows.index)] = product
    if options.normalize:
        denominator[..., span(rows.index)] = weight
    else:
        denominator[..., span(sample.rows(options.population))] = 1
    numerator *= problem.summed(sample.weights)
    denominator *= problem.summed(sample.weights)
    size = denominator.sum(axis=-1, keepdims=True)
    mean = numerator.sum(axis=-1, keepdims=True) / size
    influence = (numerator - mean * denominator) * (problem.scale[1] / size)
    return Ratio(mean, size, influence, denominator / size)
