"""Fit many replicates of one GLM at once, by Newton's method on an orthonormal basis.

A replicate is one set of row weights, such as a bootstrap resample or a cross-fitting fold. Every
array of results has a leading replicate axis, even if there is only one replicate.

With the score U and the information H, a Newton step is H⁻¹U. The Newton decrement UᵀH⁻¹U
approximates the fall in deviance that the step achieves, and a replicate has converged when its
decrement is small. Under separation the likelihood has no maximum: the decrement becomes small
while the coefficients keep moving towards infinity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import Array, Index, diagonal_matrix, row_dots, select_replicates
from surrofuse.models.families import Family, Linear
from surrofuse.models.linalg.regressors import Regressors

MAX_ITERATIONS = 200

MANY_ROWS = 20_000
"""With this many rows, it is worth looking for better starting values."""

DEVIANCE_TOLERANCE = 1e-8
"""A smaller fall in deviance counts as none. This is the tolerance that statsmodels uses."""

MAX_OVERSHOOT = 0.8
"""A step is halved if the log-likelihood falls at the end of the step more than 0.8 times as
steeply as it rose at the start."""

ZERO_EIGENVALUE = 1e-9
"""On an orthonormal basis XᵀWX is near the identity, so a smaller eigenvalue is taken to be 0."""


@dataclass(frozen=True)
class Solution:
    """The result of Newton's method for each replicate."""

    coef: Array
    """The coefficients, with shape (replicates, rank)."""
    converged: Array
    """Flags for the replicates that reached an optimum, or were found to be separated."""
    divergence: Array
    """Under separation, the last step of the coefficients, and otherwise zeros like `coef`."""
    iterations: int


def unidentified_directions(x: Regressors, weights: Array) -> Array | None:
    """Return the projectors onto the directions of β that each replicate's rows do not identify.

    For example, a resample may have no row with some rare level. `weights` has the shape
    (replicates, rows), and the result has (replicates, rank, rank). The result is None if every
    replicate has full rank.
    """
    # Two cheap screens spare most replicates an eigendecomposition of the whole of XᵀWX. It has
    # full rank if a subset of the rows has, or if its determinant is not small. Fixed thresholds
    # suffice because the weights are about 1 and the basis is orthonormal, so XᵀWX is near I.
    suspects: Index = np.arange(len(weights))
    subset = x.high_leverage_rows
    if subset is not None:
        smallest_eigenvalues = np.linalg.eigvalsh(subset.x.gram(weights[:, subset.rows]))[:, 0]
        suspects = suspects[smallest_eigenvalues < ZERO_EIGENVALUE]
    if not suspects.size:
        return None
    gram = x.gram(weights[suspects] if len(suspects) < len(weights) else weights)
    _, log_determinants = np.linalg.slogdet(gram)
    may_be_singular = log_determinants < np.log(1e-3)
    if not may_be_singular.any():
        return None

    eigenvalues, eigenvectors = np.linalg.eigh(gram[may_be_singular])
    null_vectors = eigenvectors * (eigenvalues < ZERO_EIGENVALUE)[:, None]
    projectors = np.zeros((len(weights), x.rank, x.rank))
    projectors[suspects[may_be_singular]] = null_vectors @ eigenvectors.swapaxes(1, 2)
    if not projectors.any():
        return None
    return projectors


@np.errstate(all="ignore")
def solve(
    family: Family,
    x: Regressors,
    y: Array,
    weights: Array,
    start: Array | None = None,
    unidentified: Array | None = None,
    offset: Array | None = None,
    ridge: Array | None = None,
) -> Solution:
    """Solve the score equations of each replicate.

    `weights` has the shape (replicates, rows). `y` and `offset` have ([replicates,] rows), and
    `start` and `ridge` have ([replicates,] rank). The coefficients do not move in the directions
    `unidentified`, which come from `unidentified_directions`.

    Without a `start` or an `offset`, an ordinary GLM has the starting values of statsmodels. A
    separated fit, which has no optimum, therefore stops about where statsmodels would stop.
    """
    penalty = np.zeros((len(weights), x.rank))
    if ridge is not None:
        penalty = penalty + ridge
    added_information = diagonal_matrix(penalty)
    if unidentified is not None:
        added_information = added_information + unidentified

    equations = _ScoreEquations(family, x, y, weights, offset, penalty, added_information)
    if isinstance(family, Linear):
        return _solve_least_squares(equations)
    return _iterate(equations, _starting_point(equations, start))


class _ScoreEquations(NamedTuple):
    """The equations to solve, for some replicates. The shapes are as in `solve`."""

    family: Family
    x: Regressors
    y: Array
    weights: Array
    offset: Array | None
    penalty: Array
    """The ridge λ of each coefficient, with shape (replicates, rank)."""
    added_information: Array
    """diag(λ) plus the projector onto the unidentified directions, as (replicates, rank, rank)."""

    def evaluate(self, coef: Array) -> tuple[Array, Array]:
        """Return U − λβ, as (replicates, rank), and H without `added_information`."""
        eta = self.x.predict(coef)
        if self.offset is not None:
            eta = eta + self.offset
        score, information = self.family.newton_system(
            self.x, self.y, self.weights, eta, self.penalty
        )
        score -= self.penalty * coef
        return score, information

    def select(self, flags: Array) -> _ScoreEquations:
        """Return the equations of the flagged replicates."""
        return _ScoreEquations(
            self.family,
            self.x.select_replicates(flags),
            select_replicates(self.y, flags),
            self.weights[flags],
            select_replicates(self.offset, flags),
            self.penalty[flags],
            self.added_information[flags],
        )


class _Iterate(NamedTuple):
    """The current point of Newton's method, and the step that led to it, for some replicates."""

    coef: Array
    step: Array
    """The step from the last accepted point to `coef`. Both have the shape (replicates, rank)."""
    decrement: Array
    """The product of `step` with the score at its start. This and the rest are (replicates,)."""
    step_length: Array
    """The multiple of the Newton step that is taken. It is 1 unless the family accelerates."""
    halved: Array
    """Flags for the replicates whose `step` is half of a step that went too far."""

    def select(self, flags: Array) -> _Iterate:
        """Return the iterate of the flagged replicates."""
        return _Iterate(*(array[flags] for array in self))


def _solve_least_squares(equations: _ScoreEquations) -> Solution:
    """Solve the normal equations, which needs no iteration."""
    y = equations.y
    if equations.offset is not None:
        y = y - equations.offset
    xt_w_x = equations.x.gram(equations.weights)
    xt_w_y = equations.x.project(equations.weights * y)
    coef = _solve_linear_systems(xt_w_x + equations.added_information, xt_w_y)
    converged = np.isfinite(coef.sum(axis=1))
    return Solution(coef, converged, np.zeros(coef.shape), iterations=1)


def _starting_point(equations: _ScoreEquations, start: Array | None) -> _Iterate:
    """Start from `start` if it is given, and otherwise from one step of IRLS or from zero."""
    n_replicates = len(equations.weights)
    coef = np.zeros((n_replicates, equations.x.rank))
    step = np.zeros_like(coef)
    if start is not None:
        coef = coef + start
    elif equations.offset is None and not equations.family.starts_at_zero:
        coef, step = _first_irls_step(equations)
    return _Iterate(
        coef,
        step,
        decrement=np.full(n_replicates, np.inf),
        step_length=np.ones(n_replicates),
        halved=np.zeros(n_replicates, dtype=bool),
    )


def _first_irls_step(equations: _ScoreEquations) -> tuple[Array, Array]:
    """Return the first iterate of iteratively reweighted least squares (IRLS), and a step to it.

    The step starts from the fit of a constant, so that it can be halved like any later step.
    """
    family, x, y, weights, _, _, added_information = equations
    mean_y = (row_dots(weights, y) / weights.sum(axis=1))[:, None]
    # As in statsmodels, each row's first mean is halfway between its outcome and a central value.
    centre = 0.5 if family.binary else mean_y
    eta = family.link((y + centre) / 2)
    working_weights = family.fisher(eta)
    # IRLS regresses z = η + (y − μ)/(dμ/dη) on X with the working weights W. This is W·z.
    weighted_response = working_weights * eta + family.gain(eta) * (y - family.mean(eta))
    coef = _solve_linear_systems(
        x.gram(weights * working_weights) + added_information,
        x.project(weights * weighted_response),
    )
    constant_fit = _solve_linear_systems(
        x.gram(weights) + added_information, x.project(weights * family.link(mean_y))
    )
    return coef, coef - constant_fit


def _iterate(all_equations: _ScoreEquations, current: _Iterate) -> Solution:
    """Take Newton steps until every replicate has stopped. A stopped one leaves the arrays."""
    family = all_equations.family
    max_iterations = MAX_ITERATIONS
    if family.accelerate:
        # A penalised likelihood may have flat ridges, along which Fisher scoring moves slowly.
        max_iterations *= 10

    coef = current.coef.copy()
    converged = np.zeros(len(coef), dtype=bool)
    divergence = np.zeros(coef.shape)
    tolerance_units = family.unit(all_equations.y, all_equations.weights)

    equations = all_equations
    # `equations` and `current` hold only the running replicates, and these are their positions.
    running: Index = np.arange(len(coef))
    iterations = 0
    while iterations < max_iterations:
        iterations += 1
        previous = current
        score, information = equations.evaluate(previous.coef)
        current = _take_step(family, previous, score, information + equations.added_information)
        coef[running] = current.coef

        has_converged, is_separated = _test_convergence(family, previous, current, tolerance_units)
        has_stopped = has_converged | ~np.isfinite(current.coef).all(axis=1)
        if has_stopped.any():
            converged[running[has_converged]] = True
            divergence[running[is_separated]] = current.step[is_separated]
            if has_stopped.all():
                break
            continues = ~has_stopped
            equations = equations.select(continues)
            current = current.select(continues)
            running = running[continues]
            tolerance_units = tolerance_units[continues]

    # A family may solve for some coefficients itself, as entropy balancing does for its intercept.
    coef = family.finished(all_equations.x, all_equations.y, all_equations.weights, coef)
    return Solution(coef, converged, divergence, iterations)


def _take_step(family: Family, current: _Iterate, score: Array, information: Array) -> _Iterate:
    """Take a new Newton step, or go back half of the last step if that went too far.

    `score` and `information` are evaluated at `current`. The last step went too far if it ended
    well past the optimum on its line, or if it gave an impossible mean, for which the score is NaN.
    """
    # Along the last step, the log-likelihood's slope went from `current.decrement` to this.
    final_slope = row_dots(score, current.step)
    accepted = final_slope >= -MAX_OVERSHOOT * current.decrement

    new_step = _solve_linear_systems(information, score)
    step_length = current.step_length
    if family.accelerate:
        # Barzilai and Borwein's rule: use the length that would have made the final slope zero. If
        # the slope falls linearly, that is the last length divided by the share by which it fell.
        # The floor of that share lets the length grow at most fourfold in one step.
        fall_in_slope = np.maximum(1 - final_slope / current.decrement, 0.25)
        step_length = np.where(accepted, step_length / fall_in_slope, step_length / 2)
        step_length = step_length.clip(0.5, 50)
        new_step *= step_length[:, None]

    decrement = np.where(accepted, row_dots(score, new_step), current.decrement / 2)
    step = np.where(accepted[:, None], new_step, current.step / 2)
    coef = current.coef + np.where(accepted[:, None], step, -step)
    return _Iterate(coef, step, decrement, step_length, halved=~accepted)


def _test_convergence(
    family: Family, previous: _Iterate, current: _Iterate, units: Array
) -> tuple[Array, Array]:
    """Flag the replicates that have converged, and those among them that are separated.

    `units` has the shape (replicates,). It multiplies the family's tolerance, so that convergence
    does not depend on the outcome's unit.
    """
    accepted = ~current.halved
    if not family.can_separate:
        at_optimum = accepted & (current.decrement < family.tolerance * units)
        return at_optimum, np.zeros(len(accepted), dtype=bool)

    # Near an optimum the decrement collapses and the steps vanish. Under separation the decrement
    # falls only by a steady factor, which is about 1/e under the logit link, while the linear
    # predictor keeps moving. On an orthonormal basis, |step|² is the sum of squared changes in η.
    is_moving = row_dots(current.step, current.step) > 1e-4
    is_flat = current.decrement < DEVIANCE_TOLERANCE
    falls_slowly = current.decrement > 0.05 * previous.decrement
    is_separated = accepted & is_moving & is_flat & falls_slowly

    # A fit that is still moving may yet prove to be separated, so its tolerance is far stricter.
    tolerance = np.where(is_moving, 1e-20, family.tolerance)
    at_optimum = accepted & (current.decrement < tolerance * units)
    return at_optimum | is_separated, is_separated


def _solve_linear_systems(information: Array, score: Array) -> Array:
    """Return H⁻¹U, for H with shape (replicates, rank, rank) and U with (replicates, rank)."""
    # A ridge of the size of rounding error makes a singular H harmless.
    trace = np.einsum("bkk->b", information)
    system = information.copy()
    diagonal_view = np.einsum("bkk->bk", system)
    diagonal_view += (1e-15 * trace + 1e-300)[:, None]
    try:
        return np.linalg.solve(system, score[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.einsum("bjk,bk->bj", np.linalg.pinv(np.nan_to_num(system)), score)
