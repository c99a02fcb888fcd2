"""The arrays that pass between the layers, and products that broadcast over replicates."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Numbers or flags. Rows lie on the last axis; any axis before it counts replicates."""

Index: TypeAlias = NDArray[Any]
"""Positions of rows in the stacked sample, in which the trial's rows come first."""

ARMS = (1, 0)
"""Treated, then control: the order of every axis that runs over the arms."""

CHUNK = 4096


def replicate(values: Any, k: Any) -> Any:
    """Some replicates' part of a vector that each of them has, unless all share one."""
    return values[k] if np.ndim(values) == 2 else values


def flip(matrices: Array) -> Array:
    """Transpose a matrix, or each of a stack."""
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply vectors by one shared matrix, or each by its own."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return (matrices @ vectors[..., None])[..., 0]


def weighted_gram(x: Array, weights: Array) -> Array:
    """XᵀWX, for one matrix or each of a stack."""
    if x.shape[-2] <= CHUNK:
        return (flip(x) * weights[..., None, :]) @ x
    parts = [
        (flip(x[..., rows, :]) * weights[..., None, rows]) @ x[..., rows, :]
        for rows in chunks(x.shape[-2])
    ]
    return np.sum(parts, axis=0)


def chunks(n: int) -> list[slice]:
    """Split rows into runs that stay in the processor's cache, so that time grows linearly."""
    return [slice(start, start + CHUNK) for start in range(0, max(n, 1), CHUNK)]


def take_rows(matrices: Array, rows: Index) -> Array:
    """A copy of some rows, in which each column is contiguous."""
    return (
        flip(flip(matrices).take(rows, axis=-1))
        if matrices.ndim == 2
        else matrices.take(rows, axis=-2)
    )


def row_dots(first: Array, second: Array) -> Array:
    """The dot product of each pair of rows."""
    return np.einsum("...j,...j->...", first, second)


def span(rows: Index) -> Index | slice:
    """Increasing positions as a slice if they are consecutive, which indexes much faster."""
    consecutive = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if consecutive else rows


def inverse_root(information: Array) -> Array:
    """R with R Rᵀ = H⁻¹. Under separation H is singular to rounding, hence the floor."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(information), information, 0))
    floor = 1e-15 * values[..., -1:] + 1e-300
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))[..., None, :]


def diagonal(values: Array) -> Array:
    """A diagonal matrix, or one for each replicate."""
    return values[..., None] * np.eye(values.shape[-1])
