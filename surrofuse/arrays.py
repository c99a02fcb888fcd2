"""The package's conventions for arrays, and matrix operations that follow them.

A replicate is one of several versions of an analysis that are computed together, such as bootstrap
resamples, cross-fitting folds or simulated studies. An array that differs between replicates has a
leading replicate axis, which is written as "..." in a shape. So a vector with a value for each of
n rows has the shape (..., n), and a design matrix with p columns has the shape (..., n, p).
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""An array of numbers or of Boolean flags."""

Index: TypeAlias = NDArray[Any]
"""An array of integer positions. The trial's rows are numbered before the observational rows."""

ARMS = (1, 0)
"""The treated arm and the control arm. Every axis that runs over the arms has this order."""

CHUNK_ROWS = 4096
"""A large matrix is processed this many rows at a time. The rows then stay in the processor's
cache, so that the time grows only linearly with the number of rows."""


def select_replicates(values: Any, k: Any) -> Any:
    """Select the replicates `k` from vectors of shape (replicates, n).

    A scalar, or a vector of shape (n,), is shared by all replicates and is returned unchanged.
    """
    return values[k] if np.ndim(values) == 2 else values


def transpose(matrices: Array) -> Array:
    """Transpose matrices of shape (..., n, p), giving the shape (..., p, n)."""
    return matrices.swapaxes(-1, -2)


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply matrices of shape (..., n, p) by vectors of shape (..., p), giving (..., n)."""
    if matrices.ndim == 2:
        # All replicates share the matrix, so one matrix product handles all the vectors.
        return vectors @ matrices.T
    return (matrices @ vectors[..., None])[..., 0]


def weighted_gram(x: Array, weights: Array) -> Array:
    """Return XᵀWX, of shape (..., p, p), for X of shape (..., n, p) and weights of (..., n)."""
    n_rows = x.shape[-2]
    if n_rows <= CHUNK_ROWS:
        return (transpose(x) * weights[..., None, :]) @ x
    partial_sums = [
        (transpose(x[..., rows, :]) * weights[..., None, rows]) @ x[..., rows, :]
        for rows in row_chunks(n_rows)
    ]
    return np.sum(partial_sums, axis=0)


def row_chunks(n: int) -> list[slice]:
    """Split n rows into slices of `CHUNK_ROWS` rows. There is always at least one slice."""
    return [slice(start, start + CHUNK_ROWS) for start in range(0, max(n, 1), CHUNK_ROWS)]


def take_rows(matrices: Array, rows: Index) -> Array:
    """Copy some rows of matrices of shape (..., n, p).

    The copy of a single matrix has each of its columns contiguous in memory.
    """
    if matrices.ndim == 2:
        return transpose(transpose(matrices).take(rows, axis=-1))
    return matrices.take(rows, axis=-2)


def row_dots(first: Array, second: Array) -> Array:
    """Return the dot products along the last axis of two arrays of shape (..., p)."""
    return np.einsum("...j,...j->...", first, second)


def slice_if_consecutive(rows: Index) -> Index | slice:
    """Turn increasing positions into a slice if they are consecutive, since that is much faster."""
    if len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1:
        return slice(rows[0], rows[-1] + 1)
    return rows


def inverse_root(information: Array) -> Array:
    """Return R such that R Rᵀ = H⁻¹, for information matrices H. Both have the shape (..., p, p).

    With the eigendecomposition H = V Λ Vᵀ, the result is V Λ^(−1/2). A singular H raises no error,
    but gives very large entries. An entry of H that is not finite is read as 0.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(np.where(np.isfinite(information), information, 0))
    # Under separation H is singular, and rounding error can make an eigenvalue 0 or negative. The
    # floor is about the size of that error, and 1e-300 keeps it positive even if H is 0.
    largest = eigenvalues[..., -1:]
    floor = 1e-15 * largest + 1e-300
    return eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), floor))[..., None, :]


def diagonal_matrix(values: Array) -> Array:
    """Return diagonal matrices of shape (..., p, p), from their diagonals of shape (..., p)."""
    return values[..., None] * np.eye(values.shape[-1])
