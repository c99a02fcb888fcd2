"""The nuisances of the paper, and of the estimators that it compares with."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.fitting.submodel import Block
from surrofuse.models.families import LEAST_SQUARES, LOGISTIC
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.nuisance import (
    Arms,
    FormulaPolicy,
    Left,
    Nuisance,
    Predicts,
    SparseData,
    Terms,
    any_fitted_row,
)
from surrofuse.problem.sample import allowance
from surrofuse.sources import BOTH, OBS, TRIAL


def inverse_propensity(rows: Quantities) -> Values:
    """A trial row's weight 1 / e_t, times its censoring weight if there is a landmark."""
    return rows.censoring_weight / rows.propensity


def in_units_of_events(rows: Quantities) -> float:
    """Scale the sampling weights of a 0/1 outcome, so that an event counts about as one row."""
    return 1 / rows.sample.event_weight if rows.fits.problem.family.binary else 1.0


def _never(limit: Array, arm: Array | int) -> Array:
    return np.zeros(limit.shape, dtype=bool)


def _towards_one(limit: Array, arm: Array | int) -> Array:
    return limit > 0


def _towards_zero(limit: Array, arm: Array | int) -> Array:
    return limit < 0


def _away_from_own_arm(limit: Array, arm: Array | int) -> Array:
    return limit * (2 * arm - 1) < 0


# Assumption 2 allows observational rows of a kind that the trial lacks. So the outcome and
# selection models count as separated only if that reaches the trial's rows.
def _in_predicted_rows(limit: Array, block: Block, weights: Array) -> Array:
    return (limit != 0) & block.flags(block.predicted)


def _in_many_trial_rows(limit: Array, block: Block, weights: Array) -> Array:
    """A rare level does no harm to the weights, which are zero where they would be unbounded."""
    sample = block.problem.sample
    flags = any_fitted_row(limit, block, weights) & sample.in_trial[: limit.shape[-1]]
    size = np.count_nonzero(sample.weights[..., : sample.n_rct], axis=-1, keepdims=True)
    return flags & (flags.sum(axis=-1, keepdims=True) > allowance(size))


def _outcome_remedy(block: Block, treatment: str) -> str:
    ways = ["family='firth' keeps them finite"] if block.family.binary else ["Use fewer terms"]
    if block.arm is not None:
        ways.append(f"adding {treatment!r} to the formula pools the arms")
    return ", and ".join(ways) + "."


PROPENSITY = Nuisance(
    "propensity",  # e(X) = P(T = 1 | X, G = 1)
    fitted_on=TRIAL,
    response=attrgetter("treatment"),
    family=LOGISTIC,
    formula=FormulaPolicy(left=Left.TREATMENT, example="t ~ x1 + x2", may_be_known=True),
    sparse_data=SparseData(
        predicts=Predicts.TARGET,
        unbounded=_away_from_own_arm,
        separates=_in_many_trial_rows,
        remedy="Use fewer terms, or pass the trial's known probability.",
    ),
)

TRIAL_PROPENSITY = replace(PROPENSITY, formula=replace(PROPENSITY.formula, reaches=TRIAL))
"""The propensity, for an estimator that never weights an observational row by it."""

SURROGATE_SCORE = Nuisance(
    "surrogate_score",  # r(S, X) = P(T = 1 | S, X, G = 1)
    fitted_on=TRIAL,
    response=attrgetter("treatment"),
    family=LOGISTIC,
    formula=FormulaPolicy(left=Left.TREATMENT, terms=Terms.SURROGATES, example="t ~ s + x1 + x2"),
    sparse_data=SparseData(unbounded=_never, separates=_in_many_trial_rows),
)

OUTCOME = Nuisance(
    "outcome",  # μ_t(S, X) = E[Y | S, X, T = t]
    fitted_on=OBS,
    response=attrgetter("observed"),
    arms=Arms.BY_FORMULA,
    reads=("imputation",),
    weights=in_units_of_events,
    formula=FormulaPolicy(left=Left.OUTCOME, terms=Terms.TREATMENT, example="y ~ x1 + x2 + s"),
    sparse_data=SparseData(
        predicts=Predicts.TRIAL, borrows=True, separates=_in_predicted_rows, remedy=_outcome_remedy
    ),
)

SELECTION = Nuisance(
    "selection",  # g_t(S, X) = P(G = 1 | S, X, T = t)
    fitted_on=BOTH,
    response=attrgetter("in_trial"),
    family=LOGISTIC,
    arms=Arms.BY_FORMULA,
    reads=("propensity", "surrogate_score"),
    weights=attrgetter("within_trial"),
    formula=FormulaPolicy(
        left=Left.SOURCE, terms=Terms.TREATMENT, example="g ~ s + x1 + x2", inherits="outcome"
    ),
    sparse_data=SparseData(
        unbounded=_towards_one,
        is_odds=True,
        separates=_in_many_trial_rows,
        remedy="Some trial rows are unlike any observational row. Use fewer terms, or drop them.",
    ),
)

PARTICIPATION = Nuisance(
    "participation",  # π(X) = P(G = 1 | X)
    fitted_on=BOTH,
    response=attrgetter("in_trial"),
    family=LOGISTIC,
    formula=FormulaPolicy(left=Left.SOURCE, example="g ~ x1 + x2", inherits="selection"),
    sparse_data=SparseData(unbounded=_towards_zero),
)

ADJUSTMENT = Nuisance(
    "adjustment",  # μ_t(X) = E[μ_t(S, X) | X, T = t, G = 1]
    fitted_on=TRIAL,
    response=attrgetter("outcome"),
    family=LEAST_SQUARES,
    arms=Arms.EACH,
    reads=("outcome", "retention"),
    weights=attrgetter("censoring_weight"),
    formula=FormulaPolicy(inherits="outcome", reaches=TRIAL),
    sparse_data=SparseData(predicts=Predicts.TARGET, only_for_variance=True),
)
