"""Estimate the effect on a censored time-to-event outcome at many time horizons.

The models are fitted again at each horizon. A fit may have a landmark, which is the time at which
the surrogates are measured. Up to the landmark, the curve comes from the trial's own follow-up.
A "doubt" is a warning that has not been raised yet.

The modelled outcome Y, in `FollowUp.outcome`, is positive if the event of interest was observed by
the horizon, and 0 otherwise.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arguments import check_finite_numbers
from surrofuse.arrays import Array
from surrofuse.diagnostics.diagnosed import pool_doubts
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.fit_warnings import horizon_doubts
from surrofuse.display.numbers import choose_round_times
from surrofuse.effects.stacks import Stack, StackedFits
from surrofuse.errors import Doubt, FusionError
from surrofuse.inference.analysis import Analysis, fit_analysis
from surrofuse.inference.arm_means import ArmMeans
from surrofuse.inference.equation import PARAMETERS, Equation, Term
from surrofuse.inference.estimates import Estimates
from surrofuse.nuisances.censored import RETENTION
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import PROPENSITY, inverse_propensity
from surrofuse.parallel import with_progress
from surrofuse.problem.follow_up import Endpoint, FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.reading.survival import check_follow_up
from surrofuse.sources import TRIAL

N_DEFAULT_TIMES = 10


@dataclass(frozen=True)
class CurveEstimates:
    """The effect and the arm means at each time."""

    times: Array
    estimates: Estimates
    """Each label is a pair of a position in `times` and a parameter's name."""
    doubts: list[Doubt]

    def select_parameter(self, parameter: str) -> Estimates:
        """Return the effect, or one arm's mean, at every time."""
        return self.estimates.take((position, parameter) for position in range(len(self.times)))


class _CurvePoint(NamedTuple):
    """One fit's effect and arm means at one time, and the doubts about them."""

    estimates: Estimates
    doubts: list[Doubt]


def estimate_curve(fits: FitSet, times: Any) -> CurveEstimates:
    """Estimate the curve at the given times, or at default ones, pooled over any imputations."""
    follow_up = fits.problem.sample.follow_up
    if follow_up is None:
        raise FusionError("A curve needs a censored outcome: outcome='Surv(time, status) ~ ...'.")
    if times is None:
        times = np.unique(_default_times(follow_up))
    else:
        times = np.unique(check_finite_numbers("times", times))
    if times[0] < 0:
        raise FusionError(
            f"times has {times[0]:g}. Measure times from the start of follow-up, at 0."
        )

    curves = StackedFits.wrap(fits, len(times)).map_stacks(
        lambda stack: _member_curves(stack, times)
    )
    estimates = Estimates.pool(curve.estimates for curve in curves)
    return CurveEstimates(times, estimates, pool_doubts([curve.doubts for curve in curves]))


def _member_curves(stack: Stack, times: Array) -> Iterator[CurveEstimates]:
    """Yield the curve of each analysis in a stack, which is a group that is computed together."""
    horizons = with_progress(times.tolist(), "Horizons", stack.progress)
    points_by_time = [_member_points(stack, horizon) for horizon in horizons]
    for points in zip(*points_by_time, strict=True):
        labels = itertools.product(range(len(times)), PARAMETERS)
        estimates = Estimates.concatenate([point.estimates for point in points], labels)
        # `source` holds each row's influence, which is too much to keep for every imputation.
        yield CurveEstimates(times, replace(estimates, source=None), _merge_doubts(times, points))


def _merge_doubts(times: Array, points: Sequence[_CurvePoint]) -> list[Doubt]:
    """List each doubt about a curve once, with the times at which it applies."""
    times_by_doubt = defaultdict(list)
    for time, point in zip(times, points, strict=True):
        for doubt in dict.fromkeys(point.doubts):
            times_by_doubt[doubt].append(f"{time:g}")
    return [
        replace(doubt, text=f"At time {', '.join(doubt_times)}: {doubt.text}")
        for doubt, doubt_times in times_by_doubt.items()
    ]


def _member_points(stack: Stack, time: float) -> list[_CurvePoint]:
    """Return the point of the curve at one time, for each analysis in a stack."""
    analyses = _fit_at_horizon(stack, time)
    if analyses is None:
        return [_CurvePoint(_early_estimates(member, time), []) for member in stack.members]
    points = []
    for analysis in analyses:
        estimates = analysis.estimate.to_estimates(analysis.parameter_df)
        points.append(_CurvePoint(estimates, list(horizon_doubts(analysis))))
    return points


def _fit_at_horizon(stack: Stack, horizon: float) -> Sequence[Analysis] | None:
    """Fit a stack's analyses at a horizon. Return None if there is no event to fit by then.

    Only the events after any landmark count.
    """
    original = stack.members[0].problem
    endpoint = original.sample.required_follow_up.endpoint
    if horizon == endpoint.horizon:
        return stack.members
    if horizon <= (endpoint.landmark or 0):
        return None
    endpoint = replace(endpoint, horizon=horizon)
    problem = original.with_endpoint(endpoint)
    study = problem.outcome_source  # This is the study whose outcomes the estimate relies on.
    if not problem.follow_up_for(study).outcome[problem.rows(study, None)].any():
        return None
    check_follow_up(problem.sample.required_follow_up, problem.options)
    return stack.at_horizon(endpoint)


def _early_estimates(analysis: Analysis, time: float) -> Estimates:
    """Estimate the curve at a time by which there is no event after the landmark.

    This is the trial's own Kaplan-Meier or Aalen-Johansen estimate, from its follow-up until the
    landmark. With no landmark, or no trial event, it is the measure's value for a risk of zero.
    """
    fitted_endpoint = analysis.problem.sample.required_follow_up.endpoint
    landmark = min(time, fitted_endpoint.landmark or 0)
    endpoint = replace(fitted_endpoint, horizon=time, landmark=landmark)
    if landmark:
        problem = _trial_problem(analysis.problem, endpoint)
        if problem.sample.required_follow_up.outcome[: problem.sample.n_rct].any():
            equation = Equation("Kaplan-Meier", _trial_outcome_terms, efficient=False)
            trial_analysis = fit_analysis(
                equation, problem, replace(analysis.method, progress=False)
            )
            return trial_analysis.estimate.to_estimates(analysis.parameter_df)
    without_events, _ = endpoint.intercept_and_slope
    no_variance = (np.zeros((2, 1)),)
    return ArmMeans(np.full(2, without_events), no_variance).to_estimates(analysis.parameter_df)


def _trial_problem(problem: Problem, endpoint: Endpoint) -> Problem:
    """Keep only the propensity score and the model of the trial's censoring before the landmark."""
    # The surrogates are not used here, so a row that lacks them does not count as censored.
    follow_up = replace(problem.sample.required_follow_up, lacks_surrogates=False)
    nuisances = {
        name: nuisance
        for name, nuisance in problem.nuisances.items()
        if name in (PROPENSITY.name, RETENTION.name)
    }
    reduced = replace(
        problem,
        sample=replace(problem.sample, follow_up=follow_up),
        nuisances=nuisances,
        options=replace(problem.options, normalize=True, targets_trial=False),
    )
    return reduced.with_endpoint(endpoint)


def _trial_outcome_terms(arm: Arm) -> list[Term]:
    """Define an arm's mean as the inverse probability weighted mean of its trial outcomes."""
    trial = arm.trial
    return [Term(trial, inverse_propensity(trial), trial.follow_up.outcome[trial.index])]


def _default_times(follow_up: FollowUp) -> Array:
    """Return evenly spaced times up to the horizon, from the first observational event on."""
    start = follow_up.endpoint.landmark or 0.0
    grid = np.linspace(start, follow_up.endpoint.horizon, N_DEFAULT_TIMES + 1)
    # Rounding turns a time such as 0.30000000000000004 into 0.3. The horizon must stay exact.
    inner_times = np.array([float(f"{time:.12g}") for time in grid[1:-1]])
    obs = slice(follow_up.n_rct, None)
    first_event = follow_up.time[obs][follow_up.outcome[obs] > 0].min()
    return np.append(inner_times[inner_times > first_event], grid[-1])


def choose_report_times(problem: Problem, year: float | None) -> list[float]:
    """Choose round times for a report, leaving out those by which some arm has had no event.

    The horizon is always included. `year` is the length of a year in the data's unit, if known.
    """
    endpoint = problem.sample.required_follow_up.endpoint
    *round_numbers, horizon = choose_round_times(endpoint.horizon, year)
    trial_start = _time_of_events_in_all_arms(problem, TRIAL)
    later_start = _time_of_events_in_all_arms(problem, problem.outcome_source)
    times = []
    for time in round_numbers:
        start = trial_start if time <= (endpoint.landmark or 0) else later_start
        if time > start:
            times.append(time)
    return [*times, horizon]


def _time_of_events_in_all_arms(problem: Problem, study: str) -> float:
    """Return the first time by which every arm of a study has had an event. It may be infinite."""
    follow_up = problem.follow_up_for(study)
    first_events = []
    for arm in problem.source_arms(study):
        rows = problem.rows(study, arm)
        event_times = follow_up.time[rows][follow_up.outcome[rows] > 0]
        first_events.append(event_times.min(initial=np.inf))
    return max(first_events)
