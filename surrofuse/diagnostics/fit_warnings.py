"""Run all the checks on one fit. The warnings are raised later, and repeated in the summary.

Most checks have their own files. This file also has three short groups of checks: of impossible
means, of the number of clusters, and of the bootstrap's resamples.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.at_risk import event_doubts, follow_up_doubts
from surrofuse.diagnostics.dropout import dropout_doubts
from surrofuse.diagnostics.extrapolation import overlap_doubts
from surrofuse.diagnostics.heavy_weights import weight_doubts
from surrofuse.diagnostics.input_checks import input_doubts
from surrofuse.diagnostics.learner_checks import learner_doubts
from surrofuse.diagnostics.selective_follow_up import trial_outcome_doubts
from surrofuse.diagnostics.separation import convergence_doubts, describe_structural_cause
from surrofuse.diagnostics.standard_errors import model_variance_doubts, small_arm_doubts
from surrofuse.diagnostics.unstable_estimate import instability_doubts
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    Doubt,
    InferenceWarning,
    OutcomeWarning,
    format_count,
)
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.units import cluster_counts
from surrofuse.inference.variance_methods.bootstrap import Replicates
from surrofuse.models.families import Linear
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL

MAX_SHARE_FAILED = 0.02
MAX_SHARE_SEPARATED = 0.10
"""The shares of bootstrap resamples that may fail, or may separate, without a warning."""

MIN_CLUSTERS_PER_STUDY = 10
MIN_CLUSTERS_PER_ARM = 5


def collect_fit_doubts(analysis: Analysis) -> list[Doubt]:
    """Return one fit's warnings, without repeats. `result_warnings.py` adds those of a result."""
    replicates = analysis.estimate.replicates
    doubts = [
        *input_doubts(analysis.problem),
        *convergence_doubts(analysis),
        *learner_doubts(analysis),
        *_impossible_prediction_doubts(analysis),
        *_bounded_mean_doubts(analysis),
        *overlap_doubts(analysis),
        *weight_doubts(analysis),
        *follow_up_doubts(analysis),
        *trial_outcome_doubts(analysis),
        *dropout_doubts(analysis),
        *_event_doubts_unless_separated(analysis),
        *instability_doubts(analysis),
        *_sample_size_doubts(analysis),
        *model_variance_doubts(analysis),
    ]
    if replicates is not None:
        doubts += _bootstrap_doubts(analysis, replicates)
    return list(dict.fromkeys(doubts))


def horizon_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Run only the checks whose result can change with the time horizon."""
    yield from convergence_doubts(analysis)
    yield from _bounded_mean_doubts(analysis)
    yield from follow_up_doubts(analysis)
    yield from event_doubts(analysis)
    yield from instability_doubts(analysis)


def subgroup_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Run only the checks whose result depends on a subgroup's own rows."""
    yield from _bounded_mean_doubts(analysis)
    yield from follow_up_doubts(analysis)
    yield from trial_outcome_doubts(analysis)
    yield from event_doubts(analysis)
    yield from weight_doubts(analysis)
    yield from _sample_size_doubts(analysis)
    yield from model_variance_doubts(analysis)


def _event_doubts_unless_separated(analysis: Analysis) -> list[Doubt]:
    """Warn of an arm without events, unless a model separates, which has its own warning."""
    doubts = list(event_doubts(analysis))
    if doubts and analysis.splits[0].separated.any():
        return []
    return doubts


def _impossible_prediction_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if a trial row's predicted outcome is impossible, such as a risk above 1."""
    family = analysis.problem.family
    with np.errstate(all="ignore"):
        predictions = [Arm(analysis.splits[0], arm).trial.outcome for arm in ARMS]
    n_impossible = family.impossible(np.concatenate(predictions)).sum()
    if n_impossible:
        message = (
            "The outcome model predicts an impossible mean in "
            f"{format_count(n_impossible, 'trial row')}: the {family.name} family needs "
            f"{family.support}. Choose a link that keeps the predictions in that range."
        )
        yield Doubt(OutcomeWarning, "impossible mean", None, message)


def _bounded_mean_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if an arm's estimated mean fell outside the outcome's range, and was moved into it."""
    family = analysis.problem.family
    if not analysis.equation.bounded or isinstance(family, Linear):
        return
    unbounded_analysis = replace(analysis, equation=replace(analysis.equation, bounded=False))
    # The family's range applies to the modelled mean, such as a risk. The message has the reported
    # mean, such as survival, which is intercept + slope × the modelled mean.
    intercept, slope = analysis.problem.intercept_and_slope
    # If cross-fitting is repeated, only the first repeat is checked.
    reported_means = unbounded_analysis.compute_means()[0]
    means = (reported_means - intercept) / slope
    for position in np.flatnonzero(family.impossible(means)):
        before = intercept + slope * means[position]
        after = intercept + slope * family.bounded(means)[position]
        message = (
            f"The linear adjustment model gives a {ARM_NAMES[ARMS[position]]} mean of "
            f"{before:.4g}, which is outside the outcome's range, so the mean is set to {after:g}. "
            "The standard error is that of the original value. Use fewer terms in adjustment=."
        )
        yield Doubt(OutcomeWarning, "bounded mean", position, message)


def _sample_size_doubts(analysis: Analysis) -> list[Doubt]:
    """Warn of too few clusters, or else of a small arm. One of the two warnings is enough."""
    return list(_cluster_doubts(analysis)) or list(small_arm_doubts(analysis))


def _cluster_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if the variance ignores the clusters, or if there are too few of them to estimate it."""
    problem = analysis.problem
    counts = cluster_counts(problem)
    if counts and not analysis.clustered:
        message = "cov_type='plugin' ignores the design's clusters. Use 'sandwich' or 'bootstrap'."
        yield Doubt(InferenceWarning, "clusters ignored", None, message)
        return
    for source, n_clusters in counts.items():
        if n_clusters < MIN_CLUSTERS_PER_STUDY:
            message = (
                f"The {SOURCE_NAMES[source]} frame has only {format_count(n_clusters, 'cluster')}, "
                "so the standard errors are themselves very uncertain."
            )
            yield Doubt(InferenceWarning, "few clusters", source, message)
        elif source == TRIAL or problem.options.direct_effect:
            # Without a direct effect, the observational study is not split into arms.
            yield from _arm_cluster_doubts(problem, source)


def _arm_cluster_doubts(problem: Problem, source: str) -> Iterator[Doubt]:
    """Warn of each arm of one study that has too few clusters."""
    for arm in ARMS:
        n_clusters = problem.sample.count_units(problem.estimator_rows(source, arm))
        if n_clusters < MIN_CLUSTERS_PER_ARM:
            message = (
                f"The {ARM_NAMES[arm]} arm of the {SOURCE_NAMES[source]} frame has only "
                f"{format_count(n_clusters, 'cluster')}, so the standard errors may "
                "be far too small."
            )
            yield Doubt(InferenceWarning, "few clusters", (source, arm), message)


def _bootstrap_doubts(analysis: Analysis, replicates: Replicates) -> Iterator[Doubt]:
    """Warn if many resamples fail or separate, or if a few dominate the standard error."""
    n_boot = len(replicates.means)
    if replicates.failed.mean() > MAX_SHARE_FAILED:
        message = (
            f"{replicates.failed.sum():,} of {n_boot:,} bootstrap resamples could not be estimated "
            "and are excluded, which may bias the standard errors. Use fewer terms, or "
            "cov_type='sandwich'."
        )
        yield Doubt(InferenceWarning, "failed resamples", None, message)

    # Separation is expected in every resample if one variable really determines the outcome.
    many_separate = replicates.separated.mean() > MAX_SHARE_SEPARATED
    if many_separate and not any(describe_structural_cause(fit) for fit in analysis.splits[0]):
        message = (
            f"A model has separation in {replicates.separated.sum():,} of {n_boot:,} bootstrap "
            "resamples. Those resamples are kept."
        )
        if analysis.problem.family.binary:
            message += " For the outcome model, family='firth' avoids this."
        yield Doubt(InferenceWarning, "separated resamples", None, message)

    if _has_extreme_resamples(analysis, replicates):
        message = (
            "A few extreme resamples dominate the bootstrap standard error. Use "
            "conf_int(method='percentile'), or cov_type='sandwich'."
        )
        yield Doubt(InferenceWarning, "extreme resamples", None, message)


def _has_extreme_resamples(analysis: Analysis, replicates: Replicates) -> bool:
    """Say whether the resampled effects' SD is over twice a value that outliers do not affect.

    That value is the SD of a normal distribution with the same central 95% range, or 1.5 times the
    analytic standard error if that is smaller.
    """
    effects = replicates.usable @ EFFECT
    low, high = np.quantile(effects, [0.025, 0.975])
    robust_sd = (high - low) / (2 * 1.96)
    if not analysis.clustered:
        # This standard error treats the rows as independent, so it is no guide with clusters.
        analytic_se = np.linalg.norm(analysis.row_influence)
        robust_sd = min(robust_sd, 1.5 * analytic_se)
    return bool(effects.std() > 2 * robust_sd)
