"""The effect on a censored outcome at many horizons."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.arguments import finite_numbers
from surrofuse.arrays import Array
from surrofuse.diagnostics.diagnosed import pooled_doubts
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.fit_warnings import horizon_doubts
from surrofuse.display.numbers import round_times
from surrofuse.effects.stacks import Stack, Stacks
from surrofuse.errors import Doubt, FusionError
from surrofuse.inference.analysis import Analysis, analyse
from surrofuse.inference.arm_means import ArmMeans
from surrofuse.inference.equation import PARAMETERS, Equation, Term
from surrofuse.inference.estimates import Estimates
from surrofuse.nuisances.censored import RETENTION
from surrofuse.nuisances.quantities import Arm
from surrofuse.nuisances.standard import PROPENSITY, inverse_propensity
from surrofuse.parallel import with_progress
from surrofuse.problem.follow_up import FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.reading.survival import check_follow_up
from surrofuse.sources import TRIAL

DEFAULT_TIMES = 10


@dataclass(frozen=True)
class CurveEstimates:
    """The effect and the arm means at each time."""

    times: Array
    estimates: Estimates
    """Labelled by the time's place and the parameter."""
    doubts: list[Doubt]

    def of(self, parameter: str) -> Estimates:
        """The effect or one arm's mean, at every time."""
        return self.estimates.take((place, parameter) for place in range(len(self.times)))


def estimate_curve(fits: FitSet, times: Any) -> CurveEstimates:
    """Fit again at each horizon."""
    follow_up = fits.problem.sample.follow_up
    if follow_up is None:
        raise FusionError("A curve needs a censored outcome: outcome='Surv(time, status) ~ ...'.")
    times = np.unique(
        _default_times(follow_up) if times is None else finite_numbers("times", times)
    )
    if times[0] < 0:
        raise FusionError(f"times has {times[0]:g}. Count them from the start of follow-up, at 0.")
    found = Stacks.of(fits, len(times)).each(lambda stack: _curves(stack, times.tolist()))
    curves, doubts = zip(*found, strict=True)
    return CurveEstimates(times, Estimates.pooled(curves), pooled_doubts(doubts))


def _curves(stack: Stack, times: list[float]) -> Iterator[tuple[Estimates, list[Doubt]]]:
    """Each member's curve, and its doubts with the times that they apply to."""
    by_time = [_points(stack, time) for time in with_progress(times, "Horizons", stack.progress)]
    for own in zip(*by_time, strict=True):
        points, found = zip(*own, strict=True)
        raised = defaultdict(list)
        for time, doubts in zip(times, found, strict=True):
            for doubt in dict.fromkeys(doubts):
                raised[doubt].append(time)
        curve = Estimates.joined(points, itertools.product(range(len(times)), PARAMETERS))
        yield (
            # The source has a column for each row, which is too much to keep for every imputation.
            replace(curve, source=None),
            [
                replace(doubt, text=f"At time {', '.join(f'{t:g}' for t in at)}: {doubt.text}")
                for doubt, at in raised.items()
            ],
        )


def _points(stack: Stack, time: float) -> list[tuple[Estimates, list[Doubt]]]:
    """Each member's estimate at one time, and the doubts about it."""
    if (fused := _at_horizon(stack, time)) is None:
        return [(trial_alone(analysis, time), []) for analysis in stack.members]
    return [
        (each.estimate.labelled(each.parameter_df), list(horizon_doubts(each))) for each in fused
    ]


def _default_times(follow_up: FollowUp) -> Array:
    """Even steps up to the horizon, from the first event on."""
    start, obs = follow_up.endpoint.landmark or 0.0, slice(follow_up.n_rct, None)
    times = np.linspace(start, follow_up.endpoint.horizon, DEFAULT_TIMES + 1)[1:]
    times = np.array([*(float(f"{time:.12g}") for time in times[:-1]), times[-1]])
    first = follow_up.time[obs][follow_up.outcome[obs] > 0].min()
    return np.append(times[:-1][times[:-1] > first], times[-1])


def report_times(problem: Problem, year: float | None) -> list[float]:
    """Round times up to the horizon, less any by which an arm has had no event to estimate from."""
    endpoint = problem.sample.survival.endpoint

    def first_events(source: str) -> float:
        follow_up, rows = (
            problem.follow_up_of(source),
            (problem.rows(source, arm) for arm in problem.arms_of(source)),
        )
        return max(
            follow_up.time[own][follow_up.outcome[own] > 0].min(initial=np.inf) for own in rows
        )

    *times, horizon = round_times(endpoint.horizon, year)
    early, late = first_events(TRIAL), first_events(problem.outcome_source)
    landmark = endpoint.landmark or 0
    return [time for time in times if time > (early if time <= landmark else late)] + [horizon]


def _at_horizon(stack: Stack, horizon: float) -> Sequence[Analysis] | None:
    """The fits at that horizon; None if there is no event past any landmark by then."""
    analysis = stack.members[0]
    old = analysis.problem.sample.survival.endpoint
    if horizon == old.horizon:
        return stack.members
    if horizon <= (old.landmark or 0):
        return None
    problem = analysis.problem.until(replace(old, horizon=horizon))
    source = problem.outcome_source
    if not problem.follow_up_of(source).outcome[problem.rows(source, None)].any():
        return None
    check_follow_up(problem.sample.survival, problem.options)
    return stack.until(replace(old, horizon=horizon))


def _own_outcome(arm: Arm) -> list[Term]:
    trial = arm.trial
    return [Term(trial, inverse_propensity(trial), trial.follow_up.outcome[trial.index])]


def trial_alone(analysis: Analysis, time: float) -> Estimates:
    """Up to a landmark, the trial's own Kaplan-Meier or Aalen-Johansen estimate. Else no events."""
    whole, old = analysis.problem, analysis.problem.sample.survival.endpoint
    endpoint = replace(old, horizon=time, landmark=min(time, old.landmark or 0))
    if endpoint.landmark:
        sample = replace(whole.sample, follow_up=replace(whole.sample.survival, unmeasured=False))
        kept = {k: n for k, n in whole.nuisances.items() if k in (PROPENSITY.name, RETENTION.name)}
        options = replace(whole.options, normalize=True, targets_trial=False)
        problem = replace(whole, sample=sample, nuisances=kept, options=options).until(endpoint)
        if problem.sample.survival.outcome[: sample.n_rct].any():
            equation = Equation("Kaplan-Meier", _own_outcome, efficient=False)
            own = analyse(equation, problem, replace(analysis.method, progress=False))
            return own.estimate.labelled(analysis.parameter_df)
    return ArmMeans(np.full(2, endpoint.scale[0]), (np.zeros((2, 1)),)).labelled(
        analysis.parameter_df
    )
