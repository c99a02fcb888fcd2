"""Declare the steps of the targeted estimator (TMLE) that change with `target_on="trial"`.

The observational study then only supplies a prediction η, and the outcomes observed in the trial
correct it. The idea is that of Kallus and Mao (2020), and of prediction-powered inference
(Angelopoulos and others, 2023). The steps are numbered as in `targeted.py`. Steps 1 and 5 are the
same as there.

An arm of the trial has n rows. Of these, m are "followed", which means that their outcome was
observed. A row's weight v = 1/e_t is its inverse propensity score. The p columns z are the terms of
the selection formula, whitened over the trial: they have mean 0, variance 1 and no correlation.
The "prognostic score" is η, centred within each arm and scaled to a standard deviation of 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from surrofuse.arrays import ARMS, Array
from surrofuse.dual import Values
from surrofuse.fitting.submodel import Submodel
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.models.families import Linear
from surrofuse.models.linalg.ridge import Ridge
from surrofuse.models.targeting import recalibration_family
from surrofuse.nuisances.quantities import Quantities
from surrofuse.nuisances.standard import inverse_propensity
from surrofuse.nuisances.targeted import BALANCE, OUTCOME, TARGET
from surrofuse.problem.nuisance import Arms, Columns
from surrofuse.sources import TRIAL, TRIAL_WITH_OUTCOME

BALANCE_RIDGE = 4.0
"""The ridge of step 3 is at most this number times p/m. That leaves most of a chance imbalance in
place, since removing such an imbalance would only add variance."""

BALANCE_TIGHTENING = 8.0
"""This makes the ridge of step 3 nine times smaller if the squared imbalance is twice as large as
would be expected by chance."""

SCORE_COLUMN = "score"
"""The name of the prognostic score's column in a design matrix."""

SCORE_RIDGE = 2.0
"""The ridge on the prognostic score is worth two rows. That is enough to make the score's slope
stable, and too little to keep a useless score."""

TERM_RIDGE = 3.0
"""The ridge on z is this number times p. So the terms keep the observational study's slopes until
about 3p followed rows disagree with them."""

INTERCEPT_RIDGE = 0.1
"""For a binary outcome, this keeps the log odds of an arm without events finite."""

MAX_PREDICTION_SD = 2.0
"""The largest standard deviation (SD) of a linear prediction, in SDs of the trial's outcomes. A
good prediction varies less than the outcomes do."""

# 2. Outcome: fit the usual model on the observational rows. The estimate must be valid whatever
# prediction that study gives, so inference is conditional on it, and the model is held fixed.

PREDICTION = replace(OUTCOME, fixed=True)


def _centred_prediction(rows: Quantities) -> tuple[Array, float]:
    """Return η at all the trial's rows, centred within each arm, and its SD.

    The SD is exactly 0 if η is constant within the arms, up to rounding error.
    """
    sample = rows.sample
    trial = replace(rows, arm=None, index=sample.rows(TRIAL), differentiate=False)
    eta = trial.output("outcome", "eta")
    weights = sample.weights[trial.index]
    if sample.measured_at_landmark is not None:
        # A row that ended before the surrogates were measured has no prediction.
        weights = weights * trial.at_risk
    treated_mean = np.average(eta, weights=weights * (trial.treatment == 1))
    control_mean = np.average(eta, weights=weights * (trial.treatment == 0))
    centred = eta - np.where(trial.treatment == 1, treated_mean, control_mean)
    sd = float(np.sqrt(np.average(centred**2, weights=weights)))
    if sd > 1e-10 * np.abs(eta).max():
        return centred, sd
    return centred, 0.0


def prognostic_score(rows: Quantities) -> Array | None:
    """Return the prognostic score of all the trial's rows, or None if η is constant in each arm."""
    centred, sd = _centred_prediction(rows)
    return None if sd == 0 else centred / sd


def prognostic_score_column(rows: Quantities) -> Columns | None:
    """Return the prognostic score as the only column of the trial's Cox models.

    The result is None, and the models have no terms, if the score is constant or if the user asks
    for Kaplan-Meier estimates with censoring="~ 1".
    """
    problem = rows.fits.problem
    score = prognostic_score(rows)
    has_censoring_formula = problem.nuisances["trial_censoring"].formula.exists
    # A formula that uses no data column has only an intercept.
    wants_kaplan_meier = has_censoring_formula and not any(
        problem.matrices["trial_censoring"].data_columns
    )
    if score is None or wants_kaplan_meier:
        return None
    matrix = DesignMatrix.from_columns(f"~ {SCORE_COLUMN}", [(SCORE_COLUMN, score)])
    return Columns(matrix, np.eye(1), np.array([SCORE_RIDGE]))


# 3. Balance: in each arm, weight the followed rows so that their mean of z approaches the whole
# arm's mean z̄. The coefficients θ minimise
#
#     log Σ_followed v·exp(zᵀθ) − θᵀz̄ + r·θᵀθ/2,    r = (4p/m) / (1 + 8k),
#
# where k measures the imbalance. So the balance is closer if the followed rows really differ.
#
# A followed row is on both sides of the balance: it is part of the arm, and it is a row to weight.
# The balancing family therefore gets it with the response ½ and twice its weight. Any other row
# has the response 1.


class BalanceConstants(NamedTuple):
    """The values that resamples take from one arm's point estimate. Neither uses an outcome."""

    excess_imbalance: float
    """k, the excess of the squared imbalance over its value by chance, divided by that value."""
    weight_scale: float
    """m / Σv, which makes the followed rows' weights sum to m."""


def whitened_terms(rows: Quantities) -> Array:
    """Return z at some of the trial's rows, with shape (rows, p)."""
    problem = rows.fits.problem
    values = problem.matrices[BALANCE.name].with_intercept().values[rows.index]
    return values @ problem.whitening(BALANCE.name).transform[:, 1:]


def _balance_constants(rows: Quantities) -> BalanceConstants:
    """Compare the followed rows' mean of z with that of `rows`, which are one arm of the trial."""
    is_followed = rows.followed == 1
    m = is_followed.sum()
    n = len(is_followed)
    v = rows.sample.weights[rows.index] * inverse_propensity(rows)
    z = whitened_terms(rows)
    z -= v @ z / v.sum()

    imbalance = v[is_followed] @ z[is_followed] / v[is_followed].sum()
    # If the followed rows are a random sample of the arm, drawn without replacement, the expected
    # squared imbalance is about (1/m − 1/n) times the sum of the variances of the columns z.
    by_chance = (1 / m - 1 / n) * (v @ (z**2).sum(axis=1)) / v.sum()
    excess = 0.0
    if by_chance > 1e-20:
        excess = max(imbalance @ imbalance / by_chance - 1, 0)
    return BalanceConstants(excess, weight_scale=m / v.sum())


def _balance_response(rows: Quantities) -> Values:
    """Return ½ for a followed row, and 1 for any other."""
    return 1 / (1 + rows.followed)


def _balance_weights(rows: Quantities) -> Values:
    """Return 2v for a followed row, and v for any other."""
    return (1 + rows.followed) * inverse_propensity(rows)


def _balance_ridge(submodel: Submodel) -> Ridge:
    """Return the penalty r = (4p/m) / (1 + 8k)."""
    largest = BALANCE_RIDGE * submodel.whitening.n_columns / submodel.n_outcome_rows
    return Ridge(slopes=largest / (1 + BALANCE_TIGHTENING * submodel.constants.excess_imbalance))


BALANCE_FOLLOWED = replace(
    BALANCE,
    fitted_on=TRIAL,
    response=_balance_response,
    weights=_balance_weights,
    constants=_balance_constants,
    ridge=_balance_ridge,
    formula=replace(BALANCE.formula, evaluated_on=TRIAL),
)

# 4. Recalibrate: fit one GLM to the followed rows of both arms, with the weights u from step 3, the
# offset η, and the columns [T, 1 − T, prognostic score, z]. The score's coefficient can cancel a
# useless prediction, and those of z correct any wrong slopes.


def followed_weight(rows: Quantities) -> Values:
    """Return the weights u ∝ v·exp(zᵀθ) of some followed rows. Step 3 must have been fitted.

    `selection_odds` is exp(zᵀθ), scaled so that v·exp(zᵀθ) sums to the whole arm's Σv. So in the
    point estimate, u times any sampling weights sums to m in each arm.
    """
    scales = {
        arm: rows.fits.submodel_fits[BALANCE.name, arm].submodel.constants.weight_scale
        for arm in ARMS
    }
    scale = np.where(rows.arms == 1, scales[1], scales[0])
    return rows.selection_odds * inverse_propensity(rows) * scale


def _offset_factor(rows: Quantities) -> float:
    """Return 1, or a smaller factor for a linear prediction that varies far more than the outcomes.

    That happens if the observational study has the outcome in a smaller unit. The ridge keeps a
    little of the offset, and even a little of such a prediction would overwhelm the outcomes.
    """
    problem = rows.fits.problem
    if not isinstance(problem.family, Linear):
        return 1.0
    trial_outcomes = problem.trusted_outcomes
    max_sd = MAX_PREDICTION_SD * trial_outcomes.std()
    _, sd = _centred_prediction(rows)
    if 0 < max_sd < sd:
        return float(max_sd / sd)
    return 1.0


def _recalibration_offset(rows: Quantities) -> Values:
    """Return the offset of step 4, which is η times its factor."""
    return rows.eta("outcome") * _offset_factor(rows)


def _working_weight(rows: Quantities) -> float:
    """Return one row's information about η in step 4. A ridge of this size is worth one row.

    It is |dμ/dη| at the followed rows' mean outcome μ. For a binary outcome we use ¼, its maximum
    under the logit link.
    """
    family = rows.fits.problem.family
    if family.binary:
        return 0.25
    mean = np.average(rows.observed, weights=rows.sample.weights[rows.index])
    if family.can_separate and mean == 0:
        # Counts that are all zero have no information, so half an event is added to their total.
        mean = 0.5 / len(rows.index)
    return float(np.abs(family.slope(family.link(np.array([mean]))))[0])


def _recalibration_columns(rows: Quantities) -> Columns:
    """Build the columns [T, 1 − T, prognostic score, z] for the trial's rows, and their ridges."""
    problem = rows.fits.problem
    score = prognostic_score(rows)
    terms = problem.matrices[BALANCE.name].with_intercept()
    whitening = problem.whitening(BALANCE.name)
    working_weight = _working_weight(rows)

    treated = rows.sample.treatment[: terms.n_rows]
    columns = [("Intercept[treated]", treated), ("Intercept[control]", 1 - treated)]
    intercept_ridge = INTERCEPT_RIDGE if problem.family.binary else 0.0
    ridges = [intercept_ridge, intercept_ridge]
    formula = "~ arm"
    if score is not None:
        columns.append((SCORE_COLUMN, score))
        ridges.append(SCORE_RIDGE * working_weight)
        formula += f" + {SCORE_COLUMN}"
    n_leading = len(columns)

    # The matrix has the selection formula's terms as the user wrote them, without their intercept.
    p = int(whitening.n_columns)
    columns += zip(terms.names[1:], terms.values.T[1:], strict=True)
    ridges += [TERM_RIDGE * p * working_weight] * p
    right_hand_side = terms.formula.split("~", 1)[1].strip()
    formula += f" + {right_hand_side}"

    # The transform turns those terms into z. The whitening's first row multiplies an intercept,
    # which centres z. Here that intercept is the sum of the first two columns, T and 1 − T.
    transform = block_diag(np.eye(n_leading), whitening.transform[1:, 1:])
    transform[:2, n_leading:] = whitening.transform[0, 1:]
    return Columns(DesignMatrix.from_columns(formula, columns), transform, np.array(ridges))


RECALIBRATION = replace(
    TARGET,
    fitted_on=TRIAL_WITH_OUTCOME,
    arms=Arms.POOLED,
    family=recalibration_family,
    weights=followed_weight,
    reads=("outcome", "selection", "propensity", "retention", "trial_imputation"),
    offset=_recalibration_offset,
    ridge=None,
    columns=_recalibration_columns,
)
