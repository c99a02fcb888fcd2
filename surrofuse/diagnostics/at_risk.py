"""What the follow-up of a censored outcome can bear."""

from collections.abc import Iterator

import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, OutcomeWarning, OverlapWarning, count
from surrofuse.fitting.follow_up import CAUSE
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.survival_fits import ImputationFit
from surrofuse.inference.analysis import Analysis
from surrofuse.models.payoffs import FLOOR

FEW_AT_RISK = 10


def follow_up_counts(problem: Problem) -> pd.DataFrame:
    """What became of each arm's rows: by the horizon, and in the trial by the landmark."""
    follow_up, records = problem.sample.followed, {}
    for source in ("obs",) if follow_up.endpoint.landmark is None else ("rct", "obs"):
        for arm in ARMS if source == "rct" else problem.obs_arms:
            rows = problem.summed_rows(source, arm)
            ended, lost = follow_up.ended[rows], follow_up.lost[rows]
            events = (ended & (follow_up.status[rows] == CAUSE)).sum()
            counts = events, ended.sum() - events, lost.sum(), (~ended & ~lost).sum()
            records[SOURCE_NAMES[source], ARM_NAMES[arm]] = counts
    index = pd.MultiIndex.from_tuples(records, names=["source", "arm"])
    return pd.DataFrame(records.values(), index, ["events", "competing", "lost", "at risk"])


def follow_up_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Few rows at the landmark or the horizon, or rows with next to no chance of being followed."""
    problem = analysis.problem
    if (endpoint := problem.options.endpoint) is None:
        return
    for (source, arm), row in follow_up_counts(problem).iterrows():
        start = f"{_rows_of(source, arm)} has only {count(row['at risk'], 'row')}"
        if row["at risk"] < FEW_AT_RISK and source == "trial":
            yield Doubt(
                OverlapWarning,
                "few at the landmark",
                arm,
                f"{start} at risk at landmark={endpoint.landmark:g}, and they stand for all its "
                "survivors. Use an earlier landmark.",
            )
        elif row["at risk"] < FEW_AT_RISK and row["lost"]:
            yield Doubt(
                OverlapWarning,
                "few at the horizon",
                (source, arm),
                f"{start} still at risk at horizon={endpoint.horizon:g}, so the last part of its "
                "curve is barely known. Use an earlier horizon.",
            )
    if analysis.equation.efficient and problem.subgroup is None:
        fits = [fit for fit in analysis.splits[0] if isinstance(fit, ImputationFit)]
        if rows := sum(fit.imputation.floored.sum() for fit in fits):
            yield Doubt(
                OverlapWarning,
                "floored",
                None,
                f"The chance of still being followed falls below {FLOOR} in "
                f"{count(rows, 'observational row')}, and is raised to that floor, so the estimate "
                "rests on the event models there. Use an earlier horizon, or fewer terms in "
                "censoring=.",
            )


def event_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """An arm in which a risk or a count never varies, so that its residuals show no error."""
    problem, follow_up = analysis.problem, analysis.problem.sample.follow_up
    for arm in problem.obs_arms if problem.family.can_separate else ():
        rows = problem.summed_rows("obs", arm)
        y = problem.sample.outcome[rows if follow_up is None else rows[~follow_up.lost[rows]]]
        if not y.any() or (problem.family.binary and (y == 1).all()):
            by = "" if follow_up is None else f" by horizon={follow_up.endpoint.horizon:g}"
            yield Doubt(
                OutcomeWarning,
                "no events",
                arm,
                f"{_rows_of('observational', ARM_NAMES[arm])} has {'only' if y.any() else 'no'} "
                f"events{by}, in {count(len(rows), 'row')}. Its mean then rests on the model "
                "alone, and its interval may be far too narrow. Check the coding, or use a "
                "commoner endpoint.",
            )


def _rows_of(source: str, arm: str) -> str:
    return f"The {f'{arm} arm of the ' * (arm != ARM_NAMES[None])}{source} frame"
