"""The effect on a censored outcome at many horizons."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.arguments import finite_numbers
from surrofuse.arrays import Array
from surrofuse.diagnostics.at_risk import follow_up_doubts
from surrofuse.diagnostics.separation import model_doubts
from surrofuse.diagnostics.wild_fit import wild_fit
from surrofuse.errors import Doubt, FusionError, FusionWarning, listing
from surrofuse.fitting.follow_up import FollowUp
from surrofuse.inference.analysis import Analyses, Analysis, analyse
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.parallel import with_progress
from surrofuse.reading.survival import check_follow_up, read_endpoint

DEFAULT_TIMES = 10


@dataclass(frozen=True)
class CurveEstimates:
    """The effect and the arm means at each time."""

    times: Array
    estimates: Estimates
    """Labelled by the time's place and the parameter."""
    doubts: list[Doubt]

    def of(self, parameter: str) -> Estimates:
        """One of them, at every time."""
        return self.estimates.take((place, parameter) for place in range(len(self.times)))


def estimate_curve(analyses: Analyses, times: Any) -> CurveEstimates:
    """Fit again at each horizon."""
    follow_up = analyses[0].problem.sample.follow_up
    if follow_up is None:
        raise FusionError("A curve needs a censored outcome: outcome='Surv(time, status) ~ ...'.")
    times = np.unique(
        _default_times(follow_up) if times is None else finite_numbers("times", times)
    )
    flagged: dict[type[FusionWarning], list[float]] = {}

    def curve_of(analysis: Analysis) -> Estimates:
        points = []
        for time in with_progress(times, "Horizons", analysis.method.progress):
            at = _at_horizon(analysis, analysis.problem.sample.followed, float(time))
            points.append(at.estimate.labelled(at.df))
            for doubt in (*model_doubts(at), *follow_up_doubts(at), *wild_fit(at)):
                flagged.setdefault(doubt.category, []).append(time)
        return Estimates.joined(points, itertools.product(range(len(times)), PARAMETERS))

    estimates = Estimates.pooled(map(curve_of, analyses))
    doubts = [
        Doubt(
            category,
            "curve",
            None,
            f"Raised at {listing(dict.fromkeys(at), len(times))}. Fit there for the details.",
        )
        for category, at in flagged.items()
    ]
    return CurveEstimates(times, estimates, doubts)


def _default_times(follow_up: FollowUp) -> Array:
    """Even steps up to the horizon, from the first event on."""
    start, obs = follow_up.endpoint.landmark or 0.0, slice(follow_up.n_rct, None)
    times = np.linspace(start, follow_up.endpoint.horizon, DEFAULT_TIMES + 1)[1:]
    first = follow_up.time[obs][follow_up.payoff[obs] > 0].min()
    return np.append(times[:-1][times[:-1] > first], times[-1])


def _at_horizon(analysis: Analysis, follow_up: FollowUp, horizon: float) -> Analysis:
    problem, old = analysis.problem, follow_up.endpoint
    if horizon == old.horizon:
        return analysis
    endpoint = read_endpoint(horizon, old.measure, old.cause, old.landmark)
    moved = replace(follow_up, endpoint=endpoint)
    check_follow_up(moved, problem.sample.treatment)
    outcome = np.where(problem.sample.in_trial, np.nan, moved.payoff)
    sample = replace(problem.sample, follow_up=moved, outcome=outcome)
    problem = replace(problem, sample=sample, options=replace(problem.options, endpoint=endpoint))
    return analyse(analysis.equation, problem, replace(analysis.method, progress=False))
