"""Give the arm means their covariance, by the plug-in formula, the sandwich or the bootstrap.

A variant is the same fit under a sensitivity shift, or within a subgroup. Several variants are
computed together, because they share much of the sandwich, and all of the bootstrap's resamples.
A split is one set of fitted nuisance models. There is one split, unless cross-fitting is repeated
for a learner, which is a machine-learning model that replaces a GLM. A factor of a covariance is a
matrix F of shape (..., 2, n_columns), and the covariance is the sum of F Fᵀ over its factors.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from surrofuse.arrays import Array
from surrofuse.errors import FusionError
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.inference.arm_means import ArmMeans, require_usable
from surrofuse.inference.fitted_equation import FittedEquation
from surrofuse.inference.units import study_means, sum_by_unit
from surrofuse.inference.variance_methods.bootstrap import bootstrap
from surrofuse.inference.variance_methods.covariance import Contributions, Covariance
from surrofuse.inference.variance_methods.plugin import combine_studies, plugin_covariance
from surrofuse.inference.variance_methods.sandwich import build_sandwich, sandwich_contributions
from surrofuse.parallel import with_progress

Item = TypeVar("Item")

MAX_BATCH_CELLS = 1_000_000
"""The limit on the number of variants times rows, for sandwiches that are computed together."""


class ArmPair(NamedTuple):
    """The positions of the two variants that supply an estimate's treated and control mean."""

    treated: int
    control: int


class AnalyticParts(NamedTuple):
    """What a variant's estimate and its plug-in or sandwich covariance are made from."""

    means: Array
    """The arm means, with shape (n_splits, ..., 2)."""
    by_split: list[Contributions]
    """The contributions of the data to each split's means."""

    def replace_control_arm(self, other: "AnalyticParts") -> "AnalyticParts":
        """Return the parts with this variant's treated arm and another's control arm."""
        if other is self:
            return self
        pairs = zip(self.by_split, other.by_split, strict=True)
        by_split = [treated.replace_control_arm(control) for treated, control in pairs]
        return AnalyticParts(_join_arms(self.means, other.means), by_split)


@np.errstate(all="ignore")
def analytic_estimate(fit: FittedEquation) -> ArmMeans:
    """Return the arm means with a plug-in or sandwich covariance, without checking it is finite."""
    means = fit.compute_means()
    by_split = [_split_contributions(fit, split) for split in fit.splits]
    return _combine_splits(fit, AnalyticParts(means, by_split))


def split_covariances(fit: FittedEquation) -> list[Covariance]:
    """Return each split's plug-in or sandwich covariance. A bootstrap fit gets the sandwich."""
    return [_covariance(fit, _split_contributions(fit, split)) for split in fit.splits]


def estimate_variants(fit: FittedEquation, variants: Sequence[FittedEquation]) -> list[ArmMeans]:
    """Return the arm means, with their covariance, of each variant of a fit."""
    means = [variant.compute_means() for variant in variants]
    pairs = [ArmPair(k, k) for k in range(len(variants))]
    return list(estimate_pairs(fit, variants, means, pairs))


def estimate_pairs(
    fit: FittedEquation,
    variants: Sequence[FittedEquation],
    means: Sequence[Array],
    pairs: Sequence[ArmPair],
) -> Iterator[ArmMeans]:
    """Return an estimate for each pair, which takes each arm's mean from one of the variants.

    `means` holds each variant's arm means, with shape (n_splits, ..., 2).
    """
    if fit.method.cov_type == "bootstrap" and len(variants) > 0:
        return iter(_bootstrap_estimates(fit, variants, means, pairs))
    parts = _analytic_parts(fit, variants, means)
    # Each estimate has a column for every row of the data, so they are made one at a time.
    return (
        _estimate_pair(variants[pair.treated], parts[pair.treated], parts[pair.control])
        for pair in pairs
    )


def in_batches(fit: FittedEquation, variants: Sequence[Item]) -> Iterable[Sequence[Item]]:
    """Divide some variants of a fit into batches that take a bounded amount of memory."""
    if fit.method.cov_type == "bootstrap":
        # One batch takes them all, so that the resamples are drawn and fitted only once.
        size = max(len(variants), 1)
    else:
        size = max(MAX_BATCH_CELLS // fit.problem.sample.weights.size, 1)
    batches = [variants[start : start + size] for start in range(0, len(variants), size)]
    return with_progress(batches, "Variances", fit.method.progress)


@np.errstate(all="ignore")
def _bootstrap_estimates(
    fit: FittedEquation,
    variants: Sequence[FittedEquation],
    means: Sequence[Array],
    pairs: Sequence[ArmPair],
) -> list[ArmMeans]:
    """Return each pair's estimate, with its covariance over one shared set of resamples."""
    method = fit.method
    by_variant = bootstrap(
        fit.equation,
        fit.splits[0],
        [variant.splits[0] for variant in variants],
        n_boot=method.n_boot,
        seed=method.seed,
        n_jobs=method.n_jobs,
        progress=method.progress,
    )
    by_pair = [
        by_variant[treated].replace_control_arm(by_variant[control]) for treated, control in pairs
    ]
    if min(len(replicates.usable) for replicates in by_pair) < 2:
        raise FusionError(
            f"Fewer than 2 of the {method.n_boot:,} resamples could be estimated. In the others an "
            "arm is empty, or a model does not converge. Use cov_type='sandwich'."
        )
    estimates = []
    for pair, replicates in zip(pairs, by_pair, strict=True):
        # A bootstrap fit has no learners, and so only one split.
        pair_means = _join_arms(means[pair.treated], means[pair.control])[0]
        estimate = ArmMeans(pair_means, (replicates.covariance_factor,), replicates)
        estimates.append(require_usable(estimate))
    return estimates


@np.errstate(all="ignore")
def _analytic_parts(
    fit: FittedEquation, variants: Sequence[FittedEquation], means: Sequence[Array]
) -> list[AnalyticParts]:
    """Return each variant's means together with the contributions to their covariance."""
    by_variant: list[list[Contributions]] = []
    for batch in in_batches(fit, variants):
        if fit.method.cov_type == "plugin":
            for variant in batch:
                by_split = [_split_contributions(variant, split) for split in variant.splits]
                by_variant.append(by_split)
        else:
            # A sandwich fit has no learners, and so only one split.
            splits = [variant.splits[0] for variant in batch]
            for only_split in sandwich_contributions(fit.equation, splits, fit.method.small_sample):
                by_variant.append([only_split])
    return [AnalyticParts(*parts) for parts in zip(means, by_variant, strict=True)]


@np.errstate(all="ignore")
def _estimate_pair(fit: FittedEquation, treated: AnalyticParts, control: AnalyticParts) -> ArmMeans:
    """Return the estimate with one variant's treated arm and another's control arm."""
    return require_usable(_combine_splits(fit, treated.replace_control_arm(control)))


def _combine_splits(fit: FittedEquation, parts: AnalyticParts) -> ArmMeans:
    """Average the splits. The covariance is their mean covariance plus that between their means."""
    covariances = [_covariance(fit, split) for split in parts.by_split]
    n_splits = len(covariances)
    if n_splits == 1:
        return ArmMeans(parts.means[0], covariances[0].factors, row_influence=covariances[0].rows)
    average = parts.means.mean(axis=0)
    # The splits' deviations, of shape (2, n_splits), are the factor of the covariance between them.
    factors = [(parts.means - average).T]
    for covariance in covariances:
        factors.extend(covariance.factors)
    rows = np.mean([covariance.rows for covariance in covariances], axis=0)
    # Dividing the factors by √n_splits turns the sum of their outer products into a mean.
    return ArmMeans(
        average, tuple(factor / n_splits**0.5 for factor in factors), row_influence=rows
    )


def _split_contributions(fit: FittedEquation, split: FittedNuisances) -> Contributions:
    """Return what the rows and the independent units contribute to one split's arm means."""
    if fit.method.cov_type != "plugin":
        return sandwich_contributions(fit.equation, [split], fit.method.small_sample)[0]
    if split is fit.splits[0]:
        covariance = fit.first_plugin_covariance
    else:
        covariance = plugin_covariance(fit.equation, split)
    if not fit.clustered:
        return Contributions(covariance.rows, covariance.factors)
    # Only a fit with learners has a clustered plug-in variance. Its influence function is centred
    # within each study, and summed within each cluster.
    sample = fit.problem.sample
    rows = covariance.rows - study_means(covariance.rows, sample)
    return Contributions(rows, (sum_by_unit(rows, sample),))


def _covariance(fit: FittedEquation, parts: Contributions) -> Covariance:
    """Turn one split's contributions into the covariance of its arm means."""
    if fit.method.cov_type == "plugin" and not fit.clustered:
        trial_factor, obs_factor = parts.factors
        return combine_studies(trial_factor, obs_factor, parts.rows)
    return build_sandwich(parts, fit.splits[0])


def _join_arms(treated: Array, control: Array) -> Array:
    """Take the treated mean from one array of shape (..., 2) and the control mean from another."""
    return np.stack([treated[..., 0], control[..., 1]], axis=-1)
