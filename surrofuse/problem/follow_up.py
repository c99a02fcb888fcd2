"""Describe a censored time-to-event outcome, and turn it into one number Y at a time horizon.

Y is 0 for a row that has no event of the cause of interest by the horizon. For an event at time T,

    Y = 1                  if the measure is the risk or the survival probability,
    Y = 1 − T / horizon    if it is the restricted mean survival time (RMST) or time lost (RMTL).

Each measure is then a linear function of the mean of Y.

The landmark is an optional time at which the surrogates are measured. A row whose follow-up ends
before the landmark has no surrogates. A row "exits" when it has an event or is censored. The hazard
models are fitted on a grid of exit times, which is made coarser for very large studies.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.models.cox import RiskSets
from surrofuse.sources import OBS, TRIAL

CENSORED = 0
CAUSE = 1
COMPETING = 2
"""The status codes: censored, an event of the cause of interest, and a competing event."""

MEASURES = {
    "risk": "risk",
    "survival": "survival",
    "rmst": "restricted mean survival time",
    "rmtl": "mean time lost",
}
"""The values of the option `measure`, each with its name in a sentence."""

TIME_ROUNDING_ERROR = 5e-7
"""The relative rounding error of a time that was computed in single precision."""

MAX_CELLS = 10_000_000
"""The grid may be made coarser if (observational rows) × (distinct exit times) exceeds this."""

SHARE_PER_STEP = 0.01
MIN_STEPS_PER_ARM = 12
MAX_STEPS_PER_ARM = 64
"""In an average step of a coarse grid, 1% of an arm's rows exit, within these limits."""


@dataclass(frozen=True)
class Endpoint:
    """The options that define Y from a time and a status."""

    horizon: float
    measure: str = "risk"
    """A key of `MEASURES`."""
    cause: int | str | None = None
    """With competing risks, the user's label of the status that is the event of interest."""
    landmark: float | None = None
    uses_pseudo_outcomes: bool = True
    """Whether the estimator uses pseudo-outcomes, which are augmented inverse probability of
    censoring weighted outcomes. They also correct the error that a coarse grid causes."""

    @property
    def intercept_and_slope(self) -> tuple[float, float]:
        """The intercept a and the slope b for which the reported measure is a + b·E[Y]."""
        by_measure = {
            "risk": (0.0, 1.0),
            "survival": (1.0, -1.0),
            "rmtl": (0.0, self.horizon),
            "rmst": (self.horizon, -self.horizon),
        }
        return by_measure[self.measure]

    @property
    def is_probability(self) -> bool:
        """Whether the measure is a probability, as opposed to a mean time."""
        return self.measure in ("risk", "survival")

    @property
    def sources(self) -> tuple[str, ...]:
        """The studies in which every row needs a time and a status."""
        if self.landmark is None:
            return (OBS,)
        return (TRIAL, OBS)

    def outcome_of_event(self, time: Array) -> Array:
        """Return Y for an event of the cause at each time: 1, or the share of time that is lost."""
        if self.is_probability:
            return np.ones_like(time)
        return 1 - time / self.horizon

    def reaches_landmark(self, time: Array, censored: Array) -> Array:
        """Flag the rows that reach the landmark without an event. With no landmark, all rows do."""
        if self.landmark is None:
            return np.ones(len(time), dtype=bool)
        return (time > self.landmark) | ((time == self.landmark) & censored)


@dataclass(frozen=True)
class FollowUp:
    """Each row's time and status. The arrays have the shape (rows,), with the trial's rows first.

    An observational row is followed until the horizon. A trial row is followed only until the
    landmark, and not at all if there is no landmark. If the trial also has later follow-up, that is
    kept in a second `FollowUp` with `n_rct=0`, which treats the trial's rows as observational rows.
    """

    endpoint: Endpoint
    time: Array
    """The time of the event or of censoring. It is NaN if the row's outcome is missing."""
    status: Array
    """`CENSORED`, `CAUSE` or `COMPETING`."""
    n_rct: int
    """The number of trial rows."""
    arm: Array
    """The treatment: 1, 0, or NaN if it is unknown."""
    n_excluded_at_landmark: int = 0
    """The number of observational rows that were excluded for not reaching the landmark."""
    lacks_surrogates: Array | bool = False
    """Flags for the trial rows that reach the landmark but whose surrogates are missing. They count
    as censored just after the landmark, so the other rows of their arm represent them."""

    @classmethod
    def from_times(
        cls, endpoint: Endpoint, time: Array, status: Array, n_rct: int, arm: Array
    ) -> FollowUp:
        """Build the follow-up, treating times that differ only by rounding error as tied."""
        distinct, positions = np.unique(time, return_inverse=True)
        tolerance = 1e-12 * distinct + 1e-10 * endpoint.horizon
        ties_with_previous = np.diff(distinct, prepend=-np.inf) <= tolerance
        # Every time is replaced by the first time of its group of ties.
        starts_group = ~ties_with_previous
        group = starts_group.cumsum() - 1
        merged_time = distinct[starts_group][group][positions]
        return cls(endpoint, merged_time, status, n_rct, arm).with_endpoint(endpoint)

    def with_endpoint(self, endpoint: Endpoint) -> FollowUp:
        """Return the follow-up for another horizon or landmark.

        A time that is within rounding error of the horizon or the landmark is set equal to it.
        """
        time = self.time
        for cutoff in (endpoint.landmark, endpoint.horizon):
            if cutoff:
                time = np.where(np.abs(time - cutoff) <= TIME_ROUNDING_ERROR * cutoff, cutoff, time)
        return replace(self, endpoint=endpoint, time=time)

    @cached_property
    def measured_at_landmark(self) -> Array:
        """Flags for the rows that reach the landmark and have surrogates. With no landmark, all."""
        reaches_landmark = self.endpoint.reaches_landmark(self.time, self.status == CENSORED)
        return reaches_landmark & ~np.asarray(self.lacks_surrogates)

    @cached_property
    def has_any_event(self) -> Array:
        """Flags for the rows that have an event of any cause while they are followed."""
        return (self.status != CENSORED) & (self.time <= self._followed_until)

    @cached_property
    def censored(self) -> Array:
        """Flags for the rows that are censored while they should still be followed."""
        censored_early = (self.status == CENSORED) & (self.time < self._followed_until)
        return censored_early | self.lacks_surrogates

    @cached_property
    def outcome(self) -> Array:
        """Each row's Y. A row without an observed event of the cause has 0, even if censored."""
        has_event = self.has_any_event & (self.status == CAUSE)
        return np.where(has_event, self.endpoint.outcome_of_event(self.time), 0.0)

    @property
    def obs_outcome(self) -> Array:
        """Each observational row's Y. It is NaN on trial rows, and where the outcome is missing."""
        return np.where(self._in_trial | np.isnan(self.time), np.nan, self.outcome)

    def ends_before_horizon(self, rows: Index) -> bool:
        """Say whether the longest follow-up among some rows is censored before the horizon.

        The data then say nothing about the time between that censoring and the horizon.
        """
        time = self.time[rows]
        if time.size == 0:
            return False
        return bool(self.censored[rows][time == time.max()].any())

    @cached_property
    def grid(self) -> Array:
        """The increasing times at which the hazards are estimated, with shape (grid times,).

        These are all the observational rows' exit times up to the horizon, unless there are too
        many. A coarse grid combines three subsets of them: one for each arm, and one that is evenly
        spaced. So no step covers much of the time, or many of an arm's rows, however small the arm.
        """
        exit_times = self._distinct_exit_times
        has_time = np.isfinite(self.time)
        n_obs = has_time.sum() - self.n_rct
        refinement = self._grid_refinement(n_obs)
        # Each of the three subsets has at most MAX_STEPS_PER_ARM * refinement times.
        largest_coarse_grid = 3 * MAX_STEPS_PER_ARM * refinement
        if len(exit_times) <= max(MAX_CELLS / n_obs, largest_coarse_grid):
            return exit_times

        treated = self.arm == 1
        arm_grids = [
            self._coarse_grid_for_arm(in_arm, refinement)
            for in_arm in (has_time & treated, has_time & ~treated)
        ]
        n_even = max(len(arm_grid) for arm_grid in arm_grids)
        even_times = np.linspace(exit_times[0], exit_times[-1], n_even, endpoint=False)
        even_grid = exit_times[np.searchsorted(exit_times, even_times)]
        return np.unique(np.hstack([even_grid, *arm_grids]))

    @property
    def has_coarse_grid(self) -> bool:
        """Whether the grid has fewer times than the data."""
        return len(self.grid) < len(self._distinct_exit_times)

    def event_outcomes_on_grid(self, rows: Index) -> Array:
        """Return Y for an event of the cause at each time of the grid, with shape (grid times,).

        On a coarse grid, this is the mean Y of those of the `rows` whose event is in that step.
        """
        at_grid_times = self.endpoint.outcome_of_event(self.grid)
        if not self.has_coarse_grid:
            return at_grid_times
        risk_sets = self.risk_sets(rows, CAUSE)
        # A row's event is placed at the last grid time at which the row is at risk.
        n_events, outcome_sums = risk_sets.sum_by_last_time(
            np.stack([risk_sets.has_event, self.outcome[rows]])
        )
        return np.where(n_events > 0, outcome_sums / np.maximum(n_events, 1), at_grid_times)

    def count_times_at_risk(self, rows: Index) -> Index:
        """Count, for each of some observational rows, the grid times at which it is at risk.

        A row is at risk up to and including the first grid time that is not before its own time.
        """
        time = self.time[rows]
        grid = self.grid
        n_times = np.minimum(np.searchsorted(grid, time) + 1, len(grid))
        if self.has_coarse_grid:
            # An event moves up to the next grid time, but censoring moves to the nearer one.
            # Otherwise each risk set would be too large by half of a step's censored rows.
            midpoint = (grid[n_times - 1] + grid[n_times - 2]) / 2
            moves_down = self.censored[rows] & (n_times > 1) & (time < midpoint)
            n_times[moves_down] -= 1
        return n_times

    def count_grid_times_until(self, time: Array) -> Index:
        """Count the grid times up to each of the given times, which may be another study's.

        On a coarse grid, a time after the first grid time is first moved to the nearest one.
        """
        thresholds = self.grid
        if self.has_coarse_grid:
            midpoints = (self.grid[1:] + self.grid[:-1]) / 2
            thresholds = np.r_[self.grid[0], midpoints]
        # The factor lets a time reach a grid time that it equals up to rounding error.
        return np.searchsorted(thresholds, time * (1 + 1e-9), side="right")

    def risk_sets(self, rows: Index, status: int) -> RiskSets:
        """Return some observational rows' risk sets, for the Cox model of the given status."""
        if status == CENSORED:
            # At a tie, events come before censoring. So a row with an event is not at risk of
            # censoring at its last time.
            n_times_at_risk = self.count_times_at_risk(rows) - self.has_any_event[rows]
            return RiskSets(len(self.grid), n_times_at_risk, self.censored[rows])
        has_event = self.has_any_event[rows] & (self.status[rows] == status)
        return RiskSets(len(self.grid), self.count_times_at_risk(rows), has_event)

    def trial_risk_sets(self, rows: Index) -> RiskSets:
        """Return some trial rows' risk sets for being censored before the landmark."""
        censored = self.censored[rows]
        time = np.minimum(self.time, self._followed_until)[rows]
        # A row that reaches the landmark with its surrogates is in every risk set.
        time = np.where(self.measured_at_landmark[rows], np.inf, time)
        censoring_times = np.unique(time[censored])
        # A row is at risk at all earlier times, and at its own time only if it is censored then.
        n_times_at_risk = np.searchsorted(censoring_times, time) + censored
        return RiskSets(len(censoring_times), n_times_at_risk, censored)

    @property
    def _in_trial(self) -> Array:
        return np.arange(len(self.time)) < self.n_rct

    @cached_property
    def _followed_until(self) -> Array:
        """The time up to which each row's follow-up is used."""
        return np.where(self._in_trial, self.endpoint.landmark or 0.0, self.endpoint.horizon)

    @cached_property
    def _exit_rows(self) -> Index:
        """The positions of the observational rows that exit by the horizon."""
        return self.n_rct + np.flatnonzero((self.has_any_event | self.censored)[self.n_rct :])

    @cached_property
    def _distinct_exit_times(self) -> Array:
        return np.unique(self.time[self._exit_rows])

    def _grid_refinement(self, n_obs: int) -> float:
        """Return the factor, from 1 to 5, by which a coarse grid's number of steps is increased."""
        if self.endpoint.uses_pseudo_outcomes:
            return 1
        # Without pseudo-outcomes, nothing corrects the grid's error. The steps then shrink as the
        # standard error does, in proportion to 1/√n, from n = 4,000 to n = 100,000.
        return np.clip(np.sqrt(n_obs / 4000), 1, 5)

    def _coarse_grid_for_arm(self, in_arm: Array, refinement: float) -> Array:
        """Choose grid times among the exit times of the arm whose rows `in_arm` flags."""
        exit_rows = self._exit_rows[in_arm[self._exit_rows]]
        exit_times = np.sort(self.time[exit_rows])
        if exit_times.size == 0:
            return exit_times
        n_rows = in_arm[self.n_rct :].sum()
        share_exiting = len(exit_times) / n_rows
        n_steps = np.clip(share_exiting / SHARE_PER_STEP, MIN_STEPS_PER_ARM, MAX_STEPS_PER_ARM)

        # An exit gets the weight (number at risk)^(−a), and all steps have the same total weight.
        # With a = 0 the steps would hold equal numbers of exits, and with a = 1 equal amounts of
        # cumulative hazard. The choice a = 0.8 lies between, so the later steps hold fewer exits.
        n_at_risk = n_rows - np.arange(len(exit_times))
        cumulative_weight = np.cumsum(n_at_risk**-0.8)
        step_ends = np.linspace(0, cumulative_weight[-1], int(n_steps * refinement) + 1)[1:]
        return exit_times[np.searchsorted(cumulative_weight, step_ends)]
