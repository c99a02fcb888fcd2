"""Read each row's follow-up, and keep the rows that a landmark lets through."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surrofuse.errors import FusionError, count
from surrofuse.fitting.follow_up import Endpoint, FollowUp
from surrofuse.formulas.formula import Formula
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.status_checks import dropped_by_status, status_doubts
from surrofuse.reading.survival import read_status, read_times


def select_followed(rows: SelectedRows, formula: Formula, endpoint: Endpoint, missing: str) -> None:
    """Drop the rows without a time or status, and observational rows that miss the landmark."""
    sources = endpoint.sources
    advice = "With a landmark, the trial needs the time and the status too, up to the landmark."
    rows.read_terms(formula.survival, ["obs"])
    rows.read_terms(formula.survival, sources, advice)
    before = {source: rows.kept[source] for source in sources}
    rows.drop_without_outcome(missing)
    follow_up = read_follow_up(rows, formula, endpoint, sources)
    rows.doubts += dropped_by_status(rows, formula, before)
    rows.doubts += status_doubts(
        formula, rows.table(formula.survival[1].columns, sources), follow_up
    )
    if endpoint.landmark is None:
        return
    trial, obs = np.split(follow_up.at_risk, [follow_up.n_rct])
    if not obs.any():
        raise FusionError(
            f"No observational row is at risk at landmark={endpoint.landmark:g}. Use an earlier "
            "one, in the same unit as the times."
        )
    rows.at_risk, rows.left_out = rows.kept["rct"].copy(), int((~obs).sum())
    rows.at_risk[rows.kept["rct"]] = trial
    rows.kept["obs"][rows.kept["obs"]] = obs
    rows.notes.append(
        f"Left out {count((~obs).sum(), 'observational row')} not at risk at the landmark. The "
        "trial's own events count until then."
    )


def read_follow_up(
    rows: SelectedRows, formula: Formula, endpoint: Endpoint, sources: Sequence[str]
) -> FollowUp:
    """The follow-up of the kept rows. Any other source's get a time of 0 and no event."""
    (time, status), n_rct = formula.survival, rows.size("rct")
    unread = np.zeros(n_rct * ("rct" not in sources), dtype=int)
    times = np.r_[unread, read_times(time, rows.table(time.columns, sources))]
    codes = np.r_[unread, read_status(formula, rows.table(status.columns, sources), endpoint)]
    unmeasured = np.r_[rows.unmeasured[rows.kept["rct"]], np.zeros(rows.size("obs"), dtype=bool)]
    return replace(
        FollowUp.of(endpoint, times, codes, n_rct, rows.treatment()),
        unmeasured=unmeasured,
        left_out=rows.left_out,
    )
