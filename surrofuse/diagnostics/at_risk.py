"""Warn of too little follow-up for a time-to-event outcome, and of an arm that has no events.

The horizon is the time at which a time-to-event outcome is evaluated. The landmark is an optional
earlier time at which the surrogates are measured. A problem's `outcome_source` is the group of rows
whose outcomes the estimate relies on: the observational study, or the trial rows with an outcome.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    Doubt,
    OutcomeWarning,
    OverlapWarning,
    format_count,
    format_source_count,
)
from surrofuse.fitting.survival_fits import ExpectedOutcomesFit
from surrofuse.inference.analysis import Analysis
from surrofuse.models.pseudo_outcomes import MIN_UNCENSORED_PROBABILITY
from surrofuse.problem.follow_up import CAUSE, Endpoint, FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import max_rare_rows
from surrofuse.sources import OBS, TRIAL

MIN_AT_RISK = 10
"""An arm gets a warning if it has fewer rows at risk at the landmark or at the horizon."""


class StatusCounts(NamedTuple):
    """The numbers of rows that have the event, have a competing event, are censored, or remain."""

    events: int
    competing: int
    censored: int
    at_risk: int


def count_statuses(follow_up: FollowUp, rows: Index) -> StatusCounts:
    """Count the rows by their status at the end of the follow-up that the analysis uses."""
    has_any_event = follow_up.has_any_event[rows]
    n_any_event = int(has_any_event.sum())
    n_events = int((has_any_event & (follow_up.status[rows] == CAUSE)).sum())
    # The estimator treats a row that lacks its surrogates as censored, but it did not drop out.
    lacks_surrogates = np.broadcast_to(follow_up.lacks_surrogates, len(follow_up.time))[rows]
    n_censored = int((follow_up.censored[rows] & ~lacks_surrogates).sum())
    return StatusCounts(
        events=n_events,
        competing=n_any_event - n_events,
        censored=n_censored,
        at_risk=len(rows) - n_any_event - n_censored,
    )


def follow_up_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if few rows reach the landmark or the horizon, or if censoring weights are truncated."""
    problem = analysis.problem
    if problem.options.endpoint is None:
        return
    yield from _few_at_risk_doubts(problem, problem.options.endpoint)
    # Only an efficient estimator weights by the probability of being uncensored after the landmark.
    if analysis.equation.efficient and problem.subgroup is None:
        yield from _truncated_weight_doubts(analysis)


def _few_at_risk_doubts(problem: Problem, endpoint: Endpoint) -> Iterator[Doubt]:
    """Warn of each arm with few rows at the landmark, or that censoring leaves few at the end."""
    # The source TRIAL is listed only if there is a landmark, and its follow-up ends at that time.
    for source in dict.fromkeys([*endpoint.sources, problem.outcome_source]):
        follow_up = problem.follow_up_for(source)
        for arm in problem.source_arms(source):
            rows = problem.estimator_rows(source, arm)
            if source == TRIAL:
                # Only the rows that have surrogates can represent the arm after the landmark.
                rows = rows[follow_up.measured_at_landmark[rows]]
            counts = count_statuses(follow_up, rows)
            if counts.at_risk >= MIN_AT_RISK:
                continue
            opening = (
                f"{describe_study_arm(source, arm)} has only {format_count(counts.at_risk, 'row')}"
            )
            if source == TRIAL:
                message = (
                    f"{opening} at risk at landmark={endpoint.landmark:g}, and the estimate for "
                    "all the arm's survivors depends on so few. Use an earlier landmark."
                )
                yield Doubt(OverlapWarning, "few at the landmark", arm, message)
            elif counts.censored and source == problem.outcome_source:
                message = (
                    f"{opening} still at risk at horizon={endpoint.horizon:g}, so the last part of "
                    "its curve is very uncertain. Use an earlier horizon."
                )
                yield Doubt(OverlapWarning, "few at the horizon", (source, arm), message)


def _truncated_weight_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn if some rows' probability of remaining uncensored was raised to its lower limit."""
    problem = analysis.problem
    source = problem.outcome_source
    # These fits compute the pseudo-outcomes, and flag as `floored` the rows that were truncated.
    fits = [
        fit
        for fit in analysis.splits[0]
        if isinstance(fit, ExpectedOutcomesFit) and fit.submodel.nuisance.fitted_on == source
    ]
    n_truncated = sum(fit.expected_outcomes.floored.sum() for fit in fits)
    n_tolerated = 0
    if problem.targets_trial:
        # A trial has few outcomes, so its censoring model truncates a row or two by chance alone.
        n_tolerated = max_rare_rows(sum(len(fit.submodel.rows) for fit in fits))
    if n_truncated > n_tolerated:
        message = (
            f"The probability of remaining uncensored falls below {MIN_UNCENSORED_PROBABILITY} in "
            f"{format_source_count(n_truncated, source)}, and is truncated at that value. For "
            "those rows the estimate relies on the event models. Use an earlier horizon, or fewer "
            "terms in censoring=."
        )
        yield Doubt(OverlapWarning, "floored", None, message)


def event_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Warn of an arm with no events or only events, whose residuals cannot show sampling error."""
    problem = analysis.problem
    source = problem.outcome_source
    endpoint = problem.options.endpoint
    for arm, only_events in arms_without_variation(problem):
        how_many = "only" if only_events else "no"
        by_horizon = "" if endpoint is None else f" by horizon={endpoint.horizon:g}"
        message = (
            f"{describe_study_arm(source, arm)} has {how_many} events{by_horizon}, in "
            f"{format_count(len(problem.estimator_rows(source, arm)), 'row')}. The arm's mean then "
            "depends on the model alone, and its interval may be far too narrow. Check the coding, "
            "or use a more common endpoint."
        )
        yield Doubt(OutcomeWarning, "no events", arm, message)


def arms_without_variation(
    problem: Problem, from_time_zero: bool = False
) -> Iterator[tuple[int | None, bool]]:
    """Yield each arm that has no events or only events, with True if it has only events.

    This applies to binary, count and time-to-event outcomes. With `from_time_zero`, the trial's
    events before a landmark count too.
    """
    if not problem.family.can_separate:
        return
    sample = problem.sample
    for arm in problem.source_arms(problem.outcome_source):
        outcomes = _uncensored_outcomes(problem, arm)
        if from_time_zero and sample.measured_at_landmark is not None:
            trial_rows = sample.rows(TRIAL, arm)
            early_events = trial_rows[sample.required_follow_up.has_any_event[trial_rows]]
            outcomes = np.r_[outcomes, sample.required_follow_up.outcome[early_events]]
        if not outcomes.any():
            yield arm, False
        elif problem.family.binary and (outcomes == 1).all():
            yield arm, True


def _uncensored_outcomes(problem: Problem, arm: int | None) -> Array:
    """Return the outcomes of one arm of the outcome source, without the censored rows."""
    source = problem.outcome_source
    rows = problem.estimator_rows(source, arm)
    if problem.sample.follow_up is not None:
        rows = rows[~problem.follow_up_for(source).censored[rows]]
    if source == OBS:
        return problem.sample.outcome[rows]
    return np.asarray(problem.sample.trial_outcome)[rows]


def describe_study_arm(source: str, arm: int | None) -> str:
    """Return the subject of a sentence, such as "The treated arm of the trial frame"."""
    frame = f"{SOURCE_NAMES.get(source, 'trial')} frame"
    if arm is None:
        return f"The {frame}"
    return f"The {ARM_NAMES[arm]} arm of the {frame}"
