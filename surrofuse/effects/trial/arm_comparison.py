"""Compare the trial's two arms, allowing for sampling weights, clusters and the allocation.

`compare_means` serves any column of the trial. `compare_arms` takes any other weighted estimate
that has influence values, such as a Kaplan-Meier risk. A comparison has three values, in this
order: the difference, the treated arm's estimate and the control arm's estimate.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.effects.trial.allocation import Allocation
from surrofuse.inference.equation import CONTRASTS, PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.small_samples.small_arms import UNEQUAL_RATIO
from surrofuse.inference.units import sum_subset_by_unit
from surrofuse.sources import TRIAL

ArmEstimator = Callable[[Index, Array], tuple[float, Array]]
"""Takes one arm's rows and their weights, which sum to 1. Returns the arm's estimate, and each
row's influence: the derivative of the estimate by the logarithm of the row's weight."""


def compare_means(allocation: Allocation, values: Array) -> Estimates:
    """Estimate the difference in the arms' means of one column, and the two means.

    `values` has shape (trial rows,), and is NaN where it is missing. Each arm must have a value in
    at least 2 rows or clusters.
    """

    def weighted_mean(rows: Index, shares: Array) -> tuple[float, Array]:
        mean = float(shares @ values[rows])
        return mean, shares * (values[rows] - mean)

    rows_by_arm = {}
    for arm in ARMS:
        rows = allocation.usable_rows(allocation.sample.rows(TRIAL, arm))
        rows_by_arm[arm] = rows[np.isfinite(values[rows])]
    return compare_arms(allocation, rows_by_arm, weighted_mean, small_sample=True)


def has_variance(comparison: Estimates) -> bool:
    """Tell whether the standard error of a comparison's difference is more than rounding error."""
    arm_values = comparison.values[1:]
    rounding_error = 1e-12 * np.abs(arm_values).sum()
    return bool(comparison.se[0] > rounding_error)


def pool_comparisons(by_imputation: Sequence[Estimates]) -> Estimates:
    """Pool comparisons by Rubin's rules, unless every imputation gives the same estimates."""
    first = by_imputation[0]
    if all(np.array_equal(other.values, first.values) for other in by_imputation):
        return first
    return Estimates.pool(by_imputation)


def compare_arms(
    allocation: Allocation,
    rows_by_arm: Mapping[int, Index],
    estimator: ArmEstimator,
    *,
    small_sample: bool,
) -> Estimates:
    """Estimate the difference between the arms, and each arm's own value.

    With `small_sample` the variance is HC2 and the degrees of freedom are Welch's, so that plain
    means get Welch's t-test. Without it the interval is normal. The result's `source` has a column
    for each row or cluster of the trial, so `Estimates.concatenate` can combine several
    comparisons.
    """
    sample = allocation.sample
    means = np.zeros(2)
    shares = np.zeros((2, sample.n_rct))
    influence = np.zeros((2, sample.n_rct))
    for k, arm in enumerate(ARMS):
        rows = rows_by_arm[arm]
        shares[k, rows] = allocation.weights[rows] / allocation.weights[rows].sum()
        means[k], influence[k, rows] = estimator(rows, shares[k, rows])
    if allocation.model is not None:
        influence = allocation.model.correct_influence(influence, sample)

    unit_influence = sum_subset_by_unit(influence, sample, sample.rows(TRIAL))
    df = np.full(3, np.inf)
    if small_sample:
        unit_shares = sum_subset_by_unit(shares, sample, sample.rows(TRIAL))
        # In a weighted mean, the leverage of a row or a cluster is its share of the arm's weight.
        unit_influence = unit_influence / np.sqrt(1 - unit_shares)
        df = _degrees_of_freedom(allocation, unit_influence, unit_shares)
    return Estimates.from_source(PARAMETERS, CONTRASTS @ means, CONTRASTS @ unit_influence, df)


def _degrees_of_freedom(allocation: Allocation, influence: Array, shares: Array) -> Array:
    """Return the degrees of freedom of the difference and of each arm.

    `influence` and `shares` have shape (2 arms, units), where a unit is a row or a cluster.
    """
    n_units = np.count_nonzero(shares, axis=1)
    arms_are_unequal = n_units.max() > UNEQUAL_RATIO * n_units.min()
    has_unequal_clustered_arms = allocation.sample.cluster is not None and arms_are_unequal
    if allocation.model is None and not has_unequal_clustered_arms:
        arm_df = n_units - 1.0
    else:
        # Units of unequal weight carry less information than their number suggests (Kish).
        effective_size = 1 / (shares**2).sum(axis=1)
        arm_df = np.maximum(effective_size - 1, 1)
    variances = (influence**2).sum(axis=1)
    with np.errstate(invalid="ignore"):  # The caller rejects a column that does not vary.
        welch_df = variances.sum() ** 2 / (variances**2 / arm_df).sum()
    if allocation.sample.cluster is not None:  # A cluster with both arms must count only once.
        welch_df = min(welch_df, shares.any(axis=0).sum() - 1)
    return np.array([welch_df, *arm_df])
