"""Estimate the effect from the trial's observed outcomes alone, with no outcome model.

The estimate is the difference between the arms' means or, for a censored outcome, between their
Kaplan-Meier or Aalen-Johansen estimates. If the probability of treatment differs between
participants, the rows are weighted by the `Allocation`.
"""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.trial.allocation import Allocation, distinct_imputations, find_allocations
from surrofuse.effects.trial.arm_comparison import (
    compare_arms,
    compare_means,
    has_variance,
    pool_comparisons,
)
from surrofuse.effects.trial.curves import AalenJohansen, trial_follow_up
from surrofuse.errors import ARM_NAMES, FusionError, format_count
from surrofuse.inference.estimates import Estimates
from surrofuse.problem.follow_up import COMPETING, FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class TrialOnly:
    """The estimate from the trial alone, and how it was made."""

    estimates: Estimates
    """The effect and the two arm means."""
    n_rows: int
    """The number of rows that the estimates use."""
    n_excluded: int
    """The number of rows that have an outcome, but could not be weighted for their allocation."""
    method: str
    """The kind of estimate in each arm, such as "means" or "Kaplan-Meier estimates"."""
    allocation: Allocation


def trial_only(fits: FitSet) -> TrialOnly:
    """Compare the trial's arms by their observed outcomes, pooled over any imputations."""
    problems = distinct_imputations(fits, _outcome_columns(fits))
    # Most trials have no outcomes, so look for them before testing the allocation.
    rows_by_fit = [
        _rows_with_outcome(problem, problem.sample_with_dropped_rows or problem.sample)
        for problem in problems
    ]
    n_with_outcome = sum(len(rows) for rows in rows_by_fit[0].values())

    allocations = find_allocations(fits, problems)
    by_fit = [
        _compare_outcomes(problems[0], allocation, n_with_outcome) for allocation in allocations
    ]
    pooled = pool_comparisons([comparison.estimates for comparison in by_fit])
    return replace(by_fit[0], estimates=pooled)


def _outcome_columns(fits: FitSet) -> set[str]:
    """Return the columns in the outcome's expression, such as both y and y0 in I(y - y0)."""
    expression = fits.problem.outcome_name
    names = {name for name in fits.studies.column_names if isinstance(name, str)}
    return {name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", expression)}


def _compare_outcomes(problem: Problem, allocation: Allocation, n_with_outcome: int) -> TrialOnly:
    """Compare the arms of one data set, in which `n_with_outcome` trial rows have an outcome."""
    sample = allocation.sample
    rows_by_arm = _weighted_rows(problem, allocation)
    used_rows = np.concatenate(list(rows_by_arm.values()))
    if sample.follow_up is None:
        method = "means"
        estimates = compare_means(allocation, np.asarray(sample.trial_outcome))
    else:
        follow_up, _ = trial_follow_up(sample, None)
        competing = (follow_up.status[used_rows] == COMPETING).any()
        method = "Aalen-Johansen estimates" if competing else "Kaplan-Meier estimates"
        # Without clusters the variance is Greenwood's, which goes with the normal distribution.
        clustered = sample.cluster is not None
        estimator = partial(_censored_mean, follow_up)
        estimates = compare_arms(allocation, rows_by_arm, estimator, small_sample=clustered)
    if not has_variance(estimates):
        raise FusionError(
            "The trial's outcomes do not vary within its arms, so they give no standard error. "
            "More rows with an observed outcome, or more events, are needed."
        )
    n_left_out = n_with_outcome - len(used_rows)
    return TrialOnly(estimates, len(used_rows), n_left_out, method, allocation)


def _weighted_rows(problem: Problem, allocation: Allocation) -> dict[int, Index]:
    """Return each arm's rows that have an outcome and a weight. Raise an error if too few do."""
    sample = allocation.sample
    rows_by_arm = {}
    for arm, with_outcome in _rows_with_outcome(problem, sample).items():
        rows = allocation.usable_rows(with_outcome)
        are_enough = sample.count_units(rows) >= 2
        if are_enough and sample.follow_up is not None:
            follow_up, _ = trial_follow_up(sample, arm)
            are_enough = not follow_up.ends_before_horizon(rows)
        if not are_enough:
            raise FusionError(
                "The trial's allocation depends on the terms of the propensity formula, so "
                "trial_only() can compare only participants who have those terms and could have "
                f"been in either arm. Too few of them in the {ARM_NAMES[arm]} arm have a complete "
                "outcome. Use fewer terms, or pass the known probabilities as propensity=."
            )
        rows_by_arm[arm] = rows
    return rows_by_arm


def _rows_with_outcome(problem: Problem, sample: Sample) -> dict[int, Index]:
    """Return each arm's rows with an outcome, or raise an error if they can give no estimate."""
    if problem.options.population != TRIAL:
        raise FusionError(
            "trial_only() estimates the effect in the trial's population, but this fit is for the "
            "observational population. Call it on a fit with population='rct'."
        )
    if sample.trial_outcome_error:
        raise FusionError(f"trial_only() needs the trial's outcomes. {sample.trial_outcome_error}")
    rows_by_arm = {}
    for arm in ARMS:
        if sample.follow_up is not None and sample.trial_follow_up is not None:
            follow_up, rows = trial_follow_up(sample, arm)
        else:
            follow_up = None
            rows = sample.trial_rows_with_outcome(arm)
        if sample.count_units(rows) < 2:
            raise FusionError(
                f"trial_only() needs {problem.outcome_name!r} in at least 2 rows or clusters of "
                f"each arm of the trial frame, and the {ARM_NAMES[arm]} arm has it in "
                f"{format_count(len(rows), 'row')}. Add the outcome to that frame, with missing "
                "values where it is not known."
            )
        if follow_up is not None and follow_up.ends_before_horizon(rows):
            raise FusionError(
                f"No one in the trial's {ARM_NAMES[arm]} arm is followed to "
                f"horizon={follow_up.endpoint.horizon:g}: its follow-up ends at "
                f"{follow_up.time[rows].max():g}. So the trial alone gives no estimate. Fit with "
                "an earlier horizon to compare the two estimates."
            )
        rows_by_arm[arm] = rows
    return rows_by_arm


def _censored_mean(follow_up: FollowUp, rows: Index, shares: Array) -> tuple[float, Array]:
    """Return one arm's risk or mean time on the reported scale, and each row's influence on it."""
    endpoint = follow_up.endpoint
    curve = AalenJohansen.fit(follow_up.time[rows], follow_up.status[rows], shares)
    # An event after the horizon counts as no event.
    outcomes = endpoint.outcome_of_event(curve.times) * (curve.times <= endpoint.horizon)
    mean, influence = curve.mean(outcomes)
    # `mean` is the risk, or the share of time that is lost. The measure is a linear function of it.
    intercept, slope = endpoint.intercept_and_slope
    return intercept + slope * mean, slope * influence
