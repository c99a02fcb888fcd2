"""Read `Surv(time, status)` and its keywords, and refuse follow-up that cannot bear them."""

from typing import Any

import numpy as np

from surrofuse.arguments import between, one_of, whole_number
from surrofuse.arrays import ARMS, Array, Index
from surrofuse.design.columns import kind
from surrofuse.errors import ARM_NAMES, FusionError, count, listing, plain
from surrofuse.formulas.evaluate import (
    Categories,
    DatesError,
    Table,
    evaluate,
    refuse_markers_in_outcome,
)
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CAUSE, CENSORED, COMPETING, MEASURES, Endpoint, FollowUp
from surrofuse.problem.problem import Options


def read_endpoint(horizon: Any, measure: Any, cause: Any, landmark: Any) -> Endpoint:
    """Check the keywords."""
    if horizon is None:
        raise FusionError(
            "A censored outcome needs horizon=: the time, in the unit of Surv's first argument, "
            "at which to compare the arms."
        )
    endpoint = Endpoint(
        horizon=between("horizon", horizon, low=0),
        measure=one_of("measure", "risk" if measure is None else measure, MEASURES),
        cause=plain(cause)
        if cause is None or isinstance(cause, str)
        else whole_number("cause", plain(cause), least=0),
        landmark=None if landmark is None else between("landmark", landmark, low=0),
    )
    if endpoint.landmark is not None and endpoint.landmark >= endpoint.horizon:
        raise FusionError(
            f"landmark={endpoint.landmark:g} is not before horizon={endpoint.horizon:g}. The "
            "landmark is when the surrogates are measured; up to then the trial needs no help."
        )
    return endpoint


def read_times(factor: Factor, table: Table) -> Array:
    """Surv's first argument."""
    try:
        time = evaluate(factor, table, "outcome formula")
    except DatesError:
        raise FusionError(
            f"The time {factor.code!r} holds dates or durations, not numbers. Subtract the start "
            "of follow-up and pick a unit, as in Surv((end - start).dt.days, status), after "
            "pandas.to_datetime if the dates are text."
        ) from None
    if isinstance(time, Categories) and factor.bare:
        column = table.column(factor.columns[0])
        time = column.to_numpy(dtype=float) if kind(column) == "numbers" else time
    if isinstance(time, Categories) or time.ndim != 1:
        raise FusionError(f"The time {factor.code!r} is not a number. Write Surv(time, status).")
    if (time < 0).any():
        raise FusionError(
            f"The time {factor.code!r} is negative in {table.tally(time < 0)}, down to "
            f"{time.min():g}. Count it from the start of follow-up, and correct or drop those rows."
        )
    return time


def read_status(formula: Formula, table: Table, endpoint: Endpoint) -> Array:
    """Surv's second argument, as `CENSORED`, `CAUSE` and `COMPETING`."""
    factor, cause = formula.survival[1], endpoint.cause
    labels, codes, censored = status_labels(formula, table)
    name, causes = f"The status {factor.code!r}", [v for v in labels if v not in censored]
    if cause is None and len(causes) > 1:
        raise _several_causes(formula, labels, causes)
    if cause is not None and cause not in causes:
        raise FusionError(
            f"{name} is never {cause!r} as an event. Pass as cause= one of {listing(causes)}."
        )
    if len(causes) > 1 and endpoint.measure not in ("risk", "rmtl"):
        raise FusionError(
            f"measure={endpoint.measure!r} is for one kind of event, and {factor.code!r} has "
            f"{listing(causes)}. Use measure='rmtl' for the time lost to one, or 'risk', or make "
            "the status true for any event."
        )
    meaning = [
        CENSORED if v in censored else CAUSE if cause in (None, v) else COMPETING for v in labels
    ]
    return np.array(meaning)[codes]


def _several_causes(formula: Formula, labels: list[Any], causes: list[Any]) -> FusionError:
    """Build the error for a status that has several kinds of event, when no cause= was given."""
    time, status = formula.survival
    any_event = f"{status.code} > 0"
    if formula.censored:
        column = status.code if status.bare else f"({status.code})"
        any_event = f"Surv({time.code}, ~{column}.isin({list(formula.censored)!r}))"
    message = (
        f"The status {status.code!r} has the events {listing(causes)}. Name the one of interest "
        f"with cause=, or write {any_event} for any."
    )
    if labels == [1, 2]:
        message += (
            f" If this is R's coding, 1 for censored and 2 for dead, write {status.code} == 2."
        )
    return FusionError(message)


def status_labels(formula: Formula, table: Table) -> tuple[list[Any], Index, tuple[Any, ...]]:
    """The status's values, which of them each row has, and those that mean censored."""
    factor = formula.survival[1]
    status, name = evaluate(factor, table, "outcome formula"), f"The status {factor.code!r}"
    refuse_markers_in_outcome(factor, table, intended=formula.censored)
    if isinstance(status, Categories) and formula.censored:
        return list(status.values.categories), status.values.codes, formula.censored
    if isinstance(status, Categories):
        if (numbers := status.as_numbers()) is None:
            levels = status.values.categories
            raise FusionError(
                f"{name} is text ({listing(levels)}). Say which label is the event, as in "
                f"Surv(time, {factor.code} == label), or which is not, as in "
                f"Surv(time, {factor.code}, censored=label)."
            )
        status = numbers
    if (odd := ((status < 0) & (not formula.censored)) | (status % 1 != 0)).any():
        raise FusionError(
            f"{name} has {listing(np.unique(status[odd]), most=3)} in {table.tally(odd)}. Code it "
            "0 for censored and 1, 2, ... for the causes; the time comes first in Surv."
        )
    values, codes = np.unique(status, return_inverse=True)
    return list(map(plain, values)), codes, formula.censored or (0,)


def check_follow_up(follow_up: FollowUp, options: Options) -> None:
    """The trial must reach the landmark, and the other study the horizon."""
    endpoint, treatment = follow_up.endpoint, follow_up.arm
    in_trial = np.arange(len(treatment)) < follow_up.n_rct
    obs = ~in_trial & np.isfinite(follow_up.time)
    for arm in ARMS:
        trial = in_trial & (treatment == arm)
        if trial.sum() >= 2 > (at_risk := follow_up.at_risk[trial].sum()):
            raise FusionError(
                f"landmark={endpoint.landmark:g} is past the trial's follow-up: its "
                f"{ARM_NAMES[arm]} arm has {count(at_risk, 'row')} at risk then, and its last time "
                f"is {follow_up.time[trial].max():g}. Use an earlier landmark, in the same unit."
            )
    if options.targets_trial:  # the risk as far as that study goes still ranks the patients
        return
    arms = {f"{ARM_NAMES[arm]} arm of the ": obs & (treatment == arm) for arm in ARMS}
    for name, flags in arms.items() if options.direct_effect else [("", obs)]:
        if follow_up.stops_short(rows := np.flatnonzero(flags)):
            times = follow_up.time[rows]
            raise FusionError(
                f"horizon={endpoint.horizon:g} is past the last follow-up of the {name}"
                f"observational frame, at {times.max():g}. Use an earlier horizon, in "
                "the same unit as the times."
            )


def check_events(follow_up: FollowUp) -> None:
    """The observational study must have some."""
    endpoint = follow_up.endpoint
    if not follow_up.outcome[follow_up.n_rct :].any():
        after = "" if endpoint.landmark is None else " and after the landmark"
        raise FusionError(
            f"No row of the observational frame has an event by horizon={endpoint.horizon:g}"
            f"{after}, so no effect can be computed. Use a later horizon, or check the status."
        )
