"""Warn about a column that is missing for a whole category, such as pack-years for non-smokers.

Such values are usually missing by design, because a question was skipped. No similar row has an
observed value, so imputing them would mislead.
"""

import numpy as np

from surrofuse.arrays import Index
from surrofuse.design.columns import name_in_formula
from surrofuse.errors import Doubt, InputWarning, format_count, to_python_scalar
from surrofuse.imputation.columns import ImputationColumn
from surrofuse.imputation.predictors import Predictors
from surrofuse.reading.subgroup_variable import MAX_DISCRETE_VALUES

SIGNIFICANCE_LEVEL = 1e-4
"""A level is reported if the probability that all its rows are missing by chance is below this.
It is small because every level of every column is tested."""


def skipped_question_doubts(
    column: ImputationColumn, predictors: Predictors, rows: Index, row_noun: str
) -> list[Doubt]:
    """Return a warning for each other column with a level in which `column` is always missing.

    Only `rows` are examined. `row_noun` names one of them, for example "treated trial row".
    """
    rows = rows[column.exists[rows]]
    doubts = []
    for name, scale in predictors.scales.items():
        other = predictors.columns[name]
        has_few_levels = scale is None or len(other.distinct) <= MAX_DISCRETE_VALUES
        if other is column or not has_few_levels:
            continue
        compared = rows[other.observed[rows]]
        levels, row_level, sizes = np.unique(
            other.numbers[compared], return_inverse=True, return_counts=True
        )
        n_missing = np.bincount(row_level, column.missing[compared], len(levels))
        # This is the share missing in the other levels. Laplace's rule keeps it from being 0 or 1.
        share_elsewhere = (n_missing.sum() - n_missing + 1) / (len(compared) - sizes + 2)
        is_skipped = (n_missing == sizes) & (share_elsewhere**sizes < SIGNIFICANCE_LEVEL)
        if is_skipped.any():
            first = is_skipped.argmax()
            level = to_python_scalar(other.decode(levels[[first]]).iloc[0])
            doubts.append(
                _missing_by_design(column, name, level, format_count(sizes[first], row_noun))
            )
    return doubts


def _missing_by_design(
    column: ImputationColumn, other_name: str, level: object, counted_rows: str
) -> Doubt:
    """Word the warning that a column is missing wherever another column has a given level."""
    filler = "0" if column.is_numeric else "'none'"
    text = (
        f"Column {column.name!r} is missing in all {counted_rows} in which "
        f"{other_name!r} is {level!r}, so they are imputed from rows unlike them. If it does not "
        "apply to them, as when a question is skipped, fill in what it means for them, "
        f"in the frames or with a term such as {name_in_formula(column.name)}.fillna({filler})."
    )
    return Doubt(InputWarning, "blank by design", (column.name, other_name), text)
