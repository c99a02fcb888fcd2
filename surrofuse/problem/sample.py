"""Hold the rows of an analysis as arrays, and select them by study and by arm.

The two studies are stacked: first the trial's rows, then the observational study's. A "source" is
one of the names in `surrofuse.sources`, and an arm is 1 (treated), 0 (control) or None (both).

A time-to-event outcome is evaluated at a time horizon. It may also have a landmark, which is the
time at which the surrogates are measured. A row whose follow-up ends earlier has no surrogates.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import format_values
from surrofuse.problem.follow_up import Endpoint, FollowUp
from surrofuse.sources import OBS, TRIAL

RARE_LEVEL_ROWS = 2
RARE_LEVEL_SHARE = 0.02
"""A level of a categorical variable is rare if it has at most 2 rows, or at most 2% of the rows."""


def max_rare_rows(n: Any) -> Any:
    """Return the largest number of rows, out of n, that a rare level can have."""
    return np.maximum(RARE_LEVEL_ROWS, RARE_LEVEL_SHARE * n)


@dataclass(frozen=True)
class Sample:
    """The rows that all the models of an analysis share.

    An array has the shape (n,) unless its description says otherwise. Several data sets with the
    same layout, such as simulated studies, can be analysed together. `weights` then has the shape
    (data sets, n), and the other arrays may have that leading axis too.
    """

    n_rct: int
    """The number of trial rows."""
    treatment: Array
    """The treatment: 1, 0, or NaN on an observational row whose treatment is unknown."""
    outcome: Array
    """The long-term outcome. It is NaN on every trial row, so that no estimator uses the trial's
    outcomes by accident. It is also NaN on the rows that `lacks_outcome` flags."""
    weights: Array
    """The row weights of the point estimate."""
    index: pd.Index
    """Each row's label in `FusionDesign.data`."""
    cluster: Index | None = None
    """Each row's cluster, numbered from 0. It is None if the rows are independent."""
    known_propensity: Array | None = None
    """The known probability of treatment, for all rows or for the trial's rows only."""
    variables: Mapping[str, Array | pd.Categorical] = field(default_factory=dict)
    """The covariates and surrogates that the models use, for messages and diagnostics."""
    trial_outcome: Array | None = None
    """The outcomes observed in the trial, with shape (n_rct,) and NaN where one is missing. It is
    None if the trial has no outcomes."""
    trial_outcome_error: str = ""
    """If the trial has outcomes that could not be read, the error message that says why."""
    trial_follow_up: FollowUp | None = None
    """For a time-to-event outcome, the follow-up of the trial's rows up to the horizon."""
    follow_up: FollowUp | None = None
    """For a time-to-event outcome, the times and statuses. `outcome` is then 0 if censored."""
    weighted: bool = False
    """Whether the user gave sampling weights."""
    kept: Array | None = None
    """A flag for each row of the user's stacked data frames, which says whether it is used."""
    lacks_outcome: Array | None = None
    """Flags for the observational rows whose outcome is missing, or None if there are none. They
    are part of the target population, so their covariates are used, but they are in neither arm."""
    _cached_rows: dict[tuple[str, int | None], Index] = field(default_factory=dict, init=False)

    @property
    def n(self) -> int:
        """The number of rows in both studies."""
        return len(self.treatment)

    @property
    def n_obs(self) -> int:
        """The number of observational rows."""
        return self.n - self.n_rct

    @property
    def in_trial(self) -> Array:
        """Flags for the trial's rows, which the paper calls G."""
        return np.arange(self.n) < self.n_rct

    @property
    def required_follow_up(self) -> FollowUp:
        """The same as `follow_up`, but never None. Use it only for a time-to-event outcome."""
        assert self.follow_up is not None
        return self.follow_up

    @property
    def measured_at_landmark(self) -> Array | None:
        """Flags for the rows with surrogates at the landmark, or None if there is no landmark."""
        if self.follow_up is None or self.follow_up.endpoint.landmark is None:
            return None
        return self.follow_up.measured_at_landmark

    @cached_property
    def event_weight(self) -> float:
        """The mean weight of the observational rows that have the rarer value of a binary outcome.

        Penalties are measured in rows of this weight. The cases of a case-control sample have small
        weights, and a penalty that is measured in average rows would overwhelm them. The value is 1
        without sampling weights, or if the outcome is neither binary nor a time to an event.
        """
        if not self.weighted:
            return 1.0
        rows = self.obs_rows_with_outcome()
        outcome = self.outcome[rows]
        weights = self.weights[rows]
        has_event = outcome > 0
        events_are_rarer = np.average(has_event, weights=weights) <= 0.5
        has_rarer_value = has_event if events_are_rarer else ~has_event
        is_event_outcome = self.follow_up is not None or np.isin(outcome, (0, 1)).all()
        if is_event_outcome and has_rarer_value.any():
            return float(weights[has_rarer_value].mean())
        return 1.0

    def rows(self, source: str, arm: int | None = None) -> Index:
        """Return the positions of the rows of `TRIAL`, `OBS` or `BOTH`, optionally in one arm.

        An observational row without an outcome belongs to its study, but to neither arm.
        """
        if (source, arm) not in self._cached_rows:
            start = self.n_rct if source == OBS else 0
            stop = self.n_rct if source == TRIAL else self.n
            rows = np.arange(start, stop)
            if arm is not None:
                rows = self._drop_rows_without_outcome(rows[self.treatment[start:stop] == arm])
            self._cached_rows[source, arm] = rows
        return self._cached_rows[source, arm]

    def obs_rows_with_outcome(self) -> Index:
        """Return the positions of the observational rows that have an outcome, in either arm."""
        return self._drop_rows_without_outcome(self.rows(OBS))

    def rows_with_surrogates(self, source: str, arm: int | None = None) -> Index:
        """Return the positions of those rows of a source and an arm that have surrogates."""
        rows = self.rows(source, arm)
        if self.measured_at_landmark is None:
            return rows
        return rows[self.measured_at_landmark[rows]]

    def trial_rows_with_outcome(self, arm: int | None = None) -> Index:
        """Return the positions of the trial's rows that have an observed outcome.

        For a time-to-event outcome, these are the rows that have follow-up beyond any landmark.
        """
        rows = self.rows(TRIAL, arm)
        if self.trial_outcome is None:
            return rows[:0]
        return rows[np.isfinite(self.trial_outcome[rows])]

    def effective_size(self, rows: Index) -> float:
        """Return a cautious effective sample size for some rows.

        It is Kish's (Σw)² / Σw², or the number of clusters if that is smaller.
        """
        weights = self.weights[rows]
        return min(self.count_units(rows), weights.sum() ** 2 / (weights @ weights))

    def count_units(self, rows: Index) -> int:
        """Count the independent units among some rows: the clusters, or else the rows."""
        if self.cluster is None:
            return len(rows)
        return len(np.unique(self.cluster[rows]))

    def describe_rows(self, rows: Index) -> str:
        """Name some rows for a message, such as 'rows 4, 17 of design.data'."""
        noun = "rows" if len(rows) > 1 else "row"
        return f"{noun} {format_values(self.index[rows], most=3)} of design.data"

    def with_endpoint(self, endpoint: Endpoint) -> Sample:
        """Return the sample with its time-to-event outcome evaluated at another horizon."""
        follow_up = self.required_follow_up.with_endpoint(endpoint)
        outcome = np.broadcast_to(follow_up.obs_outcome, self.outcome.shape).copy()
        sample = replace(self, follow_up=follow_up, outcome=outcome)
        if self.trial_follow_up is None or self.trial_outcome is None:
            return sample
        trial_follow_up = self.trial_follow_up.with_endpoint(endpoint)
        trial_outcome = np.where(np.isnan(self.trial_outcome), np.nan, trial_follow_up.outcome)
        return replace(sample, trial_follow_up=trial_follow_up, trial_outcome=trial_outcome)

    def take(self, rows: Index) -> Sample:
        """Return the subsample at the given positions, in which the trial's must come first.

        If `rows` has the shape (subsamples, size), the subsamples are stacked. They must then have
        the same study and arm at each position. Follow-up times and `variables` are not kept.
        """
        if self.lacks_outcome is not None and self.lacks_outcome[rows].any():
            raise ValueError("A subsample cannot hold observational rows without an outcome.")
        first_subsample = np.atleast_2d(rows)[0]
        n_rct = int((first_subsample < self.n_rct).sum())
        trial_rows = rows[..., :n_rct]

        cluster = None
        if self.cluster is not None:
            # The remaining clusters are numbered from 0 again.
            _, cluster = np.unique(self.cluster[rows], return_inverse=True)
        known_propensity = None
        if self.known_propensity is not None:
            covers_both_studies = len(self.known_propensity) == self.n
            known_propensity = self.known_propensity[rows if covers_both_studies else trial_rows]
        trial_outcome = None
        if self.trial_outcome is not None:
            trial_outcome = self.trial_outcome[trial_rows]

        return Sample(
            n_rct=n_rct,
            treatment=self.treatment[first_subsample],
            outcome=self.outcome[rows],
            weights=self.weights[rows],
            index=self.index[first_subsample],
            cluster=cluster,
            known_propensity=known_propensity,
            trial_outcome=trial_outcome,
        )

    def _drop_rows_without_outcome(self, rows: Index) -> Index:
        """Remove the observational rows whose outcome is missing."""
        if self.lacks_outcome is None:
            return rows
        return rows[~self.lacks_outcome[rows]]
