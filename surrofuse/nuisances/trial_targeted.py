"""Steps 3 and 4 of the targeted estimator, on the trial's own outcomes.

The observational study then only supplies a prediction η, and the trial's outcomes correct it. The
idea is that of Kallus and Mao (2020), and of prediction-powered inference (Angelopoulos and others,
2023). An arm has n rows, of which m have the outcome. The p columns z are whitened over the trial,
and v = 1/e_t.

The estimate must be valid for whatever prediction the observational study gives, so inference is
conditional on that study: its models are `fixed`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from surrofuse.arrays import ARMS, Array
from surrofuse.dual import Values
from surrofuse.fitting.submodel import Block
from surrofuse.formulas.matrix import Matrix
from surrofuse.models.families import Linear
from surrofuse.models.linalg.ridge import Ridge
from surrofuse.models.targeting import recalibrating
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.targeted import BALANCE, OUTCOME, TARGET
from surrofuse.problem.nuisance import Arms, Columns
from surrofuse.sources import FOLLOWED, TRIAL

LOOSE, TIGHTENING = 4.0, 8.0
"""Balancing away a chance imbalance only adds variance, so the ridge starts at 4p/m, which leaves
most of it. It falls 9 times once the squared imbalance is twice what chance gives."""
SCORE_RIDGE = 2.0
"""Two rows' worth: enough to steady the score's slope, and too little to keep a useless score."""
TERM_RIDGE = 3.0
"""Times p. The terms keep the observational study's slopes until about 3p rows say otherwise."""
INTERCEPT_RIDGE = 0.1
"""Keeps the log odds of an arm without events finite."""
WIDEST_PREDICTION = 2.0
"""In SDs of the trial's outcomes. A sound prediction spreads less than they do."""

# 2. Outcome: as usual, on the observational rows.

PREDICTION = replace(OUTCOME, fixed=True)


def _centred_prediction(rows: Quantities) -> tuple[Array, float]:
    """η over the trial, centred in each arm, and its SD; or 0 for that if it is constant."""
    sample = rows.sample
    trial = replace(rows, arm=None, index=sample.rows(TRIAL), differentiate=False)
    eta, weights = trial.output("outcome", "eta"), sample.weights[trial.index]
    weights = weights if sample.at_risk is None else weights * trial.at_risk
    centres = [np.average(eta, weights=weights * (trial.treatment == arm)) for arm in ARMS]
    centred = eta - np.where(trial.treatment == 1, *centres)
    sd = float(np.sqrt(np.average(centred**2, weights=weights)))
    return centred, sd if sd > 1e-10 * np.abs(eta).max() else 0.0


def prognostic_score(rows: Quantities) -> Array | None:
    """η over the trial, centred in each arm and scaled to an SD of 1; None if it is constant."""
    centred, sd = _centred_prediction(rows)
    return centred / sd if sd else None


# 3. Balance: weight each arm's m rows with an outcome to that whole arm's mean of z, and the
# harder, the more they really differ from it. Such a row is on both sides of that equation, so it
# counts twice: once as the trial, and once as a row to weight.


class Imbalance(NamedTuple):
    """What one arm's balancing takes from the point fit. Neither reads an outcome."""

    excess: float
    """k: how far the squared imbalance exceeds that of chance, as a multiple of it."""
    scale: float
    """m / Σv, which makes the weights u sum to m."""


def whitened_terms(rows: Quantities) -> Array:
    """The columns z of the selection formula, at some of the trial's rows."""
    problem = rows.fits.problem
    values = problem.matrices[BALANCE.name].with_intercept().values[rows.index]
    return values @ problem.whitening(BALANCE.name).transform[:, 1:]


def _imbalance(rows: Quantities) -> Imbalance:
    z, followed = whitened_terms(rows), rows.followed == 1
    v = rows.sample.weights[rows.index] * inverse_propensity(rows)
    z -= v @ z / v.sum()
    m, n = followed.sum(), len(followed)
    gap = v[followed] @ z[followed] / v[followed].sum()
    by_chance = (1 / m - 1 / n) * (v @ (z**2).sum(axis=1)) / v.sum()
    return Imbalance(max(gap @ gap / by_chance - 1, 0) if by_chance > 1e-20 else 0.0, m / v.sum())


def _share_as_trial(rows: Quantities) -> Values:
    return 1 / (1 + rows.followed)


def _counted_on_each_side(rows: Quantities) -> Values:
    return (1 + rows.followed) * inverse_propensity(rows)


def _balance_ridge(block: Block) -> Ridge:
    loose = LOOSE * block.whitening.p / block.m
    return Ridge(slopes=loose / (1 + TIGHTENING * block.constants.excess))


BALANCE_FOLLOWED = replace(
    BALANCE,
    fitted_on=TRIAL,
    response=_share_as_trial,
    weights=_counted_on_each_side,
    constants=_imbalance,
    ridge=_balance_ridge,
    formula=replace(BALANCE.formula, reaches=TRIAL),
)

# 4. Recalibrate: one GLM over both arms, with the offset η, on [T, 1 − T, score, z]. So a useless
# prediction is scaled away, and a wrong slope is fitted again.


def followed_weight(rows: Quantities) -> Values:
    """The weight u ∝ v·exp(zᵀθ)."""
    scales = (rows.fits.blocks[BALANCE.name, arm].block.constants.scale for arm in ARMS)
    return rows.selection_odds * inverse_propensity(rows) * np.where(rows.arms == 1, *scales)


def _share_of_prediction(rows: Quantities) -> float:
    """1, unless a linear prediction spreads far more than the outcomes, as in a smaller unit.

    The ridge keeps a little of the offset, and a little of such a one would swamp them.
    """
    if not isinstance(rows.fits.problem.family, Linear):
        return 1.0
    widest = WIDEST_PREDICTION * rows.fits.problem.trusted_outcomes.std()
    return float(widest / sd) if 0 < widest < (sd := _centred_prediction(rows)[1]) else 1.0


def _offset(rows: Quantities) -> Values:
    """The point fit works out the share, and its resamples and variants keep that one."""
    block = getattr(rows.fits.blocks.get((TARGET.name, None)), "block", None)
    return rows.eta("outcome") * (_share_of_prediction(rows) if block is None else block.constants)


def _working_weight(rows: Quantities) -> float:
    """A row's information about η, which puts the ridges in units of rows."""
    family = rows.fits.problem.family
    if family.binary:
        return 0.25
    mean = np.average(rows.observed, weights=rows.sample.weights[rows.index])
    # Counts that are all zero have no information, and half an event stands in for their mean.
    mean = 0.5 / len(rows.index) if family.can_separate and not mean else mean
    return float(np.abs(family.slope(family.link(np.array([mean]))))[0])


def _recalibration_columns(rows: Quantities) -> Columns:
    problem, score = rows.fits.problem, prognostic_score(rows)
    terms, whitening = problem.matrices[BALANCE.name], problem.whitening(BALANCE.name)
    terms, treated = terms.with_intercept(), rows.sample.treatment[: terms.n]
    own = {"Intercept[treated]": treated, "Intercept[control]": 1 - treated}
    own |= {} if score is None else {"score": score}
    transform = block_diag(np.eye(len(own)), whitening.transform[1:, 1:])
    transform[:2, len(own) :] = whitening.transform[0, 1:]  # the two intercepts centre z
    p, working = int(whitening.p), _working_weight(rows)
    ridge = [INTERCEPT_RIDGE * problem.family.binary] * 2
    ridge += [SCORE_RIDGE * working] * (len(own) - 2) + [TERM_RIDGE * p * working] * p
    right = terms.formula.split("~", 1)[1].strip()
    text = f"~ arm{'' if score is None else ' + score'} + {right}"
    columns = [*own.items(), *zip(terms.names[1:], terms.values.T[1:], strict=True)]
    return Columns(Matrix.of_columns(text, columns), transform, np.array(ridge))


RECALIBRATION = replace(
    TARGET,
    fitted_on=FOLLOWED,
    arms=Arms.POOLED,
    family=recalibrating,
    weights=followed_weight,
    reads=("outcome", "selection", "propensity", "retention", "trial_imputation"),
    offset=_offset,
    constants=_share_of_prediction,
    ridge=None,
    columns=_recalibration_columns,
)


def score_alone(rows: Quantities) -> Columns | None:
    """The one term of the trial's Cox models, unless censoring='~ 1' asks for Kaplan-Meier."""
    problem, score = rows.fits.problem, prognostic_score(rows)
    asked = problem.nuisances["trial_censoring"].formula.exists
    if score is None or (asked and not any(problem.matrices["trial_censoring"].uses)):
        return None
    matrix = Matrix.of_columns("~ score", [("score", score)])
    return Columns(matrix, np.eye(1), np.array([SCORE_RIDGE]))
