"""Detect a landmark that was forgotten or is too early, and recommend one.

A patient who dies before a surrogate is measured has no value of it. Dropping such patients keeps
only the survivors, which causes immortal-time bias. Imputing invents a value that never existed,
and the trial's early deaths are then not counted. The remedy is `landmark=`, the time at which the
surrogates are measured. Only the rows that are still *at risk* at that time then need surrogates.

A *source* is one of the two studies. In this file, `missing` holds the flags of the rows that lack
each surrogate, by source and name, with one flag for each row of that source's frame.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.design.columns import missing_or_infinite
from surrofuse.errors import SOURCE_NAMES, Doubt, FusionError, InputWarning, format_count
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CENSORED, Endpoint
from surrofuse.problem.nuisance import Arms, Nuisance
from surrofuse.problem.problem import Options
from surrofuse.reading.landmarks import read_follow_up
from surrofuse.reading.missing.measurement_time import (
    TimeRange,
    find_measurement_time,
    first_landmark_after,
)
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.trial_outcomes import select_observed_outcomes
from surrofuse.sources import OBS, SOURCES, TRIAL


@dataclass(frozen=True)
class EarlyDeaths:
    """The finding that a surrogate is missing because follow-up ended before it was measured."""

    message: str
    """What the data show, why it matters, and what to pass."""
    explained: Mapping[str, Array]
    """By source, flags for the rows of the frame that may need no surrogate with the landmark."""

    def as_doubt(self) -> Doubt:
        """Turn the finding into a warning."""
        return Doubt(InputWarning, "early deaths", None, self.message)


@dataclass(frozen=True)
class Exits:
    """When and how follow-up ended, for the rows of one frame that must have the surrogates."""

    positions: Index
    """The positions of these rows in the frame. The other arrays have the same shape."""
    time: Array
    had_event: Array

    def ended_by(self, landmark: float) -> Array:
        """Flag the rows that would not be at risk at a landmark."""
        return first_landmark_after(self.time, self.had_event) <= landmark


def find_early_deaths(
    rows: SelectedRows, outcome_formula: Formula, nuisances: Iterable[Nuisance], options: Options
) -> EarlyDeaths | None:
    """Look in each frame for a surrogate that is missing for nearly all with a short follow-up."""
    endpoint = options.endpoint
    if endpoint is None:
        return None
    missing = _missing_surrogates(rows)
    if not missing:
        return None

    exits = _read_exits(rows, outcome_formula, endpoint)
    ranges = _find_measurement_times(exits, missing)
    if not ranges:
        return None

    # The landmark must come after the last of the surrogates is measured.
    source, name = max(ranges, key=lambda key: ranges[key].earliest)
    trial_reach = _trial_reach(rows, exits)
    # A usable landmark is within the trial's follow-up, and strictly before the horizon.
    limit = min(trial_reach, np.nextafter(endpoint.horizon, 0))
    landmark = _choose_landmark(ranges[source, name], limit, exits, missing)

    sentences = [
        _describe_pattern(source, name, exits[source], missing[source, name], landmark),
        *_recommend_landmark(landmark, endpoint),
        *_describe_trial_requirements(rows, exits, outcome_formula, landmark, trial_reach),
        *_describe_conflicting_keywords(nuisances, options),
    ]
    return EarlyDeaths(" ".join(sentences), _flag_explained_rows(rows, exits, landmark))


def _missing_surrogates(rows: SelectedRows) -> dict[tuple[str, str], Array]:
    """Flag the missing values of each incomplete surrogate, by source and name."""
    missing = {}
    for source in SOURCES:
        for name in rows.studies.surrogates:
            if rows.needs_column(name, source):
                flags = missing_or_infinite(rows.columns[name][source]) & rows.kept[source]
                if flags.any():
                    missing[source, name] = flags
    return missing


def _read_exits(rows: SelectedRows, formula: Formula, endpoint: Endpoint) -> dict[str, Exits]:
    """Read the follow-up of the observational study, and of the trial if it has any.

    If the user has passed a landmark already, only the rows at risk at that landmark are returned.
    """
    rows_with_time = rows.without_excused_rows()
    sources: tuple[str, ...] = (OBS,)
    follow_up = read_follow_up(rows_with_time, formula, endpoint, sources)
    # Without a landmark the trial's follow-up is optional, so a fault in it must not stop the fit.
    with contextlib.suppress(FusionError):
        with_trial = select_observed_outcomes(rows, formula.survival)
        if with_trial is not None:
            follow_up = read_follow_up(with_trial, formula, endpoint, SOURCES)
            rows_with_time = with_trial
            sources = SOURCES

    stacked = {TRIAL: slice(follow_up.n_rct), OBS: slice(follow_up.n_rct, None)}
    exits = {}
    for source in sources:
        at_risk = follow_up.measured_at_landmark[stacked[source]]
        exits[source] = Exits(
            positions=np.flatnonzero(rows_with_time.kept[source])[at_risk],
            time=follow_up.time[stacked[source]][at_risk],
            had_event=follow_up.status[stacked[source]][at_risk] != CENSORED,
        )
    return exits


def _find_measurement_times(
    exits: Mapping[str, Exits], missing: Mapping[tuple[str, str], Array]
) -> dict[tuple[str, str], TimeRange]:
    """Estimate when each surrogate was measured, in each source where the data show such a time."""
    ranges = {}
    for (source, name), flags in missing.items():
        if source not in exits:
            continue
        frame_exits = exits[source]
        time_range = find_measurement_time(
            frame_exits.time, frame_exits.had_event, flags[frame_exits.positions]
        )
        if time_range is not None:
            ranges[source, name] = time_range
    return ranges


def _flag_explained_rows(
    rows: SelectedRows, exits: Mapping[str, Exits], landmark: float
) -> dict[str, Array]:
    """Flag each frame's kept rows, except those that are known to be at risk at the landmark."""
    explained = {source: rows.kept[source].copy() for source in SOURCES}
    for source, frame_exits in exits.items():
        explained[source][frame_exits.positions] = frame_exits.ended_by(landmark)
    return explained


def _trial_reach(rows: SelectedRows, exits: Mapping[str, Exits]) -> float:
    """Find the latest landmark at which each arm of the trial still has two rows at risk.

    A fit needs at least two such rows. The result is infinite if the trial has no follow-up.
    """
    if TRIAL not in exits:
        return math.inf
    trial = exits[TRIAL]
    treatment = np.asarray(rows.studies.arms[TRIAL])[trial.positions]
    # A row with an event is at risk only until just before its time.
    last_at_risk = np.where(trial.had_event, np.nextafter(trial.time, 0), trial.time)
    reach = math.inf
    for arm in ARMS:
        times = np.sort(last_at_risk[treatment == arm])
        if len(times) >= 2:
            reach = min(reach, times[-2])
    return reach


def _choose_landmark(
    plausible: TimeRange,
    limit: float,
    exits: Mapping[str, Exits],
    missing: Mapping[tuple[str, str], Array],
) -> float:
    """Choose a round landmark in the plausible range, and if possible no later than `limit`."""
    limit_plus_rounding = first_landmark_after(np.array(limit), had_event=np.array(False))
    if limit < plausible.earliest <= limit_plus_rounding:
        # With rounded times, a row that is censored exactly at the time of measurement may lack the
        # surrogate. The trial may end at that same time, and then no later landmark would work.
        return limit

    latest = plausible.latest
    if plausible.earliest <= limit:
        latest = min(latest, limit)

    # The range comes from one surrogate in one frame. If possible, start it late enough that no row
    # at risk, in either frame, lacks any surrogate. `last_missing` is the first such landmark.
    last_missing = 0.0
    for (source, _), flags in missing.items():
        if source in exits:
            frame_exits = exits[source]
            landmarks = first_landmark_after(frame_exits.time, frame_exits.had_event)
            lacks_surrogate = flags[frame_exits.positions]
            last_missing = landmarks[lacks_surrogate].max(initial=last_missing)
    earliest = plausible.earliest
    if last_missing <= latest:
        earliest = max(earliest, last_missing)
    return _roundest_number(earliest, latest)


def _roundest_number(low: float, high: float) -> float:
    """Find the positive number from `low` to `high` that has the fewest digits.

    Ever finer steps are tried, such as 50, 10, 5, 1 and 0.5, until a multiple of one is in the
    range. If none is, the result is `low`.
    """
    if high > 0:
        magnitude = math.floor(math.log10(high))
        for exponent in range(magnitude, magnitude - 9, -1):
            for step in (5 * 10.0**exponent, 10.0**exponent):
                # The 1e-9 keeps a rounding error from skipping a multiple that equals `low`.
                multiple = max(math.ceil(low / step - 1e-9), 1)
                candidate = round(multiple * step, -exponent)
                if candidate <= high:
                    return candidate
    return low


def _describe_pattern(
    source: str, name: str, exits: Exits, lacks_surrogate: Array, landmark: float
) -> str:
    """Say how often the early rows and the later rows of one frame lack the named surrogate."""
    early = exits.ended_by(landmark)
    lacking = lacks_surrogate[exits.positions]
    early_rows = format_count(early.sum(), f"{SOURCE_NAMES[source]} row")
    return (
        f"Surrogate {name!r} is missing in {lacking[early].sum():,} of the {early_rows} whose "
        f"follow-up ended by time {landmark:.10g}, but in {lacking[~early].sum():,} of the "
        f"{(~early).sum():,} that were followed for longer. It seems to be measured only in those "
        "who reach that time, so dropping or imputing the early rows biases the estimate "
        "(immortal-time bias)."
    )


def _recommend_landmark(landmark: float, endpoint: Endpoint) -> list[str]:
    """Say which landmark to pass."""
    if landmark >= endpoint.horizon:
        return [
            f"A surrogate must be measured before the horizon, which is {endpoint.horizon:g}. Use "
            f"an earlier surrogate, or pass a later horizon with landmark={landmark:.10g}."
        ]
    sentences = []
    if endpoint.landmark is not None:
        sentences.append(
            f"The present landmark, {endpoint.landmark:g}, is too early, and these counts are of "
            "the rows at risk then."
        )
    sentences.append(f"Pass landmark={landmark:.10g}, or the time of measurement if you know it.")
    return sentences


def _describe_trial_requirements(
    rows: SelectedRows,
    exits: Mapping[str, Exits],
    formula: Formula,
    landmark: float,
    trial_reach: float,
) -> list[str]:
    """Say what follow-up the trial frame lacks for that landmark, if any."""
    # If the user has passed a landmark, every kept trial row must have a time.
    has_landmark = rows.trial_at_risk is not None
    every_row_is_timed = has_landmark or (
        TRIAL in exits and len(exits[TRIAL].positions) == rows.count_kept(TRIAL)
    )
    if every_row_is_timed and landmark <= trial_reach:
        return []
    time, status = formula.survival
    return [
        f"For that, add to the trial frame the time {time.code!r} and the status {status.code!r} "
        "of every row, with follow-up at least until the landmark."
    ]


def _describe_conflicting_keywords(nuisances: Iterable[Nuisance], options: Options) -> list[str]:
    """Ask the user to remove the keywords that cannot be combined with a landmark."""
    keywords = []
    if options.population == OBS:
        keywords.append("population='obs'")
    adjusts_on_trial = any(nuisance.arms is Arms.COUNTERFACTUAL for nuisance in nuisances)
    if adjusts_on_trial:
        keywords.append("adjust_on='trial'")
    return [f"Also remove {keyword}, which cannot be used with a landmark." for keyword in keywords]
