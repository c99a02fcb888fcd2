"""Count the participants of each study and arm, from those available to those analysed.

The CONSORT statement asks for exclusions by arm, and for the number of events of a binary outcome.
A study has a column for each arm and a column of totals. If the analysis ignores the observational
study's arms, that study has only its totals.
"""

from collections.abc import Iterator, Mapping
from enum import Enum
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS, Array
from surrofuse.design.columns import missing_or_infinite
from surrofuse.display.tables import Page, Table
from surrofuse.effects.trial.curves import trial_follow_up
from surrofuse.results.summary.record import FitRecord
from surrofuse.sources import OBS, SOURCES, TRIAL

Counts = dict[int | None, int]
"""One study's counts by arm, with the total under None. An arm is absent if it is not counted."""


class Reason(Enum):
    """The reasons for excluding a row, in the order in which they are applied."""

    OTHER_ARM = "In another arm"
    ZERO_WEIGHT = "With a weight of zero"
    WITHOUT_OUTCOME = "Without the outcome"
    BEFORE_LANDMARK = "Not at risk at the landmark"
    INCOMPLETE = "With a missing value"


class _Line(NamedTuple):
    """One line of the table."""

    label: str
    counts: Mapping[str, Counts]
    """The counts of each study."""


def flow_page(record: FitRecord) -> Page:
    """Return the table of the flow of participants. A line that counts no one is omitted."""
    columns = []
    header = [""]
    for source, study in ((TRIAL, "Trial"), (OBS, "Obs.")):
        arms = list(record.flow[source].by_arm)
        columns += [(source, arm) for arm in (*arms, None)]
        header += [f"{study}, {record.estimand.arm_name(arm)}" for arm in arms]
        header.append(f"{study}, total")

    rows = []
    for label, counts in _list_lines(record):
        if any(counts[source][None] for source in SOURCES):
            cells = [counts[source].get(arm) for source, arm in columns]
            rows.append([label, *("" if n is None else f"{n:,}" for n in cells)])

    notes = ["Obs., observational study."]
    if any(flow.other_arms for flow in record.flow.values()):
        notes.append("The totals available and excluded include the arms that were not compared.")
    if record.estimand.endpoint is not None:
        horizon = record.estimand.wording.format_time(record.estimand.endpoint.horizon)
        notes.append(
            f"The long-term outcome is known for those who had an event by {horizon} or were "
            "followed up until then."
        )
    table = Table(header, rows, "l" + "r" * len(columns))
    return Page(f"Flow of {record.row_noun}s", [table], notes)


def _list_lines(record: FitRecord) -> Iterator[_Line]:
    """Yield every line of the table, including those that count no one."""
    flow = record.flow
    exclusions = {source: count_exclusions(record, source) for source in SOURCES}
    available: dict[str, Counts] = {}
    excluded: dict[str, Counts] = {}
    analysed: dict[str, Counts] = {}
    for source in SOURCES:
        is_excluded = ~_flag_analysed(record, source)
        available[source] = _count(record, source, np.ones_like(is_excluded))
        available[source][None] = flow[source].given
        excluded[source] = _count(record, source, is_excluded)
        excluded[source][None] = flow[source].excluded
        analysed[source] = _count(record, source, ~is_excluded)

    yield _Line("Available", available)
    yield _Line("Excluded", excluded)
    for reason in Reason:
        yield _Line(f"  {reason.value}", {source: exclusions[source][reason] for source in SOURCES})
    yield _Line("Analysed", analysed)
    yield from _describe_analysed(record)


def _describe_analysed(record: FitRecord) -> Iterator[_Line]:
    """Yield the lines that count the outcomes, the missing values and the clusters."""
    flow = record.flow
    sample = record.problem.sample
    wording = record.studies.wording

    def count_by_study(flags: Array) -> dict[str, Counts]:
        return {source: count_analysed(record, source, flags) for source in SOURCES}

    yield _Line("  With the long-term outcome known", count_by_study(flag_known_outcomes(record)))
    if has_binary_outcome(record):
        yield _Line("  With the event", count_by_study(observed_outcomes(record) == 1))
    if sample.lacks_outcome is not None:
        yield _Line("  In the target population only", count_by_study(sample.lacks_outcome))
    if sample.follow_up is not None:
        unmeasured = np.broadcast_to(sample.follow_up.lacks_surrogates, sample.n)
        yield _Line("  At the landmark without a surrogate", count_by_study(unmeasured))

    for name in flow[TRIAL].imputed | flow[OBS].imputed:
        is_missing = flag_missing_values(record, name)
        counts = {}
        for source in SOURCES:
            was_imputed = is_missing & (name in flow[source].imputed)
            counts[source] = count_analysed(record, source, was_imputed)
        yield _Line(f"  With {wording.label_in_sentence(name)} imputed", counts)

    if sample.cluster is not None:
        clusters: dict[str, Counts] = {}
        for source in SOURCES:
            arms = (*flow[source].by_arm, None)
            clusters[source] = {arm: sample.count_units(sample.rows(source, arm)) for arm in arms}
        label = wording.label_in_sentence(record.studies.cluster)
        yield _Line(f"Clusters analysed ({label})", clusters)


# Flags for the analysed rows. These have the shape (n,), with the trial's rows first.


def has_binary_outcome(record: FitRecord) -> bool:
    """Say whether the outcome is 0/1 and is not censored."""
    return record.estimand.is_binary and record.estimand.endpoint is None


def observed_outcomes(record: FitRecord) -> Array:
    """Return an uncensored outcome in both studies. It is NaN where it was not observed."""
    sample = record.problem.sample
    outcomes = sample.outcome.copy()
    if sample.trial_outcome is not None:
        outcomes[: sample.n_rct] = sample.trial_outcome
    return outcomes


def flag_known_outcomes(record: FitRecord) -> Array:
    """Flag the rows whose outcome is neither missing nor censored before the horizon."""
    sample = record.problem.sample
    if sample.follow_up is None:
        return np.isfinite(observed_outcomes(record))
    known = np.zeros(sample.n, dtype=bool)
    obs_rows = sample.obs_rows_with_outcome()
    known[obs_rows] = ~sample.follow_up.censored[obs_rows]
    if sample.trial_follow_up is not None:
        follow_up, trial_rows = trial_follow_up(sample, None)
        known[trial_rows] = ~follow_up.censored[trial_rows]
    return known


def flag_missing_values(record: FitRecord, name: str) -> Array:
    """Flag the rows in which the user's data lack a value that the row could have had."""
    studies = record.studies
    sample = record.problem.sample
    parts = []
    for source in SOURCES:
        analysed = _flag_analysed(record, source)
        if source in studies.sources_with(name):
            parts.append(missing_or_infinite(studies.column(name, source))[analysed])
        else:
            parts.append(np.zeros(analysed.sum(), dtype=bool))
    is_missing = np.concatenate(parts)
    if name in studies.surrogates and sample.measured_at_landmark is not None:
        return is_missing & sample.measured_at_landmark
    return is_missing


def count_analysed(record: FitRecord, source: str, flags: Array) -> Counts:
    """Count the flagged rows among one study's analysed rows."""
    sample = record.problem.sample
    rows = sample.rows(source)
    counts: Counts = {None: int(flags[rows].sum())}
    for arm in record.flow[source].by_arm:
        counts[arm] = int((flags[rows] & (sample.treatment[rows] == arm)).sum())
    return counts


# Flags for the rows of one study's data frame, after any other arms have been removed.


def count_exclusions(record: FitRecord, source: str) -> dict[Reason, Counts]:
    """Count one study's excluded rows by reason and by arm."""
    excluded = record.problem.excluded[source]
    positions_by_reason = {
        Reason.ZERO_WEIGHT: np.flatnonzero(record.studies.row_weights(source) == 0),
        Reason.WITHOUT_OUTCOME: excluded.without_outcome,
        Reason.BEFORE_LANDMARK: excluded.before_landmark,
        Reason.INCOMPLETE: excluded.incomplete,
    }
    counts: dict[Reason, Counts] = {Reason.OTHER_ARM: {None: record.flow[source].other_arms}}
    for reason, positions in positions_by_reason.items():
        flags = np.zeros_like(_flag_analysed(record, source))
        flags[positions] = True
        counts[reason] = _count(record, source, flags)
    return counts


def _flag_analysed(record: FitRecord, source: str) -> Array:
    """Flag the rows of one study's frame that were analysed."""
    by_source = np.split(np.asarray(record.problem.sample.kept), [record.studies.sizes[0]])
    return by_source[SOURCES.index(source)]


def _count(record: FitRecord, source: str, flags: Array) -> Counts:
    """Count the flagged rows of one study's frame."""
    counts: Counts = {None: int(flags.sum())}
    for arm in ARMS:
        if arm in record.flow[source].by_arm:
            counts[arm] = int((flags & np.asarray(record.studies.arms[source] == arm)).sum())
    return counts
