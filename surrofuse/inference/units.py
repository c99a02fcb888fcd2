"""The independent units of a sample: its clusters, or else its rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index, flip
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS, TRIAL

FEWEST_IN_A_STRATUM = 5


class Contributions(NamedTuple):
    """What the data contribute to the two arm means. Each array has shape (..., 2, n_columns)."""

    rows: Array
    """Each row's influence, before any correction."""
    factors: tuple[Array, ...]
    """The independent contributions, in columns, from which the covariance is made."""

    def with_control_of(self, other: "Contributions") -> "Contributions":
        """Return these contributions to the treated mean with another's to the control mean."""

        def join(treated: Array, control: Array) -> Array:
            return np.stack([treated.take(0, axis=-2), control.take(1, axis=-2)], axis=-2)

        factors = tuple(map(join, self.factors, other.factors))
        return Contributions(join(self.rows, other.rows), factors)


@dataclass(frozen=True)
class Covariance:
    """The covariance of the two arm means."""

    factors: tuple[Array, ...]
    """Independent contributions, in columns. The covariance is the sum of their outer products,
    and two estimates from the same rows have a covariance by the same columns."""
    trial_part: Array
    """How much of the effect's variance comes from the trial. The rest is observational."""
    rows: Array
    """Each row's influence on the two means, before any correction."""

    @property
    def matrix(self) -> Array:
        """The covariance itself."""
        return outer_products(self.factors)


def outer_products(factors: tuple[Array, ...]) -> Array:
    """The covariance that some factors stand for."""
    return np.sum([factor @ flip(factor) for factor in factors], axis=0)


def by_unit(values: Array, sample: Sample) -> Array:
    """Sum an array of shape (k, rows) within units."""
    if sample.cluster is None:
        return values
    return np.stack([np.bincount(sample.cluster, weights=row) for row in values])


def sum_within_units(values: Array, sample: Sample, rows: Index) -> Array:
    """`by_unit` for an array that has only some rows. Units without any of them are left out."""
    if sample.cluster is None:
        return values
    units = np.unique(sample.cluster[rows], return_inverse=True)[1]
    return np.stack([np.bincount(units, weights=row) for row in values])


def source_means(influence: Array, sample: Sample) -> Array:
    """Give each row its source's mean. Subtracting it is what holds n1 and n0 fixed."""
    means, unit = np.empty_like(influence), sample.weights[..., None, :] > 0
    for rows in (slice(sample.n_rct), slice(sample.n_rct, None)):
        share = unit[..., rows] / unit[..., rows].sum(axis=-1, keepdims=True)
        means[..., rows] = influence[..., rows].sum(axis=-1, keepdims=True) * share
    return means


def covariance_of(units: Array, rows: Array, sample: Sample) -> Covariance:
    """Sum the squares of the units' influence. That of the `rows` splits it between sources."""
    effect = (units[..., 0, :] - units[..., 1, :]) ** 2
    if sample.cluster is None:
        return Covariance((units,), effect[..., : sample.n_rct].sum(axis=-1), rows)
    sides = (rows[0] - rows[1]) * np.stack([sample.in_trial, ~sample.in_trial])
    trial, obs = by_unit(sides, sample) ** 2
    return Covariance((units,), effect @ (trial / np.maximum(trial + obs, 1e-300)), rows)


def strata(sample: Sample) -> list[Index]:
    """The groups of units within which the bootstrap draws: one for each source.

    Clusters that span both sources form a third. If that leaves a group too small to resample,
    all clusters are drawn together.
    """
    if sample.cluster is None:
        return [sample.rows(TRIAL), sample.rows(OBS)]
    trial, obs = by_unit(np.stack([sample.in_trial, ~sample.in_trial]), sample) > 0
    groups = [np.flatnonzero(flags) for flags in (trial & ~obs, obs & ~trial, trial & obs)]
    if groups[2].size and any(0 < len(group) < FEWEST_IN_A_STRATUM for group in groups):
        return [np.arange(len(trial))]
    return [group for group in groups if group.size]


def cluster_counts(problem: Problem) -> dict[str, int]:
    """The number of clusters in each source, within any subgroup; empty without clusters."""
    if problem.sample.cluster is None:
        return {}
    sample = problem.sample
    return {s: sample.units(problem.in_subgroup(sample.rows(s))) for s in (TRIAL, OBS)}
