"""Warn if an auxiliary column shows that the observational outcomes are not missing at random.

Outcomes are never imputed, so the outcome model is fitted on the rows that have one. That is valid
if the outcome is missing at random given the columns of the formulas. It is biased if some other
column predicts both the outcome and whether the outcome is missing.

Within each arm, the formulas' columns are regressed out of an auxiliary column, of the outcome, and
of the indicator of a missing outcome. The auxiliary column is then tested as a predictor of the
other two. A doubt is a warning that has not been raised yet.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import linalg, stats

from surrofuse.arrays import Array, Index
from surrofuse.design.columns import column_kind
from surrofuse.errors import Doubt, InputWarning, format_count
from surrofuse.imputation.auxiliary import auxiliary_column
from surrofuse.imputation.missing_cells import IncompleteAnalysis
from surrofuse.problem.problem import Problem
from surrofuse.reading.selected_rows import SelectedRows, in_any_gap
from surrofuse.sources import OBS

SIGNIFICANCE_LEVEL = 0.001
"""The level of each of the two tests."""
MATERIAL_BIAS = 0.02
"""A smaller bias than this, in residual standard deviations of the outcome, gets no warning."""
MIN_ROWS = 10
"""An arm is tested only if it has this many rows with an outcome, and this many without one."""
MAX_LEVELS = 50
"""Only the most common levels of a categorical column get an indicator."""


def missing_outcome_doubts(
    incomplete: IncompleteAnalysis, problem: Problem, auxiliary: Iterable[str]
) -> Iterator[Doubt]:
    """Yield a warning for each auxiliary column that predicts both the outcome and its absence.

    `problem` is the analysis of the same data, with any values filled in.
    """
    studies = incomplete.studies
    in_obs_frame = [name for name in auxiliary if name in studies.frames[OBS]]
    if not in_obs_frame or problem.targets_trial:
        return
    rows = incomplete.analysis_needs().rows
    lacks_outcome = _flag_rows_without_outcome(rows)
    if lacks_outcome.sum() < MIN_ROWS:
        return

    outcome = _outcome_by_frame_row(problem, len(lacks_outcome))
    relevant = lacks_outcome | np.isfinite(outcome)
    predictors = [
        studies.column(name, OBS)
        for name in problem.sample.variables
        if name in studies.frames[OBS]
    ]
    covariates = np.hstack([np.ones((len(outcome), 1)), *map(_encode, predictors)])
    groups = [np.flatnonzero(relevant & in_arm) for in_arm in _flag_arms(rows, problem)]

    for name in in_obs_frame:
        if name in problem.sample.variables:
            continue
        column = _encode(auxiliary_column(name, studies, OBS))
        if column.dtype.kind == "f":
            # The square allows for a U-shaped relation.
            column = np.hstack([column, column**2])
        if any(_shows_bias(column[group], covariates[group], outcome[group]) for group in groups):
            yield _describe_bias(name, int(lacks_outcome.sum()))


def _flag_rows_without_outcome(rows: SelectedRows) -> Array:
    """Flag the rows of the observational frame that are not used for lack of an outcome."""
    lacks_outcome = rows.excused.copy()
    for source, gaps in rows.dropped:
        if source == OBS:
            lacks_outcome |= in_any_gap(gaps)
    return lacks_outcome


def _outcome_by_frame_row(problem: Problem, n_frame_rows: int) -> Array:
    """Return the outcome of each row of the observational frame, or NaN if the row is not used."""
    sample = problem.sample
    assert sample.kept is not None
    outcome = np.full(n_frame_rows, np.nan)
    outcome[sample.kept[-n_frame_rows:]] = sample.outcome[sample.n_rct :]
    return outcome


def _flag_arms(rows: SelectedRows, problem: Problem) -> list[Array]:
    """Flag each arm's rows of the observational frame, or all rows if the arms are pooled."""
    if not problem.options.direct_effect:
        return [np.ones(len(rows.excused), dtype=bool)]
    treatment = np.asarray(rows.studies.arms[OBS])
    return [treatment == 1, treatment == 0]


def _encode(column: pd.Series) -> Array:
    """Turn a column into regressors of shape (rows, k), with no missing values.

    A missing number is replaced by the mean. A missing label belongs to none of the indicators.
    """
    if column_kind(column) == "dates":
        return np.empty((len(column), 0))
    if column.dtype.kind == "f":
        values = column.where(np.isfinite(column))
        standardised = (values - values.mean()) / (values.std() or 1.0)
        return standardised.fillna(0).to_numpy()[:, None]
    common_levels = column.value_counts().index[:MAX_LEVELS]
    return np.asarray(column, dtype=object)[:, None] == np.asarray(common_levels, dtype=object)


def _shows_bias(column: Array, covariates: Array, outcome: Array) -> bool:
    """Test one auxiliary column in one arm.

    `column` and `covariates` have shape (rows, k). `outcome` has shape (rows,), and is NaN where it
    is missing.
    """
    is_missing = np.isnan(outcome)
    observed: Index = np.flatnonzero(~is_missing)
    if min(is_missing.sum(), len(observed)) < MIN_ROWS:
        return False
    absence_r2, absence_pvalue = _partial_r_squared(is_missing.astype(float), covariates, column)
    outcome_r2, outcome_pvalue = _partial_r_squared(
        outcome[observed], covariates[observed], column[observed]
    )
    # This is the usual bound on the bias from an omitted variable. It is the covariance of the
    # outcome with its own absence that the column can explain, divided by the share observed.
    largest_bias = np.sqrt(absence_r2 * outcome_r2) * is_missing.std() / (1 - is_missing.mean())
    is_significant = max(absence_pvalue, outcome_pvalue) < SIGNIFICANCE_LEVEL
    return bool(is_significant and largest_bias > MATERIAL_BIAS)


def _partial_r_squared(response: Array, covariates: Array, added: Array) -> tuple[float, float]:
    """Return the adjusted partial R² of some added regressors, and the p-value of their F test."""
    small_rss, small_rank = _least_squares(response, covariates)
    large_rss, large_rank = _least_squares(response, np.hstack([covariates, added]))
    added_df = large_rank - small_rank
    residual_df = len(response) - large_rank
    nothing_to_explain = small_rss <= 1e-12 * (response @ response)
    if added_df < 1 or residual_df < 1 or nothing_to_explain:
        return 0.0, 1.0
    residual_variance = max(large_rss, 1e-12 * small_rss) / residual_df
    f_statistic = (small_rss - large_rss) / added_df / residual_variance
    r_squared = 1 - residual_variance / (small_rss / (added_df + residual_df))
    return max(r_squared, 0.0), float(stats.f.sf(f_statistic, added_df, residual_df))


def _least_squares(response: Array, regressors: Array) -> tuple[float, int]:
    """Return the residual sum of squares of a linear regression, and the rank of its regressors."""
    coefficients, _, rank, _ = linalg.lstsq(regressors, response, cond=1e-9)
    residuals = response - regressors @ coefficients
    return float(residuals @ residuals), int(rank)


def _describe_bias(name: str, n_missing: int) -> Doubt:
    """Build the warning about one auxiliary column."""
    text = (
        f"The outcome is missing in {format_count(n_missing, 'observational row')}, and auxiliary "
        f"column {name!r} predicts both the outcome and whether it is missing. Outcomes are never "
        "imputed, and the rows that have one are not representative, so the estimate may be "
        "biased. If both studies have the column, add it to the outcome formula. Otherwise, model "
        "the probability of having an outcome, and pass its inverse as sampling weights."
    )
    return Doubt(InputWarning, "outcomes missing by auxiliary", name, text)
