"""Read the treatment, weights, clusters and other columns of the kept rows as plain arrays.

`SelectedRows` holds the columns and says which rows are kept. Each array here has one value for
each kept row, with the trial's rows first and then those of the observational study.
`rows.columns[name]` is keyed by the studies (the "sources") from which that column was read.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import column_kind, missing_or_infinite
from surrofuse.design.spelling import as_text
from surrofuse.errors import SOURCE_NAMES, FusionError, format_count, format_values
from surrofuse.formulas.factor import Factor
from surrofuse.formulas.matrix import DesignMatrix
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import SOURCES, TRIAL


def read_treatment(rows: SelectedRows) -> Array:
    """Return the treatment as 1 or 0, and NaN where the observational frame does not record it."""
    studies = rows.studies
    _, n_obs_rows = studies.sizes
    unrecorded = np.full(n_obs_rows, np.nan)
    parts = [np.asarray(studies.arms.get(source, unrecorded)) for source in SOURCES]
    return np.concatenate(parts)[rows.positions]


def read_weights(rows: SelectedRows) -> Array:
    """Return the sampling weights, scaled to a mean of 1 in each study.

    Without the scaling, the unit of one study's weights would change the selection odds.
    """
    parts = [rows.studies.row_weights(source)[rows.kept[source]] for source in SOURCES]
    return np.concatenate([part / part.mean() for part in parts])


def read_clusters(rows: SelectedRows) -> Index | None:
    """Return each row's cluster, numbered from 0, or None if the design has no clusters."""
    studies = rows.studies
    if studies.cluster is None:
        return None
    for source in SOURCES:
        labels = studies.cluster_labels(source)[rows.kept[source]]
        if labels.nunique() < 2:
            raise FusionError(
                f"Cluster column {studies.cluster!r} has 1 cluster in the {SOURCE_NAMES[source]} "
                "frame, and a variance needs at least 2. Use smaller clusters, or give each row "
                "its own label."
            )
    return studies.cluster_codes(rows.kept)


def read_known_propensity(rows: SelectedRows, known: float | str | None) -> Array | None:
    """Return the known probabilities of treatment, or None if they are estimated.

    `known` is one probability for all rows, or the name of a column. If that column was read from
    the trial alone, the result has only the trial's rows.
    """
    if known is None:
        return None
    if not isinstance(known, str):
        return np.full(len(rows.positions), known)

    table = rows.table([known], sources=rows.columns[known])
    probabilities = np.asarray(table.column(known))
    for source, column in table.parts[known].items():
        _check_probabilities(known, column, source)
    return probabilities.astype(float)


def _check_probabilities(name: str, column: pd.Series, source: str) -> None:
    """Raise an error unless every value of a column is a number strictly between 0 and 1."""
    values = np.asarray(column)
    if column_kind(column) == "numbers":
        invalid = (values <= 0) | (values >= 1)
    else:
        invalid = np.ones(len(values), dtype=bool)
    if invalid.any():
        raise FusionError(
            f"The known propensity score {name!r} has "
            f"{format_values(pd.unique(values[invalid]), most=3)} in "
            f"{format_count(invalid.sum(), 'row')} of the {SOURCE_NAMES[source]} frame. It must be "
            "the probability of treatment, strictly between 0 and 1."
        )


def read_variables(
    rows: SelectedRows, factors: list[Factor], matrices: Iterable[DesignMatrix]
) -> dict[str, Array | pd.Categorical]:
    """Return the covariates and surrogates that some terms use, for messages and diagnostics.

    Dates are left out, and so is a column that was not read from the trial. A column that was read
    from the trial alone has only the trial's rows. To save memory, a numeric column is taken from
    one of the design `matrices` if it is there.
    """
    in_matrices = _find_plain_columns(matrices)
    variables: dict[str, Array | pd.Categorical] = {}
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        if name == rows.studies.treatment or TRIAL not in rows.columns[name]:
            continue
        n_rows = sum(rows.count_kept(source) for source in rows.columns[name])
        if (name, n_rows) in in_matrices:
            variables[name] = in_matrices[name, n_rows]
            continue
        variable = _read_variable(rows, name, factors)
        if variable is not None:
            variables[name] = variable
    return variables


def _find_plain_columns(matrices: Iterable[DesignMatrix]) -> dict[tuple[str, int], Array]:
    """Find the matrix columns that are untransformed data columns, by name and number of rows."""
    plain_columns = {}
    for matrix in matrices:
        for position, name in enumerate(matrix.names):
            if matrix.data_columns[position] == {name}:
                plain_columns[name, matrix.n_rows] = matrix.values[:, position]
    return plain_columns


def _read_variable(
    rows: SelectedRows, name: str, factors: list[Factor]
) -> Array | pd.Categorical | None:
    """Return a column as numbers or as categories, as the terms use it. Return None for dates."""
    column = rows.table([name], sources=rows.columns[name]).column(name, as_labels=True)
    users = [factor for factor in factors if name in factor.columns]
    # A column of numbers is categorical if every term has it inside C(...).
    is_only_labels = all(name in factor.label_columns for factor in users)
    is_numeric = column.dtype.kind == "f" and not is_only_labels

    # A kept row can have a missing value if its term handles that, as x.fillna(0) does.
    if any(name in factor.columns_allowing_missing for factor in users):
        column = _fill_missing(column, is_numeric)
    if is_numeric:
        return column.to_numpy()
    if column_kind(column) == "dates":
        return None
    return pd.Categorical(column).remove_unused_categories()


def _fill_missing(column: pd.Series, is_numeric: bool) -> pd.Series:
    """Replace missing numbers by their mean, and missing labels by a level of their own."""
    missing = missing_or_infinite(column)
    if not missing.any() or column_kind(column) == "dates":
        return column
    if is_numeric:
        return column.mask(missing, column[~missing].mean())
    return column.astype(object).map(as_text).mask(missing, "(blank)")
