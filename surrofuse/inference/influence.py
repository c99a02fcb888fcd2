"""The derivative of the arm means by each row's weight, with every nuisance refitted.

The stacked estimating equations are block triangular, so their whole Jacobian is never needed.
One backward pass does it: each fit turns the derivatives by its predictions into derivatives by
its inputs, and those are functions of the predictions of the earlier fits that it reads.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surrofuse.arrays import ARMS, Array, Index, span
from surrofuse.dual import Values, slopes_of, value_of
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.submodel import Block, ModelFit
from surrofuse.inference.equation import Equation, Term
from surrofuse.inference.units import by_unit
from surrofuse.models.glm import Derivatives
from surrofuse.nuisances.quantities import Arm, Quantities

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
    share: Array | float = 0.0
    """Each unit's largest share of any term's denominator."""
    slopes: dict[ModelFit | None, dict[tuple[str, int | None], Array]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """The derivative by each fit's predictions, and under None by each row's Y."""
    leverage: dict[ModelFit, tuple[Array, Any]] = field(default_factory=dict)
    """The leverage of each unit and of each row, in each fit that the means depend on."""

    def pass_back(self, values: Values, derivative: Array, means: slice = BOTH_MEANS) -> None:
        """Given the means' derivative by `values`, add that by each variable behind them."""
        for variable, slope in slopes_of(values).items():
            fit, by_output = variable.fit, self.slopes[variable.fit]
            arm = variable.arm if fit is not None and fit.depends_on_arm else None
            if (variable.output, arm) not in by_output:
                by_output[variable.output, arm] = np.zeros(self.rows.shape)
            part = derivative * (slope if np.ndim(slope) == 0 else slope[..., None, :])
            part = part[..., : len(variable.index)]  # `Rows.on_trial` pads the rest
            _add(by_output[variable.output, arm][..., means, :], variable.index, part)


@np.errstate(all="ignore")
def direct_influence(equation: Equation, fits: FittedNuisances) -> Influence:
    """Differentiate the estimator's own equation, with the nuisances held fixed."""
    sample = fits.problem.sample
    influence = Influence(np.zeros((*sample.weights.shape[:-1], 2, sample.n)))
    for place, arm in enumerate(ARMS):
        terms = equation.terms(Arm(fits, arm, differentiate=True))
        while terms:  # each is let go as soon as it is counted, since it may have a million rows
            _count(terms.pop(), place, influence)
    return influence


def _count(term: Term, place: int, influence: Influence) -> None:
    problem, product = term.rows.fits.problem, term.weight * term.value
    ratio = differentiate(term.rows, value_of(term.weight), value_of(product))
    influence.share = np.maximum(influence.share, by_unit(ratio.share[None], problem.sample)[0])
    influence.rows[..., place, :] += ratio.influence
    # The quotient rule: a prediction moves the denominator too, if that is Σ weight.
    moved = product - ratio.mean * term.weight if problem.options.normalize else product
    weights = problem.summed(problem.sample.weights).take(term.rows.index, axis=-1)
    per_row = weights * (problem.scale[1] / ratio.size)
    influence.pass_back(moved, per_row[..., None, :], slice(place, place + 1))


def total_influence(equation: Equation, fits: FittedNuisances) -> Influence:
    """Add what passes through each fit, from the last back to the first."""
    return total_influences(equation, [fits])[0]


@np.errstate(all="ignore")
def total_influences(equation: Equation, variants: Sequence[FittedNuisances]) -> list[Influence]:
    """The influence of several variants of one analysis, which pass a shared fit together."""
    influences = [direct_influence(equation, fits) for fits in variants]
    for key in reversed(list(variants[0].blocks)):
        sharing = defaultdict(list)
        for fits, influence in zip(variants, influences, strict=True):
            if fits.blocks[key] in influence.slopes:
                sharing[fits.blocks[key]].append((influence, _inputs(fits, fits.blocks[key].block)))
        for fit, users in sharing.items():
            slopes = [influence.slopes.pop(fit) for influence, _ in users]
            found = fit.derivatives_of(slopes, users[0][1].keys() - {"weights"})
            for (influence, inputs), own, through in zip(users, slopes, found, strict=True):
                if through.leverage is not None and any(slope.any() for slope in own.values()):
                    influence.leverage[fit] = through.leverage, through.row_leverage
                _pass_through(influence, fit.block, inputs, through)
    return influences


def _inputs(fits: FittedNuisances, block: Block) -> dict[str, Values]:
    """The inputs of a fit that depend on earlier fits or on Y, as dual numbers."""
    rows = Quantities(fits, block.arm, block.rows, differentiate=True, reader=block.nuisance)
    inputs = {name: function(rows) for name, function in block.nuisance.inputs.items()}
    return {name: values for name, values in inputs.items() if slopes_of(values)}


def _pass_through(
    influence: Influence, block: Block, inputs: Mapping[str, Values], through: Derivatives
) -> None:
    _add(influence.rows, block.rows, through.influence)
    for name, values in inputs.items():
        if name == "weights":
            factor = value_of(values)[..., None, :]
            influence.pass_back(values, through.influence / np.where(factor == 0, 1, factor))
        else:
            influence.pass_back(values, through.by_input[name])


def _add(total: Array, rows: Index, part: Array) -> None:
    """Add to some rows, one arm mean at a time, which numpy does faster."""
    for mean in range(total.shape[-2]):
        total[..., mean, :][..., span(rows)] += part[..., mean, :]


def differentiate(rows: Quantities, weight: Array | float, product: Array) -> Ratio:
    """Differentiate one term by the log row weights. `product` is its weight times its value."""
    problem, sample, options = rows.fits.problem, rows.sample, rows.fits.problem.options
    weights, index = problem.summed(sample.weights), span(rows.index)
    share = np.zeros(weights.shape)
    if options.normalize:
        share[..., index] = weight * weights[..., index]
    else:
        target = span(sample.rows(options.population))
        share[..., target] = weights[..., target]
    size = share.sum(axis=-1, keepdims=True)
    share /= size
    parts = product * weights[..., index] / size
    mean = parts.sum(axis=-1, keepdims=True)
    influence = -mean * share
    influence[..., index] += parts
    influence *= problem.scale[1]
    return Ratio(mean, size, influence, share)
