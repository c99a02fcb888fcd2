"""Firth's bias-reduced logistic regression, whose estimates are finite under separation.

Firth's estimate maximises the log-likelihood plus the penalty ½·log det I(β), where I is the
information. Its score is that of a logistic regression on augmented data, in which each row gains
h/2 events and h/2 non-events:

    U(β) = Σ x·(w·(y − μ) + h·(½ − μ)),    where h = w·μ(1 − μ)·xᵀI⁻¹x is the row's leverage.

If the model also has a ridge λ, then I includes diag(λ).

The design matrix X is a `Regressors` object `x`. Its methods give `project(r)` = Xᵀr, `gram(w)` =
Xᵀ·diag(w)·X, and `quadratic(M)` = xᵀMx for each row. The arrays `y`, `weights` and `eta` have the
shape (..., rows), and `ridge` has (..., rank). Here "..." is an optional axis of replicates, which
are fits that are solved together, such as bootstrap resamples.
"""

import numpy as np
from statsmodels.genmod import families as sm

from surrofuse.arrays import Array, diagonal_matrix, row_dots, transpose, weighted_gram
from surrofuse.models.families import Family, Linearised, Logistic
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.models.newton import MANY_ROWS

MAX_EXACT_COST = 1e9
"""The penalty's exact derivatives take time in proportion to rows × columns³. They are approximated
if that product is larger than this."""


class AugmentedBinomial(Family):
    """A binomial model with any link, in which each row gains h/2 events and h/2 non-events.

    Each row's term of the score is multiplied by the link's factor (dμ/dη) / V(μ). Under the logit
    link that factor is 1, and the result is Firth's estimator.
    """

    accelerate = True

    def __init__(self, base: Family, tolerance: float) -> None:
        super().__init__(base.glm, "firth")
        self.base = base
        self.tolerance = tolerance
        self.can_separate = False

    def newton_system(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> tuple[Array, Array]:
        """Return U and the augmented data's information, as (..., rank) and (..., rank, rank)."""
        mean = self.base.mean(eta)
        variance = mean * (1 - mean)
        link_factor: Array | float = 1.0
        working_weights = variance
        if not isinstance(self.base, Logistic):
            link_factor = self.base.gain(eta)
            working_weights = variance * link_factor**2

        information = x.gram(weights * working_weights)
        leverage = weights * working_weights * x.quadratic(_invert_information(information, ridge))
        score = x.project(link_factor * (weights * (y - mean) + leverage * (0.5 - mean)))
        # A mean outside [0, 1] has a negative variance. A NaN makes the solver halve its step.
        score[(variance < 0).any(axis=1)] = np.nan

        if x.n >= MANY_ROWS and leverage.max() < 0.01:
            # The added events would hardly change the step, so we save a second XᵀWX.
            return score, information
        return score, x.gram((weights + leverage) * working_weights)


class Firth(AugmentedBinomial, Logistic):
    """Firth's logistic regression, with the derivatives that its sandwich variance needs."""

    def __init__(self) -> None:
        super().__init__(Logistic(sm.Binomial()), tolerance=1e-16)
        self.regression_name = "Firth's logistic regression"

    def augmented_weights(self, x: Regressors, weights: Array, eta: Array) -> Array:
        """Return each row's weight w + h in the augmented data. Here h ignores any ridge."""
        working_weights = weights * self.slope(eta)
        inverse = _invert_information(x.gram(working_weights), ridge=None)
        return weights + working_weights * x.quadratic(inverse)

    def linearise(
        self, x: Regressors, y: Array, weights: Array, eta: Array, ridge: Array | None = None
    ) -> Linearised:
        """Return the derivatives of U by the rows' log weights and by β.

        The derivative by row i's log weight is `x[i] * residuals[i] + extra[i]`. The first part is
        the row's own term of U. The second arises because its weight changes I⁻¹, and so every h.

        Above `MAX_EXACT_COST`, `extra` is left out and the leverages are treated as constant in β.
        The relative error is then of the order of columns / rows.
        """
        mean = self.mean(eta)
        variance = self.slope(eta)
        working_weights = weights * variance
        information = x.gram(working_weights)
        inverse = _invert_information(information, ridge)
        leverage = working_weights * x.quadratic(inverse)
        residuals = weights * (y - mean) + leverage * (0.5 - mean)
        if x.n * x.rank**3 > MAX_EXACT_COST:
            return Linearised(residuals, information + x.gram(leverage * variance))

        # The penalty's Hessian is ½·[tr(I⁻¹·∂²I/∂β_k∂β_l) − tr(I⁻¹·D_k·I⁻¹·D_l)], where D_k is
        # ∂I/∂β_k. The first trace equals Σ h·(1 − 6μ(1 − μ))·x_k·x_l.
        values = x.values
        extra, second_trace = _derivatives_through_inverse(values, mean, working_weights, inverse)
        first_trace = weighted_gram(values, leverage * (1 - 6 * variance))
        penalty_hessian = 0.5 * (first_trace - second_trace)
        return Linearised(residuals, information - penalty_hessian, extra)


def _derivatives_through_inverse(
    x: Array, mean: Array, working_weights: Array, inverse: Array
) -> tuple[Array, Array]:
    """Return the parts of the derivatives of the penalty's score that arise because I⁻¹ changes.

    The penalty's score for β_k is ½·tr(I⁻¹·D_k). With the working weights v = w·μ(1 − μ),

        D_k = ∂I/∂β_k = Σ v·(1 − 2μ)·x_k·x·xᵀ.

    Here `x` is a plain array with shape (..., rows, rank). The first result has the same shape, and
    is the derivative by row i's log weight, −½·v_i·x_iᵀ·I⁻¹·D_k·I⁻¹·x_i. The second result is
    tr(I⁻¹·D_k·I⁻¹·D_l), with shape (..., rank, rank), which is −2 times the derivative by β_l.
    """
    x_inverse = x @ inverse
    by_log_weight = np.empty_like(x)
    inverse_times_d = []
    for k in range(x.shape[-1]):
        d_k = weighted_gram(x, working_weights * (1 - 2 * mean) * x[..., k])
        by_log_weight[..., k] = -0.5 * working_weights * row_dots(x_inverse @ d_k, x_inverse)
        inverse_times_d.append(inverse @ d_k)
    traces = np.einsum(
        "k...ij,l...ij->...kl", inverse_times_d, transpose(np.array(inverse_times_d))
    )
    return by_log_weight, traces


def _invert_information(information: Array, ridge: Array | None) -> Array:
    """Return the inverse of the information plus any ridge, with shape (..., rank, rank)."""
    if ridge is None:
        ridge = np.zeros(information.shape[-1])
    # This tiny further ridge only keeps the matrix invertible when a resample lacks a level.
    trace = np.einsum("...kk->...", information)
    floor = 1e-13 * trace[..., None] + 1e-300
    return np.linalg.inv(information + diagonal_matrix(floor + ridge))


FIRTH = Firth()
