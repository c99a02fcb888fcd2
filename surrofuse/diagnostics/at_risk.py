"""What the follow-up of a censored outcome can bear."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Index
from surrofuse.errors import (
    ARM_NAMES,
    SOURCE_NAMES,
    Doubt,
    OutcomeWarning,
    OverlapWarning,
    count,
    count_of,
)
from surrofuse.fitting.survival_fits import ImputationFit
from surrofuse.inference.analysis import Analysis
from surrofuse.models.pseudo_outcomes import FLOOR
from surrofuse.problem.follow_up import CAUSE, FollowUp
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import allowance
from surrofuse.sources import OBS, TRIAL

FEW_AT_RISK = 10


class Fates(NamedTuple):
    """What became of some rows."""

    events: int
    competing: int
    censored: int
    at_risk: int


def fates(follow_up: FollowUp, rows: Index) -> Fates:
    """What became of some rows, by the end of the follow-up that is used of them."""
    ended, unmeasured = (
        follow_up.ended[rows],
        np.broadcast_to(follow_up.unmeasured, len(follow_up.time)),
    )
    events = int((ended & (follow_up.status[rows] == CAUSE)).sum())
    censored = int((follow_up.censored[rows] & ~unmeasured[rows]).sum())
    return Fates(
        events, int(ended.sum()) - events, censored, len(rows) - int(ended.sum()) - censored
    )


def _follow_up_counts(problem: Problem) -> dict[tuple[str, int | None], Fates]:
    """By source and arm. Of the trial's rows at a landmark, only those with surrogates count."""
    found = {}
    for source in dict.fromkeys(
        [*problem.sample.survival.endpoint.sources, problem.outcome_source]
    ):
        for arm in problem.arms_of(source):
            follow_up, rows = problem.follow_up_of(source), problem.summed_rows(source, arm)
            found[source, arm] = fates(
                follow_up, rows[follow_up.at_risk[rows]] if source == TRIAL else rows
            )
    return found


def follow_up_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Few rows at the landmark or the horizon, or rows with next to no chance of full follow-up."""
    problem = analysis.problem
    if (endpoint := problem.options.endpoint) is None:
        return
    for (source, arm), row in _follow_up_counts(problem).items():
        start = f"{arm_of_frame(source, arm)} has only {count(row.at_risk, 'row')}"
        if row.at_risk < FEW_AT_RISK and source == TRIAL:
            yield Doubt(
                OverlapWarning,
                "few at the landmark",
                arm,
                f"{start} at risk at landmark={endpoint.landmark:g}, and they stand for all its "
                "survivors. Use an earlier landmark.",
            )
        elif row.at_risk < FEW_AT_RISK and row.censored and source == problem.outcome_source:
            yield Doubt(
                OverlapWarning,
                "few at the horizon",
                (source, arm),
                f"{start} still at risk at horizon={endpoint.horizon:g}, so the last part of its "
                "curve is barely known. Use an earlier horizon.",
            )
    if analysis.equation.efficient and problem.subgroup is None:
        fits = [fit for fit in analysis.splits[0] if isinstance(fit, ImputationFit)]
        fits = [fit for fit in fits if fit.block.nuisance.fitted_on == problem.outcome_source]
        rows = sum(fit.imputation.floored.sum() for fit in fits)
        # A trial's outcomes are few, and its censoring model floors a row or two by chance alone.
        few = allowance(sum(len(fit.block.rows) for fit in fits))
        if rows > (few if problem.targets_trial else 0):
            yield Doubt(
                OverlapWarning,
                "floored",
                None,
                f"The chance of remaining uncensored falls below {FLOOR} in "
                f"{count_of(rows, problem.outcome_source)}, and is raised to that "
                "floor, so the estimate rests on the event models there. Use an earlier horizon, "
                "or fewer terms in censoring=.",
            )


def arms_without_variation(
    problem: Problem, from_time_zero: bool = False
) -> Iterator[tuple[int | None, bool]]:
    """Each arm whose trusted rows have no events or only events, and whether it is the latter.

    With `from_time_zero`, the trial's events before a landmark count too.
    """
    source, sample = problem.outcome_source, problem.sample
    follow_up = sample.follow_up and problem.follow_up_of(source)
    outcome = sample.outcome if source == OBS else np.asarray(sample.trial_outcome)
    for arm in problem.arms_of(source) if problem.family.can_separate else ():
        rows = problem.summed_rows(source, arm)
        y = outcome[rows if follow_up is None else rows[~follow_up.censored[rows]]]
        if from_time_zero and sample.at_risk is not None:
            early = sample.rows(TRIAL, arm)
            y = np.r_[y, sample.survival.outcome[early[sample.survival.ended[early]]]]
        if not y.any() or (problem.family.binary and (y == 1).all()):
            yield arm, bool(y.any())


def event_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """An arm in which a risk or a count never varies, so that its residuals show no error."""
    problem, source = analysis.problem, analysis.problem.outcome_source
    endpoint = problem.options.endpoint
    for arm, every in arms_without_variation(problem):
        by = "" if endpoint is None else f" by horizon={endpoint.horizon:g}"
        yield Doubt(
            OutcomeWarning,
            "no events",
            arm,
            f"{arm_of_frame(source, arm)} has {'only' if every else 'no'} events{by}, in "
            f"{count(len(problem.summed_rows(source, arm)), 'row')}. Its mean then rests on the "
            "model alone, and its interval may be far too narrow. Check the coding, or use a "
            "commoner endpoint.",
        )


def arm_of_frame(source: str, arm: int | None) -> str:
    """How a sentence about one arm's rows begins."""
    frame = f"{SOURCE_NAMES.get(source, 'trial')} frame"
    return f"The {frame}" if arm is None else f"The {ARM_NAMES[arm]} arm of the {frame}"
