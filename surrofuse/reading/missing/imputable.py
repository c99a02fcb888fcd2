"""Decide which missing values `missing="impute"` can fill in."""

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import kind, unusable
from surrofuse.formulas.evaluate import MANY_LEVELS
from surrofuse.problem.problem import Options
from surrofuse.reading.selected_rows import SelectedRows, in_any_gap
from surrofuse.sources import OBS, TRIAL


def exists(rows: SelectedRows, name: str, source: str) -> Array:
    """Flag the analysed rows that can have a column.

    A surrogate needs them to reach any landmark, and the outcome needs them not to be excused.
    """
    if source == OBS and name in rows.outcome_names:
        return rows.kept[source] & ~rows.excused
    if source == TRIAL and rows.at_risk is not None and name in rows.studies.surrogates:
        return rows.kept[source] & rows.at_risk
    return rows.kept[source]


def can_be_modelled(column: pd.Series) -> bool:
    """Whether a column is neither dates nor an identifier."""
    if column.dtype.kind == "f":
        return True
    return kind(column) != "dates" and not MANY_LEVELS < column.nunique() > column.count() / 2


def arms_of(rows: SelectedRows, source: str, options: Options) -> dict[int | None, Index]:
    """Each arm's rows, in the order in which the arms first occur; or all, if they are pooled."""
    kept = np.flatnonzero(rows.kept[source])
    if source == OBS and not options.direct_effect:
        return {None: kept}
    arm = np.asarray(rows.studies.arms[source])[kept]
    if np.isnan(arm).any():  # the reader refuses that, once the other gaps are filled
        return {None: kept}
    return {int(each): kept[arm == each] for each in pd.unique(arm)}


def imputing_would_work(rows: SelectedRows, options: Options) -> bool:
    """Tell whether missing="impute" would accept every missing value in both frames."""
    # A trial row that has been dropped by now lacks its follow-up to the landmark.
    if any(source == TRIAL for source, _ in rows.dropped):
        return False
    if in_any_gap(_unimputable_gaps(rows, TRIAL, options)).any():
        return False
    # An observational row without an outcome is dropped if it cannot be completed.
    blocking = in_any_gap(_unimputable_gaps(rows, OBS, options)) & ~rows.missing_outcomes()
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
    for name, (missing, columns) in rows.gaps(source).items():
        if not missing.any() or (source == OBS and name in rows.outcome_names):
            continue
        for column in columns:
            missing = missing & exists(rows, column, source)
        if not rows.needs(name, source):
            # This is a term that deals with blanks. It is to blame unless another column is blank.
            for column in columns:
                if rows.needs(column, source):
                    missing = missing & ~unusable(rows.columns[column][source])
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
    needed = exists(rows, name, source)
    observed = needed & ~unusable(column)
    if source == OBS:
        observed &= ~rows.missing_outcomes()
    arms = arms_of(rows, source, options).values()
    return can_be_modelled(column[needed]) and all(observed[arm].any() for arm in arms)
