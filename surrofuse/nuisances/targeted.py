"""The five steps of the targeted estimator, as declarations.

Each is fitted on whitened columns z, of which there are p, with a ridge that does not grow with the
sample. So every fit exists, and the penalty's effect fades as 1/n.

A ridge λ is a normal prior with variance 1/λ on each coefficient. So λ ∝ p fixes the prior variance
of the whole linear predictor, however many terms share it.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from surrofuse.dual import Values
from surrofuse.fitting.submodel import Block
from surrofuse.models.balancing import BALANCING
from surrofuse.models.families import Family, Logistic
from surrofuse.models.firth import FIRTH
from surrofuse.models.linalg.ridge import Ridge
from surrofuse.models.targeting import targeting
from surrofuse.nuisances import standard
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.nuisance import NO_FORMULA, Arms, FormulaPolicy, Left, Nuisance, Terms
from surrofuse.sources import BOTH, OBS

# 1. Propensity: T on [1, z], over the trial alone.


def _propensity_ridge(block: Block) -> Ridge:
    """A row's information is at most ¼, so p/4 is p rows that say that T was randomized."""
    return Ridge(slopes=block.whitening.p / 4)


PROPENSITY = replace(
    standard.TRIAL_PROPENSITY,
    ridge=_propensity_ridge,
    sparse_data=replace(standard.PROPENSITY.sparse_data, unbounded=None),
)

# 2. Outcome: one GLM on [1, T − ½, z, (T − ½)·z], so each arm borrows from the other.


def _with_firths_penalty(family: Family) -> Family:
    return FIRTH if isinstance(family, Logistic) else family


def _outcome_ridge(block: Block) -> Ridge:
    """The slopes are shrunk only enough to exist, since shrinking them would bias the estimate.

    The interactions get p rows that say that the arms are alike: (T − ½)² is ¼, so those are p/4
    times a row's working weight, and p/16 for a 0/1 outcome. The slopes get a tenth of a row, or a
    hundredth where Firth's penalty already keeps them finite.
    """
    family, sample, p = block.family, block.problem.sample, block.whitening.p
    if isinstance(family, Logistic):
        return Ridge(slopes=0.0025, interactions=p / 16)
    y, weights = sample.outcome[..., block.rows], sample.weights[..., block.rows]
    working = family.fisher(family.link(np.average(y, axis=-1, weights=weights)))
    return Ridge(slopes=0.1 * working, interactions=p / 4 * working)


OUTCOME = replace(
    standard.OUTCOME,
    arms=Arms.INTERACTED,
    family=_with_firths_penalty,
    ridge=_outcome_ridge,
    sparse_data=replace(
        standard.OUTCOME.sparse_data,
        remedy="An arm has no events. The binomial family keeps them finite.",
    ),
)

# 3. Balance: weight each arm's m observational rows to the trial's mean of z in that arm.


def _balance_weights(rows: Quantities) -> Values:
    return rows.on_trial(standard.inverse_propensity, otherwise=1.0)


def _balance_ridge(block: Block) -> Ridge:
    """The loss is a mean over m rows, so p/m is p rows that need no weighting."""
    return Ridge(slopes=block.whitening.p / block.m)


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
        left=Left.SOURCE, terms=Terms.TREATMENT, example="g ~ s + x1 + x2", inherits="outcome"
    ),
)

# 4. Target: shift the outcome's linear predictor by ε, until the weighted residuals cancel.


def _initial_fit(rows: Quantities) -> Values:
    return rows.eta("outcome")


def _target_ridge(block: Block) -> Ridge:
    """Keeps ε finite in an arm without events, as a tenth of an event would."""
    size = block.m / block.problem.sample.event_weight
    return Ridge(intercept=0.1 / size if block.family.binary else 0.0)


TARGET = Nuisance(
    "targeting",
    fitted_on=OBS,
    arms=Arms.EACH,
    family=targeting,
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


def _adjustment_ridge(block: Block) -> Ridge:
    """A tenth of a row: only so that the fit exists when an arm lacks a level."""
    return Ridge(slopes=0.1)


ADJUSTMENT = replace(
    standard.ADJUSTMENT,
    weights=standard.inverse_propensity,
    reads=("targeting", "propensity", "retention"),
    by_subgroup=True,
    ridge=_adjustment_ridge,
)
