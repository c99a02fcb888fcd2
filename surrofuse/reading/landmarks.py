"""Read each row's follow-up, and keep the rows that a landmark lets through."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.errors import FusionError, count
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CENSORED, Endpoint, FollowUp
from surrofuse.problem.problem import Options
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.status_checks import dropped_by_status, status_doubts
from surrofuse.reading.survival import read_status, read_times
from surrofuse.sources import OBS, TRIAL


def select_followed(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, options: Options
) -> None:
    """Set aside the rows without a time or status, and observational rows that miss the landmark.

    With population="obs", which excludes a landmark, rows without a time or status are kept.
    """
    sources = endpoint.sources
    advice = "With a landmark, the trial needs the time and the status too, up to the landmark."
    rows.read_terms(formula.survival, [OBS])
    rows.read_terms(formula.survival, sources, advice)
    before = {source: rows.kept[source] for source in sources}
    if options.keeps_rows_without_outcome:
        rows.excuse_missing_outcomes()
    rows.drop_without_outcome(options.missing)
    timed = rows.with_outcome()
    follow_up = read_follow_up(timed, formula, endpoint, sources)
    rows.doubts += dropped_by_status(timed, formula, before)
    rows.doubts += status_doubts(
        formula, timed.table(formula.survival[1].columns, sources), follow_up
    )
    if endpoint.landmark is None:
        return
    trial, obs = np.split(follow_up.at_risk, [follow_up.n_rct])
    if not obs.any():
        raise FusionError(
            f"No observational row is at risk at landmark={endpoint.landmark:g}. Use an earlier "
            "one, in the same unit as the times."
        )
    rows.at_risk, rows.left_out = rows.kept[TRIAL].copy(), int((~obs).sum())
    rows.at_risk[rows.kept[TRIAL]] = trial
    rows.kept[OBS][rows.kept[OBS]] = obs
    rows.notes.append(
        f"Left out {count((~obs).sum(), 'observational row')} not at risk at the landmark. The "
        "trial's own events count until then."
    )


def read_follow_up(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, sources: Sequence[str]
) -> FollowUp:
    """Read the follow-up of the kept rows.

    The rows of any other source get a time of 0 and no event. A row that is kept without its
    outcome gets a time of NaN, so it counts neither as an event nor as censored.
    """
    (time, status), n_rct = formula.survival, rows.size(TRIAL)
    timed = rows.with_outcome()
    unread = np.zeros(n_rct * (TRIAL not in sources), dtype=int)
    times = np.r_[unread, read_times(time, timed.table(time.columns, sources))]
    codes = np.r_[unread, read_status(formula, timed.table(status.columns, sources), endpoint)]
    times = rows.spread_outcome(times, np.nan)
    codes = rows.spread_outcome(codes, CENSORED)
    unmeasured = np.r_[rows.unmeasured[rows.kept[TRIAL]], np.zeros(rows.size(OBS), dtype=bool)]
    return replace(
        FollowUp.of(endpoint, times, codes, n_rct, rows.treatment()),
        unmeasured=unmeasured,
        left_out=rows.left_out,
    )
