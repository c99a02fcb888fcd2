"""What the observed values say of the form that a column's imputation model needs.

The formulas say how the outcome depends on a surrogate, but not how the surrogate depends on the
covariates. So that is read from the data, before any chain starts.
"""

import itertools

import numpy as np
from scipy import special

from surrofuse.arrays import Array, Index
from surrofuse.imputation.sampler.inputs import Incomplete
from surrofuse.imputation.sampler.predictor_matrix import independent_columns

CURVED = 0.002
"""The chance that a linear column is given any product. One that is missed at this level biases an
estimate by a fraction of its standard error, and a needless one only adds noise."""
MOST_PRODUCTS, MOST_CELLS = 6, 4_000_000
"""To add for one column; and rows times candidates to search, past which the rows are thinned."""
ROWS_A_PRODUCT = 20
"""A score statistic from fewer rows than this, or than this for each predictor, is not normal."""
HETEROGENEOUS = 0.1
"""Lax, because to miss clusters that differ in their effect would make the interval too short."""


def needed_products(complete: Array, variables: tuple[Incomplete, ...]) -> Array:
    """The squares and products of the complete predictors on which some column clearly depends.

    A subgroup's own slope is one such product. They are chosen one by one, by robust score tests.
    """
    x = complete[:, independent_columns(complete)][:, 1:]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    pairs = list(itertools.combinations_with_replacement(range(x.shape[1]), 2))
    chosen: list[tuple[int, int]] = []
    for variable in variables if pairs else ():
        rows = np.flatnonzero(variable.observed)
        rows = rows[:: -(-len(rows) * len(pairs) // MOST_CELLS)]
        if variable.is_amount and len(rows) >= ROWS_A_PRODUCT * (x.shape[1] + 1):
            y = variable.start[rows]
            y = y if variable.scale is None else variable.scale.forward(y)
            chosen += _selected(x[rows], y, pairs) if np.isfinite(y).all() else []
    return _products(x, sorted(set(chosen)))


def _products(x: Array, pairs: list[tuple[int, int]]) -> Array:
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    return np.asarray(x[:, first] * x[:, second])


def _selected(x: Array, y: Array, pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    basis, chosen = np.linalg.qr(np.c_[np.ones(len(x)), x])[0], []
    candidates, limit = _products(x, pairs), special.ndtri(CURVED / 2 / len(pairs)) ** 2
    least, residual = 1e-9 * (candidates**2).sum(axis=0), (y - y.mean()) / (y.std() or 1)
    for _ in range(MOST_PRODUCTS):
        candidates = candidates - basis @ (basis.T @ candidates)
        residual = residual - basis @ (basis.T @ residual)
        squares = candidates**2
        # The robust variance is too small for a product that only a few rows have.
        variance = np.maximum(residual**2 @ squares, np.mean(residual**2) * squares.sum(axis=0))
        usable = (squares.sum(axis=0) > least) & (variance > 1e-12)
        statistics = (residual @ candidates) ** 2 / np.where(usable, variance, np.inf)
        if statistics[best := int(statistics.argmax())] < limit:
            break
        chosen.append(pairs[best])
        basis = candidates[:, [best]] / np.linalg.norm(candidates[:, best])
    return chosen


def level_order(variable: Incomplete, complete: Array) -> Array:
    """A column's levels in the order in which its logistic regressions are to take them.

    Each tests one level against the later ones. A level that lay between those would be most likely
    at middling values of a predictor, which no logistic curve can show. So numbers go by size, and
    labels along the direction in which their rows' predictors differ most.
    """
    values = variable.start[variable.observed]
    levels, place, sizes = np.unique(values, return_inverse=True, return_counts=True)
    order, x = np.arange(len(levels)), complete[variable.observed]
    if not variable.is_amount and len(levels) > 2:
        x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), np.inf)
        means = np.array([x[place == k].mean(axis=0) for k in order])
        direction = np.linalg.svd(means * np.sqrt(sizes)[:, None], full_matrices=False)[2][0]
        order = np.lexsort((-sizes, (means @ direction).round(9)))
    return np.asarray(levels[order if sizes[order[0]] >= sizes[order[-1]] else order[::-1]])


def arms_share_clusters(values: Array, observed: Array, cluster: Index, arm: Array) -> bool:
    """Whether a cluster seems to move a column alike in both arms, by the F test of their product.

    Clusters with nothing observed must then draw one effect. One for each arm would add noise that
    randomizing within clusters had removed.
    """
    cell = 2 * np.unique(cluster[observed], return_inverse=True)[1] + arm[observed].astype(int)
    y, length = values[observed], cell.max() // 2 * 2 + 2
    sizes = np.bincount(cell, minlength=length)
    means = np.bincount(cell, y, length) / np.maximum(sizes, 1)
    both = (sizes.reshape(-1, 2) > 0).all(axis=1)
    if both.sum() < 2:
        return False
    gaps, precision = (
        np.diff(means.reshape(-1, 2)[both])[:, 0],
        1 / (1 / sizes.reshape(-1, 2)[both]).sum(axis=1),
    )
    between = precision @ (gaps - np.average(gaps, weights=precision)) ** 2 / (len(gaps) - 1)
    df = len(y) - np.count_nonzero(sizes)
    if df == 0 or between <= 1e-12 * y.var():  # matched pairs, or a trait of the cluster itself
        return True
    within = ((y - means[cell]) ** 2).sum() / df
    return bool(within > 0 and special.fdtrc(len(gaps) - 1, df, between / within) > HETEROGENEOUS)
