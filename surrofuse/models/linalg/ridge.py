"""Ridge penalties on whitened columns, which units, reference levels and repeats cannot change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from surrofuse.arrays import Array, chunks, flip, times
from surrofuse.models.linalg.basis import NEARLY_SINGULAR, Basis


@dataclass(frozen=True)
class Ridge:
    """Each λ adds λ·β²/2 to the summed loss, for each coefficient of its kind."""

    slopes: Any = 0.0
    interactions: Any = 0.0
    """On the products of the slopes with a centred indicator, where a model has them."""
    intercept: Any = 0.0


@dataclass(frozen=True)
class Whitening:
    """Turns columns, of which the first is constant, into [1, z].

    The z have mean 0, variance 1 and no correlation. With a matrix for each replicate, those of
    lower rank are filled up with columns of zeros.
    """

    transform: Array
    p: Array
    """The number of z."""

    @classmethod
    def of(cls, values: Array, weights: Array, related: Array) -> Whitening:
        """Whiten on the rows that have weight.

        Columns that agree to six digits are taken to be rounded copies. But the `related` ones were
        computed here from one variable, as the powers of a calendar year are, and are good to 13.
        """
        share, columns = weights / weights.sum(axis=-1, keepdims=True), values[..., 1:]
        mean = times(flip(columns), share)
        parts = [
            np.linalg.qr(
                (columns[..., r, :] - mean[..., None, :]) * share[..., r, None] ** 0.5, "r"
            )
            for r in chunks(columns.shape[-2])
        ]
        factor = np.concatenate(parts, axis=-2)
        sd = np.linalg.norm(factor, axis=-2)
        sd = np.where(sd > 1e-13 * np.abs(mean), sd, np.inf)
        _, singular, right = np.linalg.svd(factor / sd[..., None, :], full_matrices=False)
        kept = singular > NEARLY_SINGULAR * singular[..., :1]
        rounding = times(np.abs(right), 1e-13 * (1 + np.abs(mean) / sd))
        kept |= (right**2 @ related[1:] > 0.25) & (singular > rounding)
        slopes = flip(right) / np.where(kept, singular, np.inf)[..., None, :] / sd[..., None]
        slopes = slopes[..., np.atleast_2d(kept).any(axis=0)]
        transform = np.zeros((*slopes.shape[:-2], 1 + slopes.shape[-2], 1 + slopes.shape[-1]))
        transform[..., 0, 0], transform[..., 1:, 1:] = 1, slopes
        transform[..., 0, 1:] = -times(flip(slopes), mean)
        return cls(transform, kept.sum(axis=-1))

    def basis(self, interacted: bool) -> Basis:
        """The coordinates to fit on. An `interacted` matrix has its columns twice."""
        transform = self.transform
        if interacted:
            zero = np.zeros_like(transform)
            transform = np.block([[transform, zero], [zero, transform]])
        return Basis.given(transform)

    def penalties(self, ridge: Ridge, interacted: bool) -> Array:
        """The λ of each coordinate of the basis."""
        is_slope = np.arange(self.transform.shape[-1]) > 0
        pairs = [(ridge.slopes, ridge.intercept), (ridge.interactions, 0.0)][: 1 + interacted]
        parts = [np.where(is_slope, *(np.asarray(v)[..., None] for v in pair)) for pair in pairs]
        return np.concatenate(np.broadcast_arrays(*parts), axis=-1)
