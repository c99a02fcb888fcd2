"""Collect the warnings about a whole result, which may be pooled from one fit per imputation.

Besides the warnings of each fit, a result can have two of its own: that its imputations are
identical, and that the trial's observed outcomes contradict the observational study's predictions.
The second is judged by the "gaps" of `exchangeability.py`, which are observed minus predicted means
in each arm or, for a time-to-event outcome, log ratios of observed to expected events.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from surrofuse.diagnostics.diagnosed import pool_doubts
from surrofuse.diagnostics.exchangeability import COMPETING_GAP_LABELS, GAP_LABELS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import (
    format_confidence_level,
    format_effect_cells,
    format_p_for_note,
)
from surrofuse.errors import AssumptionWarning, Doubt, InferenceWarning
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem

GAP_WARNING_LEVELS = {GAP_LABELS[2]: 0.01, COMPETING_GAP_LABELS[2]: 0.005}
"""The significance levels at which a difference between the arms' gaps gives a warning. The level
for competing events is stricter, because a second test adds to the risk of a false alarm."""

SHARED_GAP_LEVEL = 0.001
"""The level for the bias from a gap in both arms' hazards. As a third test, it is stricter yet."""


def collect_result_doubts(fits: FitSet) -> list[Doubt]:
    """Return all of a result's warnings: about any imputation, the assumptions, and the fits."""
    about_imputation = imputation_doubts(fits) if len(fits) > 1 else []
    doubts_by_fit = [summary.doubts for summary in fits.summaries]
    about_fits = [
        replace(doubt, in_every_imputation=all(doubt in doubts for doubts in doubts_by_fit))
        for doubt in pool_doubts(doubts_by_fit)
    ]
    return [*about_imputation, *_assumption_doubts(fits), *about_fits]


def imputation_doubts(fits: FitSet) -> list[Doubt]:
    """Return the warnings about the imputation itself, and not about the completed data's fits.

    If the user imputed the data, the only possible check is that the estimates differ.
    """
    if fits.imputed is not None:
        return list(fits.imputed.doubts)
    estimates = np.array([summary.parameters.values for summary in fits.summaries])
    rounding_error = 1e-10 * fits.first.parameters.se
    if (np.ptp(estimates, axis=0) > rounding_error).any():
        return []
    message = (
        f"The {len(fits)} fits have identical estimates, so the standard errors treat any imputed "
        "values as observed. Each imputation must be a random draw with its own seed, and not a "
        "mean or a prediction. missing='impute' makes such draws."
    )
    return [Doubt(InferenceWarning, "identical imputations", None, message)]


def pool_gaps(fits: FitSet) -> Estimates | str | None:
    """Return the gaps, pooled over any imputations.

    If a fit's gaps could not be estimated, return the reason. Return None if no check was due.
    """
    gaps = []
    for summary in fits.summaries:
        if not isinstance(summary.exchangeability_check, Estimates):
            return summary.exchangeability_check
        gaps.append(summary.exchangeability_check)
    return Estimates.pool(gaps)


def _assumption_doubts(fits: FitSet) -> Iterator[Doubt]:
    """Warn if the arms' gaps differ significantly, or if a gap in both arms biases the effect."""
    gaps = pool_gaps(fits)
    if not isinstance(gaps, Estimates):
        return
    problem = fits.problem
    pvalues = interval_table(gaps, 0.05, "two-sided")["pvalue"]
    significant = [
        label for label in gap_difference_labels(gaps) if pvalues[label] < GAP_WARNING_LEVELS[label]
    ]
    if significant:
        evidence = describe_gap_differences(gaps, significant, problem, 0.05)
    elif _hazard_gaps_bias_effect(gaps, fits):
        evidence = (
            "both arms' hazards differ from those predicted, which biases a difference in risk or "
            "in mean time even if the hazard ratio is unbiased"
        )
    else:
        return

    assumption = "the assumption of no direct effect"
    if problem.options.direct_effect:
        assumption = "mean exchangeability across the studies (Assumption 3)"
    message = (
        f"The trial's own outcomes contradict {assumption}, or else indicate "
        f"{describe_other_gap_causes(problem)}: {evidence}. TMLE(target_on='trial') is robust to "
        "these problems. borrow() combines such a fit with this one, given a bound on the bias."
    )
    yield Doubt(AssumptionWarning, "gap", None, message)


def _hazard_gaps_bias_effect(gaps: Estimates, fits: FitSet) -> bool:
    """Say whether the gaps in log hazard imply a significant bias of over one standard error.

    A gap g in an arm's log hazard changes its risk F by about −g·(1 − F)·log(1 − F). So even equal
    gaps bias the difference between two arms whose risks differ.
    """
    if fits.problem.options.endpoint is None:
        return False
    # The parameters are the effect, the treated mean and the control mean.
    arm_means = fits.parameters.values[1:]
    # A reported mean is intercept + slope·F. For a mean time, F is the share of the time that is
    # lost, and treating it as a risk is a further approximation.
    intercept, slope = fits.problem.intercept_and_slope
    survival = (1 - (arm_means - intercept) / slope).clip(1e-9, 1)
    # The factors −1 and 1 apply the formula to the treated arm, and subtract it for the control.
    bias_per_gap = abs(slope) * survival * np.log(survival) * np.array([-1, 1])
    arm_gaps = gaps.take(GAP_LABELS[:2])
    bias = arm_gaps.linear_combination(bias_per_gap[None], ["bias"])
    critical_bias = -special.ndtri(SHARED_GAP_LEVEL / 2) * bias.se[0]
    effect_se = fits.parameters.se[0]
    return bool(abs(bias.values[0]) > max(critical_bias, effect_se))


def describe_other_gap_causes(problem: Problem) -> str:
    """Name what can cause a gap even if the observational study is unbiased."""
    if problem.options.endpoint is None:
        return "a misspecified outcome model"
    return "a misspecified outcome model or non-proportional hazards"


def gap_difference_labels(gaps: Estimates) -> list[str]:
    """Return the labels of the differences between the arms' gaps, one for each kind of event."""
    return [label for label in GAP_WARNING_LEVELS if label in gaps.labels]


def describe_gap_differences(
    gaps: Estimates, labels: Sequence[str], problem: Problem, alpha: float
) -> str:
    """Describe the labelled differences in a clause, each with its interval and p-value."""
    table = interval_table(gaps, alpha, "two-sided")
    clauses = []
    for label in labels:
        estimate, _, interval = format_effect_cells(table.loc[label])
        quantity = "effect" if problem.options.endpoint is None else "log hazard ratio"
        if label in COMPETING_GAP_LABELS:
            quantity += " of the competing events"
        clauses.append(
            f"the gap in the {quantity}, observed minus predicted, is {estimate} "
            f"({format_confidence_level(alpha)} interval {interval}, "
            f"{format_p_for_note(table['pvalue'][label])})"
        )
    return "; and ".join(clauses)
