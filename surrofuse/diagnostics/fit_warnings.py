"""Find the reasons to doubt a fit. Each is raised as a warning and repeated in the summary."""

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
from surrofuse.diagnostics.selective_follow_up import followed_doubts
from surrofuse.diagnostics.separation import model_doubts, structural_cause
from surrofuse.diagnostics.standard_errors import model_variance_doubts, small_arm_doubts
from surrofuse.diagnostics.unstable_estimate import unstable_estimate
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    Doubt,
    InferenceWarning,
    OutcomeWarning,
    count,
)
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.bootstrap import Replicates
from surrofuse.inference.equation import EFFECT
from surrofuse.inference.units import cluster_counts
from surrofuse.models.families import Linear
from surrofuse.nuisances.quantities import Arm
from surrofuse.sources import TRIAL

MANY_SEPARATED, MANY_FAILED = 0.10, 0.02
FEW_CLUSTERS, FEW_IN_AN_ARM = 10, 5


def find_doubts(analysis: Analysis) -> list[Doubt]:
    """Every doubt that applies, each once."""
    estimate = analysis.estimate
    found = [
        *input_doubts(analysis.problem),
        *model_doubts(analysis),
        *learner_doubts(analysis),
        *_impossible_means(analysis),
        *_bounded_means(analysis),
        *overlap_doubts(analysis),
        *weight_doubts(analysis),
        *follow_up_doubts(analysis),
        *followed_doubts(analysis),
        *dropout_doubts(analysis),
        *(doubt for doubt in event_doubts(analysis) if not analysis.splits[0].separated.any()),
        *unstable_estimate(analysis),
        *_sample_size_doubts(analysis),
        *model_variance_doubts(analysis),
        *(_resamples(analysis, estimate.replicates) if estimate.replicates else ()),
    ]
    return list(dict.fromkeys(found))


def horizon_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """The doubts that another horizon can give rise to."""
    for check in (model_doubts, _bounded_means, follow_up_doubts, event_doubts, unstable_estimate):
        yield from check(analysis)


def subgroup_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """The doubts that a subgroup's own rows can give rise to."""
    for check in (
        _bounded_means,
        follow_up_doubts,
        followed_doubts,
        event_doubts,
        weight_doubts,
        _sample_size_doubts,
        model_variance_doubts,
    ):
        yield from check(analysis)


def _impossible_means(analysis: Analysis) -> Iterator[Doubt]:
    family = analysis.problem.family
    with np.errstate(all="ignore"):
        means = [Arm(analysis.splits[0], arm).trial.outcome for arm in ARMS]
    rows = family.impossible(np.concatenate(means)).sum()
    if rows:
        yield Doubt(
            OutcomeWarning,
            "impossible mean",
            None,
            f"The outcome model predicts an impossible mean in {count(rows, 'trial row')}: the "
            f"{family.name} family needs {family.support}. Choose a link that keeps to them.",
        )


def _bounded_means(analysis: Analysis) -> Iterator[Doubt]:
    family = analysis.problem.family
    if analysis.equation.bounded and not isinstance(family, Linear):
        free = replace(analysis, equation=replace(analysis.equation, bounded=False)).means()[0]
        origin, unit = analysis.problem.scale
        free = (free - origin) / unit
        for place in np.flatnonzero(family.impossible(free)):
            yield Doubt(
                OutcomeWarning,
                "bounded mean",
                place,
                f"The linear adjustment takes the {ARM_NAMES[ARMS[place]]} mean to "
                f"{origin + unit * free[place]:.4g}, so it is put at "
                f"{origin + unit * family.bounded(free)[place]:g}. Its standard "
                "error is that of the value before. Use fewer terms in adjustment=.",
            )


def _sample_size_doubts(analysis: Analysis) -> list[Doubt]:
    """Warn of too few clusters, or else of a small arm. One of the two warnings is enough."""
    return list(_clusters(analysis)) or list(small_arm_doubts(analysis))


def _clusters(analysis: Analysis) -> Iterator[Doubt]:
    counts = cluster_counts(analysis.problem)
    if counts and not analysis.clustered:
        yield Doubt(
            InferenceWarning,
            "clusters ignored",
            None,
            "cov_type='plugin' ignores the design's clusters. Use 'sandwich' or 'bootstrap'.",
        )
        return
    for source, number in counts.items():
        if number < FEW_CLUSTERS:
            yield Doubt(
                InferenceWarning,
                "few clusters",
                source,
                f"The {SOURCE_NAMES[source]} frame has only {count(number, 'cluster')}, so the "
                "standard errors are themselves very uncertain.",
            )
        elif source == TRIAL or analysis.problem.options.direct_effect:
            sample = analysis.problem.sample
            for arm in ARMS:
                if (
                    number := sample.units(analysis.problem.summed_rows(source, arm))
                ) < FEW_IN_AN_ARM:
                    yield Doubt(
                        InferenceWarning,
                        "few clusters",
                        (source, arm),
                        f"The {ARM_NAMES[arm]} arm of the {SOURCE_NAMES[source]} frame has only "
                        f"{count(number, 'cluster')}, so the standard errors may be far too small.",
                    )


def _resamples(analysis: Analysis, replicates: Replicates) -> Iterator[Doubt]:
    n_boot, failed, separated = len(replicates.means), replicates.failed, replicates.separated
    if failed.mean() > MANY_FAILED:
        yield Doubt(
            InferenceWarning,
            "failed resamples",
            None,
            f"{failed.sum():,} of {n_boot:,} bootstrap resamples could not be estimated and are "
            "left out, which may bias the standard errors. Use fewer terms, or "
            "cov_type='sandwich'.",
        )
    if separated.mean() > MANY_SEPARATED and not any(map(structural_cause, analysis.splits[0])):
        firth = " For the outcome model, family='firth' avoids this."
        yield Doubt(
            InferenceWarning,
            "separated resamples",
            None,
            f"A model separates in {separated.sum():,} of {n_boot:,} bootstrap resamples. They are "
            f"kept.{firth * analysis.problem.family.binary}",
        )
    effects = replicates.usable @ EFFECT
    low, high = np.quantile(effects, [0.025, 0.975])
    usual = min((high - low) / 3.92, 1.5 * np.linalg.norm(analysis.row_influence))
    if effects.std() > 2 * usual and (
        not analysis.clustered or effects.std() > (high - low) / 1.96
    ):
        yield Doubt(
            InferenceWarning,
            "extreme resamples",
            None,
            "A few extreme resamples dominate the bootstrap standard error. Use "
            "conf_int(method='percentile'), or the sandwich.",
        )
