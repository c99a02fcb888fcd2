"""Say what missing values do to the target population of `population="obs"`.

With that option, the effect is averaged over the people in the observational study. A row that
lacks only the outcome stays in that population. Under `missing="drop"`, a row that lacks anything
else is removed. If such rows are unlike the others, the estimate is for a different population.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.design.columns import column_kind, missing_or_infinite
from surrofuse.errors import Doubt, InputWarning, format_count
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.sources import OBS

MATERIAL_SHIFT = 0.05
"""The change in a covariate's mean, in standard deviations, that counts as another population."""
SIGNIFICANT_Z = 4.0
"""Dropped and kept rows differ beyond chance at this z statistic. Many columns may be tested."""


def kept_without_outcome_note(n_rows: int) -> str:
    """Write the summary's note on the rows that stay in the population without an outcome."""
    return (
        f"The outcome is missing in {format_count(n_rows, 'observational row')}. Such rows stay in "
        "the target population, but are excluded from the outcome and selection models. This "
        "assumes that the outcome is missing at random, given the covariates, the surrogates and "
        "the treatment."
    )


def population_shift_doubts(
    rows: SelectedRows, columns: Iterable[str], can_impute: bool
) -> list[Doubt]:
    """Warn if dropping incomplete observational rows has clearly moved a covariate's mean.

    `columns` are the predictors of all the formulas. `can_impute` chooses the advice.
    """
    studies = rows.studies
    kept = rows.kept[OBS]
    # A row with a sampling weight of 0 was never part of the population.
    dropped = (studies.row_weights(OBS) != 0) & ~kept
    if not dropped.any():
        return []
    shifts = {}
    for name in columns:
        is_covariate = name != studies.treatment and name not in studies.surrogates
        if is_covariate and OBS in rows.columns[name]:
            shifts[name] = _significant_shift(rows.columns[name][OBS], kept, dropped)
    if max(shifts.values(), default=0) < MATERIAL_SHIFT:
        return []

    name = max(shifts, key=lambda covariate: shifts[covariate])
    remedy = "pass missing='impute'" if can_impute else "fill in their missing values"
    text = (
        f"Dropping {format_count(dropped.sum(), 'incomplete observational row')} changes the "
        f"target population: it moves the mean of {name!r} by {shifts[name]:.2f} standard "
        "deviations. The estimate is for people like those in the remaining rows. To keep the "
        f"incomplete rows, {remedy}."
    )
    return [Doubt(InputWarning, "population shifted", None, text)]


def _significant_shift(column: pd.Series, kept: Array, dropped: Array) -> float:
    """Measure how far dropping moves a column's mean, in standard deviations.

    The result is 0 if chance explains the move. For labels, it is the largest move in the indicator
    of any level. The means are not weighted. `kept` and `dropped` flag rows of the column.
    """
    observed = (kept | dropped) & ~missing_or_infinite(column)
    is_dropped = dropped[observed]
    if column_kind(column) == "dates" or not 0 < is_dropped.sum() < len(is_dropped):
        return 0.0
    values = column[observed]
    if values.dtype.kind == "f":
        means = np.array([values.mean()])
        kept_means = np.array([values[~is_dropped].mean()])
        spreads = np.array([values.std()])
    else:
        codes, levels = pd.factorize(values)
        means = np.bincount(codes) / len(codes)
        kept_means = np.bincount(codes[~is_dropped], minlength=len(levels)) / (~is_dropped).sum()
        spreads = np.sqrt(means * (1 - means))
    varies = spreads > 0
    shift = np.max(np.abs(kept_means - means)[varies] / spreads[varies], initial=0)
    # If rows are dropped completely at random, the k kept rows are a sample without replacement
    # from all n. Their mean then has the standard error √(1/k − 1/n), in standard deviations.
    standard_error = np.sqrt(1 / (~is_dropped).sum() - 1 / len(is_dropped))
    return float(shift) if shift > SIGNIFICANT_Z * standard_error else 0.0
