"""Warn if the estimate relies on a model's extrapolation, which puts positivity in doubt.

A `Submodel` is one nuisance model in one arm, or in both arms. It is fitted on some rows, and must
predict others, usually the trial's. The checks look for four problems:

1. A row to predict has a level that the fitting rows lack.
2. The same happens to a penalised outcome model, whose penalty hides the problem.
3. A row to predict lies far outside the fitting rows.
4. Balancing weights leave the two studies different.

The largest value of a skewed column often lies in the trial by chance, which is no reason to warn.
So a far row must be far out in the model's own columns, and must also matter to the estimate.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import Array, Index, matvec, slice_if_consecutive
from surrofuse.diagnostics.overlap import POOR_BALANCE_LIMIT
from surrofuse.errors import (
    ARM_NAMES,
    ROW_NAMES,
    SOURCE_NAMES,
    Doubt,
    OverlapWarning,
    format_count,
    format_values,
)
from surrofuse.fitting.glm_fit import RegressionFit
from surrofuse.fitting.requirements import explain_undetermined_rows
from surrofuse.fitting.submodel import ModelFit, Submodel
from surrofuse.formulas.matrix import DesignMatrix, has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.models.balancing import Balancing
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.problem.nuisance import Arms
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import max_rare_rows
from surrofuse.sources import OBS, TRIAL

FAR_DISTANCE = 3.0
FAR_DISTANCE_IF_MANY = 1.2
"""A row is far at this multiple of the furthest fitting row's distance from the centre. The lower
limit applies if more rows exceed it than a rare level could have, which is `max_rare_rows`."""

HIGH_LEVERAGE = 0.5
"""At a leverage of 1, a row's prediction is as uncertain as a single observation."""

MATERIAL_SHIFT_IN_SES = 0.25
"""A change in the estimate of less than this many standard errors does not justify a warning."""

MANY_TRIAL_ROWS = 10
"""An unseen level with this many trial rows gets a warning even if it is rare in a large trial."""


class _Extent(NamedTuple):
    """Where a model's fitting rows lie. Both arrays have the shape (columns,)."""

    centre: Array
    radius: Array
    """The furthest row's distance from the centre. It is infinite for a constant column."""


class _FarRows(NamedTuple):
    """The rows that lie far outside a model's fitting rows. Distances are in units of a radius."""

    rows: Index
    values: Array
    """Their rows of the design matrix, with shape (far rows, columns)."""
    column_distances: Array
    """Their distance from the centre in each column, with the same shape."""
    distances: Array
    """Their overall distance, with shape (far rows,)."""


def overlap_doubts(analysis: Analysis) -> Iterator[Doubt]:
    """Run the four checks on each model. If cross-fitting is repeated, use the first repeat."""
    for fit in analysis.splits[0]:
        yield from _rare_level_doubts(fit.submodel)
        yield from _penalised_model_doubts(fit.submodel)
        yield from _far_row_doubts(analysis, fit)
        yield from _imbalance_doubts(fit)


def _rows_that_can_bias(submodel: Submodel, rows: Index) -> Index:
    """Drop the trial's rows if the model's predictions for them only reduce the variance."""
    if submodel.nuisance.sparse_data.only_for_variance:
        # The trial's rows come first in the sample.
        return rows[rows >= submodel.problem.sample.n_rct]
    return rows


def _rare_level_doubts(submodel: Submodel) -> Iterator[Doubt]:
    """Warn of rows whose prediction the fitting rows do not determine, and say what was done."""
    unpredicted = _rows_that_can_bias(submodel, submodel.unpredictable_rows)
    if not unpredicted.size:
        return
    cause, action = explain_undetermined_rows(submodel, unpredicted)
    handling = "is set to the average effect"
    if submodel.learner is not None:
        handling = "is left to the machine-learning model"
    elif submodel.nuisance.sparse_data.borrows_from_other_arm and submodel.arm is not None:
        handling = "is taken from the other arm's fit if possible, and otherwise " + handling
    message = (
        f"{cause}, so the {submodel.title} cannot predict those rows. An effect that the model "
        f"cannot estimate {handling}. {action} to avoid this."
    )
    yield Doubt(OverlapWarning, "rare level", submodel.title, message)


def _penalised_model_doubts(submodel: Submodel) -> list[Doubt]:
    """Warn if a penalised outcome model predicts for trial rows unlike any of its fitting rows."""
    problem = submodel.problem
    if (
        submodel.nuisance is not problem.outcome_model
        or submodel.ridge is None
        or problem.targets_trial
    ):
        return []
    doubts = list(_unseen_level_doubts(problem, problem.matrices[submodel.name]))
    if doubts:
        return doubts
    return list(_collinear_term_doubts(submodel))


def _unseen_level_doubts(problem: Problem, matrix: DesignMatrix) -> Iterator[Doubt]:
    """Warn of a level that is common in a trial arm, but absent from that observational arm."""
    sample = problem.sample
    for arm in problem.source_arms(OBS):
        unseen = _find_unseen_values(
            matrix, sample.rows_with_surrogates(TRIAL, arm), sample.rows(OBS, arm)
        )
        arm_name = "" if arm is None else f"{ARM_NAMES[arm]} "
        for term, (description, n_rows) in unseen.items():
            if n_rows >= MANY_TRIAL_ROWS or n_rows > max_rare_rows(sample.n_rct):
                message = (
                    f"Term {description} in {format_count(n_rows, arm_name + 'trial row')}, but in "
                    f"no {arm_name}observational row. The predictions for those trial rows are "
                    "extrapolated from other rows, and the standard error does not include this "
                    "uncertainty. Merge the level, or drop the rows."
                )
                yield Doubt(OverlapWarning, "unseen level", (term, arm), message)


def _find_unseen_values(
    matrix: DesignMatrix, trial: Index, obs: Index
) -> dict[str, tuple[str, int]]:
    """Map terms to a description of their values that only trial rows have, and a count of rows.

    The terms are the categorical ones, and numeric ones that are constant in the `obs` rows. A
    count may be 0. `trial` and `obs` are the positions of each study's rows.
    """
    unseen = {}
    for term, levels in matrix.levels.items():
        new_rows = trial[has_new_level(levels, obs, trial)]
        new_levels = pd.unique(np.asarray(levels[new_rows]))
        unseen[term] = (f"{term!r} is {format_values(new_levels)}", len(new_rows))
    for term, variables, column in zip(
        matrix.terms, matrix.data_columns, matrix.values.T, strict=True
    ):
        is_numeric = variables.isdisjoint(matrix.levels)
        if is_numeric and term not in unseen and _is_constant(column, obs):
            constant = column[obs[0]]
            n_different = int(np.count_nonzero(column[trial] != constant))
            unseen[term] = (f"{term!r} differs from {constant:g}", n_different)
    return unseen


def _is_constant(column: Array, rows: Index) -> bool:
    """Say whether a column is constant in some rows. For speed, the first rows are tried first."""
    return bool(np.ptp(column[rows[:100]]) == 0 and np.ptp(column[rows]) == 0)


def _collinear_term_doubts(submodel: Submodel) -> Iterator[Doubt]:
    """Warn of terms that are collinear in the observational study, but not in many trial rows."""
    values = submodel.matrix.values
    n_columns = values.shape[1]
    # For speed, the rank is first checked on at most about 50 rows for each column.
    step = 1 + len(submodel.rows) // (50 * n_columns)
    subsample = submodel.rows[::step]
    if len(subsample) < 2 * n_columns:
        # With so few rows, it is the penalty that determines the coefficients in any case.
        return
    if not Basis.from_rows(values[subsample], values[subsample]).null_directions.size:
        # If these rows have full rank, so does the whole matrix.
        return
    unpenalised = replace(
        submodel, nuisance=replace(submodel.nuisance, ridge=None, arms=Arms.POOLED)
    )
    unpredicted = unpenalised.unpredictable_rows
    if len(unpredicted) > max(max_rare_rows(submodel.problem.sample.n_rct), MANY_TRIAL_ROWS):
        cause, action = explain_undetermined_rows(unpenalised, unpredicted)
        message = (
            f"{cause}. The predictions for those rows are determined by the penalty, and the "
            f"standard error does not include this uncertainty. {action}, or drop the rows."
        )
        yield Doubt(OverlapWarning, "unseen level", None, message)


def _far_row_doubts(analysis: Analysis, fit: ModelFit) -> Iterator[Doubt]:
    """Warn of rows to predict that lie far outside the fitting rows, if they matter.

    For a GLM, they matter if they affect the estimate. For other models, they must not be rare.
    """
    submodel = fit.submodel
    rows = _rows_that_can_bias(submodel, submodel.rows_to_predict)
    # A model that gives weights is judged by the size of those weights, in `heavy_weights.py`.
    if not rows.size or submodel.nuisance.sparse_data.has_unbounded_weight:
        return
    n_predicted = len(rows)
    # A row with an unseen level has its own warning, from `_rare_level_doubts`.
    rows = rows[~submodel.undetermined[rows]]
    extent = _measure_extent(submodel)
    distances = _relative_distances(submodel, rows, extent)
    is_far = distances > FAR_DISTANCE_IF_MANY
    if is_far.sum() <= max_rare_rows(n_predicted):
        is_far = distances > FAR_DISTANCE
    if not is_far.any():
        return

    values = submodel.matrix.values_under_arm(submodel.arm)[rows[is_far]]
    column_distances = np.abs(values - extent.centre) / extent.radius
    far = _FarRows(rows[is_far], values, column_distances, distances[is_far])
    if isinstance(fit, RegressionFit):
        weights = _weights_in_estimate(analysis.problem, submodel.arm, rows, n_predicted)
        column_totals = np.array(
            [weights @ column[rows] for column in submodel.matrix.values_under_arm(submodel.arm).T]
        )
        se = float(analysis.estimate.se)
        matters = _affects_estimate(fit, far, extent, weights[is_far], column_totals, se)
    else:
        matters = is_far.sum() > max_rare_rows(n_predicted)
    if matters:
        yield _describe_far_rows(submodel, far)


def _measure_extent(submodel: Submodel) -> _Extent:
    """Return the centre and the radius of the fitting rows in each column."""
    rows = submodel.rows
    if submodel.nuisance.fixed:
        # A model is fixed under target_on="trial". The trial's outcomes then correct its
        # predictions, so the rows with those outcomes support the predictions too.
        rows = np.r_[submodel.problem.sample.trial_rows_with_outcome(), rows]
    centre = np.empty(len(submodel.matrix.names))
    radius = np.empty(len(submodel.matrix.names))
    for j, column in enumerate(submodel.matrix.values.T):
        fitted = column[slice_if_consecutive(rows)]
        centre[j] = fitted.mean()
        radius[j] = max(fitted.max() - centre[j], centre[j] - fitted.min())
    return _Extent(centre, np.where(radius > 1e-12 * np.abs(centre), radius, np.inf))


def _relative_distances(submodel: Submodel, rows: Index, extent: _Extent) -> Array:
    """Return each row's distance from the centre, as a multiple of the furthest fitting row's.

    The distance is the largest one in any single column. For an unpenalised model, a high leverage
    counts too, because it reveals an unusual combination of columns.
    """
    values = submodel.matrix.values_under_arm(submodel.arm)
    distances = np.zeros(len(rows))
    for column, centre, radius in zip(values.T, extent.centre, extent.radius, strict=True):
        np.maximum(distances, np.abs(column[rows] - centre) / radius, out=distances)
    if submodel.learner is not None or submodel.ridge is not None:
        return distances

    # The transform makes the fitting rows' columns orthonormal, so a squared length is a leverage.
    leverage = Regressors(values[rows]).squared_lengths(submodel.basis.transform)
    is_high = leverage > HIGH_LEVERAGE
    if is_high.any():
        largest_fitted = submodel.regressors.squared_lengths(np.eye(submodel.basis.rank)).max()
        by_leverage = np.sqrt(leverage[is_high] / largest_fitted)
        distances[is_high] = np.maximum(distances[is_high], by_leverage)
    return distances


def _weights_in_estimate(problem: Problem, arm: int | None, rows: Index, n_predicted: int) -> Array:
    """Approximate the weight of each row's prediction in the effect, with shape (rows,).

    A model of one arm contributes the mean of its predictions. A model of both arms contributes
    the difference between the arms' means.
    """
    if arm is None:
        treated = problem.sample.treatment[rows] == 1
        n_control, n_treated = np.bincount(treated, minlength=2).clip(1)
        weights = np.where(treated, 1 / n_treated, -1 / n_control)
    else:
        weights = np.full(len(rows), 1 / n_predicted)
    # This converts a prediction to the reported measure, such as a restricted mean survival time.
    _, reporting_slope = problem.intercept_and_slope
    return weights * reporting_slope


def _affects_estimate(
    fit: RegressionFit, far: _FarRows, extent: _Extent, weights: Array, totals: Array, se: float
) -> bool:
    """Say whether it would matter if the far rows were moved in to the edge of the fitting rows.

    It matters if the estimate would move by a material part of its standard error `se`. For an
    unpenalised model, it also matters if the model's part of the variance would be halved.
    `weights` has shape (far rows,), and gives their predictions' weights in the effect. `totals`
    has shape (columns,), and is the weighted sum of all the predicted rows before any is moved.
    """
    submodel = fit.submodel
    # A row is moved in the columns in which it is outside, or in all if it is outside in none.
    outside_in_a_column = far.column_distances.max(axis=1, keepdims=True) > 1
    divisors = np.where(outside_in_a_column, far.column_distances, far.distances[:, None]).clip(1)
    before = submodel.append_interactions(far.values, far.rows)
    after = submodel.append_interactions(
        extent.centre + (far.values - extent.centre) / divisors, far.rows
    )

    transform = submodel.basis.transform
    # Under cross-fitting each fold has its own coefficients, and their mean is used.
    coef = matvec(transform, np.atleast_2d(fit.glm.coef).mean(axis=0))
    with np.errstate(all="ignore"):
        shift = weights @ (fit.glm.family.mean(before @ coef) - fit.glm.family.mean(after @ coef))
    # The comparison is written so that a shift of NaN, from an overflow, counts as large.
    if not abs(shift) < MATERIAL_SHIFT_IN_SES * se:
        return True
    if submodel.ridge is not None:
        return False

    # On the orthonormal basis, the variance of a sum of predictions grows as its squared length.
    variance_before = ((totals @ transform) ** 2).sum()
    variance_after = (((totals + weights @ (after - before)) @ transform) ** 2).sum()
    return bool(variance_before > 2 * variance_after)


def _describe_far_rows(submodel: Submodel, far: _FarRows) -> Doubt:
    """Word the warning about far rows. It names up to three terms, and the furthest rows."""
    furthest_terms = np.array(submodel.matrix.terms)[far.column_distances.argmax(axis=1)]
    outside_in_a_column = far.column_distances.max(axis=1) > 1
    terms, n_rows = np.unique(furthest_terms[outside_in_a_column], return_counts=True)
    causes = [
        f"{str(terms[k])!r} in {format_count(n_rows[k], 'row')}" for k in np.argsort(-n_rows)[:3]
    ]
    if not outside_in_a_column.all():
        causes.append(
            f"a combination of terms in {format_count((~outside_in_a_column).sum(), 'row')}"
        )

    sample = submodel.problem.sample
    row_labels = sample.describe_rows(far.rows[np.argsort(-far.distances)])
    far_source = TRIAL if far.rows[0] < sample.n_rct else OBS
    fitted_source = OBS if far_source == TRIAL else TRIAL
    message = (
        f"Some {SOURCE_NAMES[far_source]} rows lie well outside the {SOURCE_NAMES[fitted_source]} "
        f"rows of the {submodel.title}: {', '.join(causes)} ({row_labels}). The estimate depends "
        "on how the model extrapolates to those rows. Check the rows, transform or drop the term, "
        "or see overlap()."
    )
    return Doubt(OverlapWarning, "far rows", submodel.title, message, row_labels)


def _imbalance_doubts(fit: ModelFit) -> Iterator[Doubt]:
    """Warn if balancing weights leave a large standardised difference in some column.

    The balance is only approximate, and fails where the trial lies outside the weighted rows.
    """
    if not (isinstance(fit, RegressionFit) and isinstance(fit.glm.family, Balancing)):
        return
    submodel = fit.submodel
    # The response is 1 for a trial row, 0 for a row to weight, and ½ for a row that is both.
    in_trial = fit.glm.y > 0
    is_weighted = fit.glm.y < 1
    differences = _remaining_differences(fit, in_trial, is_weighted)

    limit = POOR_BALANCE_LIMIT
    if (in_trial & is_weighted).any():
        # The trial rows with an outcome also differ from the rest by chance, and the standard error
        # allows for that. So a difference must exceed 3.5 of its own standard errors too.
        # The mean of m rows that are drawn from n differs from theirs with a variance of 1/m − 1/n.
        null_se = np.sqrt(max(1 / is_weighted.sum() - 1 / in_trial.sum(), 0))
        limit = max(POOR_BALANCE_LIMIT, 3.5 * null_se)
    worst = [j for j in np.argsort(-differences)[:3] if differences[j] > limit]
    if worst:
        columns = ", ".join(f"{submodel.matrix.names[j]!r} ({differences[j]:.2f})" for j in worst)
        weighted_rows = ROW_NAMES[submodel.problem.outcome_source].format("rows")
        message = (
            f"The weights of the {submodel.title} leave large standardised differences: {columns}. "
            f"In these terms the trial lies partly outside the {weighted_rows}, so the estimate "
            "relies on the outcome model to extrapolate. See overlap()."
        )
        yield Doubt(OverlapWarning, "imbalance", submodel.title, message)


def _remaining_differences(fit: RegressionFit, in_trial: Array, is_weighted: Array) -> Array:
    """Return each column's absolute standardised difference after weighting, with shape (columns,).

    The two arrays of flags have the shape (fitting rows,).
    """
    submodel = fit.submodel
    glm = fit.glm
    # The balancing score is positive for the trial's rows, and negative for the weighted rows.
    signed_weights = glm.weights * glm.family.score(glm.y, fit.predict("eta", submodel.rows, None))
    total_trial_weight = glm.weights @ glm.y
    signed_weights = signed_weights / total_trial_weight
    differences = np.zeros(len(submodel.matrix.names))
    for j, column in enumerate(submodel.matrix.values.T):
        # Subtracting the first value makes a constant column exactly zero.
        values = column[submodel.rows] - column[submodel.rows[0]]
        scale = np.sqrt((values[in_trial].var() + values[is_weighted].var()) / 2)
        if scale == 0:
            # The column is constant within each group, but the two constants may differ.
            scale = np.abs(values).max() or 1
        differences[j] = abs(signed_weights @ values) / scale
    return differences
