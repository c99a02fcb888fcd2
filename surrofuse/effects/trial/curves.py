"""What the trial's own follow-up shows: Kaplan-Meier and Aalen-Johansen curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.effects.trial.allocation import Allocation
from surrofuse.models.cox import Breslow, RiskSets
from surrofuse.problem.follow_up import CAUSE, COMPETING, FollowUp
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class Incidence:
    """The Aalen-Johansen estimate, which with one cause is 1 less Kaplan-Meier's."""

    times: Array
    cause: Breslow
    competing: Breslow

    @classmethod
    def of(cls, time: Array, status: Array, weights: Array) -> Incidence:
        """Estimate the two hazards at each distinct time."""
        times, last = np.unique(time, return_inverse=True)
        cause, competing = (
            Breslow(RiskSets(len(times), last + 1, status == each), weights, np.zeros(len(time)))
            for each in (CAUSE, COMPETING)
        )
        return cls(times, cause, competing)

    @property
    def event_free(self) -> Array:
        """The chance of no event of any cause: 1, and then that just after each time."""
        return np.r_[1, (1 - self.cause.hazard - self.competing.hazard).clip(0).cumprod()]

    @property
    def steps(self) -> Array:
        """The chance of an event of the cause at each time."""
        return self.event_free[:-1] * self.cause.hazard

    def mean(self, outcomes: Array) -> tuple[float, Array]:
        """The mean of Y, given its value for an event at each time, and each row's influence."""
        parts, free = self.steps * outcomes, self.event_free
        later = np.r_[parts[::-1].cumsum()[::-1][1:], 0]
        forgone = free[:-1] * later / np.where(free[1:] > 0, free[1:], np.inf)
        influence = self.cause.influence(parts - self.cause.hazard * forgone)
        return parts.sum(), influence - self.competing.influence(self.competing.hazard * forgone)


def trial_follow_up(sample: Sample, arm: int | None) -> tuple[FollowUp, Index]:
    """The trial's follow-up from time 0 to the horizon, and the rows of an arm that have any."""
    if sample.at_risk is None:
        assert sample.trial_follow_up is not None
        return sample.trial_follow_up, sample.followed(arm)
    whole, trial = sample.survival, slice(sample.n_rct)
    own = FollowUp(whole.endpoint, whole.time[trial], whole.status[trial], 0, whole.arm[trial])
    return own, sample.rows(TRIAL, arm)


class OwnCurve(NamedTuple):
    """One arm's Kaplan-Meier or Aalen-Johansen curve, on the fit's scale, and its rows' times."""

    x: Array
    y: Array
    times: Array


def trial_curves(allocation: Allocation, until: float) -> dict[int, OwnCurve]:
    """Each arm's curve, as far as it is followed. There are none if the trial has no follow-up."""
    sample = allocation.sample
    found = {}
    for arm in ARMS if sample.trial_follow_up is not None else ():
        follow_up, rows = trial_follow_up(sample, arm)
        rows = allocation.usable(rows)
        if rows.size:
            time = follow_up.time[rows]
            curve = Incidence.of(time, follow_up.status[rows], allocation.weights[rows])
            end = min(until, time.max())
            shown = (curve.cause.hazard > 0) & (curve.times <= end)
            x = np.r_[0, curve.times[shown].repeat(2), end]  # two corners at each step
            risk = np.r_[0, curve.steps.cumsum()[shown]].repeat(2)
            lost = np.r_[0, (np.diff(x) * risk[:-1]).cumsum()]
            on_scale = {"risk": risk, "survival": 1 - risk, "rmtl": lost, "rmst": x - lost}
            found[arm] = OwnCurve(x, on_scale[follow_up.endpoint.measure], time)
    return found
