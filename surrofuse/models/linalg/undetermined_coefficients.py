"""Choose values for the coefficients that a model's fitting rows leave undetermined.

If a factor's level does not occur in the fitting rows, many coefficient vectors fit equally well.
They differ by a null direction, which is a vector v with Xv = 0 on those rows. We choose the
coefficients that minimise the sum of the terms' variances over the rows. In effect, the
undetermined coefficients are set to zero after the columns are centred. The new level then gets the
average of the other levels' effects, and its rows keep the effects of their other covariates.

A term here is all the columns that use the same set of variables. Its margins are the terms that it
contains, as a:b contains a and b. Each term's variance is taken after its margins are regressed
out, so the choice does not depend on units, reference levels or the order of the columns.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from surrofuse.arrays import Array
from surrofuse.models.linalg.basis import triangular_factor


def undetermined_projector(
    values: Array, weights: Array, column_variables: Sequence[frozenset], null: Array, scale: Array
) -> Array:
    """Return the projector P for which β − Pβ is the chosen vector, given any β that fits.

    `values` has the shape (rows, columns), and `weights` has (rows,). `column_variables` holds the
    variables that each column uses, and `scale` each column's typical size. `null` holds the null
    directions, with shape (columns, directions). P has the shape (columns, columns).
    """
    if any(len(variables) > 1 for variables in column_variables):
        return _least_variance_projector(values, weights, column_variables, null)

    # Without interactions, only the terms that have a part in a null direction matter.
    # `sizes` has each column's part in each direction, with shape (directions, columns).
    sizes = np.abs(null).T * scale
    is_involved = (sizes > 1e-12 * sizes.max(axis=1, keepdims=True)).any(axis=0)
    involved_terms = set(itertools.compress(column_variables, is_involved))
    columns = [j for j, term in enumerate(column_variables) if term in involved_terms]
    projector = np.zeros((len(column_variables), len(column_variables)))
    projector[np.ix_(columns, columns)] = _least_variance_projector(
        values[:, columns], weights, [column_variables[j] for j in columns], null[columns]
    )
    return projector


def _least_variance_projector(
    values: Array, weights: Array, column_variables: Sequence[frozenset], null: Array
) -> Array:
    """Return P = N(RN)⁺R, where N holds the null directions and |Rβ|² is the variance to minimise.

    Minimising |R(β − Nc)|² over c is a least squares problem, whose solution is c = (RN)⁺Rβ.
    """
    mean = weights @ values / weights.sum()
    covariance_root = triangular_factor((values - mean) * np.sqrt(weights / weights.sum())[:, None])

    # Work on standardised columns. A constant column has no spread, so its mean sets its scale.
    scale = np.linalg.norm(covariance_root, axis=0)
    is_constant = scale <= 1e-13 * np.abs(mean)
    scale[is_constant] = np.where(mean == 0, 1, np.abs(mean))[is_constant]
    correlation_root = covariance_root / scale * np.where(is_constant, 0.0, 1.0)
    root = _term_variance_root(correlation_root, column_variables)
    directions = np.linalg.qr(null * scale[:, None])[0]

    left, singular_values, right = np.linalg.svd(root @ directions, full_matrices=False)
    is_nonzero = singular_values > 1e-8
    pseudo_inverse = (right[is_nonzero].T / singular_values[is_nonzero]) @ left[:, is_nonzero].T
    projector = directions @ (pseudo_inverse @ root)
    return projector * scale / scale[:, None]


def _term_variance_root(correlation_root: Array, column_variables: Sequence[frozenset]) -> Array:
    """Return R for which |Rβ|² is the sum of the terms' variances, each without its margins.

    The cross-product of `correlation_root` is the columns' correlation matrix, so regressions among
    its columns are regressions among the design matrix's columns. Both it and R have one column for
    each column of the design matrix.
    """
    # Terms with fewer variables come first, so that margins are handled before their interactions.
    term_columns: dict[frozenset, list[int]] = {}
    for term in sorted(dict.fromkeys(column_variables), key=len):
        term_columns[term] = [j for j, used in enumerate(column_variables) if used == term]

    # Throughout the loop, correlation_root = residuals @ loadings.
    residuals = correlation_root.copy()
    loadings = np.eye(len(column_variables))
    for term, columns in term_columns.items():
        margins = []
        for other_term, other_columns in term_columns.items():
            if other_term and other_term < term:
                margins += other_columns
        if margins:
            term_values = correlation_root[:, columns]
            slopes = np.linalg.lstsq(residuals[:, margins], term_values, rcond=1e-10)[0]
            residuals[:, columns] -= residuals[:, margins] @ slopes
            loadings[np.ix_(margins, columns)] = slopes

    term_roots = [
        triangular_factor(residuals[:, columns]) @ loadings[columns]
        for columns in term_columns.values()
    ]
    return np.vstack(term_roots)
