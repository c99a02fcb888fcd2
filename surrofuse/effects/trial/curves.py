"""Estimate Kaplan-Meier and Aalen-Johansen curves from the trial's own follow-up.

Let h_j and c_j be the hazards, at the j-th distinct time, of the cause of interest and of competing
causes. The probability of no event by that time is S_j = Π_{k ≤ j} (1 − h_k − c_k), and the risk of
the cause rises there by S_{j−1}·h_j. With no competing events, the risk is 1 minus Kaplan-Meier's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.effects.trial.allocation import Allocation
from surrofuse.models.cox import BreslowSums, RiskSets
from surrofuse.problem.follow_up import CAUSE, COMPETING, FollowUp
from surrofuse.problem.sample import Sample
from surrofuse.sources import TRIAL


@dataclass(frozen=True)
class AalenJohansen:
    """The Aalen-Johansen estimate of the cumulative incidence of one cause."""

    times: Array
    """The distinct times, in increasing order."""
    cause: BreslowSums
    competing: BreslowSums
    """The `baseline_hazard` of these two fields is h and c, each with shape (times,)."""

    @classmethod
    def fit(cls, time: Array, status: Array, weights: Array) -> AalenJohansen:
        """Estimate the two hazards at each distinct time. The arguments have shape (rows,)."""
        times, time_positions = np.unique(time, return_inverse=True)

        def nelson_aalen(has_event: Array) -> BreslowSums:
            """Return the Nelson-Aalen hazard, which is Breslow's with a linear predictor of 0."""
            n_times_at_risk = time_positions + 1
            risk_sets = RiskSets(len(times), n_times_at_risk, has_event)
            return BreslowSums(risk_sets, weights, np.zeros(len(time)))

        return cls(times, nelson_aalen(status == CAUSE), nelson_aalen(status == COMPETING))

    @property
    def event_free(self) -> Array:
        """S, at the start and then just after each time, with shape (times + 1,)."""
        no_event = 1 - self.cause.baseline_hazard - self.competing.baseline_hazard
        return np.r_[1, no_event.clip(0).cumprod()]

    @property
    def risk_steps(self) -> Array:
        """The probability of an event of the cause at each time, with shape (times,)."""
        return self.event_free[:-1] * self.cause.baseline_hazard

    def mean(self, outcomes: Array) -> tuple[float, Array]:
        """Return the mean of an outcome Y, and each row's influence on it, with shape (rows,).

        `outcomes` has the value y_j of Y for an event of the cause at each time. Otherwise Y is 0,
        so the mean is the sum of the terms S_{j−1}·h_j·y_j.
        """
        terms = self.risk_steps * outcomes
        later_terms = np.r_[terms[::-1].cumsum()[::-1][1:], 0]
        # Each later term has the factor 1 − h_j − c_j = S_j / S_{j−1}. So as either hazard at time
        # j rises, their sum falls at this rate.
        event_free = self.event_free
        event_free_after = np.where(event_free[1:] > 0, event_free[1:], np.inf)
        later_loss = event_free[:-1] * later_terms / event_free_after
        # These calls take the derivatives by the logarithms of the hazards.
        through_cause = self.cause.influence(terms - self.cause.baseline_hazard * later_loss)
        through_competing = self.competing.influence(self.competing.baseline_hazard * later_loss)
        return terms.sum(), through_cause - through_competing


def trial_follow_up(sample: Sample, arm: int | None) -> tuple[FollowUp, Index]:
    """Return the trial's follow-up from time 0 to the horizon, and an arm's rows that have any."""
    if sample.measured_at_landmark is None:
        assert sample.trial_follow_up is not None
        return sample.trial_follow_up, sample.trial_rows_with_outcome(arm)
    # The surrogates are measured at a landmark time, so every trial row has a time and a status.
    # `FollowUp` ends its first `n_rct` rows at the landmark. With n_rct=0 it keeps their whole
    # follow-up, up to the horizon.
    both_studies = sample.required_follow_up
    trial = slice(sample.n_rct)
    follow_up = FollowUp(
        both_studies.endpoint,
        both_studies.time[trial],
        both_studies.status[trial],
        n_rct=0,
        arm=both_studies.arm[trial],
    )
    return follow_up, sample.rows(TRIAL, arm)


class TrialCurve(NamedTuple):
    """One arm's Kaplan-Meier or Aalen-Johansen curve, as the corners of a line to plot."""

    x: Array
    y: Array
    """The fit's measure at each time in `x`, such as the risk or the restricted mean time."""
    follow_up_times: Array
    """The follow-up time of each of the arm's rows."""


def trial_curves(allocation: Allocation, until: float) -> dict[int, TrialCurve]:
    """Return the curve of each arm that has follow-up, up to `until` or its last time."""
    sample = allocation.sample
    if sample.trial_follow_up is None:
        return {}
    curves = {}
    for arm in ARMS:
        follow_up, rows = trial_follow_up(sample, arm)
        rows = allocation.usable_rows(rows)
        if rows.size:
            curves[arm] = _arm_curve(follow_up, rows, allocation.weights[rows], until)
    return curves


def _arm_curve(follow_up: FollowUp, rows: Index, weights: Array, until: float) -> TrialCurve:
    """Estimate the curve of some rows, which have the given weights."""
    time = follow_up.time[rows]
    estimate = AalenJohansen.fit(time, follow_up.status[rows], weights)
    end = min(until, time.max())
    has_step = (estimate.cause.baseline_hazard > 0) & (estimate.times <= end)
    # The line has two corners at each step.
    x = np.r_[0, estimate.times[has_step].repeat(2), end]
    risk = np.r_[0, estimate.risk_steps.cumsum()[has_step]].repeat(2)
    # The mean time lost is the area under the risk curve.
    time_lost = np.r_[0, (np.diff(x) * risk[:-1]).cumsum()]
    by_measure = {"risk": risk, "survival": 1 - risk, "rmtl": time_lost, "rmst": x - time_lost}
    return TrialCurve(x, by_measure[follow_up.endpoint.measure], time)
