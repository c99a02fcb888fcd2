"""Bootstrap the arm means: resample within each study, and refit the nuisance models.

This follows section 4.1 of Hu, Zhou and Wu. No rows are copied. A resample is the original
design matrices under other row weights, which count how often each row was drawn. Many resamples
are therefore fitted together, with weights of shape (n_resamples, n_rows).

`point` is always the set of models that were fitted to the original sample. A variant is the same
fit under a sensitivity shift, or within a subgroup. All the variants share the same resamples.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.refitting import apply_variant_to_resamples
from surrofuse.inference.equation import Equation, evaluate_equation
from surrofuse.inference.units import sum_by_unit
from surrofuse.parallel import random_stream, run_pieces
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS, TRIAL

BATCH_CELLS = 2**17
"""The number of resamples times rows in one batch. It is large enough to hide Python's overhead,
and small enough for a batch to stay in the processor's cache."""

MAX_BATCH_SIZE = 100

MIN_STRATUM_SIZE = 5
"""If some clusters are in both studies, a stratum needs this many clusters to be drawn alone."""


@dataclass(frozen=True)
class Replicates:
    """The arm means of each resample."""

    means: Array
    """The treated and the control mean, with shape (n_boot, 2). A failed resample has NaN."""
    separated: Array
    """Flags of shape (n_boot,) for the usable resamples in which a model separates."""

    @property
    def failed(self) -> Array:
        """Flags of shape (n_boot,) for the resamples that could not be estimated."""
        return np.isnan(self.means[:, 0])

    @property
    def usable(self) -> Array:
        """The arm means of the resamples that did not fail, with shape (n_usable, 2)."""
        return self.means[~self.failed]

    @property
    def covariance_factor(self) -> Array:
        """The matrix F of shape (2, n_boot) for which F Fᵀ is the covariance of the arm means.

        The column of a failed resample is zero.
        """
        deviations = np.nan_to_num(self.means - self.usable.mean(axis=0))
        return deviations.T / np.sqrt(len(self.usable) - 1)

    def replace_control_arm(self, other: Replicates) -> Replicates:
        """Pair these treated means with the same resamples' control means in another variant."""
        failed = self.failed | other.failed
        means = np.column_stack([self.means[:, 0], other.means[:, 1]])
        return Replicates(np.where(failed[:, None], np.nan, means), self.separated & ~failed)


class _Batch(NamedTuple):
    """Some resamples that are drawn from one random stream, which `number` selects."""

    number: int
    size: int


def bootstrap(
    equation: Equation,
    point: FittedNuisances,
    variants: Sequence[FittedNuisances],
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Replicates]:
    """Return the replicates of each variant, from `n_boot` resamples.

    The batches and their random streams do not depend on `n_jobs`, so it changes no number.
    """
    groups = _plan_batches(point, n_boot)
    sizes = [sum(batch.size for batch in group) for group in groups]
    work = functools.partial(_run_batches, equation, point, variants, seed)
    by_group = list(
        run_pieces(work, groups, sizes, label="Bootstrap", n_jobs=n_jobs, progress=progress)
    )
    by_variant = []
    for parts in zip(*by_group, strict=True):
        means = np.concatenate([part.means for part in parts])
        separated = np.concatenate([part.separated for part in parts])
        by_variant.append(Replicates(means, separated))
    return by_variant


class StoredResamples:
    """The bootstrap's resamples, with their fitted models kept in memory.

    A search for a tipping point tries one sensitivity shift after another. With these fits at hand,
    each attempt refits only the models that the shift affects.
    """

    def __init__(self, equation: Equation, point: FittedNuisances, n_boot: int, seed: int) -> None:
        self.equation = equation
        self.point = point
        groups = _plan_batches(point, n_boot)
        counts = np.vstack([_draw_batches(point.problem.sample, seed, group) for group in groups])
        chunks = np.array_split(counts, 1 + counts.size // (2 * BATCH_CELLS))
        self.fits_by_chunk = [_refit_nuisances(point, chunk) for chunk in chunks if len(chunk)]

    def estimate_arm_mean(self, variant: FittedNuisances, arm: int) -> Array:
        """Return one arm's mean under a variant in each resample, with shape (n_boot,)."""
        means = []
        for fits in self.fits_by_chunk:
            varied = apply_variant_to_resamples(fits, variant, self.point)
            both_means = evaluate_equation(self.equation, varied, varied.weights, [arm])
            means.append(both_means[:, ARMS.index(arm)])
        return np.hstack(means)


# Drawing the resamples.


def draw_row_counts(sample: Sample, size: int, rng: np.random.Generator) -> Array:
    """Draw `size` resamples, and return how often each row is in each, as (size, n_rows)."""
    strata = _resampling_strata(sample)
    n_units = sum(len(units) for units in strata)
    drawn = np.hstack(
        [units[rng.integers(len(units), size=(size, len(units)))] for units in strata]
    )
    # Each resample gets its own range of unit numbers, so that one call can count all of them.
    drawn += n_units * np.arange(size)[:, None]
    counts = np.bincount(drawn.ravel(), minlength=size * n_units).reshape(size, n_units)
    if sample.cluster is not None:
        counts = counts[:, sample.cluster]
    return counts.astype(float)


def _resampling_strata(sample: Sample) -> list[Index]:
    """Return the groups of units (clusters, or else rows) to draw within: one for each study.

    Clusters that have rows in both studies form a third group. If that leaves any group too small
    to resample, all the clusters are drawn together.
    """
    if sample.cluster is None:
        return [sample.rows(TRIAL), sample.rows(OBS)]
    in_trial, in_obs = sum_by_unit(np.stack([sample.in_trial, ~sample.in_trial]), sample) > 0
    in_both = in_trial & in_obs
    memberships = [in_trial & ~in_obs, in_obs & ~in_trial, in_both]
    strata = [np.flatnonzero(flags) for flags in memberships if flags.any()]
    if in_both.any() and any(len(units) < MIN_STRATUM_SIZE for units in strata):
        return [np.arange(len(in_trial))]
    return strata


def _plan_batches(point: FittedNuisances, n_boot: int) -> list[list[_Batch]]:
    """Divide the resamples into batches, and the batches into groups that are fitted together.

    Each batch has its own random stream, so a change in the batch size changes the resamples that a
    seed gives. The size of a group does not.
    """
    ranks = [fit.submodel.basis.rank for fit in point if isinstance(fit, RegressionFit)]
    n_coefficients = max(ranks, default=1)
    # A resample needs memory for its rows, and for an information matrix of n_coefficients² cells.
    cells_per_resample = max(point.problem.sample.n, n_coefficients**2 // 8)
    batch_size = int(np.clip(BATCH_CELLS // cells_per_resample, 1, MAX_BATCH_SIZE))
    batches = [
        _Batch(number, min(batch_size, n_boot - start))
        for number, start in enumerate(range(0, n_boot, batch_size))
    ]

    if batch_size == 1:
        group_size = 1
    elif batch_size == MAX_BATCH_SIZE:
        # With few rows, a step of a fit is mostly Python's overhead, so more resamples share it.
        group_size = 2
    else:
        # With many coefficients, the products of the columns take as long to read from memory as
        # to use, so more resamples share each reading.
        limit = min(n_coefficients // 8, MAX_BATCH_SIZE // batch_size, len(batches) // 4)
        group_size = max(limit, 1)
    return [batches[start : start + group_size] for start in range(0, len(batches), group_size)]


def _draw_batches(sample: Sample, seed: int, batches: list[_Batch]) -> Array:
    """Return the row counts of some batches' resamples, with shape (n_resamples, n_rows)."""
    counts = [
        draw_row_counts(sample, batch.size, random_stream(seed, batch.number)) for batch in batches
    ]
    return np.vstack(counts)


# Estimating in the resamples.


def _run_batches(
    equation: Equation,
    point: FittedNuisances,
    variants: Sequence[FittedNuisances],
    seed: int,
    batches: list[_Batch],
) -> list[Replicates]:
    """Draw and estimate one group of batches. This is the task that a parallel worker runs."""
    counts = _draw_batches(point.problem.sample, seed, batches)
    return estimate_resamples(equation, point, counts, variants)


def estimate_resamples(
    equation: Equation, point: FittedNuisances, counts: Array, variants: Sequence[FittedNuisances]
) -> list[Replicates]:
    """Refit the models and estimate each variant, for row counts of shape (n_resamples, n_rows)."""
    fits = _refit_nuisances(point, counts)
    separated = fits.separated
    by_variant = []
    for variant in variants:
        varied = apply_variant_to_resamples(fits, variant, point)
        means = evaluate_equation(equation, varied, fits.weights)
        # The comparison is false for NaN, and for a mean whose square is close to overflowing.
        is_finite = (np.abs(means) < 1e150).all(axis=1)
        failed = ~varied.converged | ~is_finite | _lacks_an_arm(variant.problem, fits.weights)
        means[failed] = np.nan
        by_variant.append(Replicates(means, separated & ~failed))
    return by_variant


def _refit_nuisances(point: FittedNuisances, counts: Array) -> FittedNuisances:
    """Refit the models from the point estimate's fits, for counts of (n_resamples, n_rows)."""
    sample = point.problem.sample
    weights = counts * sample.weights if sample.weighted else counts
    return fit_nuisances(point.problem, weights, point_fits=point)


def _lacks_an_arm(problem: Problem, weights: Array) -> Array:
    """Flag each resample that lacks a needed arm, for weights of shape (n_resamples, n_rows)."""
    sample = problem.sample
    subgroup_weights = problem.estimator_weights(weights)
    lacks_arm = np.zeros(len(weights), dtype=bool)
    for arm in ARMS:
        # The estimate needs trial rows with surrogates, and rows with outcomes, in any subgroup.
        lacks_arm |= ~subgroup_weights[:, sample.rows_with_surrogates(TRIAL, arm)].any(axis=1)
        lacks_arm |= ~subgroup_weights[:, problem.rows(problem.outcome_source, arm)].any(axis=1)
        if problem.options.direct_effect:
            # The outcome model needs both observational arms, but not within the subgroup.
            lacks_arm |= ~weights[:, sample.rows(OBS, arm)].any(axis=1)
    return lacks_arm
