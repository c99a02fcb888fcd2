"""A censored outcome, as its value at a horizon."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.models.cox import RiskSets
from surrofuse.sources import OBS, TRIAL

CENSORED, CAUSE, COMPETING = 0, 1, 2
MEASURES = {
    "risk": "risk",
    "survival": "survival",
    "rmst": "restricted mean survival time",
    "rmtl": "mean time lost",
}

ROUNDING = 5e-7
"""The relative error of a time that was worked out in single precision."""
MAX_CELLS = 10_000_000
"""Past so many rows times distinct times, the times are put on a coarser grid."""
STEP, FEWEST_STEPS, MOST_STEPS = 0.01, 12, 64
"""A step of that grid holds this share of an arm's rows, within limits on each arm's steps."""


@dataclass(frozen=True)
class Endpoint:
    """The keywords that turn a time and a status into one number."""

    horizon: float
    measure: str = "risk"
    cause: int | str | None = None
    landmark: float | None = None
    augmented: bool = True
    """Whether the estimator takes pseudo-outcomes, which also mend a grid's error."""

    @property
    def scale(self) -> tuple[float, float]:
        """The reported mean is the first plus the second times the mean of Y."""
        h = self.horizon
        return {"risk": (0.0, 1.0), "survival": (1.0, -1.0), "rmtl": (0.0, h), "rmst": (h, -h)}[
            self.measure
        ]

    @property
    def is_chance(self) -> bool:
        """Whether the measure is a probability, and not a mean time."""
        return self.measure in ("risk", "survival")

    @property
    def sources(self) -> tuple[str, ...]:
        """The frames in which every row needs a time and a status."""
        return (OBS,) if self.landmark is None else (TRIAL, OBS)

    def outcome_of_event(self, time: Array) -> Array:
        """Y for an event of the cause: 1, or the fraction of the horizon that is lost."""
        return np.ones_like(time) if self.is_chance else 1 - time / self.horizon

    def at_risk(self, time: Array, censored: Array) -> Array:
        """Flag the rows that live to have their surrogates measured."""
        if self.landmark is None:
            return np.ones(len(time), dtype=bool)
        return (time > self.landmark) | ((time == self.landmark) & censored)


@dataclass(frozen=True)
class FollowUp:
    """Each row's time and status. The trial's are known only with a landmark."""

    endpoint: Endpoint
    time: Array
    """NaN on an observational row that is kept without its outcome."""
    status: Array
    """`CENSORED`, `CAUSE` or `COMPETING`."""
    n_rct: int
    arm: Array
    left_out: int = 0
    """The observational rows that were not at risk at the landmark."""
    unmeasured: Array | bool = False
    """Flags for the trial rows that reach the landmark without surrogates. They count as censored
    just after it, so the rest of their arm stand in for them."""

    @classmethod
    def of(cls, endpoint: Endpoint, time: Array, status: Array, n_rct: int, arm: Array) -> FollowUp:
        """Take times that differ only by rounding error for equal."""
        distinct, places = np.unique(time, return_inverse=True)
        apart = ~(np.diff(distinct, prepend=-np.inf) <= 1e-12 * distinct + 1e-10 * endpoint.horizon)
        time = distinct[apart][apart.cumsum() - 1][places]
        return cls(endpoint, time, status, n_rct, arm).until(endpoint)

    def until(self, endpoint: Endpoint) -> FollowUp:
        """The follow-up with another horizon or landmark. A time that is all but at one, is."""
        time = self.time
        for mark in filter(None, (endpoint.landmark, endpoint.horizon)):
            time = np.where(np.abs(time - mark) <= ROUNDING * mark, mark, time)
        return replace(self, endpoint=endpoint, time=time)

    @cached_property
    def at_risk(self) -> Array:
        """Flag the rows that have surrogates."""
        return self.endpoint.at_risk(self.time, self.status == CENSORED) & ~np.asarray(
            self.unmeasured
        )

    @cached_property
    def _end(self) -> Array:
        """Until when each row's follow-up is used."""
        trial = np.arange(len(self.time)) < self.n_rct
        return np.where(trial, self.endpoint.landmark or 0.0, self.endpoint.horizon)

    @cached_property
    def ended(self) -> Array:
        """Flag the rows with an event of any cause in the follow-up that is used."""
        return (self.status != CENSORED) & (self.time <= self._end)

    @cached_property
    def censored(self) -> Array:
        """Flag the rows that are censored before the end of the follow-up that is used."""
        return (self.status == CENSORED) & (self.time < self._end) | self.unmeasured

    @cached_property
    def outcome(self) -> Array:
        """Y, and 0 where it is not seen."""
        return np.where(
            self.ended & (self.status == CAUSE), self.endpoint.outcome_of_event(self.time), 0.0
        )

    @property
    def obs_outcome(self) -> Array:
        """`outcome`, but NaN on the trial's rows and on rows without any follow-up."""
        in_trial = np.arange(len(self.time)) < self.n_rct
        return np.where(in_trial | np.isnan(self.time), np.nan, self.outcome)

    @cached_property
    def _exits(self) -> Index:
        """The observational rows with an event or censoring up to the horizon."""
        return self.n_rct + np.flatnonzero((self.ended | self.censored)[self.n_rct :])

    @cached_property
    def _distinct(self) -> Array:
        return np.unique(self.time[self._exits])

    @cached_property
    def grid(self) -> Array:
        """The observational rows' distinct times before the horizon, or some of them.

        No step holds much of either arm's rows, however small the arm, or much of the time.
        """
        distinct, treated = self._distinct, self.arm == 1
        # Uncorrected, that error does not shrink with the standard error, so the steps must.
        timed = np.isfinite(self.time)
        n = timed.sum() - self.n_rct
        finer = 1 if self.endpoint.augmented else np.clip(np.sqrt(n / 4000), 1, 5)
        if len(distinct) <= max(MAX_CELLS / n, 3 * MOST_STEPS * finer):
            return distinct
        parts = []
        for own in (timed & treated, timed & ~treated):
            if (times := self.time[self._exits[own[self._exits]]]).size:
                steps = np.clip(
                    len(times) / own[self.n_rct :].sum() / STEP, FEWEST_STEPS, MOST_STEPS
                )
                # An exit tells more when few are left, so the steps then hold fewer.
                mass = np.cumsum((own[self.n_rct :].sum() - np.arange(len(times))) ** -0.8)
                places = np.searchsorted(mass, np.linspace(0, mass[-1], int(steps * finer) + 1)[1:])
                parts.append(np.sort(times)[places])
        even = np.linspace(distinct[0], distinct[-1], max(map(len, parts)), endpoint=False)
        return np.unique(np.hstack([distinct[np.searchsorted(distinct, even)], *parts]))

    @property
    def coarsened(self) -> bool:
        """Whether the grid has fewer times than the data."""
        return len(self.grid) < len(self._distinct)

    def outcome_of_event(self, rows: Index) -> Array:
        """Y for an event at each time; on a coarser grid, the mean of those rows' own."""
        y = self.endpoint.outcome_of_event(self.grid)
        if not self.coarsened:
            return y
        sets = self.risk_sets(rows, CAUSE)
        number, total = sets.at_last(np.stack([sets.event, self.outcome[rows]]))
        return np.where(number > 0, total / np.maximum(number, 1), y)

    def last(self, rows: Index) -> Index:
        """How many of the grid's times each observational row is at risk of an event at."""
        time, grid = self.time[rows], self.grid
        last = np.minimum(np.searchsorted(grid, time) + 1, len(grid))
        if self.coarsened:
            # Events move up to the grid. Censoring moves to the nearer time, or the rows at risk
            # would be overcounted by half a step's censored rows.
            nearer_below = (last > 1) & (time < (grid[last - 1] + grid[last - 2]) / 2)
            last -= self.censored[rows] & nearer_below
        return last

    def steps_until(self, time: Array) -> Index:
        """How many of the grid's times some other times reach; on a coarser grid, the nearest."""
        grid = self.grid
        marks = np.r_[grid[0], (grid[1:] + grid[:-1]) / 2] if self.coarsened else grid
        return np.searchsorted(marks, time * (1 + 1e-9), side="right")

    def risk_sets(self, rows: Index, status: int) -> RiskSets:
        """The risk sets of one of the three Cox models. At a tie, events come before censoring."""
        if status == CENSORED:
            return RiskSets(len(self.grid), self.last(rows) - self.ended[rows], self.censored[rows])
        event = self.ended[rows] & (self.status[rows] == status)
        return RiskSets(len(self.grid), self.last(rows), event)

    def trial_risk_sets(self, rows: Index) -> RiskSets:
        """The risk sets for censoring in the trial before the landmark."""
        time, censored = np.minimum(self.time, self._end)[rows], self.censored[rows]
        time = np.where(self.at_risk[rows], np.inf, time)
        grid = np.unique(time[censored])
        return RiskSets(len(grid), np.searchsorted(grid, time) + censored, censored)

    def stops_short(self, rows: Index) -> bool:
        """Whether the last of some rows is censored before the horizon, so the rest is unknown."""
        time = self.time[rows]
        return bool(time.size and self.censored[rows][time == time.max()].any())
