"""Find the reasons to doubt a fit. Each is raised as a warning and repeated in the summary."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.overlap import beyond_range, comparisons, term_weights
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    ConvergenceWarning,
    FusionWarning,
    InferenceWarning,
    OutcomeWarning,
    OverlapWarning,
    SeparationWarning,
    count,
)
from surrofuse.inference.analysis import EFFECT, Analysis
from surrofuse.inference.bootstrap import Replicates
from surrofuse.inference.units import cluster_counts
from surrofuse.nuisances.block import Block
from surrofuse.nuisances.predictions import Arm

WELL_OUTSIDE, FAR_OUTSIDE = 0.2, 0.5
"""Distances past the covering rows' range, as shares of its width. One far row is a warning."""
MANY_ROWS = 0.02
"""The share of rows that may lie well outside by chance."""
FEW_ROWS = 3
MANY_SEPARATED, MANY_FAILED = 0.10, 0.02
FEW_CLUSTERS = 10


def find_warnings(analysis: Analysis) -> list[FusionWarning]:
    """Every warning that applies, each once."""
    estimate = analysis.estimate
    found = [
        *analysis.problem.warnings,
        *_models(analysis),
        *_impossible_means(analysis),
        *_extrapolation(analysis),
        *_heavy_weights(analysis),
        *_clusters(analysis),
        *(_resamples(estimate.replicates) if estimate.replicates else ()),
    ]
    return list({str(warning): warning for warning in found}.values())


def _models(analysis: Analysis) -> Iterator[FusionWarning]:
    for split, fit in ((fits, fit) for fits in analysis.splits for fit in fits):
        if fit.separated_rows(split.weights).any():
            yield SeparationWarning(
                f"The {fit.block.title} separates: it predicts some rows perfectly, so its "
                f"coefficients have no finite estimate. {_remedy(fit.block, analysis)}"
            )
        elif not fit.converged.all():
            yield ConvergenceWarning(
                f"The {fit.block.title} did not converge, so the estimate cannot be trusted. "
                "Use fewer terms, or another family or link."
            )


def _remedy(block: Block, analysis: Analysis) -> str:
    remedy, problem = block.nuisance.remedy, analysis.problem
    if isinstance(remedy, str):
        return remedy
    unsafe = analysis.method.cov_type == "plugin" and not problem.options.learners
    advice = " The plug-in standard error is unreliable here; use cov_type='sandwich'."
    return remedy(block, problem.treatment) + unsafe * advice


def _impossible_means(analysis: Analysis) -> Iterator[FusionWarning]:
    family = analysis.problem.family
    with np.errstate(all="ignore"):
        means = [Arm(analysis.splits[0], arm).trial.outcome for arm in ARMS]
    rows = family.impossible(np.concatenate(means)).sum()
    if rows:
        yield OutcomeWarning(
            f"The outcome model predicts an impossible mean in {count(rows, 'trial row')}: the "
            f"{family.name} family needs {family.support}. Choose a link that keeps to them."
        )


def _extrapolation(analysis: Analysis) -> Iterator[FusionWarning]:
    for label, rows, cover, variables in comparisons(analysis.problem):
        reverse = label == "population"
        found = []
        for name, values in variables.items():
            if not isinstance(values, np.ndarray):
                continue  # a level that a model must predict, and lacks, has been refused
            flags = beyond_range(values, rows, cover, WELL_OUTSIDE)
            # A few of many observational rows will always lie far outside a small trial.
            far = not reverse and beyond_range(values, rows, cover, FAR_OUTSIDE).any()
            if far or flags.sum() > max(2, MANY_ROWS * len(rows)):
                found.append(f"{name!r} in {count(flags.sum(), 'row')}")
        if found:
            arm = f"{label} " if label in ("treated", "control") else ""
            inner, outer = ("observational", "trial") if reverse else ("trial", "observational")
            yield OverlapWarning(
                f"Some {arm}{inner} rows lie well outside the {arm}{outer} range: "
                f"{', '.join(found)}. The models extrapolate there. See overlap()."
            )


def _heavy_weights(analysis: Analysis) -> Iterator[FusionWarning]:
    worst: dict[tuple[int, str], tuple[float, int, int]] = {}
    for split in analysis.splits:
        for arm, source, weight in term_weights(analysis, split):
            few = min(FEW_ROWS, len(weight) // 10 + 1)
            share = np.partition(weight, -few)[-few:].sum() / max(weight.sum(), 1e-300)
            worst[arm, source] = max(worst.get((arm, source), (0, 0, 0)), (share, few, len(weight)))
    for (arm, source), (share, few, size) in worst.items():
        if share > 0.5 and size > 4:
            fix = "normalize=True, a known propensity or fewer terms"
            yield OverlapWarning(
                f"In the {ARM_NAMES[arm]} arm, {share:.0%} of the weight falls on {few} of "
                f"{count(size, SOURCE_NAMES[source] + ' row')}. See overlap(), and consider "
                f"{'weight_cap=, ' * (source == 'obs')}{fix}."
            )


def _clusters(analysis: Analysis) -> Iterator[FusionWarning]:
    counts = cluster_counts(analysis.problem.sample)
    if counts and analysis.df == np.inf:
        yield InferenceWarning(
            "cov_type='plugin' ignores the design's clusters. Use 'sandwich' or 'bootstrap'."
        )
        return
    for source, number in counts.items():
        if number < FEW_CLUSTERS:
            yield InferenceWarning(
                f"The {SOURCE_NAMES[source]} frame has only {number} clusters, so the standard "
                "errors are themselves very uncertain."
            )


def _resamples(replicates: Replicates) -> Iterator[FusionWarning]:
    n_boot, failed, separated = len(replicates.means), replicates.failed, replicates.separated
    if failed.mean() > MANY_FAILED:
        yield InferenceWarning(
            f"{failed.sum():,} of {n_boot:,} bootstrap resamples could not be estimated and are "
            "left out, which may bias the standard errors. Merge rare levels, or use "
            "cov_type='sandwich'."
        )
    if separated.mean() > MANY_SEPARATED:
        yield InferenceWarning(
            f"A model separates in {separated.sum():,} of {n_boot:,} bootstrap resamples. They are "
            "kept. For the outcome model, family='firth' avoids this."
        )
    effects = replicates.usable @ EFFECT
    low, high = np.quantile(effects, [0.025, 0.975])
    if effects.std() > 2 * (high - low) / 3.92:
        yield InferenceWarning(
            "A few extreme resamples dominate the bootstrap standard error. Use "
            "conf_int(method='percentile'), and consider normalize=True."
        )
