"""What it costs that only some of the trial's rows have the outcome."""

import numpy as np

from surrofuse.arrays import ARMS, weighted_gram
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.equation import EFFECT, Equation
from surrofuse.inference.influence import total_influence
from surrofuse.inference.units import by_unit, sum_within_units
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.trial_targeted import followed_weight
from surrofuse.sources import FOLLOWED


def effective_outcomes(fits: FittedNuisances, arm: int) -> float:
    """The effective sample size (Σu)²/Σu² of an arm's rows, or clusters, that have the outcome."""
    sample, index = fits.problem.sample, fits.problem.summed_rows(FOLLOWED, arm)
    weights = sample.weights[index] * followed_weight(Arm(fits, arm).at(index))
    units = sum_within_units(weights[None], sample, index)
    return round(float(units.sum() ** 2 / (units**2).sum()), 9)


def followed_share(equation: Equation, fits: FittedNuisances) -> float:
    """The variance share of the trial's residuals, less what the balancing terms predict.

    The predicted part is averaged over the whole trial, so it does not fall as more are followed.
    """
    problem, influence = fits.problem, total_influence(equation, fits)
    by_y, parts = EFFECT @ influence.slopes[None]["y", None], np.zeros(problem.sample.n)
    for arm in ARMS:
        rows, block = Arm(fits, arm).followed, fits.blocks["selection", arm].block
        assert block.ridge is not None
        z = block.matrix.values[rows.index] @ block.basis.transform
        u = np.abs(by_y[rows.index]) / (np.abs(by_y[rows.index]).sum() or 1)
        residual = rows.pseudo_outcome - rows.outcome
        slopes = np.linalg.pinv(weighted_gram(z, u) + np.diag(block.ridge)) @ (u * residual @ z)
        parts[rows.index] = by_y[rows.index] * (residual - z @ slopes)
    part, whole = (by_unit(np.stack([parts, EFFECT @ influence.rows]), problem.sample) ** 2).sum(
        axis=1
    )
    return float(min(part / whole, 1))
