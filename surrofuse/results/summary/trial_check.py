"""Write the sentences about any long-term outcomes that were observed in the trial.

These outcomes give a trial-only estimate of the effect. They also give a check of a fit that did
not use them. A gap measures how far the trial's outcomes are from the outcome model's predictions:
it is observed minus predicted, or for a censored outcome the log of observed over expected events.
There is a gap for each arm, and a third for the difference between the arms. Any competing events
have three more.

The check has low power, so no sentence says that a fit has passed it.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from surrofuse.design.wording import Wording
from surrofuse.diagnostics.exchangeability import (
    COMPETING_GAP_LABELS,
    GAP_LABELS,
    joint_gap_test,
    testable_trial_rows,
)
from surrofuse.diagnostics.expected_events import end_of_useful_follow_up
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.diagnostics.result_warnings import (
    GAP_WARNING_LEVELS,
    describe_gap_differences,
    gap_difference_labels,
    pool_gaps,
)
from surrofuse.display.numbers import format_effect_cells, format_p_for_note, format_to_spread
from surrofuse.effects.trial.allocation import ALLOCATION_TEST_LEVEL, Weighting
from surrofuse.effects.trial.surrogates import SurrogateComparisons
from surrofuse.effects.trial.trial_only import TrialOnly, trial_only
from surrofuse.errors import FusionError, format_count
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.follow_up import CAUSE
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL

WEIGHT_DESCRIPTIONS = {
    Weighting.KNOWN: "the inverse of the known probability of each participant's arm",
    Weighting.FITTED: "the inverse of the fitted probability of each participant's arm",
}

_DEFAULT_WORDING = Wording()
_MAX_EXPONENT = 700
"""The exponential of a much larger number would overflow."""


def trial_outcome_notes(fits: FitSet, alpha: float) -> Iterator[str]:
    """Yield a summary's notes on the trial-only estimate, and then on the check of the fit."""
    yield from _trial_only_notes(fits, alpha)
    gaps = pool_gaps(fits)
    if gaps is None:
        return
    problem = fits.problem
    use = "The estimate does not use these data"
    if fits.imputed is not None and any(source == TRIAL for source, _ in fits.imputed.cells):
        use = "These data are used only to impute missing values"
    opening = f"The trial has {_describe_trial_outcomes(problem)}. {use}"
    if isinstance(gaps, str):  # The text says why the gaps could not be estimated.
        yield f"{opening}, and they cannot be used as a check. {gaps}"
        return
    finding = describe_gap_differences(gaps, gap_difference_labels(gaps), problem, alpha)
    yield (
        f"{opening}. As a check, {finding}. {describe_largest_possible_bias(gaps, problem, alpha)}"
    )
    yield from shared_gap_notes(gaps, problem)


def _trial_only_notes(fits: FitSet, alpha: float) -> Iterator[str]:
    """Give the trial-only estimate, if the trial has enough outcomes for one."""
    try:
        comparison = trial_only(fits)
    except RefitError as error:
        yield f"The trial-only estimate is not shown. {error}"
        return
    except FusionError:
        return
    estimate, _, interval = format_effect_cells(
        interval_table(comparison.estimates, alpha).loc["ate"]
    )
    is_unweighted = comparison.allocation.weighting is Weighting.NONE
    method = "with no model" if is_unweighted else "weighted for allocation"
    sentences = [
        f"Trial only, {method}: {estimate} {interval}, from "
        f"{format_count(comparison.n_rows, 'row')}."
    ]
    sentences += allocation_sentences(comparison, "row", format_p_for_note)
    if is_unweighted and comparison.allocation.pvalue is not None:
        sentences.append("If it did, pass a column of the known probabilities as propensity=.")
    yield " ".join(sentences)


def allocation_sentences(
    comparison: TrialOnly | SurrogateComparisons, unit: str, format_p: Callable[[float], str]
) -> list[str]:
    """Say whether and why a comparison of the arms is weighted. `unit` is what a row is called."""
    weighting = comparison.allocation.weighting
    pvalue = comparison.allocation.pvalue
    if weighting is Weighting.KNOWN:
        return [f"The weights are {WEIGHT_DESCRIPTIONS[weighting]}."]
    if pvalue is None:
        return []
    if weighting is Weighting.NONE:
        return [
            "The comparison is unadjusted, because the data do not show clearly that allocation "
            f"depended on the terms of the propensity model ({format_p(pvalue)}, against a "
            f"threshold of {ALLOCATION_TEST_LEVEL})."
        ]
    sentences = [
        f"Allocation depended on the terms of the propensity model ({format_p(pvalue)}), so the "
        f"weights are {WEIGHT_DESCRIPTIONS[weighting]}."
    ]
    if comparison.n_excluded:
        sentences.append(
            f"The comparison excludes {format_count(comparison.n_excluded, unit)} for whom that "
            "probability could not be fitted or was 1."
        )
    return sentences


def _describe_trial_outcomes(problem: Problem) -> str:
    """Count the trial's outcomes, or its follow-up and events, to complete "The trial has ..."."""
    sample = problem.sample
    follow_up = sample.trial_follow_up
    rows = testable_trial_rows(sample, None)
    if follow_up is None:
        outcome = f"the outcome {problem.outcome_name!r}"
        return f"{outcome} in {format_count(len(rows), 'row')}" if len(rows) else outcome
    has_event = follow_up.has_any_event & (follow_up.status == CAUSE)
    n_events = has_event[rows].sum()
    period = "follow-up" if sample.measured_at_landmark is None else "follow-up past the landmark"
    return f"{period} in {format_count(len(rows), 'row')}, with {format_count(n_events, 'event')}"


def shared_gap_notes(gaps: Estimates, problem: Problem) -> Iterator[str]:
    """Yield a note if the arms have clear gaps that cancel in their difference.

    The joint test of the arms' gaps must be significant, and the test of their difference must not
    be. Both tests use the level at which the difference would raise a warning.
    """
    table = interval_table(gaps, 0.05, "two-sided")
    for *arm_labels, difference_label in (GAP_LABELS, COMPETING_GAP_LABELS):
        if difference_label not in gaps.labels:
            continue
        _, pvalue_for_arms = joint_gap_test(gaps, arm_labels)
        threshold = GAP_WARNING_LEVELS[difference_label]
        if pvalue_for_arms < threshold <= table["pvalue"][difference_label]:
            yield _describe_arm_gaps(
                table.loc[arm_labels], problem, difference_label in COMPETING_GAP_LABELS
            )


def _describe_arm_gaps(table: pd.DataFrame, problem: Problem, of_competing_events: bool) -> str:
    """State the treated and the control gap, which are the table's rows, and what they bias."""
    values = table["estimate"].to_numpy()
    se = table["se"].to_numpy()
    if problem.options.endpoint is None:
        scale = "observed minus predicted"
        consequence = "means and their ratios are biased, even if their difference is not."
    else:
        values = np.exp(values)
        se = values * se  # This is the delta method.
        scale = "observed divided by expected"
        consequence = (
            "means are biased. Their difference may be biased too, even if the hazard ratio is not."
        )
    if of_competing_events:
        scale += " competing events"
    treated, control = (format_to_spread(value, se.min()) for value in values)
    return (
        "The outcomes in the trial's arms differ from the observational model's predictions "
        f"({scale}: {treated} treated, {control} control). So the arm {consequence}"
    )


def describe_largest_possible_bias(
    gaps: Estimates,
    problem: Problem,
    alpha: float,
    wording: Wording = _DEFAULT_WORDING,
    subject: str = "the trial's outcomes",
    unit: str = "row",
) -> str:
    """State the largest bias that the trial's outcomes cannot exclude.

    That bias is the larger, in absolute value, of the confidence limits of the gaps' difference.
    `subject` is what the sentence calls the trial's outcomes, and `unit` is what it calls a row.
    """
    limits = interval_table(gaps, alpha).loc[gap_difference_labels(gaps), ["ci_lower", "ci_upper"]]
    largest_biases = limits.abs().max(axis=1)
    endpoint = problem.options.endpoint
    if endpoint is None:
        se_of_difference = gaps.se[2]
        bias = format_to_spread(largest_biases.iloc[0], se_of_difference)
        claim = f"{subject.capitalize()} cannot exclude a bias in the effect of up to {bias}"
        if len(problem.sample.trial_rows_with_outcome()) == problem.sample.n_rct:
            return f"{claim}."
        return (
            f"{claim}. The bias may be larger if the {unit}s with an observed outcome differ from "
            f"the other {unit}s."
        )

    bias = _describe_hazard_ratio_bias(largest_biases)
    end = end_of_useful_follow_up(problem)
    if end >= endpoint.horizon:
        return f"{subject.capitalize()} cannot exclude a bias in {bias}."
    rounded_end = float(f"{end:.3g}")
    return (
        f"Until {wording.format_time(rounded_end)}, {subject} cannot exclude a bias in {bias}. Few "
        "or no participants are followed beyond that time, so there is no bound on the bias at the "
        "horizon."
    )


def _describe_hazard_ratio_bias(log_biases: pd.Series) -> str:
    """Express as factors the bias in the event's log hazard ratio, and in any competing event's."""
    factors = np.exp(log_biases.clip(upper=_MAX_EXPONENT))
    # A factor that is close to 1 gets enough decimals to differ from 1.
    texts = [format_to_spread(factor, min(factor - 1, factor / 2)) for factor in factors]
    if len(texts) == 1:
        return f"the hazard ratio by a factor of up to {texts[0]}"
    return (
        f"the cause-specific hazard ratio by a factor of up to {texts[0]}, and in that of the "
        f"competing events by up to {texts[1]}"
    )
