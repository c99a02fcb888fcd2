"""Read each row's follow-up for a censored outcome, and select the rows that can be analysed.

The *landmark* is the time at which the surrogates are measured. A row is *at risk* if it is still
followed and free of events at that time, and only such rows have surrogates. With a landmark, the
observational rows that are not at risk are left out. The trial keeps all its rows, because its own
events count until the landmark. Without a landmark, the trial needs no time or status.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.errors import FusionError, format_count
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CENSORED, Endpoint, FollowUp
from surrofuse.problem.problem import Options
from surrofuse.reading.row_arrays import read_treatment
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.status_checks import dropped_follow_up_doubts, status_doubts
from surrofuse.reading.survival import read_status, read_times
from surrofuse.sources import OBS, TRIAL


def select_rows_with_follow_up(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, options: Options
) -> None:
    """Drop the rows without a time or a status, and then apply the landmark if there is one.

    With population="obs", which cannot be combined with a landmark, the rows without a time or a
    status may stay in the target population. `formula` is the outcome formula. Call this before any
    other column is read into `rows`. Any warnings are added to `rows.doubts`.
    """
    # The observational study always needs follow-up. With a landmark, the trial does too.
    sources = endpoint.sources
    # The observational frame is read first, because the advice is only about the trial.
    rows.read_terms(formula.survival, [OBS])
    advice = (
        "With a landmark, the trial frame also needs the time and the status, up to the landmark."
    )
    rows.read_terms(formula.survival, sources, advice)

    kept_before = {source: rows.kept[source] for source in sources}
    if options.keeps_rows_without_outcome:
        rows.excuse_missing_outcomes()
    rows.drop_without_outcome(options.missing)

    rows_with_outcome = rows.without_excused_rows()
    follow_up = read_follow_up(rows_with_outcome, formula, endpoint, sources)
    rows.doubts += dropped_follow_up_doubts(rows_with_outcome, formula, kept_before)
    _, status = formula.survival
    status_table = rows_with_outcome.table(status.columns, sources)
    rows.doubts += status_doubts(formula, status_table, follow_up)

    if endpoint.landmark is not None:
        _apply_landmark(rows, follow_up)


def _apply_landmark(rows: SelectedRows, follow_up: FollowUp) -> None:
    """Record which trial rows are at risk, and leave out the observational rows that are not."""
    trial_at_risk, obs_at_risk = np.split(follow_up.measured_at_landmark, [follow_up.n_rct])
    if not obs_at_risk.any():
        raise FusionError(
            f"No observational row is at risk at landmark={follow_up.endpoint.landmark:g}. Use an "
            "earlier landmark, in the same unit as the times."
        )
    # `follow_up` has only the kept rows, while the flags in `rows` cover every row of a frame.
    rows.trial_at_risk = rows.kept[TRIAL].copy()
    rows.trial_at_risk[rows.kept[TRIAL]] = trial_at_risk
    obs_positions = np.flatnonzero(rows.kept[OBS])
    rows.kept[OBS][obs_positions] = obs_at_risk

    rows.before_landmark[OBS] = obs_positions[~obs_at_risk]
    n_excluded = len(rows.before_landmark[OBS])
    rows.notes.append(
        f"Excluded {format_count(n_excluded, 'observational row')} not at risk at the "
        "landmark. Up to the landmark, the estimate uses the events observed in the trial."
    )


def read_follow_up(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, sources: Sequence[str]
) -> FollowUp:
    """Read the time and the status of the kept rows of both frames, with the trial's first.

    If the trial is not among `sources`, its rows get a time of 0 and no event. A row that is kept
    without its outcome gets a time of NaN, so it counts neither as an event nor as censored.
    """
    time_factor, status_factor = formula.survival
    rows_with_outcome = rows.without_excused_rows()
    time = read_times(time_factor, rows_with_outcome.table(time_factor.columns, sources))
    status = read_status(formula, rows_with_outcome.table(status_factor.columns, sources), endpoint)

    n_rct = rows.count_kept(TRIAL)
    if TRIAL not in sources:
        time = np.concatenate([np.zeros(n_rct), time])
        status = np.concatenate([np.full(n_rct, CENSORED), status])
    time = rows.insert_excused_rows(time, np.nan)
    status = rows.insert_excused_rows(status, CENSORED)

    # A row is "unmeasured" if it is kept although it is at risk and lacks a surrogate. Only a trial
    # row can be.
    trial_unmeasured = rows.unmeasured[rows.kept[TRIAL]]
    unmeasured = np.concatenate([trial_unmeasured, np.zeros(rows.count_kept(OBS), dtype=bool)])
    follow_up = FollowUp.from_times(endpoint, time, status, n_rct, read_treatment(rows))
    n_excluded = len(rows.before_landmark[OBS])
    return replace(follow_up, lacks_surrogates=unmeasured, n_excluded_at_landmark=n_excluded)
