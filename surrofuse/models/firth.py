"""Firth's bias-reduced logistic regression, whose estimates are finite under separation."""

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, diagonal, flip, row_dots, weighted_gram
from surrofuse.models.families import Family, Linearised, Logistic
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.models.newton import LARGE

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
        information = x.gram(weights * fisher)
        leverage = weights * fisher * x.quadratic(_inverse(information, ridge))
        score = x.project(gain * (weights * (y - mean) + leverage * (0.5 - mean)))
        score[(variance < 0).any(axis=1)] = np.nan
        if x.n >= LARGE and leverage.max() < 0.01:  # the added rows hardly bend the step
            return score, information
        return score, x.gram((weights + leverage) * fisher)


class Firth(Augmented, Logistic):
    """Maximise the log-likelihood plus ½ log det I(β)."""

    def __init__(self) -> None:
        super().__init__(Logistic(sm.Binomial()), tolerance=1e-16)
        self.regression_name = "Firth's logistic regression"

    def augmented(self, x: Regressors, y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
        """The response and weights on which plain logistic regression gives this fit."""
        leverage = weights * self.slope(eta)
        leverage *= x.quadratic(_inverse(x.gram(leverage), None))
        return (weights * y + leverage / 2) / (weights + leverage), weights + leverage

    def linearise(
        self,
        regressors: Regressors,
        y: Array,
        weights: Array,
        eta: Array,
        ridge: Array | None = None,
    ) -> Linearised:
        """How the score moves with the row weights and with β.

        The penalty's score is ½ tr(I⁻¹ ∂I/∂β), and both I and ∂I/∂β move with either. Past
        `MAX_WORK` the leverages are held fixed instead, which is exact for a saturated model and
        otherwise errs by a part of the order of p/n.
        """
        mean, variance = self.mean(eta), self.slope(eta)
        fisher = weights * variance
        information = regressors.gram(fisher)
        inverse = _inverse(information, ridge)
        leverage = fisher * regressors.quadratic(inverse)
        scores = weights * (y - mean) + leverage * (0.5 - mean)
        if regressors.n * regressors.rank**3 > MAX_WORK:
            return Linearised(scores, information + regressors.gram(leverage * variance))
        x, relative = regressors.values, []
        solved, extra = x @ inverse, np.empty_like(x)
        for k in range(x.shape[-1]):
            change = weighted_gram(x, fisher * (1 - 2 * mean) * x[..., k])
            extra[..., k] = -0.5 * fisher * row_dots(solved @ change, solved)
            relative.append(inverse @ change)
        traces = np.einsum("k...ij,l...ij->...kl", relative, flip(np.array(relative)))
        penalty = weighted_gram(x, leverage * (1 - 6 * variance)) - traces
        return Linearised(scores, information - 0.5 * penalty, extra)


def _inverse(information: Array, ridge: Array | None) -> Array:
    # The floor only keeps a resample that lacks a level from being singular.
    floor = 1e-13 * np.einsum("...kk->...", information)[..., None] + 1e-300
    added = floor + (np.zeros(information.shape[-1]) if ridge is None else ridge)
    return np.linalg.inv(information + diagonal(added))


FIRTH = Firth()
