"""An orthonormal basis for a design matrix.

Models are fitted on the basis, not on the user's columns. Units, offsets and repeated columns
then cannot affect a fit, and what the fitting rows leave undetermined is known exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surrofuse.arrays import Array, chunks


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

    @classmethod
    def of(cls, fitted: Array, everywhere: Array) -> Basis:
        """Factor the fitting rows. `everywhere` also has the rows to predict, to set the scale."""
        if fitted.ndim == 3:
            return cls._of_stack(fitted)
        n, p = fitted.shape
        scale = np.sqrt(np.einsum("ij,ij->j", everywhere, everywhere) / len(everywhere))
        scale[scale == 0] = 1.0
        triangle = _triangle(np.vstack([_triangle(fitted[rows] / scale) for rows in chunks(n)]))
        _, singular, right = np.linalg.svd(triangle)
        rank = int((singular > singular[0] * 10 * np.sqrt(n + 100) * np.finfo(float).eps).sum())
        null = right[rank:].T
        kept = _independent_columns(null)
        if rank < p:
            triangle = _triangle(triangle[:, kept])
        transform = np.zeros((p, rank))
        transform[kept] = np.linalg.inv(triangle[:rank]) / scale[kept, None]
        return cls(transform, kept, null / scale[:, None], scale)

    @classmethod
    def _of_stack(cls, fitted: Array) -> Basis:
        """Factor each of a stack of matrices. The transform is zero unless its rank is full."""
        p = fitted.shape[-1]
        triangle = np.zeros((len(fitted), p, p))
        triangle[:, : fitted.shape[1]] = _triangle(fitted)
        scale = np.linalg.norm(triangle, axis=1, keepdims=True)
        singular = np.linalg.svd(triangle / np.maximum(scale, 1e-300), compute_uv=False)
        full = singular[:, -1] > 1e-8
        transform = np.zeros_like(triangle)
        transform[full] = np.linalg.inv(triangle[full])
        return cls(transform, np.arange(p), np.empty((p, 0)), np.ones(p))

    @property
    def rank(self) -> int:
        """The number of coefficients that the fitting rows determine."""
        return self.transform.shape[-1]

    def undetermined(self, values: Array) -> Array:
        """Flag the rows that lie outside the span, whose predictions would be invented."""
        if not self.null.size:
            return np.zeros(values.shape[-2], dtype=bool)
        length = np.sqrt(np.einsum("ij,ij,j->i", values, values, self.scale**-2.0))
        return np.abs(values @ self.null).max(axis=1) > 1e-9 * length


def _triangle(values: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(values, mode="r"))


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
