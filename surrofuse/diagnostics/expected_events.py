"""Compare the trial's events with those that the observational study's Cox models expect.

This is the test of mean exchangeability for a time-to-event outcome. O is an arm's weighted number
of observed events. E is the weighted sum of its rows' predicted cumulative hazards, each over the
row's own follow-up up to the horizon. If the models apply to the trial, log(O/E) is near zero.

A row's follow-up is stopped once its cumulative hazard reaches a bound, for O and E alike. That
time depends only on the covariates, so O and E keep the same mean, and no single survivor with a
very high predicted risk can outweigh the other rows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index, row_dots
from surrofuse.errors import ARM_NAMES, FusionError, format_count
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.survival_fits import CoxFit
from surrofuse.inference.units import sum_by_unit
from surrofuse.models.cox import BreslowSums, RiskSets
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL_WITH_OUTCOME

MIN_EXPECTED_EVENTS = 1.0
"""With fewer expected events, log(O/E) is far from normally distributed."""
MIN_SHARE_FOLLOWED = 0.1
"""Once a smaller share of an arm is still followed, its events carry almost no information."""
STOPPING_PROBABILITY = 0.005
"""If the model is correct, some row of an arm reaches the common bound at most this often."""
EXTREME_DISTANCE = 2.0
"""A trial row is extreme at this multiple of the furthest observational row's distance."""
BOUND_OF_EXTREME_ROWS = 1.0
"""The model's prediction for an extreme row is a guess, so the row counts for at most one event."""


class _LogRatio(NamedTuple):
    """The estimate of log(O/E) for one kind of event in one arm."""

    value: float
    influence: Array
    """The influence of every row of both studies, with shape (all rows,)."""
    extra_variance: float
    """The variance that is added because O or E was replaced by half an event."""


def compare_with_expected_events(
    fits: FittedNuisances, rows_by_arm: Mapping[int, Index]
) -> tuple[Array, Array]:
    """Return each arm's log(O/E) for the event of interest, and then for any competing events.

    Also return a matrix F, with one row for each of those values, such that FFᵀ is their
    covariance. `rows_by_arm` gives the trial rows that have follow-up.
    """
    problem = fits.problem
    model_names = ["event"]
    trial_follow_up = problem.follow_up_for(TRIAL_WITH_OUTCOME)
    # This has the observational rows up to the horizon, and the trial's up to any landmark.
    fitted_follow_up = problem.sample.required_follow_up
    if any(
        (follow_up.has_any_event & (follow_up.status == COMPETING)).any()
        for follow_up in (trial_follow_up, fitted_follow_up)
    ):
        model_names.append("competing")

    ratios = []
    for name in model_names:
        for arm, rows in rows_by_arm.items():
            fit = fits.get_fit(name, arm)
            assert isinstance(fit, CoxFit)
            ratios.append(_estimate_log_ratio(problem, fit, arm, rows))

    unit_influence = sum_by_unit(np.array([ratio.influence for ratio in ratios]), problem.sample)
    extra_sds = np.sqrt([ratio.extra_variance for ratio in ratios])
    factor = np.hstack([unit_influence, np.diag(extra_sds)])
    return np.array([ratio.value for ratio in ratios]), factor


def _estimate_log_ratio(problem: Problem, fit: CoxFit, arm: int, rows: Index) -> _LogRatio:
    """Compare the events of some trial rows with those that one Cox model predicts.

    The model is that of the event of interest or of the competing events, as `fit.status` says.
    """
    sample = problem.sample
    follow_up = problem.follow_up_for(TRIAL_WITH_OUTCOME)
    weights = sample.weights[rows]
    # This has one value for each time of the model's grid.
    baseline_hazard = fit.cox.sums.baseline_hazard
    # These are the trial rows in the model's own columns, with shape (rows, coefficients).
    x = fit.submodel.matrix.values[rows] @ fit.submodel.basis.transform
    relative_risk = _predict_relative_risk(fit, x)
    # These risk sets only serve to sum hazards over each row's follow-up, so they list no events.
    n_times_at_risk = sample.required_follow_up.count_grid_times_until(follow_up.time[rows])
    risk_sets = RiskSets(fit.cox.sums.risk_sets.n_times, n_times_at_risk, rows[:0])
    cumulative_hazard = relative_risk * risk_sets.sum_while_at_risk(baseline_hazard)
    common_bound = _stopping_bound(relative_risk * baseline_hazard.sum())
    bounds = np.where(_is_extreme(fit, x), BOUND_OF_EXTREME_ROWS, common_bound)

    expected = weights * np.minimum(cumulative_hazard, bounds)
    if fit.status == CAUSE:
        _check_enough_expected(expected, weights, arm)
    has_event = follow_up.has_any_event[rows] & (follow_up.status[rows] == fit.status)
    stopped = cumulative_hazard > bounds
    observed = weights * (has_event & ~stopped)

    # A total of zero, or an E near zero, is replaced by half an event. The log of a Poisson count
    # has a variance of about 1 / count, which is 2 here.
    half_event = weights.mean() / 2
    total_observed = observed.sum()
    total_expected = expected.sum()
    extra_variance = 0.0
    if not observed.any():
        total_observed = half_event
        extra_variance += 2
    if total_expected < half_event:
        total_expected = half_event
        extra_variance += 2

    influence = np.zeros(sample.n)
    influence[rows] = observed / total_observed - expected / total_expected
    # The observational rows influence E through the Cox model's coefficients and baseline hazard.
    # So E is differentiated with respect to the coefficients, and to each time's log hazard.
    model_weights = weights * _share_of_model_error(fit, x, cumulative_hazard, bounds)
    by_coefficients = (model_weights * cumulative_hazard) @ x
    by_baseline = risk_sets.sum_over_risk_sets(model_weights * relative_risk) * baseline_hazard
    on_expected = fit.cox.influence(fit.submodel.regressors, by_coefficients, by_baseline)
    influence[fit.submodel.rows] = -on_expected / total_expected
    return _LogRatio(np.log(total_observed / total_expected), influence, extra_variance)


def _predict_relative_risk(fit: CoxFit, x: Array) -> Array:
    """Return each row's factor on the baseline hazard. `x` has shape (rows, coefficients)."""
    # The baseline belongs to a linear predictor that was shifted to avoid overflow. Any fitted row
    # shows the size of that shift.
    shifted_eta = fit.cox.sums.eta
    top_row = shifted_eta.argmax()
    shift = fit.submodel.regressors.values[top_row] @ fit.cox.coef - shifted_eta[top_row]
    return np.exp(np.minimum(x @ fit.cox.coef - shift, 50))


def _check_enough_expected(expected: Array, weights: Array, arm: int) -> None:
    """Raise an error if the weighted `expected` counts, of shape (rows,), sum to too few events."""
    if not expected.sum() >= MIN_EXPECTED_EVENTS * weights.mean():
        raise FusionError(
            f"The {format_count(len(expected), ARM_NAMES[arm] + ' trial row')} with later "
            f"follow-up would be expected to have only {expected.sum() / weights.mean():.2g} "
            "events. The test needs more events."
        )


def _stopping_bound(hazard_at_horizon: Array) -> float:
    """Choose the cumulative hazard at which an ordinary row's follow-up is stopped.

    `hazard_at_horizon` has shape (rows,), and is each row's cumulative hazard if it were followed
    to the horizon. If the model is correct, a row survives to a cumulative hazard of c with
    probability exp(-c). So if at most k rows can reach c = log(k / STOPPING_PROBABILITY), the
    probability that any of them does is at most STOPPING_PROBABILITY. The bound is the smallest
    such c. It is 5.3 if only one row has a very high risk.
    """
    k = np.arange(1, len(hazard_at_horizon) + 1)
    bounds = np.log(k / STOPPING_PROBABILITY)
    rows_that_can_reach = len(k) - np.searchsorted(np.sort(hazard_at_horizon), bounds, side="right")
    return float(bounds[rows_that_can_reach <= k][0])


def _is_extreme(fit: CoxFit, x: Array) -> Array:
    """Flag the rows of `x`, of shape (rows, coefficients), that lie far outside the fitted rows.

    The model's columns are orthonormal, so a distance here is proportional to the Mahalanobis one.
    """
    fitted = fit.submodel.regressors.values
    centre = fitted.mean(axis=0)
    furthest = np.linalg.norm(fitted - centre, axis=1).max()
    return np.linalg.norm(x - centre, axis=1) > EXTREME_DISTANCE * furthest + 1e-9


def _share_of_model_error(fit: CoxFit, x: Array, cumulative_hazard: Array, bounds: Array) -> Array:
    """Return the factor by which each row's derivative by the Cox model is scaled down.

    `x` has shape (rows, coefficients). The other arrays and the result have shape (rows,), and the
    factor is 1 for ordinary rows. A stopped row counts only up to its bound. Also, a count between
    0 and the bound has a standard deviation of at most half the bound. The delta method can give
    far more than that for an extreme covariate: it gives the expected count times the standard
    error s of the log hazard. So the count that is differentiated is limited to bound / (2s).
    """
    regressors = fit.submodel.regressors
    centred = x - regressors.values.mean(axis=0)
    log_hazard_variance = row_dots(centred @ fit.cox.covariance(regressors), centred)
    largest_count = bounds / np.maximum(2 * np.sqrt(log_hazard_variance.clip(0)), 1)
    return largest_count / np.maximum(cumulative_hazard, largest_count)


def end_of_useful_follow_up(problem: Problem) -> float:
    """Return the time, at most the horizon, until which both trial arms have enough follow-up."""
    follow_up = problem.follow_up_for(TRIAL_WITH_OUTCOME)
    end = follow_up.endpoint.horizon
    for arm in ARMS:
        rows = problem.sample.trial_rows_with_outcome(arm)
        rows = rows[follow_up.time[rows] > (follow_up.endpoint.landmark or 0)]
        # This is the reverse Kaplan-Meier curve, so early events do not count as short follow-up.
        risk_sets = follow_up.risk_sets(rows, CENSORED)
        censoring_hazard = BreslowSums(
            risk_sets, np.ones(len(rows)), np.zeros(len(rows))
        ).baseline_hazard
        share_followed = (1 - censoring_hazard).cumprod()
        times_with_too_few = follow_up.grid[share_followed < MIN_SHARE_FOLLOWED]
        if times_with_too_few.size:
            end = min(end, times_with_too_few[0].item())
    return end
