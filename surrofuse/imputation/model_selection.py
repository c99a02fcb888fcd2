"""Choose the form of the imputation models from the observed values, before any chain starts.

The formulas say how the outcome depends on a surrogate, but not how the surrogate depends on the
covariates. Several choices are therefore made from the data: the power of a skewed column, whether
its residuals are normal, which squares and products to add as predictors, the order of a
categorical column's levels, and whether the two arms of a cluster share a random intercept.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import (
    IDENTITY_POWER,
    NO_CEILING,
    IncompleteVariable,
    ModelledOutcome,
    VariableScale,
)
from surrofuse.imputation.sampler.predictor_matrix import independent_columns
from surrofuse.imputation.sampler.residual_shape import looks_normal

POWERS = (0.0, 0.25, 0.5, 0.75)
"""The powers that are tried in place of 1. The power 0 stands for the log."""

CRITICAL_LIKELIHOOD_RATIO = 6.63
"""A power must improve twice the log-likelihood by this much, which is a test at the 1% level."""

CRITICAL_SPREAD_Z = 2.0
"""A larger statistic shows that the residuals' spread changes with the mean. A power is rejected if
its statistic is above this value, and is also more than twice that of the original scale."""

MIN_RESIDUAL_DF = 10
"""With fewer residual degrees of freedom, neither a power nor normality is judged."""

PRODUCT_SIGNIFICANCE = 0.002
"""The probability that a column with a linear mean is given any product. A product that is missed
at this level biases an estimate by a fraction of its standard error. A needless one adds noise."""

MAX_PRODUCTS = 6
"""The most products that one incomplete column can add."""

MAX_SEARCH_CELLS = 4_000_000
"""If rows times candidate products exceeds this number, the search uses only every k-th row."""

MIN_ROWS_PER_PREDICTOR = 20
"""With fewer rows for each predictor, a score statistic is not approximately normal."""

INTERACTION_SIGNIFICANCE = 0.1
"""The level is lax, because overlooking clusters that differ in their treatment effect would make
the confidence interval too short."""

Pair = tuple[int, int]
"""The positions of the two predictors in a product. They are equal for a square."""


def choose_scale(variable: IncompleteVariable, predictors: Array) -> VariableScale | None:
    """Return a variable's scale, with the power that best suits its regression (Box and Cox, 1964).

    The scale stays as it is if a formula has given it a power, or if the variable has a negative
    value. `predictors` has the shape (rows, predictors), and includes the intercept.

    The likelihood favours any power that makes the residuals symmetric, even if the predictors act
    additively on the original scale. Such a power makes the residuals' spread unequal, and is
    rejected for that reason. The draws then get their skewness from the residuals instead.
    """
    scale = variable.scale
    if scale is None or scale.power != IDENTITY_POWER:
        return scale
    rows = variable.observed & ~np.isin(variable.start, variable.point_masses)
    y = variable.start[rows]
    if len(y) < predictors.shape[1] + MIN_RESIDUAL_DF or y.min() < 0 or np.ptp(y) == 0:
        return scale

    x = predictors[rows]
    basis, _ = np.linalg.qr(x[:, independent_columns(x)])
    plain = _BoxCoxFit(y, scale, basis)
    fits = [_BoxCoxFit(y, candidate, basis) for candidate in _candidate_scales(scale, y)]
    best = min(fits, key=lambda fit: fit.deviance)
    if plain.deviance - best.deviance < CRITICAL_LIKELIHOOD_RATIO:
        return scale
    if best.spread_statistic() > max(2 * plain.spread_statistic(), CRITICAL_SPREAD_Z):
        return scale
    return best.scale


def _candidate_scales(scale: VariableScale, y: Array) -> list[VariableScale]:
    """List the powers of y itself, and those of its distance from any ceiling.

    The latter suit a score that crowds towards its top.
    """
    shift = 0.0 if y.min() > 0 else float(y[y > 0].min())
    top = float(y.max())
    candidates = [replace(scale, power=power, shift=shift, linear_above=top) for power in POWERS]
    if scale.ceiling is not NO_CEILING:
        ceiling = scale.ceiling.threshold
        beyond = float(2 * ceiling - y[y < ceiling].max())
        candidates += [
            replace(scale, power=power, shift=beyond, is_reflected=True) for power in POWERS
        ]
    return candidates


class _BoxCoxFit:
    """The least squares fit of y on some scale, given an orthonormal basis of the predictors."""

    def __init__(self, y: Array, scale: VariableScale, basis: Array) -> None:
        self.scale = scale
        transformed = y
        if scale.power != IDENTITY_POWER:
            base = scale.shift - y if scale.is_reflected else scale.shift + y
            # With this normalisation the Jacobian is 1, so the scales' deviances are comparable.
            geometric_mean = np.exp(np.log(base).mean())
            transformed = geometric_mean * special.boxcox(base / geometric_mean, scale.power)
        self.fitted = basis @ (basis.T @ transformed)
        self.residuals = transformed - self.fitted
        self.deviance = len(y) * np.log(self.residuals @ self.residuals / y.var() + 1e-12)

    def spread_statistic(self) -> float:
        """Return |z| for the correlation of the absolute residuals with the fitted values."""
        sizes = np.abs(self.residuals)
        if sizes.std() == 0 or self.fitted.std() <= 1e-9 * sizes.std():
            return 0.0
        correlation = np.corrcoef(sizes, self.fitted)[0, 1]
        return float(abs(correlation) * np.sqrt(len(sizes)))


def is_normal_given_outcomes(
    variable: IncompleteVariable, predictors: Array, outcomes: Sequence[ModelledOutcome]
) -> bool:
    """Say whether a continuous variable's observed values look normal, given the outcomes too.

    If values are missing because of the outcome, the observed values of a normal variable are
    skewed given the predictors alone. The chains would start with that skewness, and lose it only
    slowly. `predictors` has the shape (rows, predictors).
    """
    if variable.scale is None or not outcomes:
        return False
    rows = variable.observed & ~np.isin(variable.start, variable.point_masses)
    known_outcomes = [np.where(outcome.observed, outcome.values, 0) for outcome in outcomes]
    x = np.column_stack([predictors, *known_outcomes])[rows]
    y = variable.scale.transform(variable.start[rows])
    if len(y) < x.shape[1] + MIN_RESIDUAL_DF or not np.isfinite(y).all():
        return False
    basis, _ = np.linalg.qr(x[:, independent_columns(x)])
    residuals = y - basis @ (basis.T @ y)
    return bool(looks_normal(residuals[None], np.full((1, len(y)), 1 / len(y)))[0])


def select_products(complete: Array, variables: Sequence[IncompleteVariable]) -> Array:
    """Return the squares and products of complete predictors on which a variable clearly depends.

    A subgroup's own slope is one such product. `complete` has the shape (rows, predictors), with
    the intercept first. The result has the shape (rows, selected products).
    """
    x = complete[:, independent_columns(complete)][:, 1:]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    n_predictors = x.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(n_predictors), 2))
    if not pairs:
        return _products(x, [])

    selected: set[Pair] = set()
    for variable in variables:
        rows = np.flatnonzero(variable.observed)
        stride = math.ceil(len(rows) * len(pairs) / MAX_SEARCH_CELLS)
        rows = rows[::stride]
        if not variable.is_numeric or len(rows) < MIN_ROWS_PER_PREDICTOR * (n_predictors + 1):
            continue
        y = variable.start[rows]
        if variable.scale is not None:
            y = variable.scale.transform(y)
        if np.isfinite(y).all():
            selected.update(_forward_selection(x[rows], y, pairs))
    return _products(x, sorted(selected))


def _products(x: Array, pairs: Sequence[Pair]) -> Array:
    """Multiply pairs of the columns of (rows, predictors), to give (rows, pairs)."""
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    return np.asarray(x[:, first] * x[:, second])


def _forward_selection(x: Array, y: Array, pairs: Sequence[Pair]) -> list[Pair]:
    """Add products to the linear regression of y on x, one at a time, by robust score tests.

    With the residual r, and a candidate product c from which the model so far has been projected
    out, the statistic is (Σ r·c)² / Σ r²·c². Its critical value has a Bonferroni correction.
    """
    critical_value = special.ndtri(PRODUCT_SIGNIFICANCE / 2 / len(pairs)) ** 2
    # This is an orthonormal basis of the predictors that have not been projected out yet.
    basis, _ = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))
    candidates = _products(x, pairs)
    min_sum_of_squares = 1e-9 * (candidates**2).sum(axis=0)
    residual = y - y.mean()
    if y.std() > 0:
        residual = residual / y.std()

    selected = []
    for _ in range(MAX_PRODUCTS):
        candidates = candidates - basis @ (basis.T @ candidates)
        residual = residual - basis @ (basis.T @ residual)
        squares = candidates**2
        sum_of_squares = squares.sum(axis=0)
        # The robust variance is too small for a product that only a few rows have, so the usual
        # variance is a lower limit.
        variance = np.maximum(residual**2 @ squares, np.mean(residual**2) * sum_of_squares)
        testable = (sum_of_squares > min_sum_of_squares) & (variance > 1e-12)
        statistics = (residual @ candidates) ** 2 / np.where(testable, variance, np.inf)
        best = int(statistics.argmax())
        if statistics[best] < critical_value:
            break
        selected.append(pairs[best])
        basis = candidates[:, [best]] / np.linalg.norm(candidates[:, best])
    return selected


def order_levels(variable: IncompleteVariable, complete: Array) -> Array:
    """Return a categorical variable's levels in the order for its logistic regressions.

    Each regression compares one level with all the later ones. A level that lay between those would
    be most likely at middle values of a predictor, which no logistic curve can show. So numbers are
    ordered by size, and labels along the direction in which their rows' predictors differ most. The
    order begins at the end whose level is more common. `complete` has the shape (rows, predictors).
    """
    values = variable.start[variable.observed]
    levels, row_level, sizes = np.unique(values, return_inverse=True, return_counts=True)
    order = np.arange(len(levels))
    if not variable.is_numeric and len(levels) > 2:
        positions = _level_positions(complete[variable.observed], row_level, sizes)
        # Among levels at the same position, the more common level comes first.
        order = np.lexsort((-sizes, positions.round(9)))
    if sizes[order[0]] < sizes[order[-1]]:
        order = order[::-1]
    return np.asarray(levels[order])


def _level_positions(x: Array, row_level: Index, sizes: Array) -> Array:
    """Return each level's score on the first principal component of the levels' mean predictors."""
    sd = x.std(axis=0)
    x = (x - x.mean(axis=0)) / np.where(sd > 0, sd, np.inf)
    means = np.array([x[row_level == level].mean(axis=0) for level in range(len(sizes))])
    _, _, directions = np.linalg.svd(means * np.sqrt(sizes)[:, None], full_matrices=False)
    return np.asarray(means @ directions[0])


def arms_share_cluster_effects(values: Array, observed: Array, cluster: Index, arm: Array) -> bool:
    """Say whether a cluster seems to shift a column equally in both arms.

    This is the F test of the cluster-by-arm interaction. If the arms do share the effect, then a
    cluster with no observed value must draw one effect for both. An effect for each arm would add
    noise that randomizing within clusters had removed. Each argument has an entry for each row.
    """
    y = values[observed]
    _, cluster_number = np.unique(cluster[observed], return_inverse=True)
    # A cell is one arm of one cluster.
    cell = 2 * cluster_number + arm[observed].astype(int)
    n_cells = 2 * (cluster_number.max() + 1)
    cell_sizes = np.bincount(cell, minlength=n_cells)
    cell_means = np.bincount(cell, y, n_cells) / np.maximum(cell_sizes, 1)
    has_both_arms = (cell_sizes.reshape(-1, 2) > 0).all(axis=1)
    if has_both_arms.sum() < 2:
        return False

    # These have the shape (clusters with both arms, 2 arms).
    means = cell_means.reshape(-1, 2)[has_both_arms]
    sizes = cell_sizes.reshape(-1, 2)[has_both_arms]
    differences = means[:, 1] - means[:, 0]
    precisions = 1 / (1 / sizes).sum(axis=1)
    deviations = differences - np.average(differences, weights=precisions)
    between_df = len(differences) - 1
    between = precisions @ deviations**2 / between_df
    within_df = len(y) - np.count_nonzero(cell_sizes)
    if within_df == 0 or between <= 1e-12 * y.var():
        return True  # The clusters are matched pairs, or the column describes the cluster itself.

    within = ((y - cell_means[cell]) ** 2).sum() / within_df
    if within == 0:
        return False
    p_value = special.fdtrc(between_df, within_df, between / within)
    return bool(p_value > INTERACTION_SIGNIFICANCE)
