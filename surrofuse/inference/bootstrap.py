"""The bootstrap of section 4.1: resample within each source, and refit every nuisance.

A resample is the same matrices under other row weights, so a batch of them is solved together.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.refitting import varied_as
from surrofuse.inference.equation import Equation, arm_means
from surrofuse.inference.units import strata
from surrofuse.parallel import run_pieces, stream
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS, TRIAL

BATCH_CELLS = 2**17
"""Replicates times rows in one batch: enough to hide Python's overhead, and to stay in cache."""
MAX_BATCH = 100


@dataclass(frozen=True)
class Replicates:
    """The arm means of each resample."""

    means: Array
    """Shape (n_boot, 2), and NaN where the resample could not be estimated."""
    separated: Array

    @property
    def failed(self) -> Array:
        """Flag the resamples that could not be estimated."""
        return np.isnan(self.means[:, 0])

    @property
    def usable(self) -> Array:
        """The arm means of the others."""
        return self.means[~self.failed]

    def with_control_of(self, other: Replicates) -> Replicates:
        """The treated means, with the control means of the same resamples in another variant."""
        lost = self.failed | other.failed
        means = np.column_stack([self.means[:, 0], other.means[:, 1]])
        return Replicates(np.where(lost[:, None], np.nan, means), self.separated & ~lost)

    @property
    def factor(self) -> Array:
        """Each resample's contribution to the covariance; none from one that failed."""
        return np.nan_to_num(self.means - self.usable.mean(axis=0)).T / np.sqrt(
            len(self.usable) - 1
        )


def resample(sample: Sample, size: int, rng: np.random.Generator) -> Array:
    """How many times each row is drawn into each of `size` resamples."""
    groups = strata(sample)
    n_units = sum(len(group) for group in groups)
    drawn = np.hstack([g[rng.integers(len(g), size=(size, len(g)))] for g in groups])
    drawn += n_units * np.arange(size)[:, None]
    counts = np.bincount(drawn.ravel(), minlength=size * n_units).reshape(size, n_units)
    return (counts if sample.cluster is None else counts[:, sample.cluster]).astype(float)


def refit(point: FittedNuisances, counts: Array) -> FittedNuisances:
    """Fit every nuisance to each resample."""
    sample = point.problem.sample
    return fit_nuisances(
        point.problem, counts * sample.weights if sample.weighted else counts, near=point
    )


def replicate(
    equation: Equation, point: FittedNuisances, counts: Array, variants: Sequence[FittedNuisances]
) -> list[Replicates]:
    """Refit and re-estimate under each row of `counts`, for each variant of the point fits."""
    sample, fits = point.problem.sample, refit(point, counts)
    weights, separated = fits.weights, fits.separated
    results = []
    for variant in variants:
        varied = varied_as(fits, variant, point)
        means = arm_means(equation, varied, weights)
        lost = ~varied.converged | ~(np.abs(means) < 1e150).all(axis=1)
        summed = variant.problem.summed(weights)
        for arm in (0, 1):
            lost |= ~summed[:, sample.measured(TRIAL, arm)].any(axis=1)
            lost |= ~summed[:, point.problem.rows(point.problem.outcome_source, arm)].any(axis=1)
            if point.problem.options.direct_effect:
                lost |= ~weights[:, sample.rows(OBS, arm)].any(axis=1)
        means[lost] = np.nan
        results.append(Replicates(means, separated & ~lost))
    return results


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
    """Draw the resamples. The batches depend on the data alone, so `n_jobs` changes no number."""
    pieces = _pieces(point, n_boot)
    sizes = [sum(size for _, size in piece) for piece in pieces]
    work = functools.partial(_batch, equation, point, variants, seed)
    batches = list(
        run_pieces(work, pieces, sizes, label="Bootstrap", n_jobs=n_jobs, progress=progress)
    )
    return [
        Replicates(
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.separated for part in parts]),
        )
        for parts in zip(*batches, strict=True)
    ]


class KeptResamples:
    """Resamples with their fits in memory, to try one shift of one arm after another."""

    def __init__(self, equation: Equation, point: FittedNuisances, n_boot: int, seed: int) -> None:
        counts = np.vstack([_counts(point, seed, piece) for piece in _pieces(point, n_boot)])
        batches = np.array_split(counts, 1 + counts.size // (2 * BATCH_CELLS))
        self.equation, self.point = equation, point
        self.fits = [refit(point, batch) for batch in batches if len(batch)]

    def mean(self, variant: FittedNuisances, arm: int) -> Array:
        """One arm's mean in each resample."""
        varied = (varied_as(fits, variant, self.point) for fits in self.fits)
        return np.hstack(
            [arm_means(self.equation, f, f.weights, [arm])[:, 1 - arm] for f in varied]
        )


def _pieces(point: FittedNuisances, n_boot: int) -> list[list[tuple[int, int]]]:
    """The number and size of each batch, in the groups that are solved together."""
    widest = max((f.block.basis.rank for f in point if isinstance(f, RegressionFit)), default=1)
    size = int(np.clip(BATCH_CELLS // max(point.problem.sample.n, widest**2 // 8), 1, MAX_BATCH))
    batches = list(enumerate(min(size, n_boot - start) for start in range(0, n_boot, size)))
    # A wide model's products take as long to read as to use, and a short one's steps are
    # mostly Python's overhead. Either way, more resamples should share them.
    step = max(min(widest // 8, MAX_BATCH // size, len(batches) // 4), 1) if size > 1 else 1
    step = max(
        step, min(2 * BATCH_CELLS // (size * point.problem.sample.n), 2) * (size == MAX_BATCH)
    )
    return [batches[start : start + step] for start in range(0, len(batches), step)]


def _counts(point: FittedNuisances, seed: int, piece: list[tuple[int, int]]) -> Array:
    return np.vstack([resample(point.problem.sample, size, stream(seed, k)) for k, size in piece])


def _batch(
    equation: Equation,
    point: FittedNuisances,
    variants: Sequence[FittedNuisances],
    seed: int,
    piece: list[tuple[int, int]],
) -> list[Replicates]:
    return replicate(equation, point, _counts(point, seed, piece), variants)
