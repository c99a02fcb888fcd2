"""What the trial's own follow-up shows, to set beside an estimated curve."""

from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array
from surrofuse.fitting.follow_up import CAUSE, CENSORED
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import TRIAL
from surrofuse.models.cox import Breslow, RiskSets


class OwnCurve(NamedTuple):
    """One arm's Kaplan-Meier or Aalen-Johansen curve, on the fit's scale, and its rows' times."""

    x: Array
    y: Array
    times: Array


def trial_curves(problem: Problem, until: float) -> dict[int, OwnCurve]:
    """Each arm's, as far as it is followed. There are none if the trial has no follow-up."""
    sample, found = problem.sample, {}
    has_landmark = sample.at_risk is not None
    if (follow_up := sample.survival if has_landmark else sample.trial_follow_up) is None:
        return {}
    for arm in ARMS:
        if (rows := sample.rows(TRIAL, arm) if has_landmark else sample.followed(arm)).size:
            time = follow_up.time[rows]
            x, risk = _incidence(
                time, follow_up.status[rows], sample.weights[rows], min(until, time.max())
            )
            lost = np.r_[0, (np.diff(x) * risk[:-1]).cumsum()]
            on_scale = {"risk": risk, "survival": 1 - risk, "rmtl": lost, "rmst": x - lost}
            found[arm] = OwnCurve(x, on_scale[follow_up.endpoint.measure], time)
    return found


def _incidence(time: Array, status: Array, weights: Array, end: float) -> tuple[Array, Array]:
    """The corners of the cause's cumulative incidence, two at each step."""
    steps, last = np.unique(time, return_inverse=True)
    cause, any_cause = (
        Breslow(RiskSets(len(steps), last + 1, event), weights, np.zeros(len(time))).hazard
        for event in (status == CAUSE, status != CENSORED)
    )
    risk, shown = (
        (np.r_[1, (1 - any_cause).cumprod()[:-1]] * cause).cumsum(),
        (cause > 0) & (steps <= end),
    )
    return np.r_[0, steps[shown].repeat(2), end], np.r_[0, risk[shown]].repeat(2)
