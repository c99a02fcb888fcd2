"""Choose the coefficients that a fit's rows leave undetermined: zero, on centred columns.

Of all the coefficient vectors that fit equally well, take the one whose terms vary least over the
rows. A level that the fit never saw then gets the average of the other levels' effects, and its
rows keep the effects of their other covariates. Each term is taken whole, and net of the terms
that it contains, so units, reference levels and the order of the columns change nothing.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from surrofuse.arrays import Array
from surrofuse.models.linalg.basis import triangle


def undetermined_part(
    values: Array, weights: Array, uses: Sequence[frozenset], null: Array, scale: Array
) -> Array:
    """The projector P onto the directions `null`, for which β − Pβ is that choice.

    `uses` has the variables behind each column of `values`, and `scale` its typical size.
    """
    if all(len(group) < 2 for group in uses):  # then only the terms that `null` touches matter
        size = np.abs(null).T * scale
        moved = (size > 1e-12 * size.max(axis=1, keepdims=True)).any(axis=0)
        touched = set(itertools.compress(uses, moved))
        own, projector = (
            [j for j, group in enumerate(uses) if group in touched],
            np.zeros((len(uses),) * 2),
        )
        projector[np.ix_(own, own)] = _projector(
            values[:, own], weights, [uses[j] for j in own], null[own]
        )
        return projector
    return _projector(values, weights, uses, null)


def _projector(values: Array, weights: Array, uses: Sequence[frozenset], null: Array) -> Array:
    mean = weights @ values / weights.sum()
    spread = triangle((values - mean) * np.sqrt(weights / weights.sum())[:, None])
    scale = np.linalg.norm(spread, axis=0)
    constant = scale <= 1e-13 * np.abs(mean)
    scale[constant] = np.where(mean == 0, 1, np.abs(mean))[constant]
    root = _terms_apart(spread / scale * ~constant, uses)
    directions = np.linalg.qr(null * scale[:, None])[0]
    left, singular, right = np.linalg.svd(root @ directions, full_matrices=False)
    varies = singular > 1e-8
    least = right[varies].T / singular[varies] @ left[:, varies].T @ root
    return (directions @ least) * scale / scale[:, None]


def _terms_apart(spread: Array, uses: Sequence[frozenset]) -> Array:
    """R such that |Rβ|² is the sum of the terms' variances, each net of its margins."""
    groups = {
        group: [j for j, own in enumerate(uses) if own == group]
        for group in sorted(dict.fromkeys(uses), key=len)
    }
    net, mixing = spread.copy(), np.eye(len(uses))
    for group, own in groups.items():
        margins = [
            j for other, columns in groups.items() if other and other < group for j in columns
        ]
        if margins:
            shared = np.linalg.lstsq(net[:, margins], spread[:, own], rcond=1e-10)[0]
            net[:, own] -= net[:, margins] @ shared
            mixing[np.ix_(margins, own)] = shared
    return np.vstack([triangle(net[:, own]) @ mixing[own] for own in groups.values()])
