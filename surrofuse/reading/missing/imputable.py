"""Decide which missing values `missing="impute"` can fill in.

It fills in covariates and surrogates. It never fills in the outcome, the treatment, a weight, a
cluster or a known propensity score.

`rows` holds the columns of the analysis, which must all have been read, and flags the rows that are
still kept. A *source* is one of the two studies, and an array of flags has one element for each row
of its frame. A frame's *gaps* map the name of each column or term to the flags of the rows that
lack it. An *excused* row is an observational row that is kept without an outcome, because it
belongs to the target population. A *landmark* is the time at which the surrogates are measured.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import column_kind, missing_or_infinite
from surrofuse.formulas.evaluate import MANY_LEVELS
from surrofuse.problem.problem import Options
from surrofuse.reading.selected_rows import SelectedRows, in_any_gap
from surrofuse.sources import OBS, TRIAL


def flag_rows_expecting_value(rows: SelectedRows, column_name: str, source: str) -> Array:
    """Flag the kept rows that are expected to have a value of a column.

    A trial row has no surrogates if its follow-up ended before the landmark, and an excused row has
    no outcome.
    """
    kept = rows.kept[source]
    if source == OBS and column_name in rows.outcome_names:
        return kept & ~rows.excused
    reaches_landmark = rows.trial_at_risk  # This is None if there is no landmark.
    if source == TRIAL and reaches_landmark is not None and column_name in rows.studies.surrogates:
        return kept & reaches_landmark
    return kept


def suits_imputation_model(column: pd.Series) -> bool:
    """Tell whether a column can be imputed, or be a predictor in an imputation model.

    Numbers and categories can. Dates cannot, and neither can an identifier, which is a column of
    labels that has many levels and fewer than two rows per level.
    """
    if column.dtype.kind == "f":
        return True
    if column_kind(column) == "dates":
        return False
    n_levels = column.nunique()
    is_identifier = n_levels > MANY_LEVELS and n_levels > column.count() / 2
    return not is_identifier


def positions_by_arm(rows: SelectedRows, source: str, options: Options) -> dict[int | None, Index]:
    """Return the positions in a frame of each arm's kept rows, by arm.

    The keys are 1 (treated) and 0 (control), in the order in which they first occur. If the rows
    are not split by arm, they are all under the key None.
    """
    kept = np.flatnonzero(rows.kept[source])
    if source == OBS and not options.direct_effect:
        # The treatment is assumed to act only through the surrogates, so the analysis does not use
        # the observational rows' treatment. The frame may not even have it.
        return {None: kept}
    treatment = np.asarray(rows.studies.arms[source])[kept]
    if np.isnan(treatment).any():
        # A missing treatment raises an error later, once the other values have been imputed.
        return {None: kept}
    return {int(arm): kept[treatment == arm] for arm in pd.unique(treatment)}


def imputing_would_work(rows: SelectedRows, options: Options) -> bool:
    """Tell whether missing="impute" would accept every missing value in both frames.

    Call this before the rows with a missing covariate or surrogate are dropped.
    """
    # Until then, a trial row is dropped only if it lacks the time or the status that a landmark
    # needs. Those are never imputed.
    if any(dropped.source == TRIAL for dropped in rows.dropped):
        return False
    if in_any_gap(_unimputable_gaps(rows, TRIAL, options)).any():
        return False
    # An observational row without an outcome is no obstacle: if it cannot be completed, it is
    # dropped.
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
    """Return the gaps that imputation would not fill, apart from the observational outcome's."""
    gaps = {}
    for column_or_term, (missing, column_names) in rows.find_missing_rows(source).items():
        if not missing.any() or (source == OBS and column_or_term in rows.outcome_names):
            continue
        for column_name in column_names:
            missing = missing & flag_rows_expecting_value(rows, column_name, source)

        is_column = rows.needs_column(column_or_term, source)
        if not is_column:
            gaps[column_or_term] = missing & ~_flag_imputed_rows(rows, column_names, source)
        elif not _can_be_imputed(rows, column_or_term, source, options):
            gaps[column_or_term] = missing
    return gaps


def _flag_imputed_rows(rows: SelectedRows, column_names: Iterable[str], source: str) -> Array:
    """Flag the rows in which imputation may repair a term that handles missing values itself.

    A term such as `x.fillna(z)` does not cause its columns to be imputed. It can be repaired only
    in a row that lacks one of its columns which the analysis needs to be complete in any case.
    """
    flags = np.zeros(len(rows.kept[source]), dtype=bool)
    for column_name in column_names:
        if rows.needs_column(column_name, source):
            flags |= missing_or_infinite(rows.columns[column_name][source])
    return flags


def _can_be_imputed(rows: SelectedRows, column_name: str, source: str, options: Options) -> bool:
    """Tell whether the missing values of a column other than the outcome can be imputed.

    The column must be a covariate or a surrogate, and must not hold dates or identifiers. Each arm
    needs an observed value to impute from, which in the observational study must be in a row that
    has the outcome.
    """
    studies = rows.studies
    never_imputed = (studies.treatment, studies.cluster, studies.weights, options.known_propensity)
    if column_name in never_imputed:
        return False
    column = rows.columns[column_name][source]
    expects_value = flag_rows_expecting_value(rows, column_name, source)
    if not suits_imputation_model(column[expects_value]):
        return False

    observed = expects_value & ~missing_or_infinite(column)
    if source == OBS:
        observed &= ~rows.flag_missing_outcomes()
    arm_positions = positions_by_arm(rows, source, options).values()
    return all(observed[positions].any() for positions in arm_positions)
