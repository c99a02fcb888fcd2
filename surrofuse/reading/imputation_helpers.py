"""What an imputation model must see besides the formulas' terms: above all, the outcome.

Without it, imputed values would be unrelated to the outcome, and its model's slopes would shrink.
"""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import spelled
from surrofuse.errors import FusionError
from surrofuse.fitting.follow_up import CAUSE, COMPETING
from surrofuse.fitting.problem import Options
from surrofuse.formulas.formula import Formula, read_expression
from surrofuse.models.cox import Breslow, RiskSets
from surrofuse.reading.landmarks import read_follow_up
from surrofuse.reading.outcome import read_outcome
from surrofuse.reading.selected_rows import SOURCES, SelectedRows
from surrofuse.reading.trial_outcomes import followed_rows


def helper_columns(
    rows: SelectedRows,
    source: str,
    formula: Formula,
    outcome_columns: Collection[str],
    options: Options,
) -> Iterator[Array]:
    """Each is on all of that frame's rows, and NaN where the trial does not have it."""
    studies = rows.studies
    if studies.weights in studies.frames[source]:  # how a row was sampled may depend on its gaps
        yield np.log(np.nan_to_num(studies.row_weights(source), nan=1.0, posinf=1.0).clip(1e-300))
    if source == "rct" and rows.at_risk is not None:
        yield 1.0 * rows.at_risk
    factors = formula.survival or formula.left[0]
    if not (formula.survival or set(factors[0].columns) <= set(outcome_columns)):
        # Such as I(late / early), where the covariate `early` may itself have gaps.
        factors = tuple(read_expression(spelled(name), studies) for name in outcome_columns)
    # A fault in the outcome is for the reader to raise, and one in the trial's may stop nothing.
    with contextlib.suppress(FusionError):
        own = followed_rows(rows, factors) if source == "rct" else rows
        if own is None:
            return
        sources, kept = SOURCES[source == "obs" :], own.kept[source]
        part = slice(own.size("rct") if source == "rct" else None)
        if options.endpoint is None:
            columns = [read_outcome(f, own.table(f.columns, sources))[part] for f in factors]
        else:
            both = read_follow_up(own, formula, options.endpoint, sources)
            part = slice(both.n_rct) if source == "rct" else slice(both.n_rct, None)
            columns = _hazards(both.time[part], both.status[part], options.endpoint.horizon)
        for values in columns:
            yield pd.Series(values, np.flatnonzero(kept)).reindex(range(len(kept))).to_numpy()


def _hazards(time: Array, status: Array, horizon: float) -> list[Array]:
    """For each cause, its indicator and Nelson-Aalen hazard (White and Royston, 2009)."""
    times, last = np.unique(np.minimum(time, horizon), return_inverse=True)
    columns = []
    for cause in (CAUSE, COMPETING):
        if (event := (status == cause) & (time <= horizon)).any():
            sets = RiskSets(len(times), last + 1, event)
            hazard = Breslow(sets, np.ones(len(time)), np.zeros(len(time))).hazard
            columns += [1.0 * event, sets.so_far(hazard)]
    return columns
