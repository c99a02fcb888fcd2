"""Warn if the weights in one arm of a study are concentrated on a few rows.

The estimate then depends on those rows alone, or on the outcome model's extrapolation. The
selection weights are the odds that make the observational rows resemble the trial's.
"""

from collections.abc import Iterator

import numpy as np

from surrofuse.diagnostics.overlap import (
    ArmWeights,
    estimator_arm_weights,
    fits_with_selection_model,
    selection_weights,
)
from surrofuse.errors import ARM_NAMES, Doubt, OverlapWarning, format_source_count
from surrofuse.inference.analysis import Analysis
from surrofuse.nuisances.standard import SELECTION
from surrofuse.sources import TRIAL

N_HEAVIEST_ROWS = 3
"""A warning is given if this many rows, or fewer in a small arm, carry over half of the weight."""

MIN_EFFECTIVE_SIZE = 15
MIN_EFFECTIVE_SHARE = 0.05
"""A warning is also given if the effective sample size is under 15 and under 5% of the rows."""


def weight_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Check the estimator's weights, and the selection weights of an estimator that uses none."""
    # There is one set of fitted models, unless cross-fitting is repeated.
    for fits in analysis.splits:
        for arm_weights in estimator_arm_weights(analysis, fits):
            yield from _concentration_doubts(analysis, arm_weights, used_by_estimator=True)
    if _should_fit_selection_model(analysis):
        for arm_weights in selection_weights(fits_with_selection_model(analysis)):
            yield from _concentration_doubts(analysis, arm_weights, used_by_estimator=False)


def _concentration_doubts(
    analysis: Analysis, arm_weights: ArmWeights, used_by_estimator: bool
) -> Iterator[Doubt]:
    """Yield at most one warning about the weights of one arm of one study."""
    arm, source, weights = arm_weights
    n_rows = len(weights)
    if n_rows <= 4 or not weights.any():
        return
    shares = weights / weights.sum()
    n_heaviest = min(N_HEAVIEST_ROWS, n_rows // 10 + 1)
    heaviest_share = np.partition(shares, -n_heaviest)[-n_heaviest:].sum()
    effective_size = 1 / (shares @ shares)

    if used_by_estimator and heaviest_share > 0.5:
        finding = (
            f"{heaviest_share:.0%} of the weight falls on {n_heaviest} of "
            f"{format_source_count(n_rows, source)}. See overlap(). "
            f"{analysis.equation.advice_if_unstable}"
        )
    elif effective_size < min(MIN_EFFECTIVE_SIZE, MIN_EFFECTIVE_SHARE * n_rows):
        finding = (
            f"the {format_source_count(n_rows, source)} have an effective sample size of "
            f"{effective_size:.0f} after they are weighted to resemble the trial, so the estimate "
            "relies on the outcome model to extrapolate. See overlap()."
        )
    else:
        return
    message = f"For the {ARM_NAMES[arm]} arm, {finding}"
    yield Doubt(OverlapWarning, "heavy weights", (arm, source), message)


def _should_fit_selection_model(analysis: Analysis) -> bool:
    """Say whether the estimator has no selection model, although the studies differ greatly.

    This is a quick screen that avoids an extra fit. If the columns are normal, and the studies'
    means are at a squared Mahalanobis distance d, the effective sample size is n·exp(−d). The
    screen leaves a wide margin: it doubles d, and its limit is 5 times `MIN_EFFECTIVE_SIZE`.
    """
    problem = analysis.problem
    if SELECTION.name in problem.nuisances or problem.subgroup is not None:
        return False
    for fit in analysis.splits[0]:
        submodel = fit.submodel
        if submodel.nuisance is not problem.outcome_model:
            continue
        n_rows = len(submodel.rows)
        trial_mean = submodel.matrix.values[
            problem.sample.rows_with_surrogates(TRIAL, submodel.arm)
        ].mean(axis=0)
        # The transform makes the observational rows' columns orthonormal, so a point's squared
        # length is its leverage. In a model with an intercept, that leverage is (1 + d) / n.
        leverage = ((trial_mean @ submodel.basis.transform) ** 2).sum()
        squared_distance = n_rows * leverage - 1
        if n_rows * np.exp(-2 * squared_distance) < 5 * MIN_EFFECTIVE_SIZE:
            return True
    return False
