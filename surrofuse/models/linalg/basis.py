"""An orthonormal basis for a design matrix.

Models are fitted on the basis, not on the user's columns. Units, offsets and repeated columns
then cannot affect a fit, and what the fitting rows leave undetermined is known exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, chunks
from surrofuse.models.linalg.sparse import Split

NEARLY_SINGULAR = 1e-6


@dataclass(frozen=True)
class Basis:
    """The span of a matrix on its fitting rows."""

    transform: Array
    """`values @ transform` has orthonormal columns on the fitting rows."""
    kept: Array
    """The columns that are not combinations of others."""
    null: Array
    """`values @ null` is zero on the fitting rows. Its columns have unit length once scaled."""
    scale: Array
    slack: Array | float = 0.0
    """How far from zero `values @ null` may be, in a direction that is only nearly null."""

    @classmethod
    def of(cls, fitted: Array, everywhere: Array) -> Basis:
        """Factor the fitting rows. `everywhere` also has the rows to predict, to set the scale."""
        if fitted.ndim == 3:
            return cls._of_stack(fitted)
        n, p = fitted.shape
        scale = np.sqrt(np.einsum("ij,ij->j", everywhere, everywhere) / len(everywhere))
        scale[scale == 0] = 1.0
        factor = triangle(fitted) / scale
        _, singular, right = np.linalg.svd(factor)
        rank = int((singular > singular[0] * 10 * np.sqrt(n + 100) * np.finfo(float).eps).sum())
        null, slack = right[rank:].T, np.zeros(p - rank)
        if (weak := _barely_determined(factor, _independent_columns(null), everywhere, scale)).size:
            null = np.linalg.qr(np.hstack([null, weak]))[0]
            slack = 100 * np.abs(fitted @ (null / scale[:, None])).max(axis=0)
        kept = _independent_columns(null)
        if len(kept) < p:
            factor = triangle(factor[:, kept])
        transform = np.zeros((p, len(kept)))
        transform[kept] = np.linalg.inv(factor[: len(kept)]) / scale[kept, None]
        return cls(transform, kept, null / scale[:, None], scale, slack)

    @classmethod
    def given(cls, transform: Array) -> Basis:
        """The coordinates of a penalised model, whose ridge determines every coefficient."""
        p = transform.shape[-2]
        return cls(transform, np.arange(p), np.empty((p, 0)), np.ones(p))

    @classmethod
    def _of_stack(cls, fitted: Array) -> Basis:
        """Factor each of a stack of matrices. The transform is zero unless its rank is full."""
        p = fitted.shape[-1]
        factor = np.zeros((len(fitted), p, p))
        factor[:, : fitted.shape[1]] = np.linalg.qr(fitted, mode="r")
        scale = np.linalg.norm(factor, axis=1, keepdims=True)
        singular = np.linalg.svd(factor / np.maximum(scale, 1e-300), compute_uv=False)
        full = singular[:, -1] > NEARLY_SINGULAR
        transform = np.zeros_like(factor)
        transform[full] = np.linalg.inv(factor[full])
        return cls.given(transform)

    @property
    def rank(self) -> int:
        """The number of coefficients that the fitting rows determine."""
        return self.transform.shape[-1]

    def undetermined(self, values: Array) -> Array:
        """Flag the rows that lie outside the span, whose predictions would be invented."""
        if not self.null.size:
            return np.zeros(values.shape[-2], dtype=bool)
        length = np.sqrt(np.einsum("ij,ij,j->i", values, values, self.scale**-2.0))
        return np.any(np.abs(values @ self.null) > 1e-9 * length[:, None] + self.slack, axis=1)


def triangle(values: Array) -> Array:
    """R of the QR factorisation, which has the same cross-products as the rows."""
    if (split := Split.of(values)) is not None and (root := split.root()) is not None:
        values = root
    parts = [np.linalg.qr(values[rows], mode="r") for rows in chunks(len(values))]
    return np.asarray(parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), mode="r"))


def _barely_determined(factor: Array, kept: Array, everywhere: Array, scale: Array) -> Array:
    """The directions that are nearly null on the fitting rows, and far from it on the others.

    One that is nearly null everywhere, as a large offset makes it, predicts well and is kept.
    """
    length = np.linalg.norm(factor[:, kept], axis=0)
    _, singular, right = np.linalg.svd(factor[:, kept] / length, full_matrices=False)
    weak = singular < NEARLY_SINGULAR * singular.max(initial=0)
    directions = np.zeros((len(scale), weak.sum()))
    if weak.any():
        directions[kept] = right[weak].T / singular[weak] / length[:, None]
        _, growth, mix = np.linalg.svd(triangle(everywhere @ (directions / scale[:, None])))
        directions = directions @ mix[growth**2 > 1 / NEARLY_SINGULAR].T
    return directions


def _independent_columns(null: Array) -> Array:
    """Drop one column for each null direction: the last that takes a real part in it, as R does."""
    kept = np.ones(len(null), dtype=bool)
    for _ in range(null.shape[1]):
        part = np.linalg.norm(null, axis=1)
        last = np.flatnonzero(part > 0.01 * part.max())[-1]
        kept[last] = False
        direction = null[last] / part[last]
        null = null - np.outer(null @ direction, direction)
    return np.flatnonzero(kept)
