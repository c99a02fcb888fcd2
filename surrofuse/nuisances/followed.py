"""Steps 3 and 4 of the targeted estimator, with the trial's followed rows in the registry's place.

The registry then only supplies a prediction, and the trial's own outcomes correct it. So a biased
registry costs precision, and not validity. The idea is that of Kallus and Mao (2020), and of
prediction-powered inference (Angelopoulos and others, 2023).
"""

from dataclasses import replace

from surrofuse.dual import Values
from surrofuse.fitting.block import Block
from surrofuse.fitting.sample import FOLLOWED, TRIAL
from surrofuse.models.ridge import Ridge
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.targeted import BALANCE, TARGET

# 3. Balance: weight each arm's m followed rows to that whole arm's mean of z. A followed row is on
# both sides of that equation, so it counts twice: once as the trial, and once as a row to weight.


def _share_as_trial(rows: Quantities) -> Values:
    return 1 / (1 + rows.followed)


def _counted_on_each_side(rows: Quantities) -> Values:
    return (1 + rows.followed) * inverse_propensity(rows)


def _balance_ridge(block: Block) -> Ridge:
    return Ridge(slopes=4 * block.whitening.p / block.m)


BALANCE_FOLLOWED = replace(
    BALANCE,
    fitted_on=TRIAL,
    response=_share_as_trial,
    weights=_counted_on_each_side,
    ridge=_balance_ridge,
)


# 4. Target: shift the prediction by ε, until the followed rows' weighted residuals cancel.


def followed_weight(rows: Quantities) -> Values:
    """The weight u = exp(zᵀθ) / e_t."""
    return rows.selection_odds * inverse_propensity(rows)


TARGET_FOLLOWED = replace(
    TARGET,
    fitted_on=FOLLOWED,
    weights=followed_weight,
    reads=("outcome", "selection", "propensity", "retention", "trial_imputation"),
)
