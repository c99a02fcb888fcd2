"""Declare the five steps of the targeted maximum likelihood estimator (TMLE).

Each step is fitted on p whitened columns z, which have mean 0, variance 1 and no correlation. It
has a ridge penalty that does not grow with the sample. So the slopes are finite even under
separation, and the penalty's effect fades as 1/n. T is the treatment, and m is the number of
observational rows in an arm. A submodel gives p as `whitening.n_columns`, and m as
`n_outcome_rows`.

A ridge λ is a normal prior with variance 1/λ on each coefficient. So λ ∝ p fixes the prior variance
of the whole linear predictor, however many terms share it.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from surrofuse.dual import Values
from surrofuse.fitting.submodel import Submodel
from surrofuse.models.balancing import BALANCING
from surrofuse.models.families import Family, Logistic
from surrofuse.models.firth import FIRTH
from surrofuse.models.linalg.ridge import Ridge
from surrofuse.models.targeting import targeting_family
from surrofuse.nuisances import standard
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.nuisance import (
    NO_FORMULA,
    AllowedTerms,
    Arms,
    FormulaPolicy,
    LeftSide,
    Nuisance,
)
from surrofuse.sources import BOTH, OBS

# 1. Propensity score: regress T on [1, z], over the trial alone.


def _propensity_ridge(submodel: Submodel) -> Ridge:
    """Return p/4, which acts like p rows of a randomized T, each with information at most ¼."""
    return Ridge(slopes=submodel.whitening.n_columns / 4)


PROPENSITY = replace(
    standard.TRIAL_PROPENSITY,
    ridge=_propensity_ridge,
    sparse_data=replace(standard.PROPENSITY.sparse_data, has_unbounded_weight=None),
)

# 2. Outcome: fit one GLM on [1, T − ½, z, (T − ½)·z], so each arm borrows from the other.


def _with_firths_penalty(family: Family) -> Family:
    """Replace logistic regression by Firth's bias-reduced version."""
    return FIRTH if isinstance(family, Logistic) else family


def _outcome_ridge(submodel: Submodel) -> Ridge:
    """Return the penalties on the slopes and on their interactions with T − ½.

    Shrinking the slopes would bias the estimate, so their penalty is only enough to make the fit
    exist. It is worth a tenth of a row, or a hundredth if Firth's penalty keeps them finite.

    The penalty on the interactions is worth p rows in which the arms have the same slopes. Since
    (T − ½)² is ¼, that is p/4 times a row's working weight. The working weight is a row's
    information about its linear predictor. For logistic regression we use its maximum, ¼.
    """
    family = submodel.family
    p = submodel.whitening.n_columns
    if isinstance(family, Logistic):
        return Ridge(slopes=0.0025, interactions=p / 16)
    sample = submodel.problem.sample
    weights = sample.weights[..., submodel.rows]
    mean_outcome = np.average(sample.outcome[..., submodel.rows], axis=-1, weights=weights)
    working_weight = family.fisher(family.link(mean_outcome))
    return Ridge(slopes=0.1 * working_weight, interactions=p / 4 * working_weight)


OUTCOME = replace(
    standard.OUTCOME,
    arms=Arms.INTERACTED,
    family=_with_firths_penalty,
    ridge=_outcome_ridge,
    sparse_data=replace(
        standard.OUTCOME.sparse_data,
        remedy="An arm has no events. The binomial family keeps the coefficients finite.",
    ),
)

# 3. Balance: weight each arm's m observational rows to the trial's mean of z in that arm.


def _balance_weights(rows: Quantities) -> Values:
    """Weight a trial row by its inverse propensity score, and an observational row by 1."""
    return rows.on_trial(standard.inverse_propensity, otherwise=1.0)


def _balance_ridge(submodel: Submodel) -> Ridge:
    """Return p/m. The loss is a mean over m rows, so this is like p rows that need no weighting."""
    return Ridge(slopes=submodel.whitening.n_columns / submodel.n_outcome_rows)


BALANCE = Nuisance(
    "selection",
    fitted_on=BOTH,
    arms=Arms.EACH,
    family=BALANCING,
    response=attrgetter("in_trial"),
    weights=_balance_weights,
    reads=("propensity", "retention"),
    ridge=_balance_ridge,
    by_subgroup=True,
    formula=FormulaPolicy(
        left=LeftSide.SOURCE,
        terms=AllowedTerms.TREATMENT,
        example="g ~ s + x1 + x2",
        inherits_terms_from="outcome",
    ),
)

# 4. Target: shift the outcome's linear predictor by ε, until the weighted residuals cancel. The
# weights are those of step 3. The response is Y, with a correction for any censoring.


def _initial_fit(rows: Quantities) -> Values:
    """Return the linear predictor of step 2."""
    return rows.eta("outcome")


def _target_ridge(submodel: Submodel) -> Ridge:
    """Return a penalty that keeps ε finite in an arm without events.

    The loss is a mean over m rows, so 0.1/m is a ridge of 0.1 on their sum. With sampling weights,
    m is counted in rows of `event_weight`, the mean weight of the rows with the rarer outcome.
    """
    if not submodel.family.binary:
        return Ridge(intercept=0.0)
    arm_size = submodel.n_outcome_rows / submodel.problem.sample.event_weight
    return Ridge(intercept=0.1 / arm_size)


TARGET = Nuisance(
    "targeting",
    fitted_on=OBS,
    arms=Arms.EACH,
    family=targeting_family,
    response=attrgetter("pseudo_outcome"),
    weights=attrgetter("selection_odds"),
    offset=_initial_fit,
    reads=("outcome", "selection", "imputation"),
    ridge=_target_ridge,
    updates="outcome",
    by_subgroup=True,
    formula=NO_FORMULA,
)

# 5. Adjust: regress the targeted predictions on [1, z] in each arm of the trial.


def _adjustment_ridge(submodel: Submodel) -> Ridge:
    """Return a penalty worth a tenth of a row, so that the fit exists if an arm lacks a level."""
    return Ridge(slopes=0.1)


ADJUSTMENT = replace(
    standard.ADJUSTMENT,
    weights=standard.inverse_propensity,
    reads=("targeting", "propensity", "retention"),
    by_subgroup=True,
    ridge=_adjustment_ridge,
)
