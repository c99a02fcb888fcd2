"""What the follow-up of a censored outcome can bear."""

from collections.abc import Iterator

import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES, Doubt, OverlapWarning, count
from surrofuse.fitting.follow_up import CAUSE
from surrofuse.fitting.sample import Sample
from surrofuse.fitting.survival_fits import ImputationFit
from surrofuse.inference.analysis import Analysis
from surrofuse.models.payoffs import FLOOR

FEW_AT_RISK = 10


def follow_up_counts(sample: Sample) -> pd.DataFrame:
    """What became of each arm's rows: by the horizon, and in the trial by the landmark."""
    follow_up, records = sample.follow_up, {}
    assert follow_up is not None
    for source in ("obs",) if follow_up.endpoint.landmark is None else ("rct", "obs"):
        for arm in ARMS:
            rows = sample.rows(source, arm)
            ended, lost = follow_up.ended[rows], follow_up.lost[rows]
            events = (ended & (follow_up.status[rows] == CAUSE)).sum()
            counts = events, ended.sum() - events, lost.sum(), (~ended & ~lost).sum()
            records[SOURCE_NAMES[source], ARM_NAMES[arm]] = counts
    index = pd.MultiIndex.from_tuples(records, names=["source", "arm"])
    return pd.DataFrame(records.values(), index, ["events", "competing", "lost", "at risk"])


def follow_up_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Few rows at the horizon, or rows with next to no chance of being followed to it."""
    sample = analysis.problem.sample
    if sample.follow_up is None:
        return
    for arm, row in follow_up_counts(sample).loc["observational"].iterrows():
        if row["at risk"] < FEW_AT_RISK and row["lost"]:
            yield Doubt(
                OverlapWarning,
                "few at the horizon",
                arm,
                f"The {arm} arm of the observational frame has only {count(row['at risk'], 'row')} "
                f"still at risk at horizon={sample.follow_up.endpoint.horizon:g}, so the last part "
                "of its curve is barely known. Use an earlier horizon.",
            )
    fits = [fit for fit in analysis.splits[0] if isinstance(fit, ImputationFit)]
    if analysis.equation.efficient and (rows := sum(f.imputation.floored.sum() for f in fits)):
        yield Doubt(
            OverlapWarning,
            "floored",
            None,
            f"The chance of still being followed falls below {FLOOR} in "
            f"{count(rows, 'observational row')}, and is raised to that floor, so the estimate "
            "rests on the event models there. Use an earlier horizon, or fewer terms in "
            "censoring=.",
        )
