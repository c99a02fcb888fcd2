"""Look for signs that Surv(time, status) does not read the data as the user means.

The usual mistakes are a reversed coding of the status, two frames that differ in their coding or
their unit of time, and a missing value that really means "no event". Valid data can look the same,
so a check gives a `Doubt`, which is later issued as a warning. Only the check of the trial's
optional outcomes raises an error, which stops the methods that use those outcomes and not the fit.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import Array
from surrofuse.design.columns import missing_or_infinite, name_in_formula
from surrofuse.errors import (
    SOURCE_NAMES,
    Doubt,
    FusionError,
    InputWarning,
    did_you_mean,
    format_count,
    format_values,
)
from surrofuse.formulas.evaluate import DataTable, absent_level_doubts, unknown_outcome_doubts
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CENSORED, FollowUp
from surrofuse.problem.sample import RARE_LEVEL_SHARE, max_rare_rows
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.survival import read_status_labels
from surrofuse.sources import OBS, TRIAL

CENSORING_COLUMN_NAMES = ("cnsr", "censored", "is_censored")
"""A column with one of these names usually has 1 for censored, and not for an event."""

SUSPICIOUS_RATE_RATIO = 5.0
"""Times in months in one frame and in years in the other give a larger ratio of event rates."""
NULL_RATE_RATIO = 3.0
RATE_TEST_LEVEL = 0.01
"""The ratio of event rates must also be significantly above 3, at this level."""

MATERIAL_CENSORING_GAP = 0.25
"""The dropped and the kept rows differ materially if their shares of censored rows differ by more
than this."""


class StatusCoding(NamedTuple):
    """The distinct values of the status column in one frame."""

    values: set[Any]
    event_values: set[Any]
    """The values that are read as events."""


class EventRate(NamedTuple):
    """The numerator and the denominator of one study's event rate."""

    n_events: float
    person_time: float


def status_doubts(formula: Formula, table: DataTable, follow_up: FollowUp) -> Iterator[Doubt]:
    """Yield the warnings about how the status is coded, and about the unit of time.

    `table` has the columns of the status, in both frames or in the observational frame alone.
    `follow_up` always has the rows of both frames, with the trial's first.
    """
    time, status = formula.survival
    yield from absent_level_doubts(status, table, "outcome formula")
    yield from unknown_outcome_doubts(status, table, intended=formula.censored_labels)
    yield from _absent_censoring_label_doubts(formula, table)

    # A status such as died.notna() is computed from the time, and has no coding of its own.
    if len(status.columns) == 1 and status.columns[0] not in time.columns:
        # Whether or not the table has the trial, its rows are the last ones of `follow_up`.
        is_event = follow_up.status[-table.n_rows :] != CENSORED
        yield from _coding_doubts(formula, status.columns[0], table, is_event)
    if table.n_rct > 0:
        yield from _event_rate_doubts(formula, follow_up)


def _absent_censoring_label_doubts(formula: Formula, table: DataTable) -> Iterator[Doubt]:
    """Warn about each label in Surv's censored= argument that no row has."""
    _, status = formula.survival
    labels = read_status_labels(formula, table).labels
    for label in formula.censored_labels:
        if label not in labels:
            text = (
                f"Surv has censored={label!r}, but {status.code!r} does not have that value in any "
                f"row.{did_you_mean(label, labels)} The status has {format_values(labels)}."
            )
            yield Doubt(InputWarning, "absent level", (status.code, label), text)


def _coding_doubts(
    formula: Formula, name: str, table: DataTable, is_event: Array
) -> Iterator[Doubt]:
    """Warn if the status column seems to be reversed, or to be coded differently in the frames.

    `name` is the status column, and `is_event` flags the rows of `table` that are read as events.
    """
    values = np.asarray(table.column(name, as_labels=True))
    n_rct = table.n_rct
    codings = {
        TRIAL: _find_coding(values[:n_rct], is_event[:n_rct]),
        OBS: _find_coding(values[n_rct:], is_event[n_rct:]),
    }
    # A user who passes censored= has said how the status is coded.
    if not formula.censored_labels:
        # With hardly any 2s, R's coding would leave no deaths to analyse, so it is not suspected.
        has_many_twos = (values == 2).sum() > max_rare_rows(table.n_rows)
        yield from _reversed_coding_doubts(name, codings, has_many_twos)
    yield from _different_labels_doubts(name, codings[TRIAL], codings[OBS])


def _find_coding(values: Array, is_event: Array) -> StatusCoding:
    """Collect the distinct status values of one frame. Both arrays have shape (frame's rows,)."""
    observed = values[pd.notna(values)]
    return StatusCoding(set(pd.unique(observed)), set(pd.unique(values[is_event])))


def _reversed_coding_doubts(
    name: str, codings: Mapping[str, StatusCoding], has_many_twos: bool
) -> Iterator[Doubt]:
    """Warn if 1 is read as an event where it probably means censored, as in R or in CDISC data."""
    for source, coding in codings.items():
        if coding.values == {1, 2} and 1 in coding.event_values and has_many_twos:
            text = (
                f"The status {name!r} has only 1s and 2s in the {SOURCE_NAMES[source]} frame, and "
                "1 is read as an event. If the status uses R's coding, in which 1 means censored, "
                f"write {name_in_formula(name)} == 2. If 1 does mean an event, confirm this with "
                "Surv(..., censored=0)."
            )
            yield Doubt(InputWarning, "status coding", name, text)
        elif name.casefold() in CENSORING_COLUMN_NAMES and coding.event_values - {0}:
            text = (
                f"The status {name!r} is read with 1 as an event, but a column of that name "
                "usually has 1 for censored, as in CDISC. If so, write "
                f"{name_in_formula(name)} == 0."
            )
            yield Doubt(InputWarning, "status coding", name, text)


def _different_labels_doubts(name: str, trial: StatusCoding, obs: StatusCoding) -> Iterator[Doubt]:
    """Warn if each frame has a label that the other lacks, and one such label means an event."""
    only_in_trial = trial.values - obs.values
    only_in_obs = obs.values - trial.values
    unshared_events = (trial.event_values - obs.values) | (obs.event_values - trial.values)
    if only_in_trial and only_in_obs and unshared_events:
        text = (
            f"The status {name!r} has {format_values(sorted(only_in_trial))} only in the trial "
            f"frame, and {format_values(sorted(only_in_obs))} only in the observational frame, so "
            "the trial's events may be misread. Use the same coding in both frames."
        )
        yield Doubt(InputWarning, "status labels", name, text)


def _event_rate_doubts(formula: Formula, follow_up: FollowUp) -> Iterator[Doubt]:
    """Warn if the two studies have very different event rates.

    The rates are compared over the time for which both studies are used. That time ends at the
    landmark (when the surrogates are measured) if there is one, and otherwise at the horizon.
    """
    end = follow_up.endpoint.landmark or follow_up.endpoint.horizon
    is_event = (follow_up.status != CENSORED) & (follow_up.time <= end)
    # Each of these sums has two elements: the trial's total and the observational study's.
    first_rows = [0, follow_up.n_rct]
    n_events = np.add.reduceat(is_event, first_rows, dtype=float)
    person_time = np.add.reduceat(follow_up.time.clip(max=end), first_rows)
    trial = EventRate(n_events[0], person_time[0])
    obs = EventRate(n_events[1], person_time[1])

    # An observational study that enrols only survivors has no early events, which is not a mistake.
    trial_is_higher = _has_far_higher_rate(trial, obs) and obs.n_events > 0
    if trial_is_higher or _has_far_higher_rate(obs, trial):
        time, status = formula.survival
        expected = obs.n_events * trial.person_time / obs.person_time
        text = (
            f"Up to time {end:g}, the trial has {format_count(trial.n_events, 'event')} where the "
            f"observational rate would give {expected:.3g}. Check that {time.code!r} has the same "
            f"unit in both frames, and that {status.code!r} has the same coding."
        )
        yield Doubt(InputWarning, "event rates", None, text)


def _has_far_higher_rate(study: EventRate, other: EventRate) -> bool:
    """Tell whether the event rate of `study` is far above that of `other`, beyond chance.

    This is the exact one-sided test of two Poisson rates. Let the person-times be T and T_other. If
    the rate ratio is r, then given the total number of events, the number in `study` is binomial
    with the probability r·T / (r·T + T_other).
    """
    weighted_time = NULL_RATE_RATIO * study.person_time
    null_share = weighted_time / (weighted_time + other.person_time)
    total_events = int(study.n_events + other.n_events)
    # bdtr is the binomial distribution function: the probability of so few events in `other`.
    pvalue = special.bdtr(other.n_events, total_events, 1 - null_share)
    # The rates are cross-multiplied, so that nothing is divided by a count of zero.
    ratio_is_suspicious = (
        study.n_events * other.person_time
        > SUSPICIOUS_RATE_RATIO * other.n_events * study.person_time
    )
    return bool(ratio_is_suspicious and pvalue < RATE_TEST_LEVEL)


def dropped_follow_up_doubts(
    rows: SelectedRows, formula: Formula, kept_before: Mapping[str, Array]
) -> Iterator[Doubt]:
    """Warn if the rows that were dropped for a missing time or status differ from the kept rows.

    A missing time or status often means that nothing happened, and such a row must not be dropped.
    One sign is that hardly any kept row is censored. Another is that the dropped rows and the kept
    rows have different shares of censored rows.
    `kept_before` flags, in each frame to be checked, the rows that were kept before the dropping.
    """
    time, status = formula.survival
    for source, was_kept in kept_before.items():
        dropped = was_kept & ~rows.kept[source]
        if dropped.sum() <= max_rare_rows(was_kept.sum()):
            # So few rows cannot matter.
            continue
        kept_censored, dropped_censored = _flag_censored_rows(rows, formula, source, dropped)
        if not _hardly_any(kept_censored) and not _shares_differ(dropped_censored, kept_censored):
            continue

        shares = f"{kept_censored.mean():.0%} of the remaining rows are censored"
        if dropped_censored.size:
            shares += (
                f", compared with {dropped_censored.mean():.0%} of the dropped rows that have a "
                "status"
            )
        text = (
            f"Dropping {format_count(dropped.sum(), SOURCE_NAMES[source] + ' row')} with a missing "
            f"{time.code!r} or {status.code!r} may bias the estimate: {shares}. If a missing value "
            "means that no event was observed, fill it in, as in Surv(died.fillna(last_seen), "
            "died.notna())."
        )
        yield Doubt(InputWarning, "dropped by status", source, text)


def check_trial_status_is_complete(rows: SelectedRows, formula: Formula, was_kept: Array) -> None:
    """Raise an error if the trial seems to record a status only for the rows with an event.

    A trial row without a status is taken to have no follow-up yet. If those rows are really the
    censored ones, every analysis of the trial's outcomes would be wrong. `rows` keeps the rows that
    have both a time and a status, and `was_kept` flags all the analysed rows of the trial frame.
    """
    time, status = formula.survival
    lacks_time = np.any(
        [missing_or_infinite(rows.columns[name][TRIAL]) for name in time.columns], axis=0
    )
    has_only_time = was_kept & ~rows.kept[TRIAL] & ~lacks_time
    if has_only_time.sum() <= max_rare_rows(was_kept.sum()):
        return
    kept_censored, _ = _flag_censored_rows(rows, formula, TRIAL, has_only_time)
    if _hardly_any(kept_censored):
        raise FusionError(
            f"The status {status.code!r} is missing in "
            f"{format_count(has_only_time.sum(), 'trial row')} with a time, and "
            f"{1 - kept_censored.mean():.0%} of the rows with a status have an event. If a missing "
            "status means that no event was observed, fill in the value for censored. If those "
            "rows have no follow-up yet, make their time missing too."
        )


def _hardly_any(flags: Array) -> bool:
    """Tell whether so few rows are flagged that they could be stray entries."""
    return bool(flags.mean() <= RARE_LEVEL_SHARE) if flags.size else True


def _flag_censored_rows(
    rows: SelectedRows, formula: Formula, source: str, dropped: Array
) -> tuple[Array, Array]:
    """Flag the censored rows among a frame's kept rows, and among its dropped rows with a status.

    `dropped` has one flag for each row of the frame. The two results have one flag for each row of
    their own group.
    """
    _, factor = formula.survival
    lacks_status = np.any(
        [missing_or_infinite(rows.columns[name][source]) for name in factor.columns], axis=0
    )
    has_status = rows.kept[source] | (dropped & ~lacks_status)
    status = read_status_labels(formula, rows.table_on_rows(factor.columns, {source: has_status}))

    label_is_censored = np.array([label in status.censored for label in status.labels])
    is_censored = label_is_censored[status.codes]
    is_dropped = dropped[has_status]
    return is_censored[~is_dropped], is_censored[is_dropped]


def _shares_differ(dropped_censored: Array, kept_censored: Array) -> bool:
    """Tell whether the two groups' shares of censored rows differ materially and beyond chance."""
    if dropped_censored.size == 0:
        return False
    difference = abs(dropped_censored.mean() - kept_censored.mean())
    # A proportion has a variance of at most 1 / (4 n), so this is at least four standard errors.
    chance_limit = 2 * np.sqrt(1 / len(dropped_censored) + 1 / len(kept_censored))
    return bool(difference > MATERIAL_CENSORING_GAP and difference > chance_limit)
