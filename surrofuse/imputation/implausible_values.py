"""Warn about imputed values that lie far outside a column's observed values.

A draw may lie beyond the observed values, since the incomplete rows can differ from the others. But
a draw far beyond them comes from extrapolation or from an outlier, and can dominate the estimate.
"""

from collections.abc import Sequence

import numpy as np

from surrofuse.arrays import Array
from surrofuse.errors import SOURCE_NAMES, Doubt, InputWarning
from surrofuse.imputation.columns import ImputationColumn
from surrofuse.imputation.missing_cells import MissingCells
from surrofuse.imputation.stratum_builder import StudyPart

MAX_RANGES_OUTSIDE = 1.0
"""A draw is implausible if it is further outside the observed values than their whole range. Both
distances are on the scale of the column's model, which may be a log or a power."""


def implausible_value_doubts(
    part: StudyPart, imputed: Sequence[Array], cells: MissingCells
) -> list[Doubt]:
    """Return a warning for each column of a stratum that has an implausible draw.

    `imputed` has an array of shape (chains, missing values) for each of the stratum's columns.
    Only the columns in `cells` are checked, since the analysis never sees an auxiliary column.
    """
    doubts = []
    for column, variable, draws in zip(part.columns, part.stratum.variables, imputed, strict=True):
        if variable.scale is None or draws.size == 0 or (part.source, column.name) not in cells:
            continue
        observed = variable.scale.transform(column.distinct)
        observed = observed[np.isfinite(observed)]
        extremes = np.array([draws.min(), draws.max()])
        lowest, highest = variable.scale.transform(extremes)
        distances = np.array([observed.min() - lowest, highest - observed.max()])
        is_outside = np.array([extremes[0] < column.distinct[0], extremes[1] > column.distinct[-1]])
        is_far = is_outside & (distances > MAX_RANGES_OUTSIDE * np.ptp(observed))
        if is_far.any():
            doubts.append(_implausible_doubt(column, part.source, extremes[is_far][-1]))
    return doubts


def _implausible_doubt(column: ImputationColumn, source: str, value: float) -> Doubt:
    """Word the warning that a column was given a value far outside its observed values."""
    text = (
        f"Column {column.name!r} was imputed as {value:.4g} in the {SOURCE_NAMES[source]} frame, "
        f"far outside its observed range of {column.distinct[0]:.4g} to {column.distinct[-1]:.4g}. "
        "Such values can dominate the estimate. Look at plot_imputations(), and check the "
        "incomplete rows for extreme values in their other columns or their outcome. A column with "
        "two separate peaks can also cause this, and is better analysed as a category."
    )
    return Doubt(InputWarning, "implausible imputations", (column.name, source), text)
