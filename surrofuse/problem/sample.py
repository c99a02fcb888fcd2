"""The rows of an analysis, as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.errors import listing
from surrofuse.problem.follow_up import Endpoint, FollowUp
from surrofuse.sources import OBS, TRIAL


@dataclass(frozen=True)
class Sample:
    """The rows that every model shares: first the trial's, then the observational study's."""

    n_rct: int
    treatment: Array
    """1, 0, or NaN on observational rows whose treatment is unknown."""
    outcome: Array
    """NaN on trial rows, so that no estimate uses a trial outcome unless it asks for one. It is
    also NaN on the rows of `lacks_outcome`."""
    weights: Array
    """The row weights of the point estimate. With a leading axis, the other arrays may have one."""
    index: pd.Index
    """Each row's label in `FusionDesign.data`."""
    cluster: Index | None = None
    """Cluster numbers, counted from 0."""
    known_propensity: Array | None = None
    variables: Mapping[str, Array | pd.Categorical] = field(default_factory=dict)
    """The covariates and surrogates in use, for messages and diagnostics."""
    trial_outcome: Array | None = None
    """The outcome on trial rows, NaN where it is not known; None if it never is."""
    trial_fault: str = ""
    """Why outcomes that the trial has could not be read."""
    trial_follow_up: FollowUp | None = None
    """For a censored outcome, that of the trial's rows as far as the horizon."""
    follow_up: FollowUp | None = None
    """For a censored outcome. `outcome` then holds the values that were seen, and else 0."""
    weighted: bool = False
    """Whether the weights are sampling weights."""
    kept: Array | None = None
    """Flags for these rows, among those of the stacked frames."""
    lacks_outcome: Array | None = None
    """Flags for the observational rows that only count towards the target population, or None if
    there are none. Their covariates are used, but they serve neither arm."""
    _rows: dict[tuple[str, int | None], Index] = field(default_factory=dict, init=False)

    @property
    def n(self) -> int:
        """The number of rows in both sources."""
        return len(self.treatment)

    @property
    def n_obs(self) -> int:
        """The number of observational rows."""
        return self.n - self.n_rct

    @property
    def in_trial(self) -> Array:
        """The indicator G."""
        return np.arange(self.n) < self.n_rct

    @property
    def survival(self) -> FollowUp:
        """`follow_up`, where the outcome is known to be censored."""
        assert self.follow_up is not None
        return self.follow_up

    @cached_property
    def event_weight(self) -> float:
        """The mean weight of the observational rows that have the rarer of two outcomes.

        A penalty counts in rows of this weight, or it would swamp a case-control sample's cases.
        """
        if not self.weighted:
            return 1.0
        y = self.outcome[self.with_outcome()]
        weights = self.weights[self.with_outcome()]
        rarer = (y > 0) == (np.average(y > 0, weights=weights) <= 0.5)
        two_kinds = self.follow_up is not None or np.isin(y, (0, 1)).all()
        return float(weights[rarer].mean()) if two_kinds and rarer.any() else 1.0

    def rows(self, source: str, arm: int | None = None) -> Index:
        """Give the positions of a whole source ('rct', 'obs' or 'both'), or of one arm's rows.

        A row that lacks the outcome belongs to its source, but to neither arm.
        """
        if (source, arm) not in self._rows:
            start = self.n_rct if source == OBS else 0
            stop = self.n_rct if source == TRIAL else self.n
            rows = np.arange(start, stop)
            if arm is not None:
                rows = self._except_lacking_outcome(rows[self.treatment[start:stop] == arm])
            self._rows[source, arm] = rows
        return self._rows[source, arm]

    def with_outcome(self) -> Index:
        """Give the positions of the observational rows that have an outcome, in either arm."""
        return self._except_lacking_outcome(self.rows(OBS))

    def _except_lacking_outcome(self, rows: Index) -> Index:
        return rows if self.lacks_outcome is None else rows[~self.lacks_outcome[rows]]

    @property
    def at_risk(self) -> Array | None:
        """With a landmark, flags for the rows that reach it, and so have surrogates."""
        landmark = self.follow_up is not None and self.follow_up.endpoint.landmark is not None
        return self.follow_up.at_risk if self.follow_up and landmark else None

    def measured(self, source: str, arm: int | None = None) -> Index:
        """The rows of a source and an arm that have surrogates."""
        rows = self.rows(source, arm)
        return rows if self.at_risk is None else rows[self.at_risk[rows]]

    def followed(self, arm: int | None = None) -> Index:
        """The trial's rows whose outcome is known, or was watched for past any landmark."""
        rows = self.rows(TRIAL, arm)
        return (
            rows[:0] if self.trial_outcome is None else rows[np.isfinite(self.trial_outcome[rows])]
        )

    def effective_size(self, rows: Index) -> float:
        """A lower bound on the effective sample size of some rows, given weights and clusters."""
        weights = self.weights[rows]
        return min(self.units(rows), weights.sum() ** 2 / (weights @ weights))

    def units(self, rows: Index) -> int:
        """How many independent units some rows are: their clusters, or else themselves."""
        return len(rows if self.cluster is None else np.unique(self.cluster[rows]))

    def named(self, rows: Index) -> str:
        """How a message points to rows."""
        return (
            f"row{'s' if len(rows) > 1 else ''} {listing(self.index[rows], most=3)} of design.data"
        )

    def until(self, endpoint: Endpoint) -> Sample:
        """The sample with its censored outcome at another horizon."""
        follow_up = self.survival.until(endpoint)
        outcome = np.broadcast_to(follow_up.obs_outcome, self.outcome.shape).copy()
        sample = replace(self, follow_up=follow_up, outcome=outcome)
        if self.trial_follow_up is None or self.trial_outcome is None:
            return sample
        own = self.trial_follow_up.until(endpoint)
        known = np.where(np.isnan(self.trial_outcome), np.nan, own.outcome)
        return replace(sample, trial_follow_up=own, trial_outcome=known)

    def take(self, rows: Index) -> Sample:
        """A subsample with the trial's rows first, or one for each row of `rows`, laid alike."""
        if self.lacks_outcome is not None and self.lacks_outcome[rows].any():
            raise ValueError("A subsample cannot hold observational rows without an outcome.")
        first, cluster, known = np.atleast_2d(rows)[0], self.cluster, self.known_propensity
        n_rct = int((first < self.n_rct).sum())
        if cluster is not None:
            cluster = np.unique(cluster[rows], return_inverse=True)[1]
        if known is not None:
            known = known[rows if len(known) == self.n else rows[..., :n_rct]]
        arrays = self.treatment[first], self.outcome[rows], self.weights[rows], self.index[first]
        own = None if self.trial_outcome is None else self.trial_outcome[rows[..., :n_rct]]
        return Sample(n_rct, *arrays, cluster=cluster, known_propensity=known, trial_outcome=own)


FEW_ROWS, SMALL_SHARE = 2, 0.02


def allowance(n: Any) -> Any:
    """How many of n rows may have a level that still counts as rare."""
    return np.maximum(FEW_ROWS, SMALL_SHARE * n)
