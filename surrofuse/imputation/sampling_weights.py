"""Let a row's sampling weight inform its missing values, without counting its outcome twice.

Rows with the same weight had the same probability of being sampled. So a missing value V should be
drawn given the weight W as well as the outcome Y and the complete predictors C:

    p(V | W, Y, C) ∝ p(V | C) · p(Y | V, C) · p(W | Y, V, C).

The first two factors describe the population, and are fitted with the weights. The last is a linear
regression of log W, which must have Y among its predictors. In a case-control sample, for example,
Y determines W, and so W says nothing more about V.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array
from surrofuse.imputation.sampler.inputs import ModelledOutcome, PredictorBlock, Role
from surrofuse.imputation.sampler.likelihoods import NORMAL

MAX_BINS = 10
MIN_ROWS_PER_BIN = 40
"""Sampling often depends on whether the outcome is above some cut-off. An outcome therefore enters
through indicators of up to 10 bins, as well as linearly."""

CLIPPED_SHARE = 0.025
MIN_CLIPPED_ROWS = 5
"""The log weight's residuals are clipped at each end, in this share of the rows and in at least
this many. If the outcome determines all but a few weights, a normal model would otherwise explain
those few by giving their rows extreme values."""

MIN_UNEXPLAINED_SHARE = 1e-6
"""With less of its variance unexplained, the log weight is taken to be determined exactly."""


class WeightModel(NamedTuple):
    """The regression of the log sampling weight."""

    response: ModelledOutcome
    outcome_summary: PredictorBlock
    """The one function of the outcomes that best predicts the log weight."""


def model_weights(
    weights: Array, outcomes: Sequence[ModelledOutcome], complete: Array
) -> WeightModel | None:
    """Return the regression of the log weight, or None if it would not inform the missing values.

    `complete` has the shape (rows, predictors), and includes the intercept.
    """
    log_weights = np.log(weights)
    if not outcomes or np.ptp(log_weights) == 0:
        return None
    features = np.hstack([_outcome_features(outcome) for outcome in outcomes])
    x = np.hstack([features, complete])
    sizes = np.linalg.norm(x, axis=0)
    x = x / np.where(sizes > 0, sizes, 1)
    coef, *_ = np.linalg.lstsq(x, log_weights, rcond=1e-10)
    fitted = x @ coef
    residuals = log_weights - fitted
    share = min(max(CLIPPED_SHARE, MIN_CLIPPED_ROWS / len(weights)), 0.25)
    residuals = residuals.clip(*np.quantile(residuals, [share, 1 - share]))
    if np.var(residuals) < MIN_UNEXPLAINED_SHARE * np.var(log_weights):
        return None

    n_features = features.shape[1]
    summary = x[:, :n_features] @ coef[:n_features]
    all_known = np.ones(len(weights), dtype=bool)
    return WeightModel(
        response=ModelledOutcome(NORMAL, fitted + residuals, all_known, follows_outcomes=True),
        outcome_summary=PredictorBlock(summary[:, None], Role.OUTCOME_SUMMARY),
    )


def _outcome_features(outcome: ModelledOutcome) -> Array:
    """Return functions of an outcome, as (rows, features). They are 0 where it is not observed."""
    known = outcome.observed
    columns = [outcome.values] if outcome.time is None else [outcome.values, outcome.time]
    n_bins = int(np.clip(known.sum() // MIN_ROWS_PER_BIN, 1, MAX_BINS))
    features = [np.ones(len(known))]
    for column in columns:
        cut_offs = np.unique(np.quantile(column[known], np.arange(1, n_bins) / n_bins))
        features.append(column)
        features += [column > cut_off for cut_off in cut_offs]
    return np.where(known[:, None], np.column_stack(features), 0)
