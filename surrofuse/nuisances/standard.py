"""Declare the nuisance models of Hu, Zhou and Wu's estimators, and of the surrogate index.

X are the covariates, S the surrogates, T the treatment and Y the long-term outcome. G is 1 in the
trial and 0 in the observational study. `Nuisance` in `problem/nuisance.py` explains each field of a
declaration. A response or weight such as `attrgetter("treatment")` reads that property of
`Quantities`. The less obvious ones are these:

    observed            Y, or its expected value for a censored row
    outcome             the outcome model's prediction μ_t(S, X)
    within_trial        0 for an observational row that is unlike any trial row, and otherwise 1
    censoring_weight    the inverse probability of being uncensored when S is measured

The models "imputation" and "retention", which some models read, exist only for a censored outcome.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from surrofuse.arrays import Array
from surrofuse.dual import Values
from surrofuse.fitting.submodel import Submodel
from surrofuse.models.families import LEAST_SQUARES, LOGISTIC
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.nuisance import (
    AllowedTerms,
    Arms,
    FormulaPolicy,
    LeftSide,
    MustPredict,
    Nuisance,
    SparseDataPolicy,
    flag_separated_fitting_rows,
)
from surrofuse.problem.sample import max_rare_rows
from surrofuse.sources import BOTH, OBS, TRIAL


def inverse_propensity(rows: Quantities) -> Values:
    """Return the weight 1 / e_t(X) of some trial rows, times their censoring weight if any."""
    return rows.censoring_weight / rows.propensity


def _event_weight_scale(rows: Quantities) -> float:
    """Return a factor for the sampling weights, so that an event counts as about one row.

    `event_weight` is the mean weight of the observational rows with the rarer value of a binary Y.
    Without the factor, a penalty would overwhelm the small weights of a case-control study's cases.
    """
    if not rows.fits.problem.family.binary:
        return 1.0
    return 1 / rows.sample.event_weight


# The functions below describe separation. Their argument `separation_sign` has the shape
# (..., rows). It is +1 or −1 where a model's linear predictor tends to +∞ or −∞, and 0 elsewhere.
#
# These four flag the rows to which a separated logistic model gives an infinite weight.


def _flag_no_rows(separation_sign: Array, arm: Array | int) -> Array:
    return np.zeros(separation_sign.shape, dtype=bool)


def _flag_probability_one(separation_sign: Array, arm: Array | int) -> Array:
    return separation_sign > 0


def _flag_probability_zero(separation_sign: Array, arm: Array | int) -> Array:
    return separation_sign < 0


def _flag_impossible_arm(separation_sign: Array, arm: Array | int) -> Array:
    """Flag the rows in which the probability of the given arm tends to 0."""
    return separation_sign * (2 * arm - 1) < 0


# These two flag the rows in which separation matters. The overlap assumption (Assumption 2 of Hu,
# Zhou and Wu) allows observational rows that are unlike any trial row. So the outcome and selection
# models count as separated only if trial rows are affected.


def _flag_separated_predictions(
    separation_sign: Array, submodel: Submodel, weights: Array
) -> Array:
    """Flag the separated rows among those that the submodel must predict."""
    return (separation_sign != 0) & submodel.flag_rows(submodel.rows_to_predict)


def _flag_many_separated_trial_rows(
    separation_sign: Array, submodel: Submodel, weights: Array
) -> Array:
    """Flag the separated trial rows, if there are more of them than a rare level has.

    A rare level is tolerated, because an observational row whose weight would be infinite gets the
    weight 0.
    """
    sample = submodel.problem.sample
    flags = (
        flag_separated_fitting_rows(separation_sign, submodel, weights)
        & sample.in_trial[: separation_sign.shape[-1]]
    )
    n_trial_rows = np.count_nonzero(sample.weights[..., : sample.n_rct], axis=-1, keepdims=True)
    are_many = flags.sum(axis=-1, keepdims=True) > max_rare_rows(n_trial_rows)
    return flags & are_many


def _outcome_separation_advice(submodel: Submodel, treatment: str) -> str:
    """Return the advice for a warning that the outcome model has infinite coefficients."""
    advice = (
        "family='firth' keeps the coefficients finite"
        if submodel.family.binary
        else "Use fewer terms"
    )
    if submodel.arm is not None:
        advice += f", and adding {treatment!r} to the formula pools the arms"
    return advice + "."


PROPENSITY = Nuisance(
    "propensity",  # e(X) = P(T = 1 | X, G = 1)
    fitted_on=TRIAL,
    response=attrgetter("treatment"),
    family=LOGISTIC,
    formula=FormulaPolicy(left=LeftSide.TREATMENT, example="t ~ x1 + x2", may_be_known=True),
    sparse_data=SparseDataPolicy(
        predicts=MustPredict.TARGET,
        has_unbounded_weight=_flag_impossible_arm,
        separation_matters=_flag_many_separated_trial_rows,
        remedy="Use fewer terms, or pass the trial's known probability.",
    ),
)

TRIAL_PROPENSITY = replace(PROPENSITY, formula=replace(PROPENSITY.formula, evaluated_on=TRIAL))
"""The propensity score, for an estimator that does not need it on the observational rows."""

SURROGATE_SCORE = Nuisance(
    "surrogate_score",  # r(S, X) = P(T = 1 | S, X, G = 1)
    fitted_on=TRIAL,
    response=attrgetter("treatment"),
    family=LOGISTIC,
    formula=FormulaPolicy(
        left=LeftSide.TREATMENT,
        terms=AllowedTerms.SURROGATES,
        example="t ~ s + x1 + x2",
        inherits_terms_from="outcome",
    ),
    sparse_data=SparseDataPolicy(
        has_unbounded_weight=_flag_no_rows, separation_matters=_flag_many_separated_trial_rows
    ),
)

OUTCOME = Nuisance(
    "outcome",  # μ_t(S, X) = E[Y | S, X, T = t]
    fitted_on=OBS,
    response=attrgetter("observed"),
    arms=Arms.BY_FORMULA,
    reads=("imputation",),
    weights=_event_weight_scale,
    formula=FormulaPolicy(
        left=LeftSide.OUTCOME, terms=AllowedTerms.TREATMENT, example="y ~ x1 + x2 + s"
    ),
    sparse_data=SparseDataPolicy(
        predicts=MustPredict.TRIAL,
        borrows_from_other_arm=True,
        separation_matters=_flag_separated_predictions,
        remedy=_outcome_separation_advice,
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
        left=LeftSide.SOURCE,
        terms=AllowedTerms.TREATMENT,
        example="g ~ s + x1 + x2",
        inherits_terms_from="outcome",
    ),
    sparse_data=SparseDataPolicy(
        has_unbounded_weight=_flag_probability_one,
        is_odds=True,
        separation_matters=_flag_many_separated_trial_rows,
        remedy=(
            "Some trial rows are unlike any observational row. Use fewer terms, or drop those rows."
        ),
    ),
)

PARTICIPATION = Nuisance(
    "participation",  # π(X) = P(G = 1 | X)
    fitted_on=BOTH,
    response=attrgetter("in_trial"),
    family=LOGISTIC,
    formula=FormulaPolicy(
        left=LeftSide.SOURCE, example="g ~ x1 + x2", inherits_terms_from="selection"
    ),
    sparse_data=SparseDataPolicy(has_unbounded_weight=_flag_probability_zero),
)

ADJUSTMENT = Nuisance(
    "adjustment",  # μ_t(X) = E[μ_t(S, X) | X, T = t, G = 1]
    fitted_on=TRIAL,
    response=attrgetter("outcome"),
    family=LEAST_SQUARES,
    arms=Arms.EACH,
    reads=("outcome", "retention"),
    weights=attrgetter("censoring_weight"),
    formula=FormulaPolicy(inherits_terms_from="outcome", evaluated_on=TRIAL),
    sparse_data=SparseDataPolicy(predicts=MustPredict.TARGET, only_for_variance=True),
)
