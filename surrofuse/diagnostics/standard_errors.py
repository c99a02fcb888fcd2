"""Warn of a standard error that a small arm or a wrong variance function makes unreliable.

The plug-in variance is Hu, Zhou and Wu's formula, which assumes that the outcome model is correct.
A unit is a cluster, or a row if there are no clusters. For an arm with few units, the interval is
normally widened by the Welch-Satterthwaite degrees of freedom. A warning is given if that
correction is switched off or is not enough. `inference/small_samples/` says which arms are small.
"""

from collections.abc import Iterator

import numpy as np

from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, InferenceWarning, format_count
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.small_samples.satterthwaite import DegreesOfFreedom
from surrofuse.inference.small_samples.small_arms import (
    StudyArm,
    arm_rows,
    count_rows,
    count_units,
    is_outnumbered,
    is_small,
)
from surrofuse.inference.units import sum_subset_by_unit
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS, TRIAL

MIN_DEGREES_OF_FREEDOM = 2.5
MIN_ROWS_PER_ARM = 8
"""With fewer degrees of freedom or rows in an arm, simulations did not reach 93% coverage."""

UNITS_PER_SQUARED_SKEWNESS = 8
"""By the Edgeworth expansion, a 95% t interval for the mean of m values with skewness γ has a
coverage of about 0.95 − 0.2·γ²/m. It falls under 92.5% if m < 8γ²."""

MIN_SHARE_OF_VARIANCE = 0.25
"""A small observational arm is warned of only if it has this share of the effect's variance."""


def model_variance_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if the plug-in variance is used although the data contradict the model's variance."""
    if analysis.contradicts_model_variance:
        yield Doubt(
            InferenceWarning,
            "model variance",
            None,
            "The residuals of the outcome model contradict the variance that the "
            f"{analysis.problem.family.name} family assumes, for example through overdispersion "
            "or unequal variances. The plug-in standard error relies on that variance, so it is "
            "unreliable here. Use cov_type='sandwich'.",
        )


def small_arm_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn of a small arm for which the interval is not corrected, or cannot be."""
    df = analysis.small_arm_df
    if df is None:
        return
    for study_arm in df.arms:
        if not is_small(analysis.problem, study_arm):
            continue
        # A trial arm with a saturated model has residuals of zero, so its estimated share of the
        # variance cannot show that it is unimportant.
        if study_arm.source == OBS and df.shares[study_arm] < MIN_SHARE_OF_VARIANCE:
            continue
        consequence = _describe_consequence(analysis, df, study_arm)
        if consequence:
            size = _describe_size(analysis.problem, study_arm)
            yield Doubt(InferenceWarning, "small arm", study_arm, f"{size}{consequence}")


def _describe_consequence(analysis: Analysis, df: DegreesOfFreedom, study_arm: StudyArm) -> str:
    """Finish the sentence about a small arm, or return "" if the interval can be trusted."""
    problem = analysis.problem
    if not analysis.corrects_for_small_arms:
        return (
            ", so the interval is probably too short. Use cov_type='sandwich' with "
            "small_sample=True, which corrects for a small arm."
        )
    arm_df = df.arms[study_arm]
    if arm_df < MIN_DEGREES_OF_FREEDOM or count_rows(problem, study_arm) < MIN_ROWS_PER_ARM:
        text = (
            f", which leave about {arm_df:.1f} degrees of freedom to estimate its variance. The "
            "interval is widened to allow for this, but its coverage may still be too low."
        )
        if arm_df < count_units(problem, study_arm) / 2:
            text += " Models with fewer terms would leave more degrees of freedom."
        return text
    if _is_too_skewed(analysis, df, study_arm):
        return (
            ", and the predicted outcomes in the trial are skewed. The mean of so few skewed "
            "values is not normally distributed, so the interval's coverage may be too low."
        )
    return ""


def _is_too_skewed(analysis: Analysis, df: DegreesOfFreedom, study_arm: StudyArm) -> bool:
    """Say whether a trial arm, which the other far outnumbers, is too small for skewed values.

    The skewness is estimated in the larger arm. The small arm's own values look symmetric in just
    those samples that miss the long tail, which are the ones whose intervals fail.
    """
    problem = analysis.problem
    if study_arm.source == OBS or not is_outnumbered(problem, study_arm):
        return False
    larger_arm = StudyArm(TRIAL, 1 - study_arm.arm)
    n_small = count_units(problem, study_arm)
    n_large = count_units(problem, larger_arm)
    # The variance of a mean is proportional to 1/n. So this would be the small arm's share of the
    # effect's variance, if its units varied as much as the larger arm's do.
    share_if_equally_variable = df.shares[larger_arm] * n_large / n_small
    obs_share = 1 - df.shares[larger_arm] - df.shares[study_arm]
    if max(share_if_equally_variable, df.shares[study_arm]) < obs_share:
        # The observational study contributes more of the variance than the small arm does.
        return False

    skewness = _skewness_of_predictions(analysis, larger_arm)
    # The sample skewness of n normal values has a standard error of about √(6/n).
    beyond_chance = abs(skewness) > 3 * np.sqrt(6 / n_large)
    return bool(beyond_chance and n_small < UNITS_PER_SQUARED_SKEWNESS * skewness**2)


@np.errstate(all="ignore")
def _skewness_of_predictions(analysis: Analysis, study_arm: StudyArm) -> float:
    """Return the skewness of the outcome model's predictions for a trial arm.

    If the estimator has an adjustment model, which regresses those predictions on the covariates,
    its fitted values are subtracted first. With clusters, the result is the skewness of the
    clusters' means. It is NaN if the values do not vary.
    """
    problem = analysis.problem
    positions = arm_rows(problem, study_arm)
    rows = Arm(analysis.splits[0], study_arm.arm).at(positions)
    predictions = rows.outcome
    if "adjustment" in problem.nuisances:
        predictions = predictions - rows.adjustment
    ones = np.ones(len(positions))
    sums, sizes = sum_subset_by_unit(np.stack([predictions, ones]), problem.sample, positions)
    deviations = sums / sizes - np.mean(sums / sizes)
    return float(np.mean(deviations**3) / np.mean(deviations**2) ** 1.5)


def _describe_size(problem: Problem, study_arm: StudyArm) -> str:
    """Start a sentence that says how few rows or clusters an arm has."""
    size = format_count(count_rows(problem, study_arm), "row")
    if problem.sample.cluster is not None:
        size += f" in {format_count(count_units(problem, study_arm), 'cluster')}"
    frame = SOURCE_NAMES[study_arm.source]
    return f"The {ARM_NAMES[study_arm.arm]} arm of the {frame} frame has only {size}"
