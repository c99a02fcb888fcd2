"""Sum and count over the independent units of a sample: its clusters, or else its rows."""

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS, TRIAL


def sum_by_unit(values: Array, sample: Sample) -> Array:
    """Sum values of shape (k, n_rows) within units, which gives the shape (k, n_units).

    Without clusters, the values may have any leading axes, and are returned unchanged.
    """
    if sample.cluster is None:
        return values
    return np.stack([np.bincount(sample.cluster, weights=vector) for vector in values])


def sum_subset_by_unit(values: Array, sample: Sample, rows: Index) -> Array:
    """Sum values of shape (k, len(rows)) within units. A unit with none of the rows is left out."""
    if sample.cluster is None:
        return values
    _, units = np.unique(sample.cluster[rows], return_inverse=True)
    return np.stack([np.bincount(units, weights=vector) for vector in values])


def study_means(influence: Array, sample: Sample) -> Array:
    """Return, for each row, the mean influence in that row's study. Shapes are (..., 2, n_rows).

    The sizes of the two studies are fixed by design. Subtracting these means removes the variance
    that random sizes would add. A row of weight zero, which only pads a stack, is given 0.
    """
    means = np.empty_like(influence)
    has_weight = sample.weights[..., None, :] > 0
    for rows in (slice(sample.n_rct), slice(sample.n_rct, None)):
        share = has_weight[..., rows] / has_weight[..., rows].sum(axis=-1, keepdims=True)
        means[..., rows] = influence[..., rows].sum(axis=-1, keepdims=True) * share
    return means


def cluster_counts(problem: Problem) -> dict[str, int]:
    """Count each study's clusters, within any subgroup. The result is empty without clusters."""
    sample = problem.sample
    if sample.cluster is None:
        return {}
    return {
        source: sample.count_units(problem.in_subgroup(sample.rows(source)))
        for source in (TRIAL, OBS)
    }
