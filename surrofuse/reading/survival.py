"""Read a censored outcome, `Surv(time, status)`, and check that the follow-up is long enough.

The *horizon* is the time at which the arms are compared. The *landmark*, if there is one, is the
earlier time at which the surrogates are measured. The *cause* is the kind of event that is of
interest, and any other kind is a competing event. An `Endpoint` holds these keywords.
"""

from typing import Any, NamedTuple

import numpy as np

from surrofuse.arguments import check_between, check_choice, check_integer
from surrofuse.arrays import ARMS, Array, Index
from surrofuse.design.columns import column_kind
from surrofuse.errors import ARM_NAMES, FusionError, format_count, format_values, to_python_scalar
from surrofuse.formulas.evaluate import (
    Categories,
    DataTable,
    DatesError,
    check_no_markers_in_outcome,
    evaluate_factor,
)
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING, MEASURES, Endpoint, FollowUp
from surrofuse.problem.problem import Options


class StatusLabels(NamedTuple):
    """The status of Surv(time, status), as the user coded it."""

    labels: list[Any]
    """The distinct values, which may be numbers or text."""
    codes: Index
    """For each row, the position of its value in `labels`."""
    censored: tuple[Any, ...]
    """The values that mean censored."""


def read_endpoint(horizon: Any, measure: Any, cause: Any, landmark: Any) -> Endpoint:
    """Check the keywords of a censored outcome. None stands for a keyword that was not given."""
    if horizon is None:
        raise FusionError(
            "A censored outcome needs horizon=, which is the time at which to compare the arms. "
            "Give it in the same unit as the times in Surv."
        )
    horizon = check_between("horizon", horizon, low=0)
    if measure is None:
        measure = "risk"
    measure = check_choice("measure", measure, MEASURES)
    if cause is None or isinstance(cause, str):
        cause = to_python_scalar(cause)
    else:
        cause = check_integer("cause", to_python_scalar(cause), least=0)
    if landmark is not None:
        landmark = check_between("landmark", landmark, low=0)
        if landmark >= horizon:
            raise FusionError(
                f"landmark={landmark:g} is not before horizon={horizon:g}. The landmark is the "
                "time at which the surrogates are measured, and up to that time the trial alone "
                "gives the effect. Use a later horizon or an earlier landmark."
            )
    return Endpoint(horizon=horizon, measure=measure, cause=cause, landmark=landmark)


def read_times(factor: Factor, table: DataTable) -> Array:
    """Return the time of Surv(time, status), with shape (rows of the table,)."""
    try:
        time = evaluate_factor(factor, table, "outcome formula")
    except DatesError:
        raise FusionError(
            f"The time {factor.code!r} holds dates or durations, not numbers. Subtract the start "
            "of follow-up and pick a unit, as in Surv((end - start).dt.days, status). If the dates "
            "are text, first convert them with pandas.to_datetime."
        ) from None
    if isinstance(time, Categories) and factor.is_plain_column:
        # A column of numbers is a valid time even if pandas stores it as categorical.
        column = table.column(factor.columns[0])
        if column_kind(column) == "numbers":
            time = column.to_numpy(dtype=float)
    if isinstance(time, Categories) or time.ndim != 1:
        raise FusionError(f"The time {factor.code!r} is not a number. Write Surv(time, status).")
    if (time < 0).any():
        raise FusionError(
            f"The time {factor.code!r} is negative in {table.describe_rows(time < 0)}, down to "
            f"{time.min():g}. Measure time from the start of follow-up, and correct or drop those "
            "rows."
        )
    return time


def read_status(formula: Formula, table: DataTable, endpoint: Endpoint) -> Array:
    """Return each row's status as `CENSORED`, `CAUSE` or `COMPETING`."""
    status = read_status_labels(formula, table)
    _check_cause(formula, status, endpoint)
    meanings = []
    for label in status.labels:
        if label in status.censored:
            meanings.append(CENSORED)
        elif endpoint.cause is None or endpoint.cause == label:
            meanings.append(CAUSE)
        else:
            meanings.append(COMPETING)
    return np.array(meanings)[status.codes]


def read_status_labels(formula: Formula, table: DataTable) -> StatusLabels:
    """Evaluate the status of Surv(time, status), in the user's own coding.

    Without Surv's `censored=` argument, the status must be whole numbers, with 0 for censored.
    """
    _, factor = formula.survival
    status = evaluate_factor(factor, table, "outcome formula")
    check_no_markers_in_outcome(factor, table, intended=formula.censored_labels)
    if isinstance(status, Categories):
        levels = status.values.categories
        if formula.censored_labels:
            return StatusLabels(list(levels), status.values.codes, formula.censored_labels)
        numbers = status.as_numbers()
        if numbers is None:
            raise FusionError(
                f"The status {factor.code!r} is text ({format_values(levels)}). Say which label is "
                f"the event, as in Surv(time, {factor.code} == label), or which label means "
                f"censored, as in Surv(time, {factor.code}, censored=label)."
            )
        status = numbers

    invalid = status % 1 != 0
    if not formula.censored_labels:
        invalid = invalid | (status < 0)
    if invalid.any():
        raise FusionError(
            f"The status {factor.code!r} has {format_values(np.unique(status[invalid]), most=3)} "
            f"in {table.describe_rows(invalid)}. Code it 0 for censored and 1, 2, ... for the "
            "causes. Also check the order of the arguments, which is Surv(time, status)."
        )
    distinct, codes = np.unique(status, return_inverse=True)
    labels = [to_python_scalar(value) for value in distinct]
    return StatusLabels(labels, codes, formula.censored_labels or (0,))


def _check_cause(formula: Formula, status: StatusLabels, endpoint: Endpoint) -> None:
    """Raise an error if cause= or measure= does not suit the kinds of event in the data."""
    _, factor = formula.survival
    causes = [label for label in status.labels if label not in status.censored]
    if endpoint.cause is None and len(causes) > 1:
        raise _several_causes_error(formula, status.labels, causes)
    if endpoint.cause is not None and endpoint.cause not in causes:
        raise FusionError(
            f"The status {factor.code!r} has no event coded as {endpoint.cause!r}. Set cause= to "
            f"one of {format_values(causes)}."
        )
    if len(causes) > 1 and endpoint.measure not in ("risk", "rmtl"):
        raise FusionError(
            f"measure={endpoint.measure!r} needs a single type of event, but {factor.code!r} has "
            f"{format_values(causes)}. Use measure='rmtl' for the restricted mean time lost to one "
            "type, or measure='risk'. You can also recode the status so that it is true for any "
            "event."
        )


def _several_causes_error(formula: Formula, labels: list[Any], causes: list[Any]) -> FusionError:
    """Build the error for a status that has several kinds of event, when no cause= was given."""
    time, status = formula.survival
    any_event = f"{status.code} > 0"
    if formula.censored_labels:
        column = status.code if status.is_plain_column else f"({status.code})"
        any_event = f"Surv({time.code}, ~{column}.isin({list(formula.censored_labels)!r}))"
    message = (
        f"The status {status.code!r} has the events {format_values(causes)}. Name the one of "
        f"interest with cause=, or write {any_event} to count any event."
    )
    if labels == [1, 2]:
        message += (
            f" If this is R's coding, 1 for censored and 2 for dead, write {status.code} == 2."
        )
    return FusionError(message)


def check_follow_up(follow_up: FollowUp, options: Options) -> None:
    """Check that the trial reaches the landmark, and the observational study the horizon."""
    in_trial = np.arange(len(follow_up.arm)) < follow_up.n_rct
    _check_trial_reaches_landmark(follow_up, in_trial)
    if options.targets_trial:
        # The trial's own outcomes correct the outcome model. The risk up to the end of a shorter
        # observational follow-up still ranks the patients, which is enough.
        return

    # The time is NaN in a row that is kept without its outcome.
    has_obs_follow_up = ~in_trial & np.isfinite(follow_up.time)
    if not options.direct_effect:
        _check_reaches_horizon(follow_up, has_obs_follow_up, "observational frame")
        return
    for arm in ARMS:
        in_arm = has_obs_follow_up & (follow_up.arm == arm)
        group_name = f"{ARM_NAMES[arm]} arm of the observational frame"
        _check_reaches_horizon(follow_up, in_arm, group_name)


def _check_trial_reaches_landmark(follow_up: FollowUp, in_trial: Array) -> None:
    """Raise an error if the landmark leaves fewer than two rows at risk in an arm of the trial."""
    landmark = follow_up.endpoint.landmark
    for arm in ARMS:
        in_arm = in_trial & (follow_up.arm == arm)
        n_at_risk = follow_up.measured_at_landmark[in_arm].sum()
        # If the arm has fewer than two rows in all, the landmark is not the cause.
        if in_arm.sum() >= 2 and n_at_risk < 2:
            raise FusionError(
                f"landmark={landmark:g} is past the trial's follow-up: its {ARM_NAMES[arm]} arm "
                f"has {format_count(n_at_risk, 'row')} at risk then, and its last time is "
                f"{follow_up.time[in_arm].max():g}. Use an earlier landmark, in the same unit."
            )


def _check_reaches_horizon(follow_up: FollowUp, in_group: Array, group_name: str) -> None:
    """Raise an error if the longest follow-up in a group is censored before the horizon."""
    positions = np.flatnonzero(in_group)
    if follow_up.ends_before_horizon(positions):
        raise FusionError(
            f"horizon={follow_up.endpoint.horizon:g} is past the last follow-up of the "
            f"{group_name}, at {follow_up.time[positions].max():g}. Use an earlier horizon, in "
            "the same unit as the times."
        )


def check_events(follow_up: FollowUp) -> None:
    """Raise an error if the observational study has no event of interest by the horizon."""
    endpoint = follow_up.endpoint
    obs_outcomes = follow_up.outcome[follow_up.n_rct :]
    if not obs_outcomes.any():
        period = f"by horizon={endpoint.horizon:g}"
        if endpoint.landmark is not None:
            period += " and after the landmark"
        raise FusionError(
            f"No row of the observational frame has an event {period}, so no effect can be "
            "computed. Use a later horizon, or check the status."
        )
