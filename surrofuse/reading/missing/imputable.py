"""Decide which missing values `missing="impute"` can fill in.

It fills in covariates and surrogates. It never fills in the outcome, the treatment, a weight, a
cluster or a known propensity score.

A *source* is one of the two studies, and an array of flags has one element for each row of its
frame. An *excused* row is an observational row that is kept without an outcome, because it belongs
to the target population. A *landmark* is the time at which the surrogates are measured.
"""

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import column_kind, missing_or_infinite
from surrofuse.formulas.evaluate import MANY_LEVELS
from surrofuse.problem.problem import Options
from surrofuse.reading.selected_rows import SelectedRows, in_any_gap
from surrofuse.sources import OBS, TRIAL


def flag_rows_expecting_value(rows: SelectedRows, name: str, source: str) -> Array:
    """Flag the kept rows that are expected to have a value of a column.

    A trial row has no surrogates if its follow-up ended before the landmark, and an excused row has
    no outcome.
    """
    if source == OBS and name in rows.outcome_names:
        return rows.kept[source] & ~rows.excused
    if source == TRIAL and rows.trial_at_risk is not None and name in rows.studies.surrogates:
        return rows.kept[source] & rows.trial_at_risk
    return rows.kept[source]


def suits_imputation_model(column: pd.Series) -> bool:
    """Tell whether a column can be in an imputation model, as dates and identifiers cannot."""
    if column.dtype.kind == "f":
        return True
    if column_kind(column) == "dates":
        return False
    n_levels = column.nunique()
    is_identifier = n_levels > MANY_LEVELS and n_levels > column.count() / 2
    return not is_identifier


def positions_by_arm(rows: SelectedRows, source: str, options: Options) -> dict[int | None, Index]:
    """Return the positions in a frame of each arm's kept rows, by arm.

    The arms are in the order in which they first occur. If the analysis pools the arms of this
    source, all its kept rows are under the key None.
    """
    kept = np.flatnonzero(rows.kept[source])
    if source == OBS and not options.direct_effect:
        return {None: kept}
    treatment = np.asarray(rows.studies.arms[source])[kept]
    if np.isnan(treatment).any():
        # A missing treatment raises an error later, once the other values have been imputed.
        return {None: kept}
    return {int(arm): kept[treatment == arm] for arm in pd.unique(treatment)}


def imputing_would_work(rows: SelectedRows, options: Options) -> bool:
    """Tell whether missing="impute" would accept every missing value in both frames."""
    # A trial row that has been dropped by now lacks its follow-up to the landmark.
    if any(dropped.source == TRIAL for dropped in rows.dropped):
        return False
    if in_any_gap(_unimputable_gaps(rows, TRIAL, options)).any():
        return False
    # An observational row without an outcome is dropped if it cannot be completed.
    blocking = in_any_gap(_unimputable_gaps(rows, OBS, options)) & ~rows.flag_missing_outcomes()
    return not blocking.any()


def drop_unimputable_without_outcome(rows: SelectedRows, options: Options) -> None:
    """Drop the excused rows that also lack a value that is never imputed, such as the treatment."""
    if not rows.excused.any():
        return
    gaps = _unimputable_gaps(rows, OBS, options)
    gaps = {name: flags & rows.excused for name, flags in gaps.items()}
    if in_any_gap(gaps).any():
        rows.drop(OBS, gaps)


def _unimputable_gaps(rows: SelectedRows, source: str, options: Options) -> dict[str, Array]:
    """Flag, by column or term, the missing values that are never imputed, besides the outcome."""
    gaps = {}
    for name, (missing, columns) in rows.find_missing_rows(source).items():
        if not missing.any() or (source == OBS and name in rows.outcome_names):
            continue
        for column in columns:
            missing = missing & flag_rows_expecting_value(rows, column, source)
        if not rows.needs_column(name, source):
            # This is a term that handles missing values itself, such as x.fillna(z). Imputation
            # can repair it only in the rows where one of its needed columns is missing.
            for column in columns:
                if rows.needs_column(column, source):
                    missing = missing & ~missing_or_infinite(rows.columns[column][source])
            gaps[name] = missing
        elif not _can_be_imputed(rows, name, source, options):
            gaps[name] = missing
    return gaps


def _can_be_imputed(rows: SelectedRows, name: str, source: str, options: Options) -> bool:
    """Tell whether a column is a covariate or a surrogate with observed values in every arm."""
    studies = rows.studies
    if name in (studies.treatment, studies.cluster, studies.weights, options.known_propensity):
        return False
    column = rows.columns[name][source]
    needed = flag_rows_expecting_value(rows, name, source)
    observed = needed & ~missing_or_infinite(column)
    if source == OBS:
        observed &= ~rows.flag_missing_outcomes()
    arms = positions_by_arm(rows, source, options).values()
    return suits_imputation_model(column[needed]) and all(
        observed[positions].any() for positions in arms
    )
