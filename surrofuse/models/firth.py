"""Firth's bias-reduced logistic regression, whose estimates are finite under separation."""

from __future__ import annotations

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, diagonal, flip, row_dots, weighted_gram
from surrofuse.models.families import Family, Logistic
from surrofuse.models.regressors import Regressors

MAX_WORK = 1e9
"""Rows times the cube of the columns."""


class Augmented(Family):
    """A binomial model in which each row gains h/2 events and h/2 non-events, h its leverage.

    The score is Σ x · gain · (y − μ + h (½ − μ)). Under the logit link this is Firth's estimator.
    """

    accelerate = True

    def __init__(self, base: Family, tolerance: float) -> None:
        super().__init__(base.glm, "firth")
        self.base, self.tolerance, self.can_separate = base, tolerance, False

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Each replicate's score and information, on its augmented rows."""
        mean = self.base.mean(eta)
        variance = mean * (1 - mean)
        gain = 1.0 if isinstance(self.base, Logistic) else self.base.gain(eta)
        fisher = variance if isinstance(self.base, Logistic) else variance * gain**2
        leverage = _leverage(x, weights * fisher, ridge)
        score = x.project(gain * (weights * (y - mean) + leverage * (0.5 - mean)))
        score[(variance < 0).any(axis=1)] = np.nan
        return score, x.gram((weights + leverage) * fisher)


class Firth(Augmented, Logistic):
    """Maximise the log-likelihood plus ½ log det I(β)."""

    def __init__(self) -> None:
        super().__init__(Logistic(sm.Binomial()), tolerance=1e-16)

    def augmented(self, x: Array, y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
        """The response and weights on which plain logistic regression gives this fit."""
        leverage = _leverage(Regressors(x), (weights * self.slope(eta))[None])[0]
        return (weights * y + leverage / 2) / (weights + leverage), weights + leverage

    def linearise(
        self, x: Array, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """The score's derivative by each row's log weight, and minus its derivative by β.

        The penalty's score is ½ tr(I⁻¹ ∂I/∂β), and both I and ∂I/∂β move with either. Past
        `MAX_WORK` the leverages are held fixed instead, which is exact for a saturated model and
        otherwise errs by a part of the order of p/n.
        """
        mean, variance = self.mean(eta), self.slope(eta)
        fisher = weights * variance
        information = weighted_gram(x, fisher)
        inverse = _inverse(information, ridge)
        solved = x @ inverse
        leverage = fisher * row_dots(solved, x)
        scores = x * (weights * (y - mean) + leverage * (0.5 - mean))[..., None]
        if x.shape[-2] * x.shape[-1] ** 3 > MAX_WORK:
            return scores, information + weighted_gram(x, leverage * variance)
        relative = []
        for k in range(x.shape[-1]):
            change = weighted_gram(x, fisher * (1 - 2 * mean) * x[..., k])
            scores[..., k] -= 0.5 * fisher * row_dots(solved @ change, solved)
            relative.append(inverse @ change)
        traces = np.einsum("k...ij,l...ij->...kl", relative, flip(np.array(relative)))
        penalty = weighted_gram(x, leverage * (1 - 6 * variance)) - traces
        return scores, information - 0.5 * penalty


def _leverage(x: Regressors, weights: Array, ridge: Array | None = None) -> Array:
    return weights * x.quadratic(_inverse(x.gram(weights), ridge))


def _inverse(information: Array, ridge: Array | None) -> Array:
    # The floor only keeps a resample that lacks a level from being singular.
    floor = 1e-13 * np.einsum("...kk->...", information)[..., None] + 1e-300
    added = floor + (np.zeros(information.shape[-1]) if ridge is None else ridge)
    return np.linalg.inv(information + diagonal(added))


FIRTH = Firth()
